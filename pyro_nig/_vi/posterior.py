"""q(θ) in the multivariate model: its expectations, and its KL from the prior.

Numbers in brackets are the equations of ``docs/maths.md``.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, cast

import torch
from torch import Tensor

from pyro_nig._vi import blocks, normal
from pyro_nig._vi.expectations import Expectations, Loadings, Regression
from pyro_nig._vi.family import BasePosterior, BasePrior
from pyro_nig._vi.parameters import Parameters

if TYPE_CHECKING:
    from pyro_nig._vi.multivariate import Prior


@dataclass(frozen=True, eq=False)
class Posterior(BasePosterior):
    """q(θ), of the prior's form, with Λ ~ Wishart(dof, V⁻¹) and V = scatter_tril scatter_trilᵀ."""

    dof: Tensor  # (..., G)
    scatter_tril: Tensor  # (..., G, B, p, p)
    tail_loc: Tensor  # (..., G)
    tail_precision: Tensor  # (..., G)
    #: (..., G, k, k): with covariates, the statistics' Gram matrix. Intervals need its moments.
    covariate_gram: Tensor | None = None
    #: The concentration of a stick-breaking prior on the weights; None for a Dirichlet.
    stick_concentration: float | None = None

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

    def expectations(self, prior: BasePrior) -> Expectations:
        """The terms of (8) and (9) that are the same for every row."""
        columns = self.mean.shape[-1]
        tail, tail_square, _ = self.tail_moments
        whitened = blocks.apply(self.whitening, self.mean[..., 1:, :])
        drift, spread = whitened[..., 0, :], columns * self.row_covariance
        loadings = regression = None
        if prior.n_covariates:
            regression = Regression(self.mean[..., 2:, :], spread[..., 2:, :])
        if prior.n_factors:
            loadings = Loadings(whitened[..., 1:, :], spread[..., 2:, :])
        noise = self.whitening.square().sum(-2).flatten(-2) @ prior.noise
        constant = 0.5 * columns * math.log(2) + math.log1p(-prior.outlier_rate)
        return Expectations(
            loc=self.mean[..., 0, :],
            whitening=self.whitening,
            drift=drift,
            offset=1 + spread[..., 0, 0] + noise,
            rate=tail_square + drift.square().sum(-1) + spread[..., 1, 1],
            constant=self.log_weights
            + (tail + 0.5 * (self._digamma - self._log_scatter) - spread[..., 0, 1] + constant),
            outlier_rate=prior.outlier_rate,
            noise=prior.noise,
            loadings=loadings,
            regression=regression,
        )

    def kl(self, prior: BasePrior) -> Tensor:
        """KL(q(θ) ‖ p(θ)) for each candidate."""
        prior = cast("Prior", prior)
        deviation = self.deviation(prior)
        each = normal.matrix_normal_kl(deviation, self.row_covariance, prior.row_precision)
        each = each + self._wishart_kl(prior) + self._tail_kl(prior)
        return self.weights_kl(prior) + torch.where(self.active, each, 0).sum(-1)

    def deviation(self, prior: BasePrior) -> Tensor:
        """The whitened difference between the posterior's and the prior's mean."""
        return blocks.apply(self.whitening, self.mean - prior.component_mean)

    def _wishart_kl(self, prior: "Prior") -> Tensor:
        count, size = self.scatter_tril.shape[-3:-1]
        factor = blocks.cholesky(prior.scale)
        trace = blocks.product(self.whitening, factor).square().sum((-3, -2, -1))
        log_prior_scatter = blocks.log_determinant(factor) + count * size * prior.dof.log()
        kl = 0.5 * (
            prior.dof * (trace + self._log_scatter - log_prior_scatter - self._digamma)
            + self.dof * (self._digamma - count * size)
        ) - count * log_gamma(self.dof, size)
        return kl + count * log_gamma(prior.dof, size) if prior.proper else kl

    def _tail_kl(self, prior: "Prior") -> Tensor:
        tail, tail_square, log_mass = self.tail_moments
        loc, precision = prior.tail_loc, prior.tail_precision
        prior_mass = 0.5 * math.erfc(-loc * math.sqrt(precision / 2))
        constant = math.log(prior_mass) + 0.5 * (precision * loc**2 - math.log(precision) - 1)
        own = self.tail_precision * self.tail_loc * (tail - self.tail_loc)
        against_prior = precision * (tail_square - 2 * loc * tail)
        return 0.5 * (self.tail_precision.log() + own + against_prior) - log_mass + constant

    def point(self) -> Parameters:
        """The posterior means of π, μ, β and γ, with Σ = (EΛ)⁻¹."""
        rest = self.mean[..., 2:, :] if self.mean.shape[-2] > 2 else None
        return Parameters(
            self.mean_weights,
            self.mean[..., 0, :],
            self.mean[..., 1, :],
            self.tail_moments[0],
            self.scatter_tril / self.dof.sqrt()[..., None, None, None],
            loadings=None if self.n_covariates else rest,
            slopes=rest if self.n_covariates else None,
        )


def log_gamma(dof: Tensor, size: int) -> Tensor:
    """log Γ_size(dof / 2), less the power of π that cancels in every ratio."""
    return _halves(dof, size).lgamma().sum(-1)


def _halves(dof: Tensor, size: int) -> Tensor:
    return 0.5 * (dof.unsqueeze(-1) - torch.arange(size, dtype=dof.dtype, device=dof.device))
