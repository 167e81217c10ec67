"""The local step in torch: the reference, the differentiable path and the GPU path."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from pyro_nig import _devices as devices
from pyro_nig._vi import blocks, cavi
from pyro_nig._vi.backends import censoring, low_rank
from pyro_nig._vi.backends.censoring import Integral
from pyro_nig._vi.backends.conditioning import Conditional, condition, present, ragged_bessel
from pyro_nig._vi.backends.low_rank import Factors
from pyro_nig._vi.cavi import Terms
from pyro_nig._vi.expectations import Expectations, Regression
from pyro_nig._vi.record import Record
from pyro_nig._vi.scaler import Cells, Scaler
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
    log_outlier: Tensor  # (..., n): the same for the outlier density

    @property
    def outlying(self) -> Tensor:
        return self.log_outlier > self.log_mixture


@dataclass(frozen=True, eq=False)
class Assignment(Memberships):
    """Also q(u | z) = GIG(−(d + 1) / 2, rate, distance), and q(missing cells | u, z).

    Here d counts a row's observed cells, and the rate loses `conditional.spent_rate`. For a row
    with censored cells q(u | z) is no GIG, but the moments and the statistics hold.
    """

    shared = ("rows", "variances", "covariates")

    rows: Tensor  # (n, d): the standardised values, and the variances of the tied columns
    variances: Tensor | None
    distance: Tensor  # (..., G, n)
    mixing: Tensor  # (..., G, n): E[u | z]
    inverse_mixing: Tensor  # (..., G, n): E[1/u | z]
    conditional: Conditional | Factors | None  # None without missing cells or factors
    covariates: Tensor | None = None  # (n, m), standardised


def log_outlier_rate(expectations: Expectations) -> float:
    return math.log(expectations.outlier_rate) if expectations.outlier_rate else -math.inf


def outlier_scale(columns: int) -> float:
    """The scale of the outlier density, a Cauchy, on standardised columns.

    It is three times a typical row's distance from the centre. A narrower one would compete for
    ordinary rows where columns are many and rows few.
    """
    return 3 * math.sqrt(columns)


def log_cauchy(rows: Tensor, order: Tensor) -> Tensor:
    """The log outlier density at standardised `rows`, with 2 · order − 1 observed cells.

    A missing cell is given as zero: each marginal of a multivariate Cauchy is one too.
    """
    scale = outlier_scale(rows.shape[-1])
    radius = scale**2 + rows.square().sum(-1)
    return order.lgamma() + math.log(scale) - order * (math.pi * radius).log()


def check_covariates(expectations: Expectations, covariates: Tensor | None) -> None:
    wanted = expectations.regression.slopes.shape[-2] if expectations.regression else 0
    if wanted != (given := 0 if covariates is None else covariates.shape[-1]):
        raise ValueError(f"the fit has {wanted} covariates, but the rows have {given}")


def local_step(
    expectations: Expectations,
    scaler: Scaler,
    values: Tensor | Cells,
    has_missing: bool | None = None,
    groups: Tensor | None = None,
    covariates: Tensor | None = None,
    recorded: bool = False,
) -> Assignment:
    """The optimal q(z, u) for one chunk of the user's `values` ``(n, d)``.

    NaN cells are integrated out. `has_missing` says whether there are any, if the caller knows.
    With `recorded`, the conditional's mean is that of the cells within the scaler's limits.
    """
    check_covariates(e := expectations, covariates)
    covariates = None if covariates is None else scaler.standardise_covariates(covariates)
    cells = values if isinstance(values, Cells) else scaler.cells(values)
    rows, sides, full_order = cells.rows, cells.sides, (cells.rows.shape[-1] + 1) / 2
    hidden = rows.isnan() if present(rows, has_missing) else None
    if sides is not None:
        hidden = sides != 0 if hidden is None else hidden | (sides != 0)
    terms, conditional = _terms(e, rows, hidden, covariates)
    if groups is not None and e.by_group is not None:
        terms = terms._replace(level=terms.level + e.by_group[..., groups])
    if (variances := cells.variances) is not None:
        precision = e.precision_diagonal
        precision = precision if variances.shape[-1] == rows.shape[-1] else scaler.tied(precision)
        terms = terms._replace(distance=terms.distance + precision @ variances.T)
    if hidden is None:
        order, jacobian = terms.order, scaler.scale.log().sum()
        bessel = partial(log_kve_and_ratio, full_order)
    else:
        order = full_order - hidden.sum(-1, dtype=rows.dtype) / 2
        rows, jacobian = rows.masked_fill(hidden, 0), (scaler.scale.log() * ~hidden).sum(-1)
        terms = terms._replace(order=order.unsqueeze(-2))
        bessel = partial(ragged_bessel, terms.order, full_order)
    log_joint, mixing, inverse_mixing = cavi.local_step(terms, bessel)
    if isinstance(conditional, Conditional) and hidden is not None:
        if e.regression is not None and covariates is not None:  # statistics are of y − loc
            explained = covariates @ e.regression.slopes
            conditional = replace(conditional, residual=conditional.residual + explained)
        integral = Integral(log_joint, mixing, inverse_mixing, conditional)
        limits = (
            scaler.standardise(scaler.limits) if recorded and scaler.limits is not None else None
        )
        log_joint, mixing, inverse_mixing, conditional = _censored(
            integral, terms, e.loc.unsqueeze(-2), cells, hidden, limits
        )
    elif sides is not None:
        raise ValueError("a factor scale takes censored values' moments from their columns")
    log_mixture = log_joint.logsumexp(-2) - jacobian
    log_outlier = log_outlier_rate(e) + log_cauchy(rows, order) - jacobian
    return Assignment(
        log_joint.softmax(-2),
        log_mixture,
        log_outlier.expand_as(log_mixture),
        cells.rows,
        variances,
        terms.distance.clamp(min=TINY),
        mixing,
        inverse_mixing,
        conditional,
        covariates,
    )


def _censored(
    plain: Integral, terms: Terms, loc: Tensor, cells: Cells, hidden: Tensor, limits: Tensor | None
) -> Integral:
    if cells.sides is None and limits is None:
        return plain
    sides = torch.zeros_like(cells.rows) if cells.sides is None else cells.sides
    bounds = cells.rows.where(sides != 0, 0) - loc
    if limits is not None:
        limits = torch.stack([(limit - loc).expand_as(bounds) for limit in limits])
    return censoring.truncate(plain, terms, bounds, sides, hidden, limits)


def _terms(
    expectations: Expectations, rows: Tensor, missing: Tensor | None, covariates: Tensor | None
) -> tuple[Terms, Conditional | Factors | None]:
    """The rows' terms with their missing cells and factors integrated out, and q of those."""
    e = expectations
    if e.loadings is not None:
        factors = low_rank.condition(e, rows, missing)
        return factors.terms, factors
    residual, conditional = rows.unsqueeze(-3) - e.loc.unsqueeze(-2), None
    if e.regression is not None and covariates is not None:
        residual = residual - covariates @ e.regression.slopes
    if missing is None:
        terms = cavi.row_terms(e, residual)
    else:
        conditional = condition(e.whitening, e.drift, e.noise, residual, missing)
        terms = conditional.marginal(cavi.row_terms(e, conditional.residual))
    if e.regression is not None and covariates is not None:
        terms = _with_uncertain_slopes(terms, e.regression, covariates)
    return terms, conditional


def _with_uncertain_slopes(terms: Terms, regression: Regression, covariates: Tensor) -> Terms:
    """C₁₁ and C₁₂ of (8) and (9) become the variance of μ + cᵀB and its covariance with β."""
    spread = covariates @ regression.spread
    variance = 2 * spread[..., 0] + (spread[..., 2:] * covariates).sum(-1)
    return terms._replace(distance=terms.distance + variance, level=terms.level - spread[..., 1])


def chunk_slices(
    expectations: Expectations, n_rows: int, has_missing: bool = False, censored: bool = False
) -> Iterator[slice]:
    """Cut the rows so that no temporary grows with their number."""
    budget = CPU_CHUNK if expectations.loc.device.type == "cpu" else ACCELERATOR_CHUNK
    budget, has_missing = budget // (4 if censored else 1), has_missing or censored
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
    covariates: Tensor | None = None,
) -> Memberships:
    """The memberships of any number of rows."""
    has_missing = present(values, has_missing)
    steps = (
        local_step(
            expectations, scaler, values[at], has_missing, _at(groups, at), _at(covariates, at)
        )
        for at in chunk_slices(expectations, len(values), has_missing, scaler.by_component)
    )
    parts = [(step.responsibilities, step.log_mixture, step.log_outlier) for step in steps]
    return Memberships(*(torch.cat(pieces, -1) for pieces in zip(*parts, strict=True)))


def missing_means(
    expectations: Expectations,
    scaler: Scaler,
    values: Tensor,
    covariates: Tensor | None = None,
    recorded: bool = False,
) -> Tensor:
    """The standardised conditional mean of each missing cell under one fit; zero elsewhere."""
    parts = []
    for at in chunk_slices(expectations, len(values), True, recorded or scaler.by_component):
        step = local_step(
            expectations, scaler, values[at], True, None, _at(covariates, at), recorded
        )
        assert step.conditional is not None
        chances = step.responsibilities
        residual = step.conditional.mixed_mean(chances, step.mixing)
        parts.append(chances.T @ expectations.loc + residual)
    return torch.cat(parts).where(values.isnan(), 0)


def summarise(
    expectations: Expectations,
    scaler: Scaler,
    values: Tensor,
    weights: Tensor | None = None,
    has_missing: bool | None = None,
    spans: Sequence[slice] | None = None,
    groups: Tensor | None = None,
    covariates: Tensor | None = None,
    responsibilities: Tensor | None = None,
) -> Summary:
    """Run the local step over any number of rows and sum its statistics.

    With `spans`, each candidate sees only its own slice of the rows. With `values` of shape
    ``(sets, n, d)`` and `weights` of ``(sets, n)``, the first axis of candidates is that of the
    sets. Given `responsibilities` ``(..., G, n)`` replace q(z); no row is then an outlier, and
    the totals are zero.
    """
    has_missing = present(values, has_missing)
    if spans is not None:
        assert weights is not None
        each = (
            summarise(
                expectations[at : at + 1],
                scaler,
                values[span],
                weights[span],
                has_missing,
                covariates=_at(covariates, span),
            )
            for at, span in enumerate(spans)
        )
        return Summary.concatenate(list(each))
    if values.ndim == 3:
        aligned = (slice(None), *[None] * (expectations.rate.ndim - 2))
        values, weights = values[aligned], None if weights is None else weights[aligned]

    def summary(at: slice) -> Summary:
        own_groups, own_covariates = _at(groups, at), _at(covariates, at)
        step = local_step(
            expectations, scaler, values[..., at, :], has_missing, own_groups, own_covariates
        )
        weight = 1.0 if weights is None else weights[..., at]
        given = None if responsibilities is None else responsibilities[..., at]
        return _summary(expectations, scaler, step, weight, own_groups, given)

    parts = map(
        summary, chunk_slices(expectations, values.shape[-2], has_missing, scaler.by_component)
    )
    return sum(parts, next(parts))


def statistics(
    expectations: Expectations, scaler: Scaler, step: Assignment, members: Tensor
) -> Statistics:
    """The sums of one local step, with each row in each component by its weight in `members`."""
    origin, moments = expectations.loc, (members, step.mixing, step.inverse_mixing)
    if step.conditional is None:
        size = expectations.whitening.shape[-1]
        sums = accumulate(step.rows.unsqueeze(-3), origin, *moments, size, step.covariates)
    elif isinstance(step.conditional, Factors):
        sums = step.conditional.statistics(origin, *moments)
    else:
        sums = step.conditional.statistics(origin, *moments, step.covariates)
    if step.variances is None:
        return sums
    widening = blocks.over_rows(members * step.inverse_mixing, step.variances)
    return sums.widened(scaler.in_all_columns(widening))


def _at(per_row: Tensor | None, rows: slice) -> Tensor | None:
    return None if per_row is None else per_row[rows]


def _summary(
    expectations: Expectations,
    scaler: Scaler,
    step: Assignment,
    weight: Tensor | float,
    groups: Tensor | None,
    given: Tensor | None,
) -> Summary:
    outlying, wide = step.outlying.to(scaler.scale.dtype), devices.widest(step.rows.device)
    kept = weight * (1 - outlying)
    members = step.responsibilities * kept.unsqueeze(-2) if given is None else given * weight
    sums = statistics(expectations, scaler, step, members)
    if groups is not None and expectations.by_group is not None:
        by_group = torch.zeros_like(expectations.by_group, dtype=wide)
        by_group = by_group.index_add(-1, groups, members.to(wide))
        sums = replace(sums, by_group=by_group)
    if given is not None:
        return Summary(sums, kept.new_zeros(*kept.shape[:-1], 3, dtype=wide))
    totals = [
        weight * torch.maximum(step.log_mixture, step.log_outlier),
        kept * torch.special.entr(step.responsibilities.detach()).sum(-2),
        weight * outlying,
    ]
    return Summary(sums, torch.stack(totals, -2).sum(-1, dtype=wide))
