"""The rows of a data set, seen only through passes over chunks."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from pyro_nig.conjugate.expectations import Expectations
from pyro_nig.conjugate.statistics import Summary
from pyro_nig.conjugate.units import Units
from pyro_nig.sweep import fused
from pyro_nig.sweep.local import Memberships

CHUNK_CELLS = 2**21
MEMBERSHIP_CELLS = 2**20  # rows times components, in one piece of a per-row pass


def chunk_rows(columns: int) -> int:
    """Every kind of data set is cut at the same rows, so their sums round in the same way."""
    return max(1, CHUNK_CELLS // columns)


class Rows:
    """A data set that can be read many times. A subclass supplies `chunks`.

    The search reaches the data through `size`, `summarise`, `sample` and `worst` alone, and each
    returns something small.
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

    @cached_property
    def head(self) -> Tensor:
        """A tensor without rows, with the columns, dtype and device of the data."""
        return next(self.chunks()).values[:0].clone()

    def summarise(self, expectations: Expectations, units: Units) -> Summary:
        """One local step over all rows."""
        parts = (
            fused.summarise(
                expectations, units, chunk.values, chunk.weights, chunk.has_gaps, None, chunk.groups
            )
            for chunk in self.chunks()
        )
        return sum(parts, next(parts))

    def memberships(
        self, expectations: Expectations, units: Units
    ) -> Iterator[tuple["Chunk", Memberships]]:
        """The rows in order, a few at a time, with their memberships under one fit."""
        step = max(1, MEMBERSHIP_CELLS // expectations.rate.numel())
        for chunk in self.chunks():
            device = chunk.values.device
            fit = expectations.to(device), units.to(device)
            for piece in chunk.split(step):
                yield piece, fused.assign(*fit, piece.values, chunk.has_gaps, piece.groups)

    def sample(self, size: int, rng: np.random.Generator) -> "Chunk":
        """All rows if there are at most `size`, or else `size` drawn in proportion to weight."""
        count, weight = self.size
        if count <= size:
            return self.gathered().distinct()
        # One draw from each equal slice of the weight: sorted data are covered evenly.
        drawn = self.at((np.arange(size) + rng.random(size)) * (weight / size))
        # A sample must not hold more evidence than the data it came from.
        return Chunk(drawn.values, drawn.weight * (weight / size)) if weight < size else drawn

    def gathered(self) -> "Chunk":
        """A copy of all rows, in memory."""
        return Chunk.join([chunk.copy() for chunk in self.chunks()])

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
        """The `size` different rows that one fit explains least well, each with its total weight.

        The worst comes first. Repeats and weights give the same answer.
        """
        kept: list[tuple[Chunk, Tensor]] = []
        for chunk in self.chunks():
            density = chunk.log_density(expectations, units)
            kept.append(_lowest(chunk, density, size))
            if len(kept) > 1:
                chunks, densities = zip(*kept, strict=True)
                kept = [_lowest(Chunk.join(chunks), torch.cat(densities), size)]
        return kept[0][0]

    def digest(self) -> str:
        """A hash of every value and weight, in order."""
        hashed = hashlib.sha256()
        for chunk in self.chunks():
            for tensor in (chunk.values, chunk.weight, chunk.groups):
                if tensor is None:
                    continue
                hashed.update(tensor.cpu().double().contiguous().numpy().data)
        return f"{self.head.shape[1]}:{hashed.hexdigest()}"


@dataclass(frozen=True, eq=False)
class Chunk(Rows):
    """Rows held in one tensor."""

    values: Tensor  # (n, d), in the user's units
    weights: Tensor | None = None  # (n,), float64
    names: list[str] | None = None
    groups: Tensor | None = None  # (n,): each row's group, from 0. Samples of the rows have none.

    @property
    def weight(self) -> Tensor:
        if self.weights is None:
            return self.values.new_ones(len(self.values), dtype=torch.float64)
        return self.weights

    @cached_property
    def has_gaps(self) -> bool:
        """Whether any cell is missing. Asking once spares an accelerator a sync in each sweep."""
        values = self.values
        return not values.is_meta and bool(values.sum().isnan() and values.isnan().any())

    def __getitem__(self, index: slice | Tensor) -> Self:
        weights = None if self.weights is None else self.weights[index]
        groups = None if self.groups is None else self.groups[index]
        return type(self)(self.values[index], weights, None, groups)

    @classmethod
    def join(cls, chunks: Sequence[Self]) -> Self:
        weighted = any(chunk.weights is not None for chunk in chunks)
        weights = torch.cat([chunk.weight for chunk in chunks]) if weighted else None
        own = [chunk.groups for chunk in chunks if chunk.groups is not None]
        groups = torch.cat(own) if len(own) == len(chunks) else None
        return cls(torch.cat([chunk.values for chunk in chunks]), weights, None, groups)

    def to(self, device: torch.device) -> Self:
        weights = None if self.weights is None else self.weights.to(device)
        groups = None if self.groups is None else self.groups.to(device)
        return type(self)(self.values.to(device), weights, self.names, groups)

    def scaled(self, factor: float) -> Self:
        return type(self)(self.values, self.weight * factor, self.names, self.groups)

    def copy(self) -> Self:
        return self.join([self])

    def split(self, step: int) -> list[Self]:
        if len(self.values) <= step:
            return [self]
        return [self[start : start + step] for start in range(0, len(self.values), step)]

    def chunks(self) -> Iterator["Chunk"]:
        whole = len(self.values) <= chunk_rows(self.values.shape[1])
        return iter([self] if whole else self._views)

    @cached_property
    def _views(self) -> list[Self]:
        """Kept, so that each remembers `has_gaps`."""
        return self.split(chunk_rows(self.values.shape[1]))

    def distinct(self) -> Self:
        """Each different row once, with its total weight, in an order set by the values alone.

        Shuffling rows, or trading repeats for weights, then cannot change a fit at all.
        """
        present = self[self.weight > 0]
        first, weights = _first_copies(present)
        return type(self)(present.values[first], weights)

    def log_density(self, expectations: Expectations, units: Units) -> Tensor:
        """The log density in working units, in which rows with different gaps are comparable."""
        log_scale = units.scale.log()
        if self.has_gaps:
            log_scale = log_scale * ~self.values.isnan()
        parts = [part.log_mixture for _, part in self.memberships(expectations, units)]
        return torch.cat(parts) + log_scale.sum(-1)


def _first_copies(chunk: Chunk) -> tuple[Tensor, Tensor]:
    """Where each different row first stands, and the total weight of its copies."""
    cells = np.ascontiguousarray(chunk.values.detach().cpu().double().numpy())
    keys = cells.view(f"V{cells.shape[1] * cells.itemsize}").ravel()
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    weights = chunk.weight.new_tensor(np.bincount(group, chunk.weight.cpu().numpy()))
    return torch.as_tensor(first, device=weights.device), weights


def _lowest(chunk: Chunk, density: Tensor, size: int) -> tuple[Chunk, Tensor]:
    """The `size` different rows of lowest density, and their densities."""
    present = chunk.weight > 0
    density, available = density.masked_fill(~present, torch.inf), int(present.sum())
    count = size
    while True:  # sorting every row would cost more than a sweep
        count = min(4 * count, available)
        index = density.topk(count, largest=False).indices
        first, weights = _first_copies(chunk[index])
        if len(first) > size or count == available:  # only the last can have copies left out
            break
    kept = density[index[first]].argsort(stable=True)[:size]
    index = index[first[kept]]
    return Chunk(chunk.values[index], weights[kept]), density[index]
