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
        for name, value in vars(record).items():
            if name in unknown:
                if value is not unknown[name]:
                    return False
            elif isinstance(value, Record) and not self.covers(value):
                return False
        return True


def choose(
    support: Support | None,
    records: Iterable[Any] = (),
    tensors: Iterable[Tensor | None] = (),
    remote: bool = False,
) -> Backend:
    """The backend for a step on `records` and `tensors`, given the kernel's `support` for it.

    `remote` says that the rows' passes run on another device than the fit's.
    """
    if remote:
        return Backend.DEVICE
    if support is not None and has_kernel(*tensors) and all(map(support.covers, records)):
        return Backend.KERNEL
    return Backend.TORCH


def has_kernel(*tensors: Tensor | None) -> bool:
    """Whether the kernel may be used on `tensors`. It needs a CPU, and has no gradient."""
    if is_torch_forced() or kernel is None:
        return False
    recording = torch.is_grad_enabled()
    for tensor in tensors:
        if tensor is not None and (not tensor.is_cpu or (recording and tensor.requires_grad)):
            return False
    return True
