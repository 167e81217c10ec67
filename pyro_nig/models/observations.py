"""The distribution of a row: given its component and mixing variable, and with both integrated out.

Both log densities are those that CAVI bounds. They include the background for outliers, and the
average over a value's rounding cell, which adds −tr(Σ⁻¹D) / 2u, or −tr(Ψ⁻¹D) / 2u under a factor
scale. A value on a pile stands for its own range of true values. Draws have neither.
NaN cells are integrated out.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from pyro.distributions import Categorical, Normal, constraints
from torch import Tensor

from pyro_nig._vi import blocks, normal
from pyro_nig._vi.backends.conditioning import ragged_bessel
from pyro_nig._vi.backends.local import log_cauchy, outlier_scale
from pyro_nig._vi.scaler import Scaler
from pyro_nig.distributions import InverseGaussian, MultivariateNormalInverseGaussian
from pyro_nig.models.components import Components, draw_rows, factor_part, multiply
from pyro_nig.models.conjugate_families import BroadcastDistribution
from pyro_nig.models.missing import Completion, MissingCells, find_missing
from pyro_nig.models.sites import pick


@dataclass(frozen=True)
class Contamination:
    """What lies between the components and the recorded rows."""

    scaler: Scaler
    noise: Tensor  # (d,): the rounding variance, in working units
    outlier_rate: float

    def observe(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance of each cell's true value. A gap was never rounded."""
        scaler, variance = self.scaler, self.noise * ~value.isnan()
        if scaler.point_masses is not None:
            shifts, widths = scaler.spread(scaler.standardise(value.detach()))
            value, variance = value + shifts * scaler.scale, variance + widths
        return value, variance * scaler.scale.square()

    def log_weights(self, logs: Tensor) -> Tensor:
        """The log probabilities of the components, and last of the background if there is one."""
        if not self.outlier_rate:
            return logs
        outlying = torch.full_like(logs[..., :1], math.log(self.outlier_rate))
        return torch.cat([logs + math.log1p(-self.outlier_rate), outlying], -1)

    def log_outlier(self, value: Tensor) -> Tensor:
        seen = ~value.isnan()
        rows = self.scaler.standardise(value.where(seen, self.scaler.centre))
        order = (seen.sum(-1, dtype=rows.dtype) + 1) / 2
        return log_cauchy(rows, order) - (self.scaler.scale.log() * seen).sum(-1)

    def draw_outliers(self, like: Tensor) -> Tensor:
        standard = torch.randn_like(like) / torch.randn_like(like[..., :1])
        return self.scaler.restore(outlier_scale(like.shape[-1]) * standard)


def blur(whitening: Tensor, variance: Tensor) -> Tensor:
    """tr(Σ⁻¹D), from a factor of Σ⁻¹ and the diagonal of D."""
    return (whitening.square().sum(-2).flatten(-2) * variance).sum(-1)


def mixing_distribution(components: Components, assignment: Tensor) -> InverseGaussian:
    """u given z. The background's u affects nothing, and is standard."""
    tail = torch.cat([components.tail, torch.ones_like(components.tail[..., :1])], -1)
    mean = pick(tail, assignment, 0).reciprocal()
    return InverseGaussian(mean, torch.ones_like(mean), validate_args=False)


def factor_distribution(loadings: Tensor, mixing: Tensor) -> Any:
    """f given u: N(0, u I)."""
    zero = mixing.new_zeros(loadings.shape[-2])
    return Normal(zero, mixing.sqrt().unsqueeze(-1), validate_args=False).to_event(1)


factor_law = factor_distribution  # until its users have switched


class ConditionalRow(BroadcastDistribution):
    """y given z and u: N(loc + drift · u, u Σ). Factors `scores` add fᵀL, and leave Ψ."""

    support = constraints.real_vector

    def __init__(
        self,
        components: Components,
        contamination: Contamination,
        assignment: Tensor,
        mixing: Tensor,
        scores: Tensor | None = None,
    ) -> None:
        count = components.tail.shape[-1]
        self.components, self.contamination, self.mixing = components, contamination, mixing
        self.outlying, self.index = assignment == count, assignment.clamp(max=count - 1)
        self.loc, self.drift = (pick(value, self.index, 1) for value in components[:2])
        if scores is not None and components.loadings is not None:
            self.loc = self.loc + factor_part(scores, components.loadings, self.index)
        shape = torch.broadcast_shapes(self.loc.shape[:-1], self.drift.shape[:-1], mixing.shape)
        super().__init__(shape, self.loc.shape[-1:], validate_args=False)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        mixing = self.mixing.expand((*sample_shape, *self.batch_shape))
        factor = pick(self.components.scale_tril, self.index, 3)
        rows = draw_rows(self.loc, self.drift, factor, mixing)
        if not self.contamination.outlier_rate:
            return rows
        return torch.where(
            self.outlying.unsqueeze(-1), self.contamination.draw_outliers(rows), rows
        )

    def missing_cells(self, rows: Tensor) -> MissingCells:
        whitening = pick(blocks.invert_factor(self.components.scale_tril), self.index, 3)
        mean = self.loc + self.drift * self.mixing.unsqueeze(-1)
        scaler = self.contamination.scaler
        return MissingCells(rows, mean, whitening, self.mixing, self.outlying, scaler)

    def _log_density(self, value: Tensor) -> Tensor:
        factor, missing = self.components.scale_tril, find_missing(value)
        value, variance = self.contamination.observe(value)
        whitening = pick(blocks.invert_factor(factor), self.index, 3)
        log_volume = pick(blocks.log_determinant(factor), self.index, 0)
        residual = value - self.loc - self.drift * self.mixing.unsqueeze(-1)
        columns: Any = value.shape[-1]
        if missing is not None:
            completion, columns = Completion(whitening, missing), (~missing).double().sum(-1)
            residual, log_volume = completion.fill(residual), log_volume + completion.log_volume
        distance = multiply(whitening, residual).square().sum(-1)
        distance = distance + blur(whitening, variance)
        result = -0.5 * (distance / self.mixing + log_volume + columns * self.mixing.log())
        result = result - columns * normal.LOG_ROOT_TWO_PI
        if not self.contamination.outlier_rate:
            return result
        return torch.where(self.outlying, self.contamination.log_outlier(value), result)


class MarginalRow(BroadcastDistribution):
    """y given the parameters alone. Their component axis stands where the plate has its rows."""

    support = constraints.real_vector
    has_rsample = False

    def __init__(
        self, log_weights: Tensor, components: Components, contamination: Contamination
    ) -> None:
        self.components, self.contamination = components, contamination
        self.log_weights = contamination.log_weights(log_weights)
        leading = [
            (*value.shape[: -1 - event_dim], 1)
            for value, event_dim in zip(components, (1, 1, 0, 3, 2), strict=True)
            if value is not None
        ]
        shape = torch.broadcast_shapes(log_weights.shape[:-1], *leading)
        super().__init__(shape, components.loc.shape[-1:], validate_args=False)

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        choice = Categorical(logits=self.log_weights).expand(self.batch_shape)
        assignment = choice.sample(sample_shape)
        mixing = mixing_distribution(self.components, assignment).sample()
        loadings = self.components.loadings
        scores = None if loadings is None else factor_distribution(loadings, mixing).sample()
        distribution = ConditionalRow(
            self.components, self.contamination, assignment, mixing, scores
        )
        return distribution.sample()

    def _log_density(self, value: Tensor) -> Tensor:
        value, variance = self.contamination.observe(value)
        cells = value.unsqueeze(-2)
        missing = find_missing(cells)
        plain = self.contamination.scaler.point_masses is None and self.components.loadings is None
        if missing is None and plain:
            each = self._of_whole(cells)
        else:
            each = self._of_each(cells, variance.unsqueeze(-2), missing)
        result = (self.log_weights[..., : each.shape[-1]] + each).logsumexp(-1)
        if not self.contamination.outlier_rate:
            return result
        return result.logaddexp(self.log_weights[..., -1] + self.contamination.log_outlier(value))

    def _of_whole(self, cells: Tensor) -> Tensor:
        """Each component's log density ``(..., n, G)`` at `cells` ``(..., n, 1, d)``."""
        loc, drift, tail, factor, _ = self.components
        # Rounding noise turns a component into another NIG distribution, with δ above 1 and less mass.
        variance = self.contamination.noise * self.contamination.scaler.scale.square()
        delta = (1 + blur(blocks.invert_factor(factor), variance)).sqrt()
        blurred = MultivariateNormalInverseGaussian(
            loc.unsqueeze(-3),
            (drift * delta.square().unsqueeze(-1)).unsqueeze(-3),
            (tail * delta).unsqueeze(-2),
            (blocks.to_dense(factor) * delta[..., None, None]).unsqueeze(-4),
            validate_args=False,
        )
        log_mass = (tail * (1 - delta) - delta.log()).unsqueeze(-2)
        return blurred.log_prob(cells) + log_mass

    def _of_each(self, cells: Tensor, variance: Tensor, missing: Tensor | None) -> Tensor:
        """The same for rows with their own gaps or variances, and for a factor scale."""
        loc, drift, tail, factor = (
            value.unsqueeze(-2 - event_dim)
            for value, event_dim in zip(self.components[:4], (1, 1, 0, 3), strict=True)
        )
        whitening = blocks.invert_factor(factor)
        residual, log_volume = cells - loc, blocks.log_determinant(factor)
        if missing is not None:
            completion = Completion(whitening, missing)
            residual, drift = completion.fill(residual), completion.fill(drift)
            log_volume = log_volume + completion.log_volume
        residual, skew = multiply(whitening, residual), multiply(whitening, drift)
        if (loadings := self.components.loadings) is not None:
            whitened = blocks.apply(whitening, loadings.unsqueeze(-4))
            volume, (residual, skew) = _less_factors(whitened, missing, residual, skew)
            log_volume = log_volume + volume
        distance = 1 + blur(whitening, variance) + residual.square().sum(-1)
        rate = tail.square() + skew.square().sum(-1)
        order, argument = ((~cells.isnan()).double().sum(-1) + 1) / 2, (distance * rate).sqrt()
        log_kve, _ = ragged_bessel(order, (int(cells.shape[-1]) + 1) / 2, argument)
        return (
            (tail + (residual * skew).sum(-1) - argument)
            + (log_kve + math.log(2) - order * (2 * math.pi * argument / rate).log())
            - 0.5 * log_volume
        )


def _less_factors(
    loadings: Tensor, missing: Tensor | None, *vectors: Tensor
) -> tuple[Tensor, list[Tensor]]:
    """log |I + L Lᵀ|, and vectors whose inner products are those of `vectors` under (I + LᵀL)⁻¹.

    Each is what its best factors leave of it, followed by those factors.
    """
    seen = torch.ones_like(loadings[..., 0, :]) if missing is None else (~missing).double()
    among = torch.einsum("...ad,...bd,...d->...ab", loadings, loadings, seen)
    root = blocks.cholesky(among + torch.diag(among.new_ones(among.shape[-1])))
    inverse, results = blocks.invert_factor(root), []
    for vector in vectors:
        pull = torch.einsum("...qd,...d->...q", loadings, vector)
        best = torch.einsum("...ab,...b->...a", inverse.mT @ inverse, pull)
        left = (vector - torch.einsum("...qd,...q->...d", loadings, best)) * seen
        results.append(torch.cat([left, best], -1))
    return blocks.log_determinant(root.unsqueeze(-3)), results
