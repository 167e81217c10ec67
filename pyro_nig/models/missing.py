"""A Gaussian row split into its observed cells, and its missing ones given those."""

from typing import Any

import torch
from pyro.distributions import constraints
from torch import Tensor

from pyro_nig._vi import blocks, normal
from pyro_nig.models.components import multiply
from pyro_nig.models.conjugate_families import BroadcastDistribution
from pyro_nig.models.measurement import Measurement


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


class MissingCells(BroadcastDistribution):
    """The NaN cells of `rows` given the others, where a row's error is N(mean, mixing · (WᵀW)⁻¹).

    A site has one shape for all rows, so it is padded: observed cells, and all cells of `outlying`
    rows, are standard normal on the standardised scale. They cancel in the ELBO.
    """

    support = constraints.real_vector

    def __init__(
        self,
        rows: Tensor,
        mean: Tensor,
        whitening: Tensor,
        mixing: Tensor,
        outlying: Tensor,
        measurement: Measurement,
    ) -> None:
        missing, scaler = rows.isnan() & ~outlying.unsqueeze(-1), measurement.scaler
        self.completion = Completion(whitening, missing)
        errors = measurement.errors(rows).values[..., 0, :].nan_to_num()
        expected = measurement.restore(mean + self.completion.fill(errors - mean))
        width = mixing.sqrt().unsqueeze(-1)
        width = width if measurement.scale is None else width * measurement.scale
        self.centre = torch.where(missing, expected, scaler.centre)
        self.width = torch.where(missing, width, scaler.scale)
        super().__init__(self.centre.shape[:-1], self.centre.shape[-1:], validate_args=False)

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
