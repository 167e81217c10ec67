"""Fitting a hidden Markov model: states are added by splitting for as long as the ELBO rises.

The sweeps are the mixture's own, with other rows (`Sequences`) and weights (`Transitions`).
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from pyro_nig import _checks as checks
from pyro_nig._data.sequences import Sequences
from pyro_nig._devices import HOST
from pyro_nig._fitting import driver, partitions, persistence
from pyro_nig._fitting.factor_analysis import START_TAIL
from pyro_nig._fitting.loop import CaviLoop, Fit
from pyro_nig._fitting.options import Options
from pyro_nig._fitting.priors import Priors
from pyro_nig._fitting.search.split_merge import COLLAPSED
from pyro_nig._fitting.specification import Specification
from pyro_nig._vi.backends import markov
from pyro_nig._vi.markov import Transitions, permute
from pyro_nig._vi.multivariate import Prior
from pyro_nig._vi.progress import Monitor
from pyro_nig._vi.scaler import Scaler
from pyro_nig._vi.state import Run, State
from pyro_nig._vi.statistics import TINY, Statistics, accumulate

#: A series longer than these runs of rows together is first searched on them.
STRETCHES, STRETCH_ROWS = 32, 512
#: Successive halving: the cycles of each round, and the candidates that go on from it.
ROUNDS = ((1, 3), (2, 1))
SETTLING_CYCLES, SETTLED, SETTLED_A_ROW = 30, 0.05, 2e-5  # the last two in nats a cycle
#: A candidate is given up once this many more cycles, at its last gain, would not make it win.
PATIENCE = 8
MIN_GAIN = 1.0  # nats
WINDOWS = (8, 48)  # the rows over which a state's persistent differences are sought
#: Up to this many rows are wild if they lie so many robust standard deviations from the median,
#: and so many times as far out as the next row. No state should hold as few.
FEW_ROWS, WILD_RADIUS, WILD_RATIO = 3, 20.0, 5.0
TOL = 1e-6


class Start(NamedTuple):
    """A fit not yet run. The statistics include the counts of transitions."""

    prior: Prior
    statistics: Statistics


def check_options(covariance_type: Any, priors: Any, stickiness: Any) -> None:
    """Refuse what a mixture allows but a hidden Markov model does not."""
    checks.check_choice("covariance_type", covariance_type, ("auto", "full", "diag"))
    if stickiness is not None:
        checks.check_number("stickiness", stickiness)
    if isinstance(priors, Priors) and (priors.n_components or priors.weight_prior != "dirichlet"):
        raise ValueError(
            "the states of a hidden Markov model share one prior, and have no mixture weights; "
            "give Priors one loc for all, and leave out weight_prior and weight_concentration"
        )


def fit(
    specification: Specification,
    sequences: Sequences,
    options: Options,
    stickiness: float | None,
    rng: np.random.Generator,
    monitor: Monitor,
) -> tuple[State, Run]:
    """The state's `groups` are its `Transitions`. States are numbered by rising spread."""
    sample, n_components = driver.checked_sample(sequences.rows, rng), options.n_components
    if (n_components or 0) > sequences.n_samples:
        raise ValueError(f"n_components={n_components} exceeds the {sequences.n_samples} rows")
    scaler, priors = specification.prepare(sample.values, sample.row_weights)
    one_state = Transitions.from_counts(scaler.scale.new_zeros(1, 2), stickiness)
    loop = replace(driver.make_loop(specification, sequences, scaler, monitor), groups=one_state)
    limit = n_components or specification.max_components
    assert limit is not None
    search = Search(loop, priors, specification.chooses_skew, limit, n_components is not None, rng)
    if sequences.n_samples <= 2 * STRETCHES * STRETCH_ROWS:
        found = search.run()
    else:
        sampled = replace(loop, rows=sequences.stretches(STRETCHES, STRETCH_ROWS))
        found = replace(search, loop=sampled).run()
        found = replace(loop, groups=found.groups).evaluate(found.prior, found.posterior)
        found = search.grow(search.best([Start(found.prior, found.statistics)]) or found)
    found = loop.converge(found, TOL if options.tol is None else options.tol, options.max_iter)
    state, trace = _by_spread(found, loop), list(found.trace)
    doubts = list(_doubts(loop, sequences, found, None if n_components else limit))
    for message in doubts:
        checks.warn(message, ConvergenceWarning)
    return state, Run(found.count, trace[-1], trace, found.converged, monitor.history, (), doubts)


@dataclass(frozen=True)
class Search:
    """The search for the states, on the sequences of `loop`."""

    loop: CaviLoop
    priors: list[Prior]  # one for each form of scale matrix, the likeliest first
    choose_skew: bool
    limit: int
    fixed: bool  # whether there must be `limit` states
    rng: np.random.Generator

    def run(self) -> Fit:
        """Grow from one state, choose the form, and then remove or add states if that gains."""
        labels = torch.zeros(self.sequences.n_samples, dtype=torch.long)
        fit = self.grow(_required(self.best([self._partitioned(self.priors[0], labels, 1)])))
        reformed = self.select_form(fit)
        if self.fixed:
            return reformed
        pruned = self.prune(reformed)
        return fit if pruned is fit else self.grow(pruned)

    def grow(self, fit: Fit) -> Fit:
        while fit.count < self.limit:
            larger = self.best(self._additions(fit), None if self.fixed else fit)
            if larger is None and not self.fixed:
                break
            fit = _required(larger)
        return fit

    def prune(self, fit: Fit) -> Fit:
        while fit.count > 1 and (smaller := self.best(_removals(fit), fit, least_gain=0.0)):
            fit = smaller
        return fit

    def select_form(self, fit: Fit) -> Fit:
        """Try the other form of scale matrix, and then the other answer on skew."""
        for prior in self.priors:
            if prior.block_size != fit.prior.block_size:
                start = self._partitioned(prior, self._labels(fit), fit.count)
                fit = self.best([start], fit) or fit
        if self.choose_skew:
            fit = self.best([Start(fit.prior.toggled(), fit.statistics)], fit, 0.0) or fit
        return fit

    def best(
        self, starts: Iterable[Start], to_beat: Fit | None = None, least_gain: float = MIN_GAIN
    ) -> Fit | None:
        """The best start by successive halving, run until it settles; None unless it gains.

        The starts have one form and one number of states, so their ELBOs rank them. `to_beat` has
        another, so it is compared by `CaviLoop.evidence`.
        """
        loop = self.loop
        bar = -math.inf if to_beat is None else self._score(to_beat) + least_gain
        fits = [loop.sweep(*start, start.statistics.count >= 0) for start in starts]
        for cycles, places in ROUNDS if len(fits) > 1 else ():
            fits = [self._advance(fit, cycles)[0] for fit in fits]
            fits = sorted(fits, key=lambda fit: -float(fit.elbo))[:places]
        fit = fits[0]
        for _ in range(SETTLING_CYCLES):
            fit, gain = self._advance(fit, 1)
            if gain < SETTLED + SETTLED_A_ROW * loop.weight:
                break
            if self._score(fit) + PATIENCE * gain < bar:
                return None
        if not self._score(fit) > bar:
            return None
        loop.monitor.report(float(fit.elbo), fit.count, loop.weight)
        return fit

    @property
    def sequences(self) -> Sequences:
        assert isinstance(self.loop.rows, Sequences)
        return self.loop.rows

    def _score(self, fit: Fit) -> float:
        return float(self.loop.evidence(fit))

    def _advance(self, fit: Fit, cycles: int) -> tuple[Fit, float]:
        """The fit after some cycles, and the gain of the last. A broken fit gains nothing."""
        before = fit
        for _ in range(cycles):
            before, (*_, fit) = fit, self.loop.cycle(fit, fit.active)
        return fit, float((fit.elbo - before.elbo).nan_to_num(0.0, 0.0, 0.0))

    def _additions(self, fit: Fit) -> Iterator[Start]:
        """Starts with one more state: splits of each state, a fresh partition, and wild rows."""
        labels, count = self._labels(fit), fit.count
        for state in range(count):
            (own,) = (labels == state).nonzero(as_tuple=True)
            if len(own) < 2:
                continue
            rows = self._standardised(own)
            # k-means finds states that lie apart, however brief their visits are.
            sides = [_k_means(rows, 2, self.rng) == 1, *persistence.splits(rows, WINDOWS)]
            for side in sides:
                if count == 1:
                    # One state covers all regimes with a heavy tail, and its prior has learned to
                    # match. Halves that inherited both would often fall back into one.
                    yield self._partitioned(self._restarted(fit.prior), side.long(), 2)
                else:
                    yield self._split(fit, labels, state, own[side])
        if count > 1:
            parts = _k_means(self._standardised(slice(None)), count + 1, self.rng)
            yield self._partitioned(fit.prior, parts, count + 1)
        if wild := wild_rows(self.sequences, self.loop.scaler):
            labels[wild] = count
            yield self._partitioned(self._restarted(fit.prior), labels, count + 1)

    def _restarted(self, prior: Prior) -> Prior:
        """The starting prior of the same form as a learned one."""
        (start,) = (each for each in self.priors if each.block_size == prior.block_size)
        return start if start.symmetric == prior.symmetric else start.toggled()

    def _split(self, fit: Fit, labels: Tensor, state: int, moved: Tensor) -> Start:
        """`fit` with the `moved` rows of `state` in a new one. The others stay as they are."""
        count, old = fit.count, fit.statistics
        labels = labels.index_fill(0, moved, count)
        mixing = float(old.mixing[state] / old.count[state])
        halves = self._fresh(labels, [state, count], mixing, fit.prior.block_size)
        old = replace(old, by_group=None)
        sums = Statistics.concatenate([old[:state], halves[:1], old[state + 1 :], halves[1:]])
        return Start(fit.prior, replace(sums, by_group=self._counts(labels, count + 1)))

    def _partitioned(self, prior: Prior, labels: Tensor, count: int) -> Start:
        sums = self._fresh(labels, range(count), 1 / START_TAIL, prior.block_size)
        return Start(prior, replace(sums, by_group=self._counts(labels, count)))

    def _fresh(self, labels: Tensor, states: Iterable[int], mixing: float, size: int) -> Statistics:
        """The statistics of unskewed states with the moments of their rows, and E u = `mixing`."""
        each = []
        for state in states:
            rows = self._standardised(labels == state)
            origin = rows.sum(0, keepdim=True) / (len(rows) + TINY)
            ones = rows.new_ones(1, len(rows))
            each.append(accumulate(rows, origin, ones, mixing, 1 + 1 / mixing, size))
        return Statistics.concatenate(each)

    def _counts(self, labels: Tensor, count: int) -> Tensor:
        before = labels.roll(1).masked_fill(self.sequences.first, count)
        pairs = (labels * (count + 1) + before).bincount(minlength=count * (count + 1))
        return pairs.view(count, count + 1).double()

    def _labels(self, fit: Fit) -> Tensor:
        state = State(self.loop.scaler, fit.prior, fit.posterior, groups=fit.groups)
        chain, _ = self.sequences.chain(state.expectations(), state.scaler)
        return markov.forward_backward(chain).probabilities.max(-1).indices.to(HOST)

    def _standardised(self, index: Tensor | slice) -> Tensor:
        """Some standardised rows, with missing values at the median, which will do for a start."""
        values = self.sequences.rows.values[index].to(HOST)
        return self.loop.scaler.observe(values)[0].nan_to_num(0.0)


def _k_means(rows: Tensor, count: int, rng: np.random.Generator) -> Tensor:
    return partitions.k_means(rows, rows.new_ones(len(rows)), [count], rng)[0]


def _removals(fit: Fit) -> Iterator[Start]:
    """Starts without one state, whose rows the next sweep gives to the others."""
    sums = fit.statistics
    assert sums.by_group is not None
    for state in range(fit.count):
        kept = torch.tensor([other for other in range(fit.count) if other != state])
        yield Start(fit.prior, replace(sums[kept], by_group=permute(sums.by_group, kept)))


def _required(fit: Fit | None) -> Fit:
    if fit is None:
        raise ValueError(COLLAPSED)
    return fit


def wild_rows(sequences: Sequences, scaler: Scaler) -> list[int]:
    """The few rows, if any, that lie far beyond all others. The furthest comes first."""
    parts = (scaler.standardise(chunk.values.to(HOST)) for chunk in sequences.chunks())
    radius = torch.cat([part.abs().nan_to_num(0.0).amax(-1) for part in parts])
    furthest, rows = radius.topk(min(FEW_ROWS + 1, len(radius)))
    apart = furthest[:-1] > (WILD_RATIO * furthest[1:]).clamp(min=WILD_RADIUS)
    return rows[: int(apart.nonzero().max()) + 1].tolist() if apart.any() else []


def _doubts(loop: CaviLoop, sequences: Sequences, fit: Fit, limit: int | None) -> Iterator[str]:
    if not fit.converged:
        yield f"the fit did not converge in {len(fit.trace)} sweeps; raise max_iter or tol"
    if fit.count == limit != 1:
        yield (
            f"the search reached max_components={limit}, and the data may support more states. "
            "Raise it; or if the rows drift, as prices do, fit their changes"
        )
    if loop.scaler.limits is not None:
        column = int(loop.scaler.limits.isfinite().any(0).nonzero()[0])
        yield (
            f"{checks.column_name(column, sequences.rows.names)} has many values at a limit, which "
            "count as censored; means_, scores and forecasts describe values that go beyond it"
        )
    independent = replace(loop, rows=sequences.rows, groups=None).evaluate(*fit.estimate)
    small = (fit.statistics.count < FEW_ROWS + 0.5).nonzero().flatten().tolist()
    if wild := wild_rows(sequences, loop.scaler):
        yield (
            f"wild values in row {', '.join(map(str, sorted(wild)))} (counted from 0) take a state "
            "of their own, or else inflate a state's tail; if they are errors, mark them with NaN"
        )
    elif small and fit.count > 1:
        advice = "so lower n_components" if limit is None else "which may be outliers"
        yield f"{len(small)} of the {fit.count} states hold at most {FEW_ROWS} rows, {advice}"
    elif fit.count > 1 and independent.elbo > fit.elbo:
        yield (
            f"these {fit.count} states are no regimes: they fit as well if each row draws its own "
            "afresh, so they describe only the shape of the rows' distribution, as NIGMixture does"
        )


def _by_spread(fit: Fit, loop: CaviLoop) -> State:
    point = fit.posterior.point()
    tail = point.tail.unsqueeze(-1)
    variance = (point.scale.square() + (point.drift / tail).square()) / tail
    order = variance.log().sum(-1).argsort(stable=True)
    assert isinstance(fit.groups, Transitions)
    return State(loop.scaler, fit.prior, fit.posterior[order], groups=fit.groups.permuted(order))
