"""The rows of a data set, seen only through passes over chunks."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from pyro_nig._data import sampling
from pyro_nig._devices import HOST
from pyro_nig._vi.backends import accelerator, passes
from pyro_nig._vi.backends.accelerator import Part
from pyro_nig._vi.backends.local import Memberships
from pyro_nig._vi.expectations import Expectations
from pyro_nig._vi.scaler import Scaler
from pyro_nig._vi.statistics import Statistics, Summary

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
        return passes.summarise(expectations, scaler, self._parts, self.device)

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
        drawn = self.at(sampling.stratified_positions(size, weight, rng))
        # A sample must not hold more evidence than the data it came from.
        return drawn.scaled(weight / size) if weight < size else drawn

    def gathered(self) -> "Chunk":
        """A copy of all rows, in the host's memory."""
        return Chunk.join([chunk.to(HOST).copy() for chunk in self.chunks()])

    def at(self, positions: np.ndarray) -> "Chunk":
        """The rows found at these ascending positions along the cumulative weight."""
        found, passed = [], 0.0
        for chunk in self.chunks():
            index, passed = sampling.rows_at(positions, chunk.row_weights, passed)
            found.append(chunk.taken(index))
        return Chunk.join(found)

    def worst(self, expectations: Expectations, scaler: Scaler, size: int) -> "Chunk":
        """The `size` different rows that one fit explains least well, each with its total weight.

        The worst comes first. Repeats and weights give the same answer.
        """
        kept: list[tuple[Chunk, Tensor]] = []
        for chunk in self.chunks():
            density = chunk.log_density(expectations, scaler)
            kept.append(chunk.lowest(density, size))
            if len(kept) > 1:
                chunks, densities = zip(*kept, strict=True)
                kept = [Chunk.join(chunks).lowest(torch.cat(densities), size)]
        return kept[0][0]

    def digest(self) -> str:
        """A hash of every value and weight, in order."""
        hashed = hashlib.sha256()
        for chunk in self.chunks():
            for tensor in (chunk.values, chunk.row_weights, chunk.groups, chunk.covariates):
                if tensor is None:
                    continue
                hashed.update(tensor.cpu().double().contiguous().numpy().data)
        return f"{self.head.shape[1]}:{hashed.hexdigest()}"


@dataclass(frozen=True, eq=False)
class Chunk(Rows):
    """Rows held in one tensor."""

    values: Tensor  # (n, d), as the user gave them
    weights: Tensor | None = None  # (n,), float64; on the host, or beside the values
    names: list[str] | None = None
    groups: Tensor | None = None  # (n,): each row's group, from 0. Samples of the rows have none.
    covariates: Tensor | None = None  # (n, m), as the user gave them
    #: The device of the passes, if it is not that of the values. It is never the host.
    worker: torch.device | None = field(default=None, kw_only=True)

    @property
    def device(self) -> torch.device:
        return self.worker or self.values.device

    @property
    def row_weights(self) -> Tensor:
        """`weights`, or ones if there are none."""
        if self.weights is None:
            return torch.ones(len(self.values), dtype=torch.float64, device=HOST)
        return self.weights

    @property
    def part(self) -> Part:
        return Part(self.values, self.weights, self.has_missing, self.groups, self.covariates)

    def _parts(self) -> Iterator[Part]:
        return super()._parts() if self.device == HOST or not self._kept else iter(self._kept)

    @cached_property
    def _kept(self) -> list[Part]:
        return accelerator.resident([chunk.part for chunk in self.chunks()], self.device)

    def assign(self, expectations: Expectations, scaler: Scaler, has_missing: bool) -> Memberships:
        part = Part(self.values, None, has_missing, self.groups, self.covariates)
        return passes.assign(expectations, scaler, part, self.device)

    def statistics(
        self, expectations: Expectations, scaler: Scaler, responsibilities: Tensor
    ) -> Statistics:
        """The statistics under given ``(..., G, n)`` `responsibilities`, found where the fit is."""
        home = expectations.loc.device
        rows = self if self.values.device == home else self.to(home)
        part = rows.part._replace(groups=None)
        return part.summarise(expectations, scaler, responsibilities.to(home)).statistics

    def imputed(self, expectations: Expectations, scaler: Scaler) -> Tensor:
        """The values, with each NaN set to its mean given the rest of its row."""
        if not self.has_missing:
            return self.values
        return passes.impute(expectations, scaler, self.part, self.device)

    @cached_property
    def has_missing(self) -> bool:
        """Whether any cell is missing. Asking once spares an accelerator a sync in each sweep."""
        values = self.values
        if not values.is_cpu:
            return not values.is_meta and bool(values.isnan().any())
        return bool(values.sum().isnan() and values.isnan().any())

    def _each(self, function: Callable[[Tensor], Tensor], names: list[str] | None = None) -> Self:
        """With `function` applied to each tensor that has an entry a row."""
        weights, groups, covariates = (
            None if each is None else function(each)
            for each in (self.weights, self.groups, self.covariates)
        )
        return type(self)(function(self.values), weights, names, groups, covariates)

    def __getitem__(self, index: slice | Tensor) -> Self:
        part = self._each(lambda tensor: tensor[index])
        return part if self.worker is None else replace(part, worker=self.worker)

    def taken(self, index: Tensor | np.ndarray, weights: Tensor | None = None) -> "Chunk":
        """Some rows as a sample: on the host, with new `weights`, and without groups."""
        covariates = None if self.covariates is None else self.covariates[index].cpu()
        return Chunk(self.values[index].cpu(), weights, covariates=covariates)

    @classmethod
    def join(cls, chunks: Sequence[Self]) -> Self:
        def joined(name: str) -> Tensor | None:
            own = [each for chunk in chunks if (each := getattr(chunk, name)) is not None]
            return torch.cat(own) if len(own) == len(chunks) else None

        weighted = any(chunk.weights is not None for chunk in chunks)
        weights = joined("row_weights") if weighted else None
        values = torch.cat([chunk.values for chunk in chunks])
        return cls(values, weights, None, joined("groups"), joined("covariates"))

    def to(self, device: torch.device) -> Self:
        """With its tensors and its passes on `device`."""
        return self._each(lambda tensor: tensor.to(device), self.names)

    def scaled(self, factor: float) -> Self:
        return replace(self, weights=self.row_weights * factor)

    def run_on(self, device: torch.device) -> Self:
        """The same tensors, with their passes on `device`."""
        if device == self.device:
            return self
        return self.to(HOST) if device == HOST else replace(self, worker=device)

    def knowing(self, size: tuple[int, float], has_missing: bool) -> Self:
        """Itself, spared the syncs of finding out its `size` and whether it `has_missing`."""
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

    def distinct(self) -> "Chunk":
        """Each different row once, with its total weight, in an order set by the values alone.

        Shuffling rows, or trading repeats for weights, then cannot change a fit at all.
        """
        present = self[self.row_weights > 0]
        return present.taken(*present._first_copies())

    def lowest(self, density: Tensor, size: int) -> tuple["Chunk", Tensor]:
        """The `size` different rows of lowest `density`, and their densities."""
        present = self.row_weights.cpu() > 0
        index, weights = sampling.lowest(
            density, present, size, lambda index: self[index].to(HOST)._first_copies()
        )
        return self.taken(index, weights), density[index]

    def _first_copies(self) -> tuple[Tensor, Tensor]:
        cells = self.values
        if self.covariates is not None:
            cells = torch.cat([cells.double(), self.covariates.double()], -1)
        return sampling.first_copies(cells, self.row_weights)

    def log_density(self, expectations: Expectations, scaler: Scaler) -> Tensor:
        """The standardised log density, by which rows with different missing cells compare."""
        parts = [part.log_mixture for _, part in self.memberships(expectations, scaler)]
        log_scale = scaler.scale.log()
        if (bounds := scaler.censoring_bounds) is not None:
            values = self.values.to(bounds.device)
            log_scale = log_scale * ((values >= bounds[0]) & (values <= bounds[1]))
        elif self.has_missing:
            log_scale = log_scale * ~self.values.isnan().to(log_scale.device)
        return torch.cat(parts).to(log_scale.device) + log_scale.sum(-1)
