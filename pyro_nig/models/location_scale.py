"""The arguments ``loc`` and ``scale`` of a mixture as a likelihood: y = loc + scale · error."""

from numbers import Real
from typing import Any

import torch
from pyro.distributions.util import is_validation_enabled
from pyro.poutine.enum_messenger import EnumMessenger
from torch import Tensor

from pyro_nig.models.plates import active_handlers, is_plated


def as_location(given: Any, data: Tensor | None, n_rows: int | None, count: int) -> Tensor:
    """`loc` as ``(..., n or 1, G or 1, d or 1)``, for a mixture of `count` components."""
    loc = _as_table("loc", given, data)
    if is_validation_enabled() and not loc.is_meta and not loc.isfinite().all():
        raise ValueError("loc must be finite; mark a missing value in the data, not in loc")
    length = n_rows if data is None else data.shape[-2]
    rows = int(loc.shape[-2])
    by_row = _has_batch_axes(loc.shape[:-2], data) and (data is None or rows in (1, length))
    by_component = (
        loc.ndim > 2
        and rows in (1, count)
        and (data is None or loc.shape[-3] in (1, length))
        and _has_batch_axes(loc.shape[:-3], data)
    )
    if by_row and by_component and rows > 1 and data is None:
        if n_rows not in loc.shape[-3:-1]:
            raise ValueError(
                f"loc of shape {tuple(loc.shape)} could hold {rows} rows or {rows} components; "
                "pass n_rows to say which"
            )
        by_row = n_rows == rows
    if not (by_row or by_component) or not _fits_columns(loc, data):
        n, d = ("rows", "columns") if data is None else map(int, data.shape[-2:])
        raise ValueError(
            f"loc has shape {tuple(given.shape)}, but needs ({n}, {d}), or ({n}, {count}, {d}) for "
            f"one in each component{_hint('loc', given, data)}"
        )
    return loc.unsqueeze(-2) if by_row else loc


def as_scale(given: Any, data: Tensor | None) -> Tensor:
    """`scale` as ``(..., n or 1, d or 1)``."""
    scale = _as_table("scale", given, data)
    if not scale.is_meta:
        # MCMC turns validation off, so that it can reject a step on which a scale overflows.
        wrong = ~(scale.isfinite() & (scale > 0)) if is_validation_enabled() else scale < 0
        if wrong.any():
            raise ValueError(f"scale must be positive and finite; it holds {scale[wrong][0]:g}")
    rows_fit = data is None or scale.shape[-2] in (1, data.shape[-2])
    if not (rows_fit and _fits_columns(scale, data) and _has_batch_axes(scale.shape[:-2], data)):
        needed = "(rows, columns)" if data is None else tuple(data.shape)
        raise ValueError(
            f"scale has shape {tuple(given.shape)}, which does not broadcast to the data's "
            f"{needed}{_hint('scale', given, data)}"
        )
    return scale


def _as_table(name: str, given: Any, data: Tensor | None) -> Tensor:
    if isinstance(given, Real) and not isinstance(given, bool):
        device = None if data is None else data.device
        return torch.full((1, 1), float(given), dtype=torch.float64, device=device)
    if not isinstance(given, Tensor) or given.is_complex():
        raise ValueError(f"{name} must be a real tensor or a number; got {type(given).__name__}")
    if data is not None and given.ndim and given.device != data.device:
        raise ValueError(f"{name} is on {given.device}, but the data are on {data.device}")
    return torch.atleast_2d(given if data is None else given.to(data.device)).double()


def _has_batch_axes(shape: torch.Size, data: Tensor | None) -> bool:
    """Whether plates, enumeration or the data's own batch account for these leading axes."""
    own = () if data is None else data.shape[:-2]
    left = [
        1 if len(own) >= -axis and own[axis] == size else size
        for axis, size in enumerate(shape, -len(shape))
    ]
    for handler in active_handlers(EnumMessenger):
        if handler.first_available_dim is not None:  # the axes from there on are enumerated
            left = left[max(0, len(left) + handler.first_available_dim + 2) :]
    return is_plated(left)


def _fits_columns(table: Tensor, data: Tensor | None) -> bool:
    return data is None or table.shape[-1] in (1, data.shape[-1])


def _hint(name: str, given: Tensor, data: Tensor | None) -> str:
    by_row = data is not None and given.shape[-1:] == data.shape[-2:-1]
    return f"; for one value a row, pass {name}[..., None]" if by_row else ""
