"""The distribution of a row: given its component and mixing variable, and with both integrated out.

Both log densities are those that CAVI bounds. They include the outlier density, and the average
over a value's rounding cell, which adds −tr(Σ⁻¹D) / 2u, or −tr(Ψ⁻¹D) / 2u under a factor scale.
A value on a point mass stands for its own range of true values. NaN cells are integrated out, and
censored ones over their range. Draws are not rounded, but stay within the detection limits.
"""

from typing import Any

import torch
from pyro.distributions import Categorical, Normal, constraints
from torch import Tensor

from pyro_nig._vi import blocks, normal
from pyro_nig._vi.multivariate import Parameters
from pyro_nig.distributions import InverseGaussian, MultivariateNormalInverseGaussian
from pyro_nig.models.component_steps import ComponentSteps
from pyro_nig.models.components import EVENT_DIMS, Components, draw_rows, factor_part, multiply
from pyro_nig.models.conjugate_families import BroadcastDistribution
from pyro_nig.models.measurement import Errors, Measurement
from pyro_nig.models.missing import Completion, HiddenCells
from pyro_nig.models.plates import Layout
from pyro_nig.models.sites import pick


def blur(whitening: Tensor, variance: Tensor) -> Tensor:
    """tr(Σ⁻¹D), from a factor of Σ⁻¹ and the diagonal of D."""
    return (whitening.square().sum(-2).flatten(-2) * variance).sum(-1)


def mixing_distribution(components: Components, assignment: Tensor) -> InverseGaussian:
    """u given z. An outlier's u affects nothing, and is standard."""
    tail = torch.cat([components.tail, torch.ones_like(components.tail[..., :1])], -1)
    mean = pick(tail, assignment, 0).reciprocal()
    return InverseGaussian(mean, torch.ones_like(mean), validate_args=False)


def factor_distribution(loadings: Tensor, mixing: Tensor) -> Any:
    """f given u: N(0, u I)."""
    zero = mixing.new_zeros(loadings.shape[-2])
    return Normal(zero, mixing.sqrt().unsqueeze(-1), validate_args=False).to_event(1)


class ConditionalRow(BroadcastDistribution):
    """y given z and u: N(loc + drift · u, u Σ). Factors `scores` add fᵀL, and leave Ψ."""

    support = constraints.real_vector

    def __init__(
        self,
        components: Components,
        measurement: Measurement,
        assignment: Tensor,
        mixing: Tensor,
        scores: Tensor | None = None,
    ) -> None:
        count = components.tail.shape[-1]
        self.components, self.mixing = components, mixing
        self.measurement = measurement.given(assignment)
        self.outlying, self.index = assignment == count, assignment.clamp(max=count - 1)
        self.centre, self.drift = (pick(value, self.index, 1) for value in components[:2])
        if scores is not None and components.loadings is not None:
            self.centre = self.centre + factor_part(scores, components.loadings, self.index)
        if measurement.covariates is not None and components.slopes is not None:
            explained = factor_part(measurement.covariates, components.slopes, self.index)
            self.centre = self.centre + explained
        shapes = self.centre.shape[:-1], self.drift.shape[:-1], mixing.shape, measurement.shape
        super().__init__(
            torch.broadcast_shapes(*shapes), self.centre.shape[-1:], validate_args=False
        )

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        mixing = self.mixing.expand((*sample_shape, *self.batch_shape))
        factor = pick(self.components.scale_tril, self.index, 3)
        rows = draw_rows(self.centre, self.drift, factor, mixing)
        if self.measurement.outlier_rate:
            outliers = self.measurement.draw_outliers(rows)
            rows = torch.where(self.outlying.unsqueeze(-1), outliers, rows)
        return self.measurement.recording.scaler.recorded(self.measurement.restore(rows))

    def hidden_cells(self) -> HiddenCells:
        whitening = pick(blocks.invert_factor(self.components.scale_tril), self.index, 3)
        mean = self.centre + self.drift * self.mixing.unsqueeze(-1)
        return HiddenCells(mean, whitening, self.mixing, self.outlying, self.measurement)

    def _log_density(self, value: Tensor) -> Tensor:
        factor, errors = self.components.scale_tril, self.measurement.errors(value)
        whitening = pick(blocks.invert_factor(factor), self.index, 3)
        log_volume = pick(blocks.log_determinant(factor), self.index, 0)
        residual = errors.values[..., 0, :] - self.centre - self.drift * self.mixing.unsqueeze(-1)
        columns: Any = value.shape[-1]
        if (hidden := errors.hidden) is not None:
            completion, columns = Completion(whitening, hidden), (~hidden).double().sum(-1)
            residual, log_volume = completion.fill(residual), log_volume + completion.log_volume
        distance = multiply(whitening, residual).square().sum(-1)
        distance = distance + blur(whitening, errors.variances)
        result = -0.5 * (distance / self.mixing + log_volume + columns * self.mixing.log())
        result = result - columns * normal.LOG_ROOT_TWO_PI
        if errors.sides is not None:
            result = result + self.hidden_cells().log_censored(errors)
        if self.measurement.outlier_rate:
            result = torch.where(self.outlying, self.measurement.log_outlier(errors), result)
        return result + errors.log_jacobian


class MarginalRow(BroadcastDistribution):
    """y given the parameters alone. Their component axis stands where the plate has its rows."""

    support = constraints.real_vector
    has_rsample = False

    def __init__(
        self, log_weights: Tensor, components: Components, measurement: Measurement
    ) -> None:
        self.components, self.measurement = components, measurement
        self.log_weights = measurement.log_weights(log_weights)
        leading = [
            (*value.shape[: -1 - event_dim], 1)
            for value, event_dim in zip(components, EVENT_DIMS, strict=True)
            if value is not None
        ]
        shape = torch.broadcast_shapes(log_weights.shape[:-1], *leading, measurement.shape)
        super().__init__(shape, components.loc.shape[-1:], validate_args=False)

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        choice = Categorical(logits=self.log_weights).expand(self.batch_shape)
        assignment = choice.sample(sample_shape)
        mixing = mixing_distribution(self.components, assignment).sample()
        loadings = self.components.loadings
        scores = None if loadings is None else factor_distribution(loadings, mixing).sample()
        row = ConditionalRow(self.components, self.measurement, assignment, mixing, scores)
        return row.sample()

    def _log_density(self, value: Tensor) -> Tensor:
        errors = self.measurement.errors(value)
        plain = errors.hidden is None and self.components.loadings is None
        each = self._closed_form(errors) if plain else self._by_local_step(errors)
        result = (self.log_weights[..., : each.shape[-1]] + each).logsumexp(-1)
        if self.measurement.outlier_rate:
            outlier = self.log_weights[..., -1] + self.measurement.log_outlier(errors)
            # The second derivative of logaddexp is NaN where one term overwhelms the other.
            result = torch.stack(torch.broadcast_tensors(result, outlier)).logsumexp(0)
        return result + errors.log_jacobian

    def _closed_form(self, errors: Errors) -> Tensor:
        """Each component's log density ``(..., n, G)``, for whole rows and no factors."""
        loc, drift, tail, factor = (
            value.unsqueeze(-2 - event_dim)
            for value, event_dim in zip(self.components[:4], EVENT_DIMS, strict=False)
        )
        if errors.covariates is not None:
            loc = loc + torch.einsum("nm,...gmd->...ngd", errors.covariates, self.components.slopes)
        # Rounding noise turns a component into another NIG, δ times as wide and with less mass.
        delta = (1 + blur(blocks.invert_factor(factor), errors.variances.unsqueeze(-2))).sqrt()
        widened = MultivariateNormalInverseGaussian(
            loc.new_zeros(loc.shape[-1]),
            drift * delta.unsqueeze(-1),
            tail * delta,
            blocks.to_dense(factor),
            validate_args=False,
        )
        log_mass = tail * (1 - delta) - (loc.shape[-1] + 1) * delta.log()
        return widened.log_prob((errors.values - loc) / delta.unsqueeze(-1)) + log_mass

    def _by_local_step(self, errors: Errors) -> Tensor:
        """The same for any rows, from the local step with the parameters known exactly."""
        shape = torch.broadcast_shapes(self.batch_shape, errors.values.shape[:-2])
        layout, scaler = Layout(shape[:-1], shape), self.measurement.scaler
        own = Layout(shape[:-1], (self.components.tail.shape[-1],))
        parameters = zip(*map(own.split, self.components, EVENT_DIMS), strict=True)
        parts = []
        for each, rows in zip(parameters, errors.split(layout), strict=True):
            point = Parameters(torch.ones_like(each[2]), *each)
            point = point.transformed(-scaler.centre / scaler.scale, 1 / scaler.scale)
            parts.append(ComponentSteps(point.expectations(), scaler, rows).log_densities())
        return layout.join(parts)
