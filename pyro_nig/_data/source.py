"""The rows of a data set, seen only through passes over chunks."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from pyro_nig import _devices as devices
from pyro_nig._devices import HOST
from pyro_nig._vi.backends import accelerator, fused, imputation
from pyro_nig._vi.backends.accelerator import Part
from pyro_nig._vi.backends.local import Memberships
from pyro_nig._vi.expectations import Expectations
from pyro_nig._vi.scaler import Scaler
from pyro_nig._vi.statistics import Summary

CHUNK_CELLS = 2**21
MEMBERSHIP_CELLS = 2**20  # rows times components, in one piece of a per-row pass
ACCELERATOR_FACTOR = 8  # its pieces are larger, since each costs a sync


def chunk_rows(columns: int) -> int:
    """Every kind of data set is cut at the same rows, so their sums round in the same way."""
    return max(1, CHUNK_CELLS // columns)


class Rows:
    """A data set that can be read many times. A subclass supplies `chunks`.

    The search reaches the data through `size`, `summarise`, `sample` and `worst` alone, and each
    returns something small, on the host. The passes themselves run on `device`.
    """

    #: The columns' names, for error messages.
    names: list[str] | None = None

    def chunks(self) -> Iterator["Chunk"]:
        raise NotImplementedError

    @cached_property
    def size(self) -> tuple[int, float]:
        """The number of rows, and their total weight."""
        sizes = [
            (len(chunk.values), len(chunk.values) if chunk.weights is None else chunk.weights.sum())
            for chunk in self.chunks()
        ]
        return sum(size[0] for size in sizes), sum(float(size[1]) for size in sizes)

    @property
    def n_samples(self) -> int:
        return self.size[0]

    @property
    def total_weight(self) -> float:
        return self.size[1]

    @property
    def head(self) -> Tensor:
        """A tensor without rows, on the host, with the columns and dtype of the data."""
        return self._form[0]

    @property
    def device(self) -> torch.device:
        """Where the passes run."""
        return self._form[1]

    @cached_property
    def _form(self) -> tuple[Tensor, torch.device]:
        first = next(self.chunks())
        return first.values.new_empty(0, first.values.shape[1], device=HOST), first.device

    def summarise(self, expectations: Expectations, scaler: Scaler) -> Summary:
        """One local step over all rows. The sums are where the fit is."""
        if self.device != expectations.loc.device:  # a Pyro program's fit is there already
            return accelerator.summarise(expectations, scaler, self._parts, self.device)
        parts = (
            fused.summarise(expectations, scaler, values, weights, has_missing, None, groups)
            for values, weights, has_missing, groups in self._parts()
        )
        return sum(parts, next(parts))

    def _parts(self) -> Iterator[Part]:
        return (chunk.part for chunk in self.chunks())

    def memberships(
        self, expectations: Expectations, scaler: Scaler
    ) -> Iterator[tuple["Chunk", Memberships]]:
        """The rows in order, a few at a time, and beside them their memberships under one fit."""
        for chunk in self.chunks():
            cells = MEMBERSHIP_CELLS * (1 if chunk.device == HOST else ACCELERATOR_FACTOR)
            for piece in chunk.split(max(1, cells // expectations.rate.numel())):
                yield piece, piece.assign(expectations, scaler, chunk.has_missing)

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
        """A copy of all rows, in the host's memory."""
        return Chunk.join([chunk.to(HOST).copy() for chunk in self.chunks()])

    def at(self, positions: np.ndarray) -> "Chunk":
        """The rows found at these ascending positions along the cumulative weight."""
        found, passed = [], 0.0
        for chunk in self.chunks():
            ends = passed + np.cumsum(chunk.weight.cpu().numpy())
            end = ends[-1] if len(ends) else passed
            inside = positions[(positions >= passed) & (positions < end)]
            found.append(Chunk(chunk.values[np.searchsorted(ends, inside, side="right")].cpu()))
            passed = end
        return Chunk.join(found)

    def worst(self, expectations: Expectations, scaler: Scaler, size: int) -> "Chunk":
        """The `size` different rows that one fit explains least well, each with its total weight.

        The worst comes first. Repeats and weights give the same answer.
        """
        kept: list[tuple[Chunk, Tensor]] = []
        for chunk in self.chunks():
            density = chunk.log_density(expectations, scaler)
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
    weights: Tensor | None = None  # (n,), float64; on the host, or beside the values
    names: list[str] | None = None
    groups: Tensor | None = None  # (n,): each row's group, from 0. Samples of the rows have none.
    #: The device of the passes, if it is not that of the values. It is never the host.
    worker: torch.device | None = field(default=None, kw_only=True)

    @property
    def device(self) -> torch.device:
        return self.worker or self.values.device

    @property
    def weight(self) -> Tensor:
        if self.weights is None:
            return torch.ones(len(self.values), dtype=torch.float64, device=HOST)
        return self.weights

    @property
    def part(self) -> Part:
        return Part(self.values, self.weights, self.has_missing, self.groups)

    def _parts(self) -> Iterator[Part]:
        return super()._parts() if self.device == HOST or not self._kept else iter(self._kept)

    @cached_property
    def _kept(self) -> list[Part]:
        """The chunks, on the device from one sweep to the next; none if it lacks the room."""
        device, own = self.device, (self.values, self.weights, self.groups)
        absent = sum(each.nbytes for each in own if each is not None and each.device != device)
        if absent and absent > devices.spare_bytes(device):
            return []

        def kept(each: Any) -> Any:
            if not isinstance(each, Tensor):
                return each
            return devices.send(each, devices.holder(device, each.dtype))

        return [Part(*map(kept, chunk.part)) for chunk in self.chunks()]

    def assign(self, expectations: Expectations, scaler: Scaler, has_missing: bool) -> Memberships:
        if self.device == expectations.loc.device:
            return fused.assign(expectations, scaler, self.values, has_missing, self.groups)
        part = Part(self.values, None, has_missing, self.groups)
        return accelerator.assign(expectations, scaler, part, self.device)

    def imputed(self, expectations: Expectations, scaler: Scaler) -> Tensor:
        """The values, with each NaN set to its mean given the rest of its row."""
        if not self.has_missing:
            return self.values
        if self.device == expectations.loc.device:
            return imputation.impute(expectations, scaler, self.values)
        return accelerator.impute(expectations, scaler, self.values, self.device)

    @cached_property
    def has_missing(self) -> bool:
        """Whether any cell is missing. Asking once spares an accelerator a sync in each sweep."""
        values = self.values
        if not values.is_cpu:
            return not values.is_meta and bool(values.isnan().any())
        return bool(values.sum().isnan() and values.isnan().any())

    def __getitem__(self, index: slice | Tensor) -> Self:
        weights = None if self.weights is None else self.weights[index]
        groups = None if self.groups is None else self.groups[index]
        return type(self)(self.values[index], weights, None, groups, worker=self.worker)

    @classmethod
    def join(cls, chunks: Sequence[Self]) -> Self:
        weighted = any(chunk.weights is not None for chunk in chunks)
        weights = torch.cat([chunk.weight for chunk in chunks]) if weighted else None
        own = [chunk.groups for chunk in chunks if chunk.groups is not None]
        groups = torch.cat(own) if len(own) == len(chunks) else None
        return cls(torch.cat([chunk.values for chunk in chunks]), weights, None, groups)

    def to(self, device: torch.device) -> Self:
        """With its tensors and its passes on `device`."""
        weights = None if self.weights is None else self.weights.to(device)
        groups = None if self.groups is None else self.groups.to(device)
        return type(self)(self.values.to(device), weights, self.names, groups)

    def scaled(self, factor: float) -> Self:
        return replace(self, weights=self.weight * factor)

    def run_on(self, device: torch.device) -> Self:
        """The same tensors, with their passes on `device`."""
        if device == self.device:
            return self
        return self.to(HOST) if device == HOST else replace(self, worker=device)

    def knowing(self, size: tuple[int, float], has_missing: bool) -> Self:
        """Itself, spared the syncs of finding out its `size` and whether it has `gaps`."""
        vars(self).update(size=size)
        for chunk in (self, *self.chunks()):
            vars(chunk).update(has_missing=has_missing)
        return self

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
        """Kept, so that each remembers `has_missing`."""
        return self.split(chunk_rows(self.values.shape[1]))

    def distinct(self) -> Self:
        """Each different row once, with its total weight, in an order set by the values alone.

        Shuffling rows, or trading repeats for weights, then cannot change a fit at all.
        """
        present = self[self.weight > 0]
        first, weights = _first_copies(present)
        return type(self)(present.values[first], weights)

    def log_density(self, expectations: Expectations, scaler: Scaler) -> Tensor:
        """The log density in working units, in which rows with different gaps are comparable."""
        parts = [part.log_mixture for _, part in self.memberships(expectations, scaler)]
        log_scale = scaler.scale.log()
        if self.has_missing:
            log_scale = log_scale * ~self.values.isnan().to(log_scale.device)
        return torch.cat(parts).to(log_scale.device) + log_scale.sum(-1)


def _first_copies(chunk: Chunk) -> tuple[Tensor, Tensor]:
    """Where each different row first stands, and the total weight of its copies."""
    cells = np.ascontiguousarray(chunk.values.detach().double().numpy())
    keys = cells.view(f"V{cells.shape[1] * cells.itemsize}").ravel()
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    return torch.from_numpy(first), chunk.weight.new_tensor(
        np.bincount(group, chunk.weight.numpy())
    )


def _lowest(chunk: Chunk, density: Tensor, size: int) -> tuple[Chunk, Tensor]:
    """The `size` different rows of lowest density, and their densities."""
    present = chunk.weight.cpu() > 0
    density, available = density.masked_fill(~present, torch.inf), int(present.sum())
    count = size
    while True:  # sorting every row would cost more than a sweep
        count = min(4 * count, available)
        index = density.topk(count, largest=False).indices
        first, weights = _first_copies(lowest := chunk[index].to(HOST))
        if len(first) > size or count == available:  # only the last can have copies left out
            break
    kept = density[index[first]].argsort(stable=True)[:size]
    return Chunk(lowest.values[first[kept]], weights[kept]), density[index[first[kept]]]
