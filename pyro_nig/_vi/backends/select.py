"""The choice of a backend. Torch can do everything; the others declare what they support."""

import importlib
from collections.abc import Iterable, Mapping
from dataclasses import fields
from enum import Enum
from typing import Any

import torch
from torch import Tensor

from pyro_nig._devices import is_torch_forced
from pyro_nig._vi.record import Record

kernel: Any
try:
    kernel = importlib.import_module("pyro_nig._vi.backends._kernel")
except ImportError:  # installed without a C compiler
    kernel = None


class Backend(Enum):
    TORCH = "torch, where the fit is"
    KERNEL = "the compiled kernel"
    DEVICE = "torch, on the rows' device, for a fit on the host"


class Support:
    """The fields of each dataclass that a backend takes account of.

    Any other field must be at its default, so a new one is never ignored.
    """

    def __init__(self, known: Mapping[type, str]) -> None:
        self.known = {kind: frozenset(names.split()) for kind, names in known.items()}
        self._unknown: dict[type, dict[str, Any]] = {}

    def covers(self, record: Any) -> bool:
        if (unknown := self._unknown.get(kind := type(record))) is None:
            known = next((self.known[base] for base in kind.__mro__ if base in self.known), ())
            unknown = {each.name: each.default for each in fields(kind) if each.name not in known}
            self._unknown[kind] = unknown
        if any(getattr(record, name) is not default for name, default in unknown.items()):
            return False
        return all(self.covers(part) for part in vars(record).values() if isinstance(part, Record))


def choose(
    support: Support,
    records: Iterable[Any],
    tensors: Iterable[Tensor | None],
    remote: bool = False,
) -> Backend:
    """The backend for a step on `records` and `tensors`, given the kernel's `support` for it.

    `remote` says that the rows' passes run on another device than the fit's.
    """
    if remote:
        return Backend.DEVICE
    if has_kernel(*tensors) and all(map(support.covers, records)):
        return Backend.KERNEL
    return Backend.TORCH


def has_kernel(*tensors: Tensor | None) -> bool:
    """Whether the kernel may be used on `tensors`. It needs a CPU, and has no gradient."""
    if is_torch_forced() or kernel is None:
        return False
    given = [tensor for tensor in tensors if tensor is not None]
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in given):
        return False
    return all(tensor.is_cpu for tensor in given)
