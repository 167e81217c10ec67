"""Conditional means for missing cells."""

import torch
from torch import Tensor

from pyro_nig._vi.backends import fused, local
from pyro_nig._vi.expectations import Expectations
from pyro_nig._vi.scaler import Scaler


def impute(
    expectations: Expectations, scaler: Scaler, values: Tensor, covariates: Tensor | None = None
) -> Tensor:
    """A copy of `values` ``(n, d)`` with each NaN set to its mean given the rest of its row.

    In a censored column that is the mean of the value as it would be recorded.
    """
    means = fused.missing_means(expectations, scaler, values, covariates)
    if scaler.limits is not None and expectations.loadings is None:
        rows = (values.isnan() & scaler.limits.isfinite().any(0)).any(-1).nonzero().squeeze(-1)
        if len(rows):
            own = None if covariates is None else covariates[rows]
            means[rows] = local.missing_means(expectations, scaler, values[rows], own, True)
    means = scaler.recorded(scaler.restore(means))
    return torch.where(values.isnan(), means.to(values.dtype), values)
