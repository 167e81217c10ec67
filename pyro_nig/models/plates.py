"""The caller's plates and handlers, and which of their axes hold separate mixtures.

Shapes here are those before the axis of the rows, so their last axis is a plate's ``dim=-2``.
"""

import math
from collections.abc import Sequence
from typing import Any

import pyro
import torch
from pyro.contrib.autoname.scoping import ScopeMessenger
from pyro.poutine.condition_messenger import ConditionMessenger
from pyro.poutine.mask_messenger import MaskMessenger
from pyro.poutine.replay_messenger import ReplayMessenger
from pyro.poutine.scale_messenger import ScaleMessenger
from pyro.poutine.trace_messenger import TraceMessenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from pyro_nig import _compat

#: The plates that draw one model many times.
PARTICLES = (*_compat.PARTICLE_PLATES, "particles")


def active_handlers(kind: Any) -> list[Any]:
    """The effect handlers of this class that are in force, outermost first."""
    return [handler for handler in _compat.handler_stack() if isinstance(handler, kind)]


def scoped(name: str) -> str:
    return "/".join([*(scope.prefix for scope in active_handlers(ScopeMessenger)), name])


def is_supplied(name: str) -> bool:
    """Whether a guide's trace or `poutine.condition` will give the site its value."""
    sources = [handler.data for handler in active_handlers(ConditionMessenger)]
    sources += [handler.trace or () for handler in active_handlers(ReplayMessenger)]
    return any(name in source or scoped(name) in source for source in sources)


def follows_other_sites() -> bool:
    """Whether a trace in force has already recorded a sample or a parameter."""
    traces = (handler.trace.nodes.values() for handler in active_handlers(TraceMessenger))
    return any(
        site["type"] in ("sample", "param") and not site_is_subsample(site)
        for sites in traces
        for site in sites
    )


def check_outside_rows() -> None:
    """Refuse the handlers that take the last batch axis for the rows: components have it too."""
    if any(plate.dim == -1 for plate in active_handlers(pyro.plate)):
        raise ValueError(
            "a mixture opens its own plate over rows, at dim=-1: call it outside yours, and pass "
            "n_rows if its data are a minibatch. Give a plate of separate mixtures dim=-2"
        )
    factors = [handler.mask for handler in active_handlers(MaskMessenger)]
    factors += [handler.scale for handler in active_handlers(ScaleMessenger)]
    if any(isinstance(each, Tensor) and math.prod(each.shape[-1:]) > 1 for each in factors):
        raise ValueError(
            "poutine.mask or poutine.scale by row would reach the mixture's parameters too; mark "
            "the cells to leave out with NaN, or pass sample_weight"
        )


def outer_plates(shape: Sequence[int]) -> list[Any]:
    """The plate along each axis of `shape`, or None."""
    by_dim = {plate.dim: plate for plate in active_handlers(pyro.plate)}
    return [by_dim.get(dim) for dim in range(-1 - len(shape), -1)]


def is_plated(shape: Sequence[int]) -> bool:
    """Whether plates account for every axis of `shape`."""
    return all(
        size == 1 or (plate is not None and size in (plate.size, plate.subsample_size))
        for size, plate in zip(shape, outer_plates(shape), strict=True)
    )


def mixture_shape(shape: Sequence[int]) -> tuple[int, ...]:
    """The axes of `shape` that lie in the user's plates; 1 for others between them."""
    sizes = [
        1 if plate is None or plate.name in PARTICLES else int(size)
        for size, plate in zip(shape, outer_plates(shape), strict=True)
    ]
    while sizes and sizes[0] == 1:
        del sizes[0]
    return tuple(sizes)


class Layout:
    """Sorts values of shape ``(..., n, *event)`` by the mixture that each row belongs to."""

    def __init__(self, mixtures: Sequence[int], rows: Sequence[int]) -> None:
        self.shape = torch.broadcast_shapes((*mixtures, 1), tuple(map(int, rows)))
        self.count, first = math.prod(mixtures), len(self.shape) - 1 - len(mixtures)
        self._axes = [first + axis for axis, size in enumerate(mixtures) if size > 1]
        self._front = list(range(len(self._axes)))

    def split(self, value: Tensor | None, event_dim: int = 1) -> Sequence[Any]:
        """Each mixture's ``(m, *event)`` rows, one particle after another."""
        if value is None:
            return [None] * self.count
        event = value.shape[value.ndim - event_dim :]
        moved = value.expand(*self.shape, *event).movedim(self._axes, self._front)
        return moved.reshape(self.count, -1, *event).unbind()

    def join(self, parts: Sequence[Tensor]) -> Tensor:
        """The inverse of `split`."""
        others = [size for axis, size in enumerate(self.shape) if axis not in self._axes]
        moved = [self.shape[axis] for axis in self._axes] + others
        whole = torch.stack(list(parts)).reshape(*moved, *parts[0].shape[1:])
        return whole.movedim(self._front, self._axes)
