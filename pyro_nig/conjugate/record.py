"""Immutable records of tensors that can be indexed and combined along their leading axis."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import torch
from torch import Tensor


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
        values = (getattr(self, name) for name in self._names)
        return type(self)(*(v.to(device) if isinstance(v, Tensor | Record) else v for v in values))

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
