"""The law of a row: given its component and mixing variable, and with both integrated out.

Both log densities are those that CAVI bounds. They include the background for stray rows, and the
average over a value's rounding cell, which adds −tr(Σ⁻¹D) / 2u. Draws have no rounding noise.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from pyro.distributions import Categorical, constraints
from torch import Tensor

from pyro_nig.conjugate import blocks, factors
from pyro_nig.conjugate.units import Units
from pyro_nig.distributions import InverseGaussian, MultivariateNormalInverseGaussian
from pyro_nig.models.components import Components, draw_rows, multiply
from pyro_nig.models.laws import Law
from pyro_nig.models.sites import pick
from pyro_nig.sweep.local import background_scale, log_cauchy


@dataclass(frozen=True)
class Contamination:
    """What lies between the components and the recorded rows."""

    units: Units
    noise: Tensor  # (d,): the rounding variance, in working units
    outlier_rate: float

    def blur(self, whitening: Tensor) -> Tensor:
        """tr(Σ⁻¹D), from a factor of Σ⁻¹ in the user's units."""
        return (whitening.square().sum(-2).flatten(-2) * self.units.scale.square()) @ self.noise

    def log_weights(self, weights: Tensor) -> Tensor:
        """The log probabilities of the components, and last of the background if there is one."""
        logs = weights.log()
        if not self.outlier_rate:
            return logs
        stray = torch.full_like(logs[..., :1], math.log(self.outlier_rate))
        return torch.cat([logs + math.log1p(-self.outlier_rate), stray], -1)

    def log_background(self, value: Tensor) -> Tensor:
        rows = self.units.standardise(value)
        order = rows.new_full((), (rows.shape[-1] + 1) / 2)
        return log_cauchy(rows, order) - self.units.scale.log().sum()

    def draw_background(self, like: Tensor) -> Tensor:
        standard = torch.randn_like(like) / torch.randn_like(like[..., :1])
        return self.units.restore(background_scale(like.shape[-1]) * standard)


def mixing_law(components: Components, assignment: Tensor) -> InverseGaussian:
    """u given z. The background's u affects nothing, and is standard."""
    tail = torch.cat([components.tail, torch.ones_like(components.tail[..., :1])], -1)
    mean = pick(tail, assignment, 0).reciprocal()
    return InverseGaussian(mean, torch.ones_like(mean), validate_args=False)


class ConditionalRow(Law):
    """y given z and u: N(loc + drift · u, u Σ)."""

    support = constraints.real_vector

    def __init__(
        self,
        components: Components,
        contamination: Contamination,
        assignment: Tensor,
        mixing: Tensor,
    ) -> None:
        count = components.tail.shape[-1]
        self.components, self.contamination, self.mixing = components, contamination, mixing
        self.stray, self.index = assignment == count, assignment.clamp(max=count - 1)
        self.loc, self.drift = (pick(value, self.index, 1) for value in components[:2])
        shape = torch.broadcast_shapes(self.loc.shape[:-1], self.drift.shape[:-1], mixing.shape)
        super().__init__(shape, self.loc.shape[-1:], validate_args=False)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        mixing = self.mixing.expand((*sample_shape, *self.batch_shape))
        factor = pick(self.components.scale_tril, self.index, 3)
        rows = draw_rows(self.loc, self.drift, factor, mixing)
        if not self.contamination.outlier_rate:
            return rows
        return torch.where(self.stray.unsqueeze(-1), self.contamination.draw_background(rows), rows)

    def _log_density(self, value: Tensor) -> Tensor:
        factor, columns = self.components.scale_tril, value.shape[-1]
        whitening = blocks.invert_factor(factor)
        residual = value - self.loc - self.drift * self.mixing.unsqueeze(-1)
        distance = multiply(pick(whitening, self.index, 3), residual).square().sum(-1)
        distance = distance + pick(self.contamination.blur(whitening), self.index, 0)
        log_volume = pick(blocks.log_determinant(factor), self.index, 0)
        result = -0.5 * (distance / self.mixing + log_volume + columns * self.mixing.log())
        result = result - columns * factors.LOG_ROOT_TWO_PI
        if not self.contamination.outlier_rate:
            return result
        return torch.where(self.stray, self.contamination.log_background(value), result)


class MarginalRow(Law):
    """y given the parameters alone. Their component axis stands where the plate has its rows."""

    support = constraints.real_vector
    has_rsample = False

    def __init__(
        self, weights: Tensor, components: Components, contamination: Contamination
    ) -> None:
        self.components, self.contamination = components, contamination
        self.log_weights = contamination.log_weights(weights)
        shape = torch.broadcast_shapes(weights.shape[:-1], (*components.tail.shape[:-1], 1))
        super().__init__(shape, components.loc.shape[-1:], validate_args=False)

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        choice = Categorical(logits=self.log_weights).expand(self.batch_shape)
        assignment = choice.sample(sample_shape)
        mixing = mixing_law(self.components, assignment).sample()
        return ConditionalRow(self.components, self.contamination, assignment, mixing).sample()

    def _log_density(self, value: Tensor) -> Tensor:
        loc, drift, tail, factor = self.components
        # Rounding noise turns a component into another NIG law, with δ above 1 and less mass.
        delta = (1 + self.contamination.blur(blocks.invert_factor(factor))).sqrt()
        blurred = MultivariateNormalInverseGaussian(
            loc.unsqueeze(-3),
            (drift * delta.square().unsqueeze(-1)).unsqueeze(-3),
            (tail * delta).unsqueeze(-2),
            (blocks.to_dense(factor) * delta[..., None, None]).unsqueeze(-4),
            validate_args=False,
        )
        log_mass = (tail * (1 - delta) - delta.log()).unsqueeze(-2)
        each = blurred.log_prob(value.unsqueeze(-2)) + log_mass
        result = (self.log_weights[..., : tail.shape[-1]] + each).logsumexp(-1)
        if not self.contamination.outlier_rate:
            return result
        return result.logaddexp(
            self.log_weights[..., -1] + self.contamination.log_background(value)
        )
