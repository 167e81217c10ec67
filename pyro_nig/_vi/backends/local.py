"""The local step in torch: the reference, the differentiable path and the GPU path."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from pyro_nig import _devices as devices
from pyro_nig._vi import blocks
from pyro_nig._vi.backends import low_rank
from pyro_nig._vi.backends.conditioning import Conditional, condition, present, ragged_bessel
from pyro_nig._vi.backends.low_rank import Factors
from pyro_nig._vi.expectations import Expectations
from pyro_nig._vi.record import Record
from pyro_nig._vi.scaler import Scaler
from pyro_nig._vi.statistics import TINY, Statistics, Summary, accumulate
from pyro_nig.special import log_kve_and_ratio

# Elements in one chunk's (components, rows, columns) temporaries: cache-sized on a CPU, large
# enough to fill a GPU.
CPU_CHUNK = 2**19
ACCELERATOR_CHUNK = 2**25


@dataclass(frozen=True, eq=False)
class Memberships(Record):
    """q(z) for some rows, and the density of their observed cells."""

    responsibilities: Tensor  # (..., G, n); they sum to one for outlying rows too
    log_mixture: Tensor  # (..., n): log Σ_g exp ℓ, in the data's own units
    log_outlier: Tensor  # (..., n): the same for the background

    @property
    def outlying(self) -> Tensor:
        return self.log_outlier > self.log_mixture


@dataclass(frozen=True, eq=False)
class Assignment(Memberships):
    """Also q(u | z) = GIG(−(d + 1) / 2, rate, distance), and q(missing cells | u, z).

    With gaps, d counts a row's observed cells, and the rate loses `conditional.spent_rate`.
    """

    shared = ("rows", "variances")

    rows: Tensor  # (n, d): the working values, and the variances of those in the piled columns
    variances: Tensor | None
    distance: Tensor  # (..., G, n)
    mixing: Tensor  # (..., G, n): E[u | z]
    inverse_mixing: Tensor  # (..., G, n): E[1/u | z]
    conditional: Conditional | Factors | None  # None without gaps or factors


def log_outlier_rate(expectations: Expectations) -> float:
    return math.log(expectations.outlier_rate) if expectations.outlier_rate else -math.inf


def outlier_scale(columns: int) -> float:
    """The scale of the Cauchy background for stray rows, in working units.

    It is three times a typical row's distance from the centre. A narrower one would compete for
    ordinary rows where columns are many and rows few.
    """
    return 3 * math.sqrt(columns)


def log_cauchy(rows: Tensor, order: Tensor) -> Tensor:
    """The background's log density at working `rows`, of which 2 · order − 1 cells are observed.

    A missing cell is given as zero: each marginal of a multivariate Cauchy is one too.
    """
    scale = outlier_scale(rows.shape[-1])
    radius = scale**2 + rows.square().sum(-1)
    return order.lgamma() + math.log(scale) - order * (math.pi * radius).log()


def local_step(
    expectations: Expectations,
    scaler: Scaler,
    values: Tensor,
    has_missing: bool | None = None,
    groups: Tensor | None = None,
) -> Assignment:
    """The optimal q(z, u) for one chunk of `values` ``(n, d)``, given in the user's units.

    NaN cells are integrated out. `has_missing` says whether there are any, if the caller knows.
    """
    rows, variances = observed = scaler.observe_tied(values)
    full_order = (rows.shape[-1] + 1) / 2
    constant, offset, rate = (
        value.unsqueeze(-1)
        for value in (expectations.constant, expectations.offset, expectations.rate)
    )
    if groups is not None and expectations.by_group is not None:
        constant = constant + expectations.by_group[..., groups]
    if variances is not None:
        offset = offset + scaler.tied(expectations.precision_diagonal) @ variances.T
    missing = rows.isnan() if present(values, has_missing) else None
    square, linear, conditional = _quadratic_form(expectations, rows, missing)
    # Rounding error in a difference of large squares must not leave a negative distance.
    distance = (offset + square).clamp(min=TINY)
    if conditional is not None:
        rate = rate - conditional.spent_rate
    if missing is not None:
        rows, order = (
            rows.masked_fill(missing, 0),
            full_order - missing.sum(-1, dtype=rows.dtype) / 2,
        )
        jacobian = (scaler.scale.log() * ~missing).sum(-1)
        bessel = partial(ragged_bessel, order, full_order)
    else:
        order, jacobian = rows.new_full((), full_order), scaler.scale.log().sum()
        bessel = partial(log_kve_and_ratio, full_order)
    argument = (distance * rate).sqrt()
    spread = argument / rate
    log_kve, ratio = bessel(argument)
    log_joint = (
        constant
        + linear
        + (log_kve - argument - order * (2 * math.pi * spread).log() + math.log(2))
    )
    log_mixture = log_joint.logsumexp(-2) - jacobian
    log_outlier = log_outlier_rate(expectations) + log_cauchy(rows, order) - jacobian
    return Assignment(
        log_joint.softmax(-2),
        log_mixture,
        log_outlier.expand_as(log_mixture),
        *observed,
        distance,
        spread * ratio,
        (ratio + 2 * order / argument) / spread,
        conditional,
    )


def _quadratic_form(
    expectations: Expectations, rows: Tensor, missing: Tensor | None
) -> tuple[Tensor, Tensor, Conditional | Factors | None]:
    """What each row adds to the distance and to the log joint, and the law of what it hides."""
    if expectations.loadings is not None:
        factors = low_rank.condition(expectations, rows, missing)
        return factors.square, factors.linear, factors
    whitening, drift, conditional = expectations.whitening, expectations.drift, None
    residual = rows - expectations.loc.unsqueeze(-2)
    if missing is not None:
        conditional = condition(whitening, drift, expectations.noise, residual, missing)
        residual = conditional.residual
    whitened = blocks.apply(whitening, residual)
    square, linear = whitened.square().sum(-1), (whitened @ drift.unsqueeze(-1)).squeeze(-1)
    if conditional is None:
        return square, linear, None
    return square - conditional.spared_offset, linear + conditional.log_volume, conditional


def chunk_slices(
    expectations: Expectations, n_rows: int, has_missing: bool = False
) -> Iterator[slice]:
    """Cut the rows so that no temporary grows with their number."""
    budget = CPU_CHUNK if expectations.loc.device.type == "cpu" else ACCELERATOR_CHUNK
    cells = (expectations.whitening if has_missing else expectations.loc).numel()
    if expectations.loadings is not None:
        width = expectations.loadings.spread.shape[-1] ** (2 if has_missing else 1)
        cells = (expectations.loc.shape[-1] + expectations.rate.numel() * width) // 4
    step = max(1 if has_missing else 32, budget // (cells + 4 * expectations.rate.numel()))
    return (slice(start, start + step) for start in range(0, max(n_rows, 1), step))


def assign(
    expectations: Expectations,
    scaler: Scaler,
    values: Tensor,
    has_missing: bool | None = None,
    groups: Tensor | None = None,
) -> Memberships:
    """The memberships of any number of rows."""
    has_missing = present(values, has_missing)
    steps = (
        local_step(expectations, scaler, values[at], has_missing, _part(groups, at))
        for at in chunk_slices(expectations, len(values), has_missing)
    )
    parts = [(step.responsibilities, step.log_mixture, step.log_outlier) for step in steps]
    return Memberships(*(torch.cat(pieces, -1) for pieces in zip(*parts, strict=True)))


def missing_means(expectations: Expectations, scaler: Scaler, values: Tensor) -> Tensor:
    """The conditional mean of each gap under one fit, in working units; zero in other cells."""
    parts = []
    for at in chunk_slices(expectations, len(values), has_missing=True):
        step = local_step(expectations, scaler, values[at], has_missing=True)
        assert step.conditional is not None
        shares = step.responsibilities
        parts.append(shares.T @ expectations.loc + step.conditional.mixed_mean(shares, step.mixing))
    return torch.cat(parts).where(values.isnan(), 0)


def summarise(
    expectations: Expectations,
    scaler: Scaler,
    values: Tensor,
    weights: Tensor | None = None,
    has_missing: bool | None = None,
    spans: Sequence[slice] | None = None,
    groups: Tensor | None = None,
) -> Summary:
    """Run the local step over any number of rows and sum its statistics.

    With `spans`, each candidate sees only its own slice of the rows.
    """
    has_missing = present(values, has_missing)
    if spans is not None:
        assert weights is not None
        return Summary.concatenate(
            [
                summarise(
                    expectations[at : at + 1], scaler, values[span], weights[span], has_missing
                )
                for at, span in enumerate(spans)
            ]
        )
    parts = (
        _summarise_chunk(
            expectations,
            scaler,
            values[at],
            1.0 if weights is None else weights[at],
            has_missing,
            _part(groups, at),
        )
        for at in chunk_slices(expectations, len(values), has_missing)
    )
    return sum(parts, next(parts))


def statistics(
    expectations: Expectations, scaler: Scaler, step: Assignment, members: Tensor
) -> Statistics:
    """The sums of one local step, with each row in each component by its weight in `members`."""
    moments = members, step.mixing, step.inverse_mixing
    if step.conditional is None:
        sums = accumulate(step.rows, expectations.loc, *moments, expectations.whitening.shape[-1])
    else:
        sums = step.conditional.statistics(expectations.loc, *moments)
    if step.variances is None:
        return sums
    widening = blocks.over_rows(members * step.inverse_mixing, step.variances)
    return sums.widened(scaler.in_all_columns(widening))


def _part(groups: Tensor | None, at: slice) -> Tensor | None:
    return None if groups is None else groups[at]


def _summarise_chunk(
    expectations: Expectations,
    scaler: Scaler,
    values: Tensor,
    weight: Tensor | float,
    has_missing: bool,
    groups: Tensor | None,
) -> Summary:
    step = local_step(expectations, scaler, values, has_missing, groups)
    outlying, wide = step.outlying.to(scaler.scale.dtype), devices.widest(values.device)
    kept = weight * (1 - outlying)
    members = step.responsibilities * kept.unsqueeze(-2)
    sums = statistics(expectations, scaler, step, members)
    if groups is not None and expectations.by_group is not None:
        by_group = torch.zeros_like(expectations.by_group, dtype=wide)
        by_group = by_group.index_add(-1, groups, members.to(wide))
        sums = replace(sums, by_group=by_group)
    totals = [
        weight * torch.maximum(step.log_mixture, step.log_outlier),
        kept * torch.special.entr(step.responsibilities.detach()).sum(-2),
        weight * outlying,
    ]
    return Summary(sums, torch.stack(totals, -2).sum(-1, dtype=wide))
