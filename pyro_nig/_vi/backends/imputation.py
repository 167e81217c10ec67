"""Conditional means for missing cells."""

import torch
from torch import Tensor

from pyro_nig._vi.backends import fused
from pyro_nig._vi.expectations import Expectations
from pyro_nig._vi.scaler import Scaler


def impute(
    expectations: Expectations, scaler: Scaler, values: Tensor, covariates: Tensor | None = None
) -> Tensor:
    """A copy of `values` ``(n, d)`` with each NaN set to its mean given the rest of its row."""
    means = scaler.restore(fused.missing_means(expectations, scaler, values, covariates))
    return torch.where(values.isnan(), scaler.recorded(means).to(values.dtype), values)
