"""Passes over rows on any device, for a fit on the host or beside them."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from pyro_nig._vi.backends import accelerator, imputation, select
from pyro_nig._vi.backends.accelerator import Part
from pyro_nig._vi.backends.local import Memberships
from pyro_nig._vi.backends.select import Backend
from pyro_nig._vi.expectations import Expectations
from pyro_nig._vi.scaler import Scaler
from pyro_nig._vi.statistics import Summary


def summarise(
    expectations: Expectations,
    scaler: Scaler,
    parts: Callable[[], Iterable[Part]],
    device: torch.device,
) -> Summary:
    """One local step over all `parts`, on `device`. The sums are where the fit is."""
    if _is_sent(expectations, device):
        return accelerator.summarise(expectations, scaler, parts, device)
    sums = (part.summarise(expectations, scaler) for part in parts())
    return sum(sums, next(sums))


def assign(
    expectations: Expectations, scaler: Scaler, part: Part, device: torch.device
) -> Memberships:
    if _is_sent(expectations, device):
        return accelerator.assign(expectations, scaler, part, device)
    return part.assign(expectations, scaler)


def impute(expectations: Expectations, scaler: Scaler, part: Part, device: torch.device) -> Tensor:
    if _is_sent(expectations, device):
        return accelerator.impute(expectations, scaler, part, device)
    return imputation.impute(expectations, scaler, part.values, part.covariates)


def _is_sent(expectations: Expectations, device: torch.device) -> bool:
    """Whether the fit must go to the rows. A Pyro program's fit is there already."""
    return select.choose(None, remote=device != expectations.loc.device) is Backend.DEVICE
