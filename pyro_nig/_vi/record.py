"""Immutable records of tensors that can be indexed and combined along their leading axis."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from pyro_nig import _devices as devices


@dataclass(frozen=True, eq=False)
class Record:
    """Base of the dataclasses whose tensors share leading candidate axes."""

    #: Tensor fields that have no candidate axis.
    shared: ClassVar[tuple[str, ...]] = ()

    @property
    def _names(self) -> tuple[str, ...]:
        return self.__match_args__

    def map(self, function: Callable[..., Tensor], *others: Self) -> Self:
        """Apply `function` to each per-candidate tensor, with its counterparts in `others`."""
        values = []
        for name in self._names:
            value = getattr(self, name)
            if isinstance(value, Record):
                value = value.map(function, *(getattr(other, name) for other in others))
            elif isinstance(value, Tensor) and name not in self.shared:
                value = function(value, *(getattr(other, name) for other in others))
            values.append(value)
        return type(self)(*values)

    def to(self, device: torch.device | str) -> Self:
        return self._with(tensor.to(device) for tensor in self.tensors())

    def tensors(self) -> Iterator[Tensor]:
        """Every tensor, the shared ones included."""
        for name in self._names:
            if isinstance(value := getattr(self, name), Record):
                yield from value.tensors()
            elif isinstance(value, Tensor):
                yield value

    def _with(self, tensors: Iterator[Tensor]) -> Self:
        """With the next of `tensors` in place of each of its own."""
        values = []
        for name in self._names:
            if isinstance(value := getattr(self, name), Record):
                value = value._with(tensors)
            elif isinstance(value, Tensor):
                value = next(tensors)
            values.append(value)
        return type(self)(*values)

    def __getitem__(self, index: Any) -> Self:
        return self.map(lambda value: value[index])

    def where(self, keep: Tensor, other: Self) -> Self:
        """Take this record's candidates where `keep` holds, and `other`'s elsewhere."""

        def choose(ours: Tensor, theirs: Tensor) -> Tensor:
            return torch.where(keep.view(keep.shape + (1,) * (ours.ndim - keep.ndim)), ours, theirs)

        return self.map(choose, other)

    @classmethod
    def concatenate(cls, records: Sequence[Self]) -> Self:
        return records[0].map(lambda *values: torch.cat(values), *records[1:])


def transferred(
    records: Sequence[Record], device: torch.device, dtype: torch.dtype = torch.float64
) -> list[Any]:
    """Records of floats on `device` and in `dtype`, at the cost of one transfer."""
    tensors = [tensor for record in records for tensor in record.tensors()]
    moved = iter(devices.send_together(tensors, device, dtype))
    return [record._with(moved) for record in records]
