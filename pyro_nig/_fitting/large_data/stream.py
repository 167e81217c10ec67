"""A fit to rows that are seen once, in bounded memory.

A random sample of the stream (the reservoir) is searched as it grows, and whenever new rows look
strange. Its fit is the anchor. Every row adds its statistics under the anchor, and the result is
one global step from their sum. When a search replaces the anchor, the reservoir stands in for the
rows that have gone by.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from pyro_nig._data.source import Chunk
from pyro_nig._fitting.clusters import divergence, with_new_groups
from pyro_nig._fitting.point_estimate import PointEstimate
from pyro_nig._vi.expectations import Expectations
from pyro_nig._vi.multivariate import prior_outlier_rate
from pyro_nig._vi.state import Run, State
from pyro_nig._vi.statistics import Summary

RESERVOIR_ROWS, RESERVOIR_CELLS = 2**15, 2**23
GROWTH = 1.3  # of the stream, between two searches
STRANGE_PROPORTION = 0.005  # of the reservoir: the rows of lowest density
CLUSTER_ROWS = 10.0  # strange rows, beyond chance, that could make a cluster in the reservoir
STAND_INS = 16  # simulated rows for each row of a fit whose own rows are gone

#: Fits rows from scratch; a resolution, if given, replaces the one that it would detect.
Search = Callable[[Chunk, list[float] | None], tuple[State, Run]]


def capacity(columns: int) -> int:
    return max(1024, min(RESERVOIR_ROWS, RESERVOIR_CELLS // columns))


@dataclass(frozen=True, eq=False)
class Reservoir:
    """A priority sample (Duffield, Lund and Thorup): the rows of highest weight / uniform."""

    rows: Chunk
    priority: Tensor
    #: The highest priority left out. A lighter row stands for this much weight.
    threshold: float = 0.0

    @classmethod
    def of(cls, rows: Chunk, rng: np.random.Generator) -> Self:
        weight = rows.row_weights
        return cls(rows, weight / weight.new_tensor(1 - rng.random(len(weight))))

    def __add__(self, other: Self) -> Self:
        threshold, room = self.threshold, capacity(self.rows.values.shape[1])
        entering = other.priority > threshold
        rows = Chunk.join([self.rows, other.rows[entering]])
        priority = torch.cat([self.priority, other.priority[entering]])
        if len(priority) > room:
            threshold = float(priority.kthvalue(len(priority) - room).values)
            rows, priority = rows[priority > threshold], priority[priority > threshold]
        return type(self)(rows, priority, threshold)

    @property
    def thinning(self) -> float:
        """The stream's weight for each unit of weight in `sample`."""
        return max(self.threshold, 1.0)

    @property
    def sample(self) -> Chunk:
        """The rows, weighted so that they hold no more evidence than they are."""
        weights = self.rows.row_weights.clamp(min=self.threshold) / self.thinning
        return replace(self.rows, weights=weights)

    def standing_for(self, weight: float) -> Chunk:
        """The rows, weighted to stand for a stream of this total `weight`."""
        weights = self.sample.row_weights
        return replace(self.rows, weights=weights * (weight / weights.sum()))

    def lacks(self, least_rows: int) -> bool:
        """Whether a fit must wait for more rows, or for a first value in some column."""
        unseen_column = self.rows.has_missing and bool(self.rows.values.isnan().all(0).any())
        return not self.threshold and (max(self.rows.size) < least_rows or unseen_column)


@dataclass(frozen=True, eq=False)
class Anchor:
    """A fit to the reservoir, and the stream's statistics under it."""

    state: State
    run: Run
    expectations: Expectations
    totals: Summary
    #: Rows below this log density are strange, and `chance` is their expected proportion.
    floor: float
    chance: float

    @classmethod
    def of(cls, state: State, run: Run, sample: Chunk, *stream: Chunk) -> Self:
        """The anchor from a fit to `sample`, with the statistics of the chunks of `stream`."""
        weight = sum(part.total_weight for part in stream)
        # Even if the sample had no outliers, the stream may: they must not enter a component.
        prior = state.prior.with_outlier_rate(prior_outlier_rate(weight))
        expectations = replace(state, prior=prior).expectations()
        parts = (part.summarise(expectations, state.scaler) for part in stream if part.n_samples)
        totals = sum(parts, next(parts))
        density = sample.log_density(expectations, state.scaler)
        rank = math.ceil(STRANGE_PROPORTION * len(density))
        floor = float(density.kthvalue(rank).values)
        return cls(state, run, expectations, totals, floor, rank / len(density))

    def extended(self, batch: Chunk, groups: int) -> Self:
        """With `batch`, after which there are this many `groups`. Their weights follow the rows."""
        state, expectations, totals = self.state, self.expectations, self.totals
        if state.groups is not None and (earlier := totals.statistics.by_group) is not None:
            new = groups - state.groups.size
            prior = state.prior.with_outlier_rate(expectations.outlier_rate)
            settled = with_new_groups(replace(state, prior=prior), batch, new, earlier)
            state, expectations = replace(state, groups=settled.groups), settled.expectations()
            padded = torch.nn.functional.pad(earlier, (0, new))
            totals = replace(totals, statistics=replace(totals.statistics, by_group=padded))
        totals = totals + batch.summarise(expectations, state.scaler)
        return replace(self, state=state, expectations=expectations, totals=totals)

    def excess(self, batch: Chunk) -> float:
        """The weight of the strange rows, less twice what chance would give."""
        strange = batch.log_density(self.expectations, self.state.scaler) < self.floor
        return float(batch.row_weights[strange].sum()) - 2 * self.chance * batch.total_weight

    def matches(self, state: State, run: Run, sample: Chunk) -> bool:
        """Whether this anchor explains `sample` as well as a new fit to it, but for noise."""
        old, new = PointEstimate(self.state), PointEstimate(state)
        if (self.run.n_components, old.n_parameters) != (run.n_components, new.n_parameters):
            return False
        summary, own = sample.summarise(self.expectations, self.state.scaler), self.state
        if own.groups is not None and summary.statistics.by_group is not None:
            # Weights that the whole stream has sharpened would cost the sample too much.
            own = replace(own, groups=own.groups.update(summary.statistics.by_group).learned())
            expectations = replace(self.expectations, by_group=own.expectations().by_group)
            summary = sample.summarise(expectations, own.scaler)
        elbo = float(summary.log_normaliser - divergence(own))
        return run.elbo - elbo < 2 * new.n_parameters + CLUSTER_ROWS

    def stepped(self, stand_ins: Chunk) -> tuple[State, Run]:
        """The global step from the stream's statistics; `stand_ins` estimate its gain in ELBO."""
        scaler, prior, statistics = self.state.scaler, self.state.prior, self.totals.statistics
        if self.totals.outlying:
            prior = prior.with_outlier_rate(self.expectations.outlier_rate)
        posterior = prior.update(statistics, self.state.posterior.active)
        state = replace(self.state, prior=prior, posterior=posterior)
        if state.groups is not None and statistics.by_group is not None:
            state = replace(state, groups=state.groups.update(statistics.by_group).learned())
        before, after = (
            stand_ins.summarise(expectations, scaler).log_normaliser
            for expectations in (self.expectations, state.expectations())
        )
        elbo = float(self.totals.log_normaliser + after - before - divergence(state))
        run = replace(self.run, elbo=elbo, elbo_trace=[elbo])
        return state.ordered(), run


@dataclass(frozen=True, eq=False)
class Stream:
    """All that is kept of the rows so far. Absorbing a batch gives a new stream."""

    seed: int
    reservoir: Reservoir | None = None
    anchor: Anchor | None = None
    batches: int = 0
    weight: float = 0.0
    searched_weight: float = 0.0
    #: The cumulative sum of `Anchor.excess`, and how many times it has set off a search since the
    #: last that growth set off. Each time doubles the sum that the next one needs.
    excess: float = 0.0
    alarms: int = 0
    resolution: list[float] | None = None

    @classmethod
    def after(cls, state: State, run: Run, seed: int) -> Self:
        """Carry on from a fit whose rows are gone, with rows drawn from it in their place."""
        concentration, rng = state.posterior.concentration, np.random.default_rng(seed)
        weight = max(float((concentration - state.prior.concentration).sum()), 1.0)
        count = min(capacity(len(state.scaler.scale)), math.ceil(STAND_INS * weight))
        (values, components), each = PointEstimate(state).draw(count, rng), weight / count
        drawn = Reservoir.of(Chunk(values), rng)
        rows = Chunk(
            values, drawn.rows.row_weights * min(each, 1.0), None, _groups(state, components, rng)
        )
        reservoir = Reservoir(rows, drawn.priority * each, each)
        anchor = Anchor.of(state, run, reservoir.sample, reservoir.standing_for(weight))
        # Simulated rows are not rounded, so they would hide the rounding of the real ones.
        resolution = ((12 * state.prior.noise).sqrt() * state.scaler.scale).tolist()
        return cls(seed, reservoir, anchor, 0, weight, weight, resolution=resolution)

    def absorb(self, batch: Chunk, search: Search, least_rows: int, groups: int = 0) -> Self:
        """Add `batch`. No search is run until `least_rows` rows have come.

        `groups` is the number of groups so far, which are numbered as they came.
        """
        rng = np.random.default_rng([self.seed, self.batches])
        earlier = self.reservoir or Reservoir.of(batch[:0], rng)
        reservoir, weight = earlier + Reservoir.of(batch, rng), self.weight + batch.total_weight
        anchor, excess = None, 0.0
        if self.anchor is not None:
            anchor = self.anchor.extended(batch, groups)
            excess = max(0.0, self.excess + anchor.excess(batch))
        stream = replace(
            self,
            reservoir=reservoir,
            anchor=anchor,
            batches=self.batches + 1,
            weight=weight,
            excess=excess,
        )
        grown = weight >= GROWTH * self.searched_weight
        alarmed = excess >= CLUSTER_ROWS * reservoir.thinning * 2**self.alarms
        if not (grown or alarmed) or (anchor is None and reservoir.lacks(least_rows)):
            return stream
        sample = replace(reservoir.sample, names=batch.names)
        state, run = search(sample, self.resolution)
        # While the reservoir holds the whole stream, nothing is lost with the old statistics.
        if anchor is None or reservoir.thinning == 1 or not anchor.matches(state, run, sample):
            anchor = Anchor.of(state, run, sample, earlier.standing_for(self.weight), batch)
        alarms = 0 if grown else self.alarms + 1
        return replace(stream, anchor=anchor, searched_weight=weight, excess=0.0, alarms=alarms)

    def result(self) -> tuple[State, Run] | None:
        """The fit to every row so far, or None while they are too few."""
        if self.anchor is None or self.reservoir is None:
            return None
        if self.searched_weight == self.weight and not self.reservoir.threshold:
            return self.anchor.state, self.anchor.run  # the search has just seen every row
        return self.anchor.stepped(self.reservoir.standing_for(self.weight))


def _groups(state: State, components: Tensor, rng: np.random.Generator) -> Tensor | None:
    """Groups for simulated rows: each component's are dealt out as its real rows were."""
    if state.groups is None:
        return None
    groups = torch.empty_like(components)
    for component, counts in enumerate(state.groups.counts.clamp(min=1e-300)):
        own = components == component
        places = (rng.permutation(int(own.sum())) + rng.random()) / max(int(own.sum()), 1)
        ends = (counts / counts.sum()).cumsum(0)[:-1]
        groups[own] = torch.searchsorted(ends, ends.new_tensor(places))
    return groups
