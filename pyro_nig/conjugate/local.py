"""The local step in torch: the reference, the differentiable path and the GPU path."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_nig.conjugate import blocks
from pyro_nig.conjugate.record import Record
from pyro_nig.conjugate.statistics import Summary, accumulate
from pyro_nig.conjugate.units import Units
from pyro_nig.special import log_kve_and_ratio

# Elements in one chunk's (components, rows, columns) temporaries: cache-sized on a CPU, large
# enough to fill a GPU.
CPU_CHUNK = 2**19
ACCELERATOR_CHUNK = 2**25


@dataclass(frozen=True, eq=False)
class Expectations(Record):
    """What the local step needs to know about q(θ). Both of the paper's models reduce to it.

    With e = W (y − loc), the expected log joint density of y and u in a component is
    constant + e·drift − (offset + |e|²) / 2u − rate u / 2 − (v + 1) log u − v log 2π,
    where v = (d + 1) / 2.
    """

    loc: Tensor  # (..., G, d)
    whitening: Tensor  # (..., G, B, p, p): lower triangular W with WᵀW = EΛ
    drift: Tensor  # (..., G, d): W Eβ
    offset: Tensor  # (..., G)
    rate: Tensor  # (..., G)
    constant: Tensor  # (..., G): −inf for a component that is switched off
    outlier_rate: float = 0.0


@dataclass(frozen=True, eq=False)
class Assignment(Record):
    """q(z) and q(u | z) = GIG(−(d + 1) / 2, rate, distance) for some rows."""

    responsibilities: Tensor  # (..., G, n); they sum to one for outlying rows too
    distance: Tensor  # (..., G, n)
    mixing: Tensor  # (..., G, n): E[u | z]
    inverse_mixing: Tensor  # (..., G, n): E[1/u | z]
    log_mixture: Tensor  # (..., n): log Σ_g exp ℓ, in the data's own units
    log_background: Tensor  # (..., n): the same for the background

    @property
    def outlying(self) -> Tensor:
        return self.log_background > self.log_mixture


def background_level(outlier_rate: float, columns: int) -> float:
    """The log of the background's weight times the peak of its standard Cauchy density."""
    if outlier_rate == 0:
        return -math.inf
    order = (columns + 1) / 2
    return math.log(outlier_rate) + math.lgamma(order) - order * math.log(math.pi)


def local_step(expectations: Expectations, units: Units, values: Tensor) -> Assignment:
    """The optimal q(z, u) for one chunk of `values` ``(n, d)``, given in the user's units."""
    rows = units.standardise(values)
    order = (rows.shape[-1] + 1) / 2
    whitened = blocks.apply(expectations.whitening, rows - expectations.loc.unsqueeze(-2))
    distance = expectations.offset.unsqueeze(-1) + whitened.square().sum(-1)
    rate = expectations.rate.unsqueeze(-1)
    argument = (distance * rate).sqrt()
    spread = argument / rate
    log_kve, ratio = log_kve_and_ratio(order, argument)
    log_joint = (
        expectations.constant.unsqueeze(-1)
        + (whitened @ expectations.drift.unsqueeze(-1)).squeeze(-1)
        + (log_kve - argument - order * (2 * math.pi * spread).log() + math.log(2))
    )
    log_mixture = log_joint.logsumexp(-2)
    level = background_level(expectations.outlier_rate, rows.shape[-1])
    log_background = level - order * rows.square().sum(-1).log1p()
    jacobian = units.scale.log().sum()
    return Assignment(
        log_joint.softmax(-2),
        distance,
        spread * ratio,
        (ratio + 2 * order / argument) / spread,
        log_mixture - jacobian,
        (log_background - jacobian).expand_as(log_mixture),
    )


def chunk_slices(expectations: Expectations, n_rows: int) -> Iterator[slice]:
    """Cut the rows so that no temporary grows with their number."""
    budget = CPU_CHUNK if expectations.loc.device.type == "cpu" else ACCELERATOR_CHUNK
    step = max(32, budget // (expectations.loc.numel() + 4 * expectations.rate.numel()))
    return (slice(start, start + step) for start in range(0, max(n_rows, 1), step))


def summarise(
    expectations: Expectations, units: Units, values: Tensor, weights: Tensor | None = None
) -> Summary:
    """Run the local step over any number of rows and sum its statistics."""
    parts = (
        _summarise_chunk(expectations, units, values[at], None if weights is None else weights[at])
        for at in chunk_slices(expectations, len(values))
    )
    return sum(parts, next(parts))


def _summarise_chunk(
    expectations: Expectations, units: Units, values: Tensor, weights: Tensor | None
) -> Summary:
    assignment = local_step(expectations, units, values)
    outlying = assignment.outlying.to(units.scale.dtype)
    weight = 1.0 if weights is None else weights
    kept = weight * (1 - outlying)
    statistics = accumulate(
        units.standardise(values),
        expectations.loc,
        assignment.responsibilities * kept.unsqueeze(-2),
        assignment.mixing,
        assignment.inverse_mixing,
        expectations.whitening.shape[-1],
    )
    totals = [
        weight * torch.maximum(assignment.log_mixture, assignment.log_background),
        kept * torch.special.entr(assignment.responsibilities.detach()).sum(-2),
        weight * outlying,
    ]
    return Summary(statistics, torch.stack(totals, -2).sum(-1))
