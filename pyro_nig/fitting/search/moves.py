"""Candidate fits for the search: starts, and deletions, merges, splits and births."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from pyro_nig.conjugate import blocks
from pyro_nig.conjugate.multivariate import PINNED, Prior
from pyro_nig.conjugate.statistics import TINY, Statistics, accumulate
from pyro_nig.conjugate.units import Units
from pyro_nig.fitting import partitions
from pyro_nig.fitting.ascent import Fit
from pyro_nig.fitting.start import START_TAIL
from pyro_nig.rows.source import Chunk
from pyro_nig.sweep import fused, local
from pyro_nig.sweep.missing import impute

START_RADIUS = 8.0  # in robust units; rows beyond it would swamp a starting covariance
BIRTHS = 3


@dataclass(frozen=True)
class Candidates:
    """Fits not yet run, each a choice of components from a common pool."""

    pool: Statistics  # (K,)
    members: list[list[int]]
    prior: Prior  # (len(members),)

    def build(self, at: slice) -> tuple[Prior, Statistics, Tensor]:
        """The prior, statistics and active mask of some candidates, padded to one width."""
        width = max(map(len, self.members))
        table = [members + [-1] * (width - len(members)) for members in self.members[at]]
        index = torch.tensor(table, device=self.pool.gram.device)
        active = index >= 0
        return self.prior[at], self.pool[index].scaled(active), active

    @property
    def cells(self) -> int:
        """The size of one candidate's scatter matrices."""
        return self.pool.scatter.shape[1:].numel() * max(map(len, self.members), default=1)

    def first(self) -> "Candidates":
        return Candidates(self.pool, self.members[:1], self.prior[:1])

    def padded(self, count: int) -> "Candidates":
        """Bring each candidate up to `count` components, with empty ones."""
        pool = Statistics.concatenate([self.pool, self.pool[:1].scaled(0.0)])
        empty = [len(self.pool.gram)]
        return Candidates(pool, [m + empty * (count - len(m)) for m in self.members], self.prior)

    def __add__(self, other: "Candidates") -> "Candidates":
        shift = len(self.pool.gram)
        return Candidates(
            Statistics.concatenate([self.pool, other.pool]),
            self.members + [[shift + index for index in members] for members in other.members],
            Prior.concatenate([self.prior, other.prior]),
        )

    def toggled(self) -> "Candidates":
        """The same candidates with symmetric components made skewed, or the reverse."""
        precision = self.prior.row_precision.clone()
        precision[..., 0, 1, 1].fill_(PINNED).masked_fill_(self.prior.symmetric, 1.0)
        return replace(self, prior=replace(self.prior, row_precision=precision))


def fresh_components(
    rows: Tensor, members: Tensor, mixing: Tensor | float, size: int
) -> Statistics:
    """Statistics of unskewed components with the moments of `members` ``(K, n)``.

    `mixing` is E u; E 1/u follows from it as in an inverse Gaussian with δ = 1.
    """
    origin = members @ rows / (members.sum(-1, keepdim=True) + TINY)
    step = max(1, local.CPU_CHUNK // origin.numel())
    parts = (
        accumulate(values, origin, weight, mixing, 1 + 1 / mixing, size)
        for values, weight in zip(rows.split(step), members.split(step, -1), strict=True)
    )
    return sum(parts, next(parts))


def repeat(prior: Prior, count: int) -> Prior:
    return prior.map(lambda value: value.expand(count, *value.shape))


def filled(sample: Chunk, units: Units) -> Tensor:
    """Working values with gaps at the median, which is good enough to start from."""
    return units.standardise(sample.values).nan_to_num(0.0)


def starting_counts(limit: int) -> list[int]:
    """Every small count, and then ever wider steps up to `limit`."""
    counts = [1]
    while counts[-1] < limit:
        counts.append(min(limit, max(counts[-1] + 1, round(1.27 * counts[-1]))))
    return counts


def starts(
    sample: Chunk,
    units: Units,
    prior: Prior,
    counts: list[int],
    rng: np.random.Generator,
    sphere: bool = True,
) -> Candidates:
    """k-means for each count, on the columns as they are and on the sphered rows."""
    rows = filled(sample, units)
    # A fixed order makes the result independent of how the rows were arranged.
    order = rows.square().sum(-1).argsort()
    rows, weight = rows[order], sample.weight[order]
    extent = rows.abs().amax(-1)
    weight = weight * (extent <= extent[weight > 0].median().clamp(min=START_RADIUS))
    labels = partitions.k_means(rows, weight, counts, rng)
    several = [count for count in counts if count > 1]
    if sphere and several and 1 < rows.shape[1] < weight.sum() / 2:
        scores, variance = partitions.principal_axes(rows, weight, prior.noise)
        sphered = partitions.k_means(scores / variance.sqrt(), weight, several, rng)
        labels = torch.cat([labels, sphered])
    slots = torch.arange(max(counts), device=rows.device).unsqueeze(-1)
    members = (labels.unsqueeze(-2) == slots) * weight
    used = members.sum(-1) > 0
    pool = fresh_components(rows, members[used], 1 / START_TAIL, prior.block_size)
    index = torch.arange(len(pool.gram)).split(used.sum(-1).tolist())
    return Candidates(pool, [part.tolist() for part in index], repeat(prior, len(index)))


class Moves:
    """The neighbours of one fit, worked out on rows held in memory."""

    def __init__(self, fit: Fit, sample: Chunk, units: Units) -> None:
        self.fit, self.sample, self.units = fit, sample, units
        self.components = list(range(len(fit.active)))
        self.expectations = fit.posterior.expectations(fit.prior)
        self.mixing = fit.statistics.mixing / (fit.statistics.count + TINY)

    @cached_property
    def rows(self) -> Tensor:
        return self._filled(self.sample)

    @cached_property
    def members(self) -> Tensor:
        """Weighted responsibilities ``(G, n)``, without the outlying rows."""
        sample = self.sample
        found = fused.assign(self.expectations, self.units, sample.values, sample.has_gaps)
        return found.responsibilities * (sample.weight * ~found.outlying)

    def _filled(self, chunk: Chunk) -> Tensor:
        """Working values with gaps at their conditional means, which keep a cluster's shape."""
        values = chunk.values
        return self.units.standardise(
            impute(self.expectations, self.units, values) if chunk.has_gaps else values
        )

    def _without(self, *dropped: int) -> list[int]:
        return [index for index in self.components if index not in dropped]

    def _candidates(self, members: list[list[int]], *new: Statistics) -> Candidates:
        pool = Statistics.concatenate([self.fit.statistics, *new])
        return Candidates(pool, members, repeat(self.fit.prior, len(members)))

    def _fresh(self, rows: Tensor, members: Tensor, mixing: Tensor) -> Statistics:
        mixing = mixing.clamp(1 / 10, 1 / 2).unsqueeze(-1)
        return fresh_components(rows, members, mixing, self.fit.prior.block_size)

    def unchanged(self) -> Candidates:
        return self._candidates([self.components])

    def reformed(self, prior: Prior, rows: Tensor) -> Candidates:
        """The same memberships under `prior`, of `rows` that may have other columns."""
        pool = fresh_components(rows, self.members, self.mixing[:, None], prior.block_size)
        prior = replace(prior, row_precision=self.fit.prior.row_precision)
        return Candidates(pool, [self.components], repeat(prior, 1))

    def deletions(self, indices: list[int]) -> Candidates:
        return self._candidates([self._without(index) for index in indices])

    def smaller(self) -> Candidates:
        """Each deletion, and merges of the pairs that overlap most."""
        count = len(self.components)
        shares = self.members / (self.sample.weight.sqrt() + TINY)
        shares = shares / (shares.norm(dim=-1, keepdim=True) + TINY)
        pairs = torch.triu_indices(count, count, 1, device=shares.device)
        overlap = (shares @ shares.T)[pairs[0], pairs[1]]
        pairs = pairs[:, overlap.topk(min(count, len(overlap))).indices]
        merged = self._fresh(self.rows, self.members[pairs].sum(0), self.mixing[pairs].mean(0))
        members = [[*self._without(*pair), count + at] for at, pair in enumerate(pairs.T.tolist())]
        return self.deletions(self.components) + self._candidates(members, merged)

    def splits(self) -> Candidates:
        prior, count = self.fit.prior, len(self.components)
        typical = blocks.apply(blocks.invert_factor(blocks.cholesky(prior.scale[0])), self.rows)
        halves: list[Statistics] = []
        members: list[list[int]] = []
        for index, weight in enumerate(self.members):
            near = weight > 1e-3 * self.sample.weight
            if near.sum() < 2:
                continue
            rows, weight = self.rows[near], weight[near]
            sides = partitions.cuts(rows, weight, prior.noise, typical[near])
            sides = (sides ^ sides[:, :1]).unique(dim=0)
            both = torch.stack([sides, ~sides], 1).flatten(0, 1)
            halves.append(self._fresh(rows, both * weight, self.mixing[index]))
            for _ in sides:
                first = count + 2 * len(members)
                members.append([*self._without(index), first, first + 1])
        return self._candidates(members, *halves)

    def births(self, unexplained: Chunk) -> Candidates:
        """A new component on each of the tightest clumps of badly explained rows."""
        rows, weight = self._filled(unexplained), unexplained.weight
        members = partitions.clumps(rows, weight, BIRTHS) * weight
        born = self._fresh(rows, members, self.mixing.median())
        count = len(self.components)
        return self._candidates(
            [[*self.components, count + at] for at in range(len(members))], born
        )
