"""Detection limits: those that a user states, and those that a column's ties reveal."""

import math
from dataclasses import replace
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from pyro_nig._vi.scaler import Scaler

#: For each column its lower and upper limit: a number, infinite for none, or "auto".
Censoring = str | bool | tuple[tuple[float | str, float | str], ...]

AUTOMATIC, OPEN = ("auto", "auto"), (-math.inf, math.inf)
SINGLE_ERROR = 1e-7  # relative; a limit must still be met by a value that float32 has rounded


def checked(censoring: Any) -> Censoring:
    """The option in its plain form."""
    if censoring is False or (isinstance(censoring, str) and censoring == "auto"):
        return censoring
    if not isinstance(censoring, list | tuple):
        raise ValueError(
            f"censoring must be 'auto', False, or have an entry for each column; got {censoring!r}"
        )
    return tuple(_checked_pair(entry, column) for column, entry in enumerate(censoring))


def _checked_pair(entry: Any, column: int) -> tuple[float | str, float | str]:
    if entry is False or (isinstance(entry, str) and entry == "auto"):
        return AUTOMATIC if entry else OPEN
    fault = ValueError(
        f"censoring for column {column} must be 'auto', False or limits (lower, upper) with "
        f"lower < upper; got {entry!r}"
    )
    if not isinstance(entry, list | tuple) or len(entry) != 2:
        raise fault
    lower, upper = (end if side is None else side for side, end in zip(entry, OPEN, strict=True))
    if not all(isinstance(side, Real) or side == "auto" for side in (lower, upper)):
        raise fault
    if not (-math.inf if lower == "auto" else lower) < (math.inf if upper == "auto" else upper):
        raise fault
    return lower if lower == "auto" else float(lower), upper if upper == "auto" else float(upper)


def stated(censoring: Censoring, values: Tensor) -> Tensor:
    """The ``(2, d)`` limits for `values`, with NaN where they are to be detected."""
    columns = values.shape[1]
    if not isinstance(censoring, tuple):
        censoring = (AUTOMATIC if censoring else OPEN,) * columns
    if len(censoring) != columns:
        raise ValueError(f"censoring has {len(censoring)} entries for {columns} columns")
    pairs = [[math.nan if side == "auto" else side for side in pair] for pair in censoring]
    return torch.tensor(pairs, dtype=torch.float64, device=values.device).T


def clamped(values: Tensor, limits: Tensor) -> Tensor:
    """`values` within the `stated` limits. A column needs some values strictly inside them."""
    if not limits.isfinite().any():
        return values
    lower, upper = _or_open(limits)
    inside = ((values > lower) & (values < upper)).any(0)
    if not inside.all():
        column = int((~inside).nonzero()[0])
        raise ValueError(
            f"censoring leaves no value of column {column} between its limits, "
            f"{float(lower[column]):g} and {float(upper[column]):g}"
        )
    return values.double().clamp(lower, upper)


def tied_at_limits_only(scaler: Scaler, limits: Tensor) -> Scaler:
    """`scaler` without the point masses that are not at one of the `stated` limits."""
    if (masses := scaler.point_masses) is None:
        return scaler
    kept = ((masses[0].unsqueeze(1) - scaler.standardise(limits)).abs() < masses[1, :, None]).any(1)
    return replace(scaler, point_masses=masses * kept if kept.any() else None)


def with_limits(scaler: Scaler, limits: Tensor, values: Tensor, noise: Tensor) -> Scaler:
    """`scaler` with the `stated` limits, and with those that its point masses show elsewhere."""
    signs = limits.new_tensor([[-1.0], [1.0]])
    shown, reach = torch.zeros_like(limits, dtype=torch.bool), torch.zeros_like(limits)
    if (masses := scaler.point_masses) is not None:
        censored = masses[2].unsqueeze(1) * signs > 0  # (point masses, 2, d)
        shown, reach = censored.any(0), (censored * masses[1].unsqueeze(1)).sum(0) * scaler.scale
        # A tie that is not at a limit keeps its spread, or a component would collapse onto it.
        ordinary = masses[0].unsqueeze(1) * signs + masses[1].unsqueeze(1)
        ordinary = (censored & (ordinary < scaler.standardise(limits) * signs)).any(1)
        masses = torch.cat([masses[:2], masses[2:3].masked_fill(ordinary, 0), masses[3:]])
        scaler = replace(scaler, point_masses=masses)
    if not (limits.isfinite() | (limits.isnan() & shown)).any():
        return scaler
    # Each side is treated as an upper one.
    signed = (values.double().unsqueeze(1) * signs).nan_to_num(-math.inf)
    ends = torch.where(limits.isnan(), signed.amax(0).where(shown, math.inf), limits * signs)
    error = (SINGLE_ERROR * ends.abs()).clamp(1e-9 * scaler.scale, 1e-3 * scaler.scale)
    edge, half_step = ends - error.maximum(reach), (3 * noise).sqrt() * scaler.scale
    # On a grid, a value at the limit stands for all that would not round to its neighbour.
    neighbour = signed.where(signed < edge, -math.inf).amax(0)
    bounds = (neighbour + half_step).maximum(ends - half_step).minimum(edge) * signs
    return replace(scaler, limits=ends * signs, bounds=(bounds - scaler.centre) / scaler.scale)


def _or_open(limits: Tensor) -> Tensor:
    return torch.where(limits.isnan(), limits.new_tensor(OPEN).unsqueeze(-1), limits)
