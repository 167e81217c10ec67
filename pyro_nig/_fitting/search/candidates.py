"""Fits not yet run, and those from which the search starts."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pyro_nig._data.source import Chunk
from pyro_nig._fitting import partitions
from pyro_nig._fitting.loop import Fit
from pyro_nig._fitting.start import START_TAIL
from pyro_nig._vi.multivariate import Prior
from pyro_nig._vi.scaler import Scaler
from pyro_nig._vi.statistics import TINY, Statistics, accumulate

GATHERED_CELLS = 2**18
START_RADIUS = (
    8.0  # in robust standard deviations; rows beyond it would swamp a starting covariance
)


@dataclass(frozen=True)
class Candidates:
    """Fits not yet run, each a choice of components from a common pool."""

    pool: Statistics  # (K,)
    members: list[list[int]]
    prior: Prior  # (len(members),)

    @classmethod
    def of(cls, fit: Fit) -> "Candidates":
        return cls(fit.statistics, [list(range(fit.count))], repeat(fit.prior, 1))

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

    def toggled(self, count: int | None = None) -> "Candidates":
        """The first `count` candidates with symmetric components made skewed, or the reverse."""
        return Candidates(self.pool, self.members[:count], self.prior[:count].toggled())


def fresh_components(
    rows: Tensor, members: Tensor, mixing: Tensor | float, size: int
) -> Statistics:
    """Statistics of unskewed components with the moments of `members` ``(K, n)``.

    `mixing` is E u; E 1/u follows from it as in an inverse Gaussian with δ = 1.
    """
    origin = members @ rows / (members.sum(-1, keepdim=True) + TINY)
    if len(members) > 2 and origin.numel() * len(rows) > GATHERED_CELLS:  # few rows are each one's
        each = (
            mixing.expand(len(members), 1)
            if isinstance(mixing, Tensor)
            else [mixing] * len(members)
        )
        own = (weight.nonzero().squeeze(-1) for weight in members)
        return Statistics.concatenate(
            [
                fresh_components(rows[at], weight[None, at], u, size)
                for at, weight, u in zip(own, members, each, strict=True)
            ]
        )
    return accumulate(rows, origin, members, mixing, 1 + 1 / mixing, size)


def repeat(prior: Prior, count: int) -> Prior:
    return prior.map(lambda value: value.expand(count, *value.shape))


def filled(sample: Chunk, scaler: Scaler) -> Tensor:
    """Standardised values with missing ones at the median, which is good enough to start from."""
    return scattered(*scaler.observe(sample.values)).nan_to_num(0.0)


def scattered(rows: Tensor, variances: Tensor | None) -> Tensor:
    """Tied values spread over their range, as a start must be wide enough to hold them."""
    if variances is None:
        return rows
    tied, rows = variances > 0, rows.clone()
    draws = np.random.default_rng(0).standard_normal(int(tied.sum()))
    rows[tied] += variances[tied].sqrt() * rows.new_tensor(draws)
    return rows


def starts(
    sample: Chunk,
    scaler: Scaler,
    prior: Prior,
    counts: list[int],
    rng: np.random.Generator,
    sphere: bool = True,
) -> Candidates:
    """k-means for each count, on the columns as they are and on the sphered rows."""
    rows = filled(sample, scaler)
    # A fixed order makes the result independent of how the rows were arranged.
    order = rows.square().sum(-1).argsort()
    rows, weight = rows[order], sample.row_weights[order]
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
