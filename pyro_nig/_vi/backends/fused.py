"""Passes over many rows: by the compiled kernel where it applies, and by torch elsewhere.

`has_missing` says whether any value is NaN. Without it the values are searched, at a host sync.
"""

from collections.abc import Sequence
from functools import cache

import torch
from torch import Tensor

from pyro_nig import _checks as checks
from pyro_nig._vi.backends import compiled, local
from pyro_nig._vi.backends.conditioning import present
from pyro_nig._vi.backends.local import Memberships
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
) -> Summary:
    """The local step's statistics, for one fit or a batch of candidates."""
    if compiled.kernel is None and values.is_cpu and values.numel() >= MANY_CELLS:
        _warn_once()
    engine = compiled if _compilable(expectations, scaler, values, weights) else local
    return engine.summarise(
        expectations, scaler, values, weights, present(values, has_missing), spans, groups
    )


def assign(
    expectations: Expectations,
    scaler: Scaler,
    values: Tensor,
    has_missing: bool | None = None,
    groups: Tensor | None = None,
) -> Memberships:
    """Each row's responsibilities and densities under one fit."""
    engine = compiled if _compilable(expectations, scaler, values) else local
    return engine.assign(expectations, scaler, values, present(values, has_missing), groups)


def missing_means(expectations: Expectations, scaler: Scaler, values: Tensor) -> Tensor:
    """The conditional mean of each gap under one fit, in working units; zero in other cells."""
    engine = compiled if _compilable(expectations, scaler, values) else local
    return engine.missing_means(expectations, scaler, values)


@cache
def _warn_once() -> None:
    checks.warn(
        "pyro_nig's compiled sweep is missing, so large fits are several times slower. Install "
        "with a C compiler; to work inside a clone, use pip install -e ."
    )


def _compilable(
    expectations: Expectations, scaler: Scaler, values: Tensor, weights: Tensor | None = None
) -> bool:
    """The kernel reads floats on a CPU, and has no gradient."""
    if compiled.kernel is None or not values.is_cpu or values.dtype not in compiled.DTYPES:
        return False
    if expectations.loadings is not None:  # matrix products, at which BLAS is better
        return False
    inputs = (*vars(expectations).values(), scaler.centre, scaler.scale, values, weights)
    return not (
        torch.is_grad_enabled() and any(isinstance(x, Tensor) and x.requires_grad for x in inputs)
    )
