"""Rows in order of time, whose local step is the forward-backward algorithm."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from pyro_nig import _devices as devices
from pyro_nig._data.source import Chunk, Rows
from pyro_nig._devices import HOST
from pyro_nig._vi.backends import markov
from pyro_nig._vi.backends.markov import Chain
from pyro_nig._vi.expectations import Expectations
from pyro_nig._vi.scaler import Scaler
from pyro_nig._vi.statistics import Statistics, Summary


def first_rows(lengths: Any, n_samples: int) -> Tensor:
    """Mark where each sequence begins. Without `lengths`, all rows are one sequence."""
    first = torch.zeros(n_samples, dtype=torch.bool, device=HOST)
    if lengths is None:
        lengths = [n_samples]
    sizes = np.asarray(lengths.tolist() if isinstance(lengths, Tensor) else lengths)
    if sizes.ndim != 1 or sizes.dtype.kind not in "iuf" or (sizes != sizes.round()).any():
        raise ValueError("lengths must be a list of whole numbers: the rows of each sequence")
    if (sizes < 1).any():
        at = int((sizes < 1).argmax())
        raise ValueError(f"every sequence needs a row, but lengths[{at}] is {sizes[at]}")
    if sizes.sum() != n_samples:
        raise ValueError(f"lengths sum to {sizes.sum():,.0f}, but there are {n_samples:,} rows")
    first[torch.from_numpy((sizes.cumsum() - sizes).astype(np.int64))] = True
    return first


@dataclass(frozen=True, eq=False)
class Sequences(Rows):
    """One or more sequences, end to end.

    The transitions reach a pass as `Expectations.by_group`, and their counts return as
    `Statistics.by_group`; see `Transitions`.
    """

    rows: Chunk
    first: Tensor  # (n,), boolean, on the host: where a sequence begins

    def chunks(self) -> Iterator[Chunk]:
        return self.rows.chunks()

    def chain(self, expectations: Expectations, scaler: Scaler) -> tuple[Chain, Tensor]:
        """The chain under one fit, and the log of the factor that each row's emissions lack.

        The emissions are a mixture's responsibilities, which are the densities times the shared
        weights. The transitions, being ratios to those weights, cancel them.
        """
        assert expectations.by_group is not None
        found = self.rows.assign(expectations, scaler, self.rows.has_missing)
        emission = found.responsibilities.T
        transition = expectations.by_group.T.exp().to(emission.dtype)
        placed = (devices.send(each, emission.device) for each in (transition, self.first))
        return Chain(emission, *placed), found.log_mixture

    def summarise(self, expectations: Expectations, scaler: Scaler) -> Summary:
        chain, log_factor = self.chain(expectations, scaler)
        smoothed = markov.forward_backward(chain)
        sums = self._statistics(expectations, scaler, smoothed.probabilities.T)
        total = (log_factor + smoothed.scale.log()).sum(dtype=devices.widest(log_factor.device))
        totals = sums.gram.new_zeros(3)  # the search by the ELBO needs no entropy
        totals[0] = total.to(totals.device)
        counts = smoothed.counts.T.to(totals.device).double()
        return Summary(replace(sums, by_group=counts), totals)

    def _statistics(
        self, expectations: Expectations, scaler: Scaler, members: Tensor
    ) -> Statistics:
        if members.device == expectations.loc.device:
            return self.rows.statistics(expectations, scaler, members)
        each = (  # as weights, the responsibilities need not bring the rows to the host
            replace(self.rows, weights=own).summarise(expectations[at : at + 1], scaler).statistics
            for at, own in enumerate(members.to(devices.holder(members.device)).double())
        )
        return Statistics.concatenate(list(each))

    def stretches(self, count: int, length: int) -> Self:
        """`count` evenly spaced runs of `length` rows, each of which begins a sequence."""
        starts = torch.linspace(0, len(self.first) - length, count, dtype=torch.float64).long()
        index = (starts.unsqueeze(-1) + torch.arange(length)).flatten()
        first = self.first[index]
        first[::length] = True
        return type(self)(self.rows[index].to(HOST), first)
