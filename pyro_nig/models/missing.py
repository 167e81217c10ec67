"""A Gaussian row split into its observed cells, and its missing or censored ones given those."""

from typing import Any

import torch
from pyro.distributions import constraints
from torch import Tensor

from pyro_nig._vi import blocks, normal
from pyro_nig._vi.backends.censoring import truncated_normal
from pyro_nig.models.censored import PositiveMultivariateNormal
from pyro_nig.models.components import multiply
from pyro_nig.models.conjugate_families import BroadcastDistribution
from pyro_nig.models.measurement import Errors, Measurement
from pyro_nig.models.sites import Sites


def find_missing(values: Tensor) -> Tensor | None:
    """Where `values` are NaN, or None if nowhere."""
    missing = values.isnan()
    return missing if not values.is_meta and missing.any() else None


class Completion:
    """A precision WᵀW ``(..., B, p, p)``, restricted to the `missing` cells ``(..., d)``."""

    def __init__(self, whitening: Tensor, missing: Tensor) -> None:
        size, absent = whitening.shape[-1], missing.to(whitening.dtype)
        pairs = blocks.outer(absent.unsqueeze(-2), absent.unsqueeze(-2), size)
        self.missing, self.precision = missing, blocks.product(whitening.mT, whitening)
        #: Of the precision of the missing cells, with the identity in the other cells.
        self.factor = blocks.cholesky(
            self.precision * pairs + blocks.from_diagonal(1 - absent, size)
        )
        self.root = blocks.invert_factor(self.factor)

    @property
    def log_volume(self) -> Tensor:
        """What log |Σ| gains when Σ is cut down to the observed cells."""
        return blocks.log_determinant(self.factor)

    def fill(self, residual: Tensor) -> Tensor:
        """The residual with missing cells at their conditional means, which adds no length."""
        seen = torch.where(self.missing, 0, residual)
        pull = multiply(self.precision, seen) * self.missing
        return seen - multiply(self.root.mT, multiply(self.root, pull))


class HiddenCells:
    """The sites of the hidden cells of rows whose errors are N(mean, mixing · (WᵀW)⁻¹).

    ``censored`` holds how far each censored value lies beyond its bound, and ``missing`` the values
    of the NaN cells, both in the data's units. A site has one shape for all rows, so it is padded:
    other cells, and all cells of `outlying` rows, are standard on the standardised scale. They
    affect nothing, and cancel in the ELBO.
    """

    def __init__(
        self,
        mean: Tensor,
        whitening: Tensor,
        mixing: Tensor,
        outlying: Tensor,
        measurement: Measurement,
    ) -> None:
        self.mean, self.whitening, self.measurement = mean, whitening, measurement
        self.kept, self.root_mixing = ~outlying.unsqueeze(-1), mixing.sqrt().unsqueeze(-1)
        self.stretch = 1.0 if measurement.scale is None else measurement.scale

    def draw(self, sites: Sites, rows: Tensor, in_guide: bool) -> None:
        errors = self.measurement.errors(rows)
        values = errors.values[..., 0, :].nan_to_num()
        if errors.sides is not None:
            depth = sites.sample("censored", self._depths(errors, in_guide))
            values = values + errors.sides * depth / self.stretch
        if (missing := find_missing(rows)) is not None:
            sites.sample("missing", self._missing(values, missing & self.kept))

    def log_censored(self, errors: Errors) -> Tensor:
        """The log probability that the censored cells lie beyond their bounds, given the others."""
        assert errors.sides is not None
        return truncated_normal(*self._beyond_bounds(errors), errors.sides)[0]

    def _beyond_bounds(self, errors: Errors) -> tuple[Tensor, Tensor]:
        """The mean and covariance of (error − bound) / √u, given the observed cells."""
        assert errors.hidden is not None
        completion = Completion(self.whitening, errors.hidden)
        residual = errors.values[..., 0, :].nan_to_num() - self.mean
        centre = (completion.fill(residual) - residual) / self.root_mixing
        return centre, blocks.product(completion.root.mT, completion.root)

    def _depths(self, errors: Errors, in_guide: bool) -> PositiveMultivariateNormal:
        assert errors.sides is not None
        (centre, covariance), size = self._beyond_bounds(errors), self.whitening.shape[-1]
        width = errors.sides * self.kept * self.root_mixing * self.stretch
        padding = (width == 0) * self.measurement.scaler.scale.square()
        pairs = blocks.outer(width.unsqueeze(-2), width.unsqueeze(-2), size)
        covariance = covariance * pairs + blocks.from_diagonal(padding, size)
        return PositiveMultivariateNormal(centre * width, covariance, as_drawn=in_guide)

    def _missing(self, values: Tensor, missing: Tensor) -> "MissingCells":
        completion, scaler = Completion(self.whitening, missing), self.measurement.scaler
        expected = self.measurement.restore(self.mean + completion.fill(values - self.mean))
        centre = torch.where(missing, expected, scaler.centre)
        width = torch.where(missing, self.root_mixing * self.stretch, scaler.scale)
        return MissingCells(centre, width, completion)


class MissingCells(BroadcastDistribution):
    """`centre`, plus `width` times noise with the covariance of a `completion`."""

    support = constraints.real_vector

    def __init__(self, centre: Tensor, width: Tensor, completion: Completion) -> None:
        self.centre, self.width, self.completion = centre, width, completion
        super().__init__(centre.shape[:-1], centre.shape[-1:], validate_args=False)

    @property
    def mean(self) -> Tensor:
        return self.centre.expand(self.shape())

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        noise = self.centre.new_empty(self._extended_shape(sample_shape)).normal_()
        return self.centre + self.width * multiply(self.completion.root.mT, noise)

    def _log_density(self, value: Tensor) -> Tensor:
        noise = multiply(self.completion.factor.mT, (value - self.centre) / self.width)
        each = 0.5 * noise.square() + self.width.log() + normal.LOG_ROOT_TWO_PI
        return 0.5 * self.completion.log_volume - each.sum(-1)
