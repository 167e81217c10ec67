"""Passes over many rows that are where the fit is, by the kernel or by torch.

`local` documents them. `has_missing` says whether any value is NaN; without it the values are
searched, at a host sync.
"""

from collections.abc import Sequence
from functools import cache
from types import ModuleType

import torch
from torch import Tensor

from pyro_nig import _checks as checks
from pyro_nig._vi.backends import compiled, local, select
from pyro_nig._vi.backends.conditioning import present
from pyro_nig._vi.backends.local import Memberships
from pyro_nig._vi.backends.select import Backend
from pyro_nig._vi.expectations import Expectations
from pyro_nig._vi.scaler import Scaler
from pyro_nig._vi.statistics import Summary

MANY_CELLS = 20_000  # from here on a fit is several times slower without the kernel


def summarise(
    expectations: Expectations,
    scaler: Scaler,
    values: Tensor,
    weights: Tensor | None = None,
    has_missing: bool | None = None,
    spans: Sequence[slice] | None = None,
    groups: Tensor | None = None,
    covariates: Tensor | None = None,
    responsibilities: Tensor | None = None,
) -> Summary:
    """The local step's statistics, for one fit or a batch of candidates."""
    if select.kernel is None and values.is_cpu and values.numel() >= MANY_CELLS:
        _warn_once()
    per_row = covariates, responsibilities
    backend = _backend(expectations, scaler, values, *per_row, weights)
    return backend.summarise(
        expectations, scaler, values, weights, present(values, has_missing), spans, groups, *per_row
    )


def assign(
    expectations: Expectations,
    scaler: Scaler,
    values: Tensor,
    has_missing: bool | None = None,
    groups: Tensor | None = None,
    covariates: Tensor | None = None,
) -> Memberships:
    """Each row's responsibilities and densities under one fit."""
    backend = _backend(expectations, scaler, values, covariates)
    has_missing = present(values, has_missing)
    return backend.assign(expectations, scaler, values, has_missing, groups, covariates)


def missing_means(
    expectations: Expectations, scaler: Scaler, values: Tensor, covariates: Tensor | None = None
) -> Tensor:
    """The standardised conditional mean of each missing cell under one fit; zero elsewhere."""
    backend = _backend(expectations, scaler, values, covariates)
    return backend.missing_means(expectations, scaler, values, covariates)


@cache
def _warn_once() -> None:
    checks.warn(
        "pyro_nig's compiled sweep is missing, so large fits are several times slower. Install "
        "with a C compiler; to work inside a clone, use pip install -e ."
    )


def _backend(
    expectations: Expectations,
    scaler: Scaler,
    values: Tensor,
    covariates: Tensor | None,
    *others: Tensor | None,
) -> ModuleType:
    local.check_covariates(expectations, covariates)
    tensors = values, covariates, *others
    if torch.is_grad_enabled():
        tensors += (*expectations.tensors(), scaler.centre, scaler.scale)
    chosen = select.choose(compiled.SUPPORT, (expectations, scaler), tensors)
    return compiled if chosen is Backend.KERNEL and values.dtype in compiled.DTYPES else local
