"""The sufficient statistics that the local step hands to the global step."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from pyro_nig._vi import blocks
from pyro_nig._vi.record import Record

TINY = 1e-100


@dataclass(frozen=True, eq=False)
class Statistics(Record):
    """Sums over rows, with r the weighted responsibility, u = E[u | z] and w = E[1/u | z].

    The residual e = y − origin is taken from a point inside each component, so that the scatter
    of a tight cluster far from zero does not cancel. With covariates or factors c, the regressors
    are x = (1, u, c), and `gram` and `cross` grow to Σr E[xxᵀ/u] and Σr E[xeᵀ/u].
    """

    origin: Tensor  # (..., G, d)
    gram: Tensor  # (..., G, 2, 2): [[Σrw, Σr], [Σr, Σru]]
    cross: Tensor  # (..., G, 2, d): [Σrwe; Σre]
    scatter: Tensor  # (..., G, B, p, p): Σrweeᵀ
    by_group: Tensor | None = None  # (..., G, groups): Σr over each group's rows

    @property
    def count(self) -> Tensor:
        return self.gram[..., 0, 1]

    @property
    def mixing(self) -> Tensor:
        return self.gram[..., 1, 1]

    @property
    def inverse_mixing(self) -> Tensor:
        return self.gram[..., 0, 0]

    def about(self, origin: Tensor) -> Self:
        """The same statistics with residuals taken from another origin."""
        if origin is self.origin:
            return self
        shift = (self.origin - origin).unsqueeze(-2)
        cross = self.cross + self.gram[..., :1] * shift
        left = torch.cat([shift, self.cross[..., :1, :]], -2)
        right = torch.cat([cross[..., :1, :], shift], -2)
        scatter = self.scatter + blocks.outer(left, right, self.scatter.shape[-1])
        return type(self)(origin, self.gram, cross, scatter, self.by_group)

    def less_slopes(self, slopes: Tensor) -> Self:
        """The statistics of y − cᵀ`slopes`, for the covariates c."""
        cross = self.cross - self.gram[..., 2:] @ slopes
        slopes = slopes.expand_as(cross[..., 2:, :])
        left = torch.cat([slopes, self.cross[..., 2:, :]], -2)
        right = torch.cat([cross[..., 2:, :], slopes], -2)
        scatter = self.scatter - blocks.outer(left, right, self.scatter.shape[-1])
        return replace(self, cross=cross, scatter=scatter)

    def __add__(self, other: Self) -> Self:
        other, ours, theirs = other.about(self.origin), self.by_group, other.by_group
        return type(self)(
            self.origin,
            self.gram + other.gram,
            self.cross + other.cross,
            self.scatter + other.scatter,
            None if ours is None or theirs is None else ours + theirs,
        )

    def widened(self, variances: Tensor) -> Self:
        """With ``(..., G, d)`` added to the diagonal of the scatter."""
        added = blocks.from_diagonal(variances, self.scatter.shape[-1])
        return replace(self, scatter=self.scatter + added)

    def scaled(self, factor: Tensor | float) -> Self:
        """The statistics with each row's weight multiplied by a number, or one per component."""
        if not isinstance(factor, Tensor):
            factor = self.gram.new_full((), factor)
        each = factor[..., None, None]
        by_group = None if self.by_group is None else self.by_group * factor[..., None]
        sums = self.gram * each, self.cross * each, self.scatter * each[..., None]
        return type(self)(self.origin, *sums, by_group)


@dataclass(frozen=True, eq=False)
class Summary(Record):
    """Everything one pass over the rows yields. Summaries of disjoint rows add."""

    statistics: Statistics
    totals: Tensor  # (..., 3)

    @property
    def log_normaliser(self) -> Tensor:
        """Σ log Σ_g exp ℓ, in the data's own units: the ELBO before the KL is subtracted."""
        return self.totals[..., 0]

    @property
    def entropy(self) -> Tensor:
        """The entropy of the assignments, which measures how much the components overlap."""
        return self.totals[..., 1]

    @property
    def outlying(self) -> Tensor:
        """The weight of the rows that went to the outlier density."""
        return self.totals[..., 2]

    def __add__(self, other: Self) -> Self:
        return type(self)(self.statistics + other.statistics, self.totals + other.totals)


def accumulate(
    rows: Tensor,
    origin: Tensor,
    weight: Tensor,
    mixing: Tensor | float,
    inverse_mixing: Tensor | float,
    size: int,
    covariates: Tensor | None = None,
) -> Statistics:
    """Sum `rows` ``(n, d)`` under the ``(..., G, n)`` weights, into scatter blocks of `size`.

    `covariates` ``(n, m)`` are standardised.
    """
    residual = rows - origin.unsqueeze(-2)
    weights = torch.stack([weight * inverse_mixing, weight], -2)
    first = weights.sum(-1)
    second = torch.stack([first[..., 1], (weight * mixing).sum(-1)], -1)
    gram = torch.stack([first, second], -2)
    scatter = blocks.outer(residual * weights[..., 0, :, None], residual, size)
    if covariates is not None:
        weights = torch.cat([weights, weights[..., :1, :] * covariates.mT], -2)
        side = blocks.over_rows(weights, covariates)
        gram = torch.cat([torch.cat([gram, side[..., :2, :].mT], -2), side], -1)
    return Statistics(origin, gram, blocks.over_rows(weights, residual), scatter)
