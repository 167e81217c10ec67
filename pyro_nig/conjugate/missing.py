"""Conditional means for missing cells."""

import torch
from torch import Tensor

from pyro_nig.conjugate import local
from pyro_nig.conjugate.local import Expectations
from pyro_nig.conjugate.units import Units


def impute(expectations: Expectations, units: Units, values: Tensor) -> Tensor:
    """A copy of `values` ``(n, d)`` with each NaN replaced by its mean given the rest of its row."""
    means = units.restore(local.expected_rows(expectations, units, values))
    return torch.where(values.isnan(), means.to(values.dtype), values)
