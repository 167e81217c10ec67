"""The paper's univariate model, which fixes Λ = 1 and frees δ."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_nig._vi import normal
from pyro_nig._vi.expectations import Expectations
from pyro_nig._vi.family import BasePosterior, BasePrior
from pyro_nig._vi.parameters import Parameters
from pyro_nig._vi.statistics import Statistics

NODES = 241


class MixingMoments(NamedTuple):
    log_normaliser: Tensor
    log_delta: Tensor
    delta: Tensor
    delta_square: Tensor
    product: Tensor  # E δγ
    gamma_square: Tensor


def mixing_moments(gram: Tensor) -> MixingMoments:
    """Exact moments of the conjugate distribution of (δ, γ), with gram = [[w, c], [c, u]].

    Its density is δ^(c+1) exp(cδγ − wδ²/2 − uγ²/2) on δ, γ > 0. So γ | δ is a truncated normal,
    and δ² is the paper's Gamma times the mass Φ(cδ/√u) that the truncation keeps. The trapezoid
    rule in log δ² integrates that to rounding error.
    """
    count, mixing = gram[..., 0, 1:], gram[..., 1, 1:]
    shape = count / 2 + 1
    rate = normal.determinant(gram).unsqueeze(-1) / (2 * mixing)
    # In multiples of the Gamma's width the left tail reaches 38 at shape 1, and 9 in the limit.
    low, high = -9 - 29 / shape.sqrt(), 9.5 - 5 / shape.sqrt()
    grid = torch.linspace(0, 1, NODES, dtype=gram.dtype, device=gram.device)
    offset = (low + (high - low) * grid) / shape.sqrt()
    log_mode = (shape / rate).log()
    log_delta = (log_mode + offset) / 2
    delta = log_delta.exp()
    gamma, gamma_square, log_mass = normal.positive_normal(count * delta / mixing, mixing)
    log_density = shape * (offset - offset.expm1()) + log_mass
    weight = log_density.softmax(-1)
    log_step = ((high - low) / (2 * (NODES - 1) * (shape * mixing).sqrt())).log()
    outside = shape * (log_mode - 1) + log_step + normal.LOG_ROOT_TWO_PI
    values = (log_delta, delta, delta.square(), delta * gamma, gamma_square)
    return MixingMoments(
        log_density.logsumexp(-1) + outside.squeeze(-1), *((weight * v).sum(-1) for v in values)
    )


@dataclass(frozen=True, eq=False)
class UnivariatePrior(BasePrior):
    """π ~ Dir, [μ; β] bivariate normal, and (δ, γ) as in `mixing_moments`."""

    concentration: float
    mean: Tensor  # (2, 1)
    row_precision: Tensor  # (..., 1, 2, 2)
    mixing_gram: Tensor  # (..., 1, 2, 2)
    noise: Tensor  # (1,)
    outlier_rate: float = 0.0

    def update(self, statistics: Statistics, active: Tensor) -> "UnivariatePosterior":
        """The global step: the optimal q(θ) over the `active` ``(..., G)`` components."""
        mean, covariance, _, _ = normal.regress(
            self.mean, self.row_precision, statistics.origin, statistics.gram, statistics.cross
        )
        concentration = (self.concentration + statistics.count) * active
        return UnivariatePosterior(
            concentration, mean, covariance, self.mixing_gram + statistics.gram
        )


@dataclass(frozen=True, eq=False)
class UnivariatePosterior(BasePosterior):
    """q(θ), of the prior's form."""

    mixing_gram: Tensor  # (..., G, 2, 2)

    @cached_property
    def moments(self) -> MixingMoments:
        return mixing_moments(self.mixing_gram)

    def expectations(self, prior: BasePrior) -> Expectations:
        moments, spread, drift = self.moments, self.row_covariance, self.mean[..., 1, :]
        return Expectations(
            loc=self.mean[..., 0, :],
            whitening=torch.ones_like(drift)[..., None, None],
            drift=drift,
            offset=moments.delta_square + spread[..., 0, 0] + prior.noise,
            rate=moments.gamma_square + drift.square().sum(-1) + spread[..., 1, 1],
            constant=self.log_weights
            + (moments.product + moments.log_delta - spread[..., 0, 1])
            + math.log1p(-prior.outlier_rate),
            outlier_rate=prior.outlier_rate,
            noise=prior.noise,
        )

    def kl(self, prior: BasePrior) -> Tensor:
        """KL(q(θ) ‖ p(θ)) for each candidate."""
        assert isinstance(prior, UnivariatePrior)
        moments, gained = self.moments, self.mixing_gram - prior.mixing_gram
        each = (
            gained[..., 0, 1] * (moments.log_delta + moments.product)
            - 0.5 * gained[..., 0, 0] * moments.delta_square
            - 0.5 * gained[..., 1, 1] * moments.gamma_square
            - moments.log_normaliser
            + mixing_moments(prior.mixing_gram).log_normaliser
        ) + normal.matrix_normal_kl(
            self.mean - prior.mean, self.row_covariance, prior.row_precision
        )
        return self.weights_kl(prior) + torch.where(self.active, each, 0).sum(-1)

    def point(self) -> Parameters:
        """Posterior means, converted: Σ = δ², drift = βδ² and tail = δγ."""
        variance = self.moments.delta_square.unsqueeze(-1)
        return Parameters(
            self.mean_weights,
            self.mean[..., 0, :],
            self.mean[..., 1, :] * variance,
            self.moments.product,
            variance.sqrt()[..., None, None],
        )
