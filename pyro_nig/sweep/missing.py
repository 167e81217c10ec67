"""Conditional means for missing cells."""

import torch
from torch import Tensor

from pyro_nig.conjugate.expectations import Expectations
from pyro_nig.conjugate.units import Units
from pyro_nig.sweep import fused


def impute(expectations: Expectations, units: Units, values: Tensor) -> Tensor:
    """A copy of `values` ``(n, d)`` with each NaN set to its mean given the rest of its row."""
    means = units.restore(fused.gap_means(expectations, units, values))
    return torch.where(values.isnan(), means.to(values.dtype), values)
