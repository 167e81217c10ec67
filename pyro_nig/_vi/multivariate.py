"""The multivariate model: its prior, q(θ), the global step and the KL between them."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from pyro_nig._vi import blocks, normal
from pyro_nig._vi.expectations import Expectations, Loadings
from pyro_nig._vi.record import Record
from pyro_nig._vi.statistics import Statistics
from pyro_nig._vi.weights import dirichlet_kl, expected_log_weights

#: A prior precision that pins β to zero. Writing symmetry this way lets symmetric and skewed
#: candidates share a batch; what is left of β is of order n / PINNED.
PINNED = 1e18
LOADING_PRECISION = 0.1  # until it is learned
EXPECTED_OUTLIERS = 0.01  # in a data set, before it is seen


def prior_outlier_rate(weight: float) -> float:
    """The prior probability that a row is an outlier, among rows of this total `weight`."""
    return EXPECTED_OUTLIERS / max(weight, 1.0)


@dataclass(frozen=True, eq=False)
class Prior(Record):
    """π ~ Dir, γ ~ N⁺, Λ ~ Wishart(dof, (dof · scale)⁻¹), [μ; β] | Λ ~ matrix normal.

    A factor scale has diagonal blocks, and q more rows in the matrix normal: its loadings.

    An axis of length one stands where components share a value. With ``dof ≤ p − 1`` the
    Wishart is improper; `proper` is then false and its normaliser is left out of the KL.
    """

    shared = ("mean", "noise")

    concentration: float
    tail_loc: float
    tail_precision: float
    mean: Tensor  # (2, d)
    row_precision: Tensor  # (..., 1, 2, 2)
    dof: Tensor  # (..., 1)
    scale: Tensor  # (..., 1, B, p, p): (EΛ)⁻¹
    noise: Tensor  # (d,): the variance of the rounding noise
    outlier_rate: float = 0.0
    proper: bool = True

    @property
    def symmetric(self) -> Tensor:
        return self.row_precision[..., 0, 1, 1] >= PINNED

    @property
    def block_size(self) -> int:
        return self.scale.shape[-1]

    @property
    def n_factors(self) -> int:
        return len(self.mean) - 2

    def toggled(self) -> Self:
        """With symmetric components made skewed, or the reverse."""
        precision = self.row_precision.clone()
        precision[..., 0, 1, 1].fill_(PINNED).masked_fill_(self.symmetric, 1.0)
        return replace(self, row_precision=precision)

    def with_factors(self, count: int) -> Self:
        """This prior, which has diagonal blocks, with `count` factors."""
        precisions = self.row_precision.diagonal(dim1=-2, dim2=-1)[..., :2]
        precisions = pad(precisions, (0, count), value=LOADING_PRECISION)
        mean = pad(self.mean[:2], (0, 0, 0, count))
        return replace(self, mean=mean, row_precision=torch.diag_embed(precisions))

    def regress(self, statistics: Statistics) -> tuple[Tensor, Tensor, Tensor]:
        """The mean and row covariance of [μ; β], and the scatter left for Λ to explain."""
        mean, covariance, left, right = normal.regress(
            self.mean, self.row_precision, statistics.origin, statistics.gram, statistics.cross
        )
        noise = statistics.inverse_mixing.unsqueeze(-1) * self.noise
        scatter = statistics.scatter - blocks.outer(left, right, self.block_size)
        return mean, covariance, scatter + blocks.from_diagonal(noise, self.block_size)

    def update(self, statistics: Statistics, active: Tensor) -> "Posterior":
        """The global step: the optimal q(θ) over the `active` ``(..., G)`` components."""
        return self.complete(statistics, active, *self.regress(statistics))

    def complete(
        self,
        statistics: Statistics,
        active: Tensor,
        mean: Tensor,
        covariance: Tensor,
        scatter: Tensor,
    ) -> "Posterior":
        """Finish the global step from the result of `regress`."""
        count = statistics.count
        tail_precision = self.tail_precision + statistics.mixing
        return Posterior(
            concentration=(self.concentration + count) * active,
            mean=mean,
            row_covariance=covariance,
            dof=self.dof + count,
            scatter_tril=blocks.cholesky(self.dof[..., None, None, None] * self.scale + scatter),
            tail_loc=(self.tail_precision * self.tail_loc + count) / tail_precision,
            tail_precision=tail_precision,
        )


@dataclass(frozen=True, eq=False)
class Posterior(Record):
    """q(θ), of the prior's form, with Λ ~ Wishart(dof, V⁻¹) and V = scatter_tril scatter_trilᵀ."""

    concentration: Tensor  # (..., G): zero for a component that is switched off
    mean: Tensor  # (..., G, 2, d): [Eμ; Eβ]
    row_covariance: Tensor  # (..., G, 2, 2)
    dof: Tensor  # (..., G)
    scatter_tril: Tensor  # (..., G, B, p, p)
    tail_loc: Tensor  # (..., G)
    tail_precision: Tensor  # (..., G)

    @property
    def active(self) -> Tensor:
        return self.concentration > 0

    @cached_property
    def whitening(self) -> Tensor:
        """Lower triangular W with WᵀW = EΛ."""
        return blocks.invert_factor(self.scatter_tril) * self.dof.sqrt()[..., None, None, None]

    @cached_property
    def tail_moments(self) -> tuple[Tensor, Tensor, Tensor]:
        return normal.positive_normal(self.tail_loc, self.tail_precision)

    @cached_property
    def _log_scatter(self) -> Tensor:
        return blocks.log_determinant(self.scatter_tril)

    @cached_property
    def _digamma(self) -> Tensor:
        count, size = self.scatter_tril.shape[-3:-1]
        return count * _halves(self.dof, size).digamma().sum(-1)

    def expectations(self, prior: Prior) -> Expectations:
        columns = self.mean.shape[-1]
        tail, tail_square, _ = self.tail_moments
        whitened = blocks.apply(self.whitening, self.mean[..., 1:, :])
        drift, spread, loadings = whitened[..., 0, :], columns * self.row_covariance, None
        if prior.n_factors:
            loadings = Loadings(whitened[..., 1:, :], spread[..., 2:, :])
        noise = self.whitening.square().sum(-2).flatten(-2) @ prior.noise
        log_weights = expected_log_weights(self.concentration)
        constant = 0.5 * columns * math.log(2) + math.log1p(-prior.outlier_rate)
        return Expectations(
            loc=self.mean[..., 0, :],
            whitening=self.whitening,
            drift=drift,
            offset=1 + spread[..., 0, 0] + noise,
            rate=tail_square + drift.square().sum(-1) + spread[..., 1, 1],
            constant=log_weights
            + (tail + 0.5 * (self._digamma - self._log_scatter) - spread[..., 0, 1] + constant),
            outlier_rate=prior.outlier_rate,
            noise=prior.noise,
            loadings=loadings,
        )

    def kl(self, prior: Prior) -> Tensor:
        """KL(q(θ) ‖ p(θ)) for each candidate."""
        gap = blocks.apply(self.whitening, self.mean - prior.mean)
        each = normal.matrix_normal_kl(gap, self.row_covariance, prior.row_precision)
        each = each + self._wishart_kl(prior) + self._tail_kl(prior)
        weights = dirichlet_kl(self.concentration, prior.concentration)
        return weights + torch.where(self.active, each, 0).sum(-1)

    def _wishart_kl(self, prior: Prior) -> Tensor:
        count, size = self.scatter_tril.shape[-3:-1]
        factor = blocks.cholesky(prior.scale)
        trace = blocks.product(self.whitening, factor).square().sum((-3, -2, -1))
        log_prior_scatter = blocks.log_determinant(factor) + count * size * prior.dof.log()
        kl = 0.5 * (
            prior.dof * (trace + self._log_scatter - log_prior_scatter - self._digamma)
            + self.dof * (self._digamma - count * size)
        ) - count * log_gamma(self.dof, size)
        return kl + count * log_gamma(prior.dof, size) if prior.proper else kl

    def _tail_kl(self, prior: Prior) -> Tensor:
        tail, tail_square, log_mass = self.tail_moments
        loc, precision = prior.tail_loc, prior.tail_precision
        prior_mass = 0.5 * math.erfc(-loc * math.sqrt(precision / 2))
        constant = math.log(prior_mass) + 0.5 * (precision * loc**2 - math.log(precision) - 1)
        own = self.tail_precision * self.tail_loc * (tail - self.tail_loc)
        against_prior = precision * (tail_square - 2 * loc * tail)
        return 0.5 * (self.tail_precision.log() + own + against_prior) - log_mass + constant

    def point(self) -> "Parameters":
        """The posterior means of π, μ, β and γ, with Σ = (EΛ)⁻¹."""
        return Parameters(
            self.concentration / self.concentration.sum(-1, keepdim=True),
            self.mean[..., 0, :],
            self.mean[..., 1, :],
            self.tail_moments[0],
            self.scatter_tril / self.dof.sqrt()[..., None, None, None],
            self.mean[..., 2:, :] if self.mean.shape[-2] > 2 else None,
        )


@dataclass(frozen=True, eq=False)
class Parameters(Record):
    """One value of θ, in the multivariate model's terms."""

    weights: Tensor  # (..., G)
    loc: Tensor  # (..., G, d)
    drift: Tensor  # (..., G, d)
    tail: Tensor  # (..., G)
    scale_tril: Tensor  # (..., G, B, p, p)
    loadings: Tensor | None = None  # (..., G, q, d): their Gram matrix adds to Σ

    @property
    def scale(self) -> Tensor:
        """The root of Σ's diagonal, ``(..., G, d)``."""
        own = self.scale_tril.norm(dim=-1).flatten(-2)
        return own if self.loadings is None else own.hypot(self.loadings.norm(dim=-2))

    def dense(self) -> Self:
        """With the loadings folded into a full matrix."""
        if self.loadings is None:
            return self
        # In units of each column's own scale, where nothing overflows.
        own = self.scale_tril[..., 0, 0]
        loadings = self.loadings / own.unsqueeze(-2)
        matrix = loadings.mT @ loadings + torch.diag_embed(torch.ones_like(own))
        factor = own.unsqueeze(-1) * blocks.cholesky(matrix)
        return replace(self, scale_tril=factor.unsqueeze(-3), loadings=None)

    def expectations(self) -> Expectations:
        """With these, the local step gives the exact mixture density and memberships."""
        whitening = blocks.invert_factor(self.scale_tril)
        drift = blocks.apply(whitening, self.drift.unsqueeze(-2)).squeeze(-2)
        loadings = None
        if self.loadings is not None:
            certain = torch.zeros_like(self.loadings[..., :1]).expand(
                *self.loadings.shape[:-1], self.loadings.shape[-2] + 2
            )
            loadings = Loadings(blocks.apply(whitening, self.loadings), certain)
        return Expectations(
            self.loc,
            whitening,
            drift,
            torch.ones_like(self.tail),
            self.tail.square() + drift.square().sum(-1),
            self.weights.log() + self.tail - 0.5 * blocks.log_determinant(self.scale_tril),
            loadings=loadings,
        )

    def marginal(self, columns: list[int] | None) -> Self:
        """The parameters of some columns, or of all."""
        if columns is None:
            return self
        if self.scale_tril.shape[-1] == 1:
            factor = self.scale_tril[..., columns, :, :]
        else:
            rows = self.scale_tril[..., columns, :]
            factor = blocks.cholesky(rows @ rows.mT)
        loc, drift = self.loc[..., columns], self.drift[..., columns]
        loadings = None if self.loadings is None else self.loadings[..., columns]
        return replace(self, loc=loc, drift=drift, scale_tril=factor, loadings=loadings)

    def transformed(self, shift: Tensor, factor: Tensor) -> Self:
        """The parameters of shift + factor · y."""
        by_row = factor.view(*self.scale_tril.shape[-3:-1], 1)
        return replace(
            self,
            loc=shift + factor * self.loc,
            drift=factor * self.drift,
            scale_tril=by_row * self.scale_tril,
            loadings=None if self.loadings is None else factor * self.loadings,
        )


def log_gamma(dof: Tensor, size: int) -> Tensor:
    """log Γ_size(dof / 2), less the power of π that cancels in every ratio."""
    return _halves(dof, size).lgamma().sum(-1)


def _halves(dof: Tensor, size: int) -> Tensor:
    return 0.5 * (dof.unsqueeze(-1) - torch.arange(size, dtype=dof.dtype, device=dof.device))
