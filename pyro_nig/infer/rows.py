"""The rows of a data set, seen only through passes over chunks."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from pyro_nig.conjugate import fused, local
from pyro_nig.conjugate.local import Expectations
from pyro_nig.conjugate.statistics import Summary
from pyro_nig.conjugate.units import Units

CHUNK_CELLS = 2**21


class Rows:
    """A data set that can be read many times. A subclass supplies `chunks`.

    The fit reaches the data through the methods here alone, and each returns something small.
    """

    #: The columns' names, for error messages.
    names: list[str] | None = None

    def chunks(self) -> Iterator["Chunk"]:
        raise NotImplementedError

    @cached_property
    def size(self) -> tuple[int, float]:
        """The number of rows, and their total weight."""
        sizes = [(len(chunk.values), float(chunk.weight.sum())) for chunk in self.chunks()]
        return sum(size[0] for size in sizes), sum(size[1] for size in sizes)

    def summarise(self, expectations: Expectations, units: Units) -> Summary:
        """One local step over all rows."""
        parts = (fused.summarise(expectations, units, c.values, c.weights) for c in self.chunks())
        return sum(parts, next(parts))

    def sample(self, size: int, rng: np.random.Generator) -> "Chunk":
        """All rows if there are at most `size`, or else `size` drawn in proportion to weight."""
        count, weight = self.size
        if count <= size:
            return Chunk.join(list(self.chunks())).distinct()
        # One draw from each equal slice of the weight: sorted data are covered evenly.
        drawn = self.at((np.arange(size) + rng.random(size)) * (weight / size))
        # A sample must not hold more evidence than the data it came from.
        return Chunk(drawn.values, drawn.weight * (weight / size)) if weight < size else drawn

    def at(self, positions: np.ndarray) -> "Chunk":
        """The rows found at these ascending positions along the cumulative weight."""
        found, passed = [], 0.0
        for chunk in self.chunks():
            ends = passed + np.cumsum(chunk.weight.cpu().numpy())
            end = ends[-1] if len(ends) else passed
            inside = positions[(positions >= passed) & (positions < end)]
            found.append(Chunk(chunk.values[np.searchsorted(ends, inside, side="right")]))
            passed = end
        return Chunk.join(found)

    def worst(self, expectations: Expectations, units: Units, size: int) -> "Chunk":
        """The `size` rows that one fit explains least well."""
        kept: list[Chunk] = []
        for chunk in self.chunks():
            kept = [Chunk.join([*kept, chunk.lowest(expectations, units, size)])]
            kept = [kept[0].lowest(expectations, units, size)]
        return kept[0]


@dataclass(frozen=True, eq=False)
class Chunk(Rows):
    """Rows held in one tensor."""

    values: Tensor  # (n, d), in the user's units
    weights: Tensor | None = None  # (n,), float64
    names: list[str] | None = None

    @property
    def weight(self) -> Tensor:
        if self.weights is None:
            return self.values.new_ones(len(self.values), dtype=torch.float64)
        return self.weights

    def __getitem__(self, index: slice | Tensor) -> Self:
        weights = None if self.weights is None else self.weights[index]
        return type(self)(self.values[index], weights)

    @classmethod
    def join(cls, chunks: list[Self]) -> Self:
        weighted = any(chunk.weights is not None for chunk in chunks)
        weights = torch.cat([chunk.weight for chunk in chunks]) if weighted else None
        return cls(torch.cat([chunk.values for chunk in chunks]), weights)

    def chunks(self) -> Iterator["Chunk"]:
        step = max(1, CHUNK_CELLS // self.values.shape[1])
        if len(self.values) <= step:
            return iter([self])
        return (self[start : start + step] for start in range(0, len(self.values), step))

    def distinct(self) -> Self:
        """Each different row once, with its total weight, in an order set by the values alone.

        Shuffling rows, or trading repeats for weights, then cannot change a fit at all.
        """
        present = self[self.weight > 0]
        cells = np.ascontiguousarray(present.values.detach().cpu().double().numpy())
        keys = cells.view(f"V{cells.shape[1] * cells.itemsize}").ravel()
        _, first, group = np.unique(keys, return_index=True, return_inverse=True)
        weights = present.weight.new_tensor(np.bincount(group, present.weight.cpu().numpy()))
        return type(self)(present.values[first], weights)

    def lowest(self, expectations: Expectations, units: Units, size: int) -> Self:
        density = torch.cat(
            [
                local.local_step(expectations, units, self.values[at]).log_mixture
                for at in local.chunk_slices(expectations, len(self.values))
            ]
        ).masked_fill(self.weight == 0, torch.inf)
        return self[density.topk(min(size, len(density)), largest=False).indices]
