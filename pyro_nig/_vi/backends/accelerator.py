"""The passes of `local` on a device, for a fit that is on the host.

The fit goes over in one transfer, and a pass's sums come back in one. Rows are worked on in
float32 where that is exact enough; else in float64, on the host if the device has none.
"""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cache, partial, reduce
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from pyro_nig import _checks as checks
from pyro_nig import _devices as devices
from pyro_nig._devices import HOST
from pyro_nig._vi import blocks
from pyro_nig._vi.backends import fused, imputation
from pyro_nig._vi.backends.local import Memberships
from pyro_nig._vi.backends.select import Support
from pyro_nig._vi.expectations import Expectations
from pyro_nig._vi.record import transferred
from pyro_nig._vi.scaler import Scaler
from pyro_nig._vi.statistics import Summary

EPSILON = torch.finfo(torch.float32).eps
#: The most by which a fit may magnify float32's rounding error, which leaves three digits.
MAGNIFICATION = 1e4
MAGNITUDE = 1e12  # products of three numbers within it, or its inverse, stay in float32's range
#: Factors and slopes take differences of large squares, and so need float64.
FLOAT32_SUPPORT = Support(
    {
        Expectations: "loc whitening drift offset rate constant outlier_rate noise by_group",
        Scaler: "centre scale point_masses missing_rate rounding limits bounds",
    }
)

Outcome = TypeVar("Outcome")


class Part(NamedTuple):
    """Some rows, each tensor of which is on the host or on the device."""

    values: Tensor
    weights: Tensor | None
    has_missing: bool
    groups: Tensor | None
    covariates: Tensor | None = None

    def summarise(
        self, expectations: Expectations, scaler: Scaler, responsibilities: Tensor | None = None
    ) -> Summary:
        rows, others = (self.values, self.weights, self.has_missing), (self.groups, self.covariates)
        return fused.summarise(expectations, scaler, *rows, None, *others, responsibilities)

    def assign(self, expectations: Expectations, scaler: Scaler) -> Memberships:
        rows = self.values, self.has_missing, self.groups, self.covariates
        return fused.assign(expectations, scaler, *rows)


def resident(parts: list[Part], device: torch.device) -> list[Part]:
    """`parts` on `device`, to stay there from one sweep to the next; none if it lacks the room."""
    tensors = [each for part in parts for each in part if isinstance(each, Tensor)]
    absent = sum(each.nbytes for each in tensors if each.device != device)
    if absent and absent > devices.spare_bytes(device):
        return []

    def sent(each: Any) -> Any:
        if not isinstance(each, Tensor):
            return each
        return devices.send(each, devices.holder(device, each.dtype))

    return [Part(*map(sent, part)) for part in parts]


def summarise(
    expectations: Expectations,
    scaler: Scaler,
    parts: Callable[[], Iterable[Part]],
    device: torch.device,
) -> Summary:
    """The statistics of all `parts`, on the host."""

    def run(fit: _Placed) -> Summary | None:
        sums = fit.summarise(parts())
        return sums if fit.double or all(t.isfinite().all() for t in sums.tensors()) else None

    return _first_sound(run, expectations, scaler, device, single=True)


def assign(
    expectations: Expectations, scaler: Scaler, part: Part, device: torch.device
) -> Memberships:
    """The rows' memberships, where their values are, and at least as exact as those."""

    def run(fit: _Placed) -> Memberships | None:
        found = fit.take(part._replace(weights=None)).assign(fit.expectations, fit.scaler)
        return found if fit.double or found.log_mixture.isfinite().all() else None

    single, home = part.values.dtype == torch.float32, part.values.device
    found = _first_sound(run, expectations, scaler, device, single)
    if found.log_mixture.device == home:
        return found
    return transferred([found], home, devices.widest(home))[0]


def impute(expectations: Expectations, scaler: Scaler, part: Part, device: torch.device) -> Tensor:
    """See `imputation.impute`. The means are found in float64."""
    values = part.values

    def run(fit: _Placed) -> Tensor:
        own = fit.take(part._replace(weights=None, groups=None))
        filled = imputation.impute(fit.expectations, fit.scaler, own.values, own.covariates)
        return filled.to(values.device)

    return _first_sound(run, expectations, scaler, device, False)


def suits_float32(expectations: Expectations, scaler: Scaler) -> bool:
    """Whether no step of a pass under this fit would lose more than `MAGNIFICATION` allows."""
    e = expectations
    if not (FLOAT32_SUPPORT.covers(e) and FLOAT32_SUPPORT.covers(scaler)):
        return False
    precision = e.precision_diagonal
    typical = (e.offset / e.rate).sqrt().unsqueeze(-1)  # of u
    variance = blocks.invert_factor(e.whitening).square().sum(-1).flatten(-2)
    losses = [
        e.loc.abs() * (precision / typical).sqrt(),  # y − loc, in a narrow cluster far from zero
        precision * variance,  # the scatter of nearly collinear columns
        10 * (e.offset * e.rate).sqrt(),  # the log density of a nearly Gaussian component
        e.drift.square().sum(-1) * typical.squeeze(-1),  # and of one that is nearly all skew
    ]
    sizes = torch.cat([each.flatten() for each in (precision, e.offset, e.rate, scaler.scale)])
    in_range = ((sizes < MAGNITUDE) & (sizes > 1 / MAGNITUDE)).all()
    return bool(in_range) and all(loss.max() < MAGNIFICATION for loss in losses)


def _first_sound(
    run: Callable[["_Placed"], Outcome | None],
    expectations: Expectations,
    scaler: Scaler,
    device: torch.device,
    single: bool,
) -> Outcome:
    """`run` in the cheapest way that works. It gives None if a wild value overflowed float32."""
    place, outcome = partial(_Placed, expectations, scaler), None
    try:
        with _without_autocast(device):
            single = single and not devices.rounds_products(device)
            if single and suits_float32(expectations, scaler):
                outcome = run(place(device, torch.float32))
            if outcome is None:
                outcome = run(place(devices.holder(device), torch.float64))
    except NotImplementedError as error:
        _warn_once(device, str(error).partition(". ")[0])
        outcome = run(place(HOST, torch.float64))
    assert outcome is not None
    return outcome


class _Standardised(Scaler):
    """The scaler of rows that have been standardised already."""

    def standardise(self, values: Tensor) -> Tensor:
        return values


class _Placed:
    """A fit, on a device and in one precision."""

    def __init__(
        self, expectations: Expectations, scaler: Scaler, device: torch.device, dtype: torch.dtype
    ) -> None:
        self.device, self.dtype, self.double = device, dtype, dtype == torch.float64
        self.loc, self.host_scaler = expectations.loc, scaler
        if self.double:
            self.expectations, self.scaler = transferred([expectations, scaler], device)
            return
        point_masses = scaler.point_masses
        if point_masses is not None:  # a tied value must be recognised after rounding
            point_masses = point_masses.clone()
            point_masses[1] = point_masses[1].maximum(4 * EPSILON * point_masses[0].abs())
        # The centre goes in two parts, so that rows far from zero lose nothing by it.
        centre = torch.stack([rounded := scaler.centre.float().double(), scaler.centre - rounded])
        limits = None if scaler.limits is None else scaler.standardise(scaler.limits)
        own = _Standardised(centre, scaler.scale, point_masses, limits=limits)
        self.expectations, self.scaler = transferred([expectations, own], device, dtype)

    def take(self, part: Part) -> Part:
        """`part` on the device, as `scaler` takes it."""
        values, weights, has_missing, *others = part
        if values.dtype == torch.float32 or devices.has_float64(self.device):
            values = devices.send(values, self.device)
        if not self.double and values.dtype == torch.float32:
            values = (values - self.scaler.centre[0] - self.scaler.centre[1]) / self.scaler.scale
        elif not self.double and values.is_cpu:
            values = devices.send(self.host_scaler.standardise(values).float(), self.device)
        elif not self.double:
            high, low = self.scaler.centre.double()
            values = (values - high - low).float() / self.scaler.scale
        if weights is not None:
            weights = devices.send(weights.to(self.dtype), self.device)
        sent = (None if each is None else devices.send(each, self.device) for each in others)
        return Part(values, weights, has_missing, *sent)

    def summarise(self, parts: Iterable[Part]) -> Summary:
        sums = (self.take(part).summarise(self.expectations, self.scaler) for part in parts)
        if devices.has_float64(self.device):
            wide = (each.map(Tensor.double) for each in sums)
            found = [reduce(_added, wide)]
        else:
            found = list(sums)
        total = reduce(_added, transferred(found, HOST))
        return replace(total, statistics=total.statistics.about(self.loc))


def _added(ours: Summary, theirs: Summary) -> Summary:
    """The sum of two summaries that have one origin."""
    origin = ours.statistics.origin
    return ours + replace(theirs, statistics=replace(theirs.statistics, origin=origin))


def _without_autocast(device: torch.device) -> AbstractContextManager[object]:
    cast = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    return torch.autocast(device.type, enabled=False) if cast else nullcontext()


@cache
def _warn_once(device: torch.device, reason: str) -> None:
    checks.warn(f"this pass over the rows runs on the CPU and not on {device}: {reason}")
