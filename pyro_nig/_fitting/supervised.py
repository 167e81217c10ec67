"""Fitting to rows whose class is known for some: each class owns components of one mixture.

A labelled row chooses among its own class's components, and an unlabelled row among all. The
global step is the usual one, so the classes share their units and the learned prior on Σ.
"""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import accumulate, chain, pairwise

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from pyro_nig import _checks as checks
from pyro_nig._data.source import Chunk, Rows
from pyro_nig._devices import HOST
from pyro_nig._fitting import clusters, driver, factor_analysis
from pyro_nig._fitting.loop import CaviLoop, Fit
from pyro_nig._fitting.options import Options
from pyro_nig._fitting.search import candidates
from pyro_nig._fitting.search.config import SearchBudget
from pyro_nig._fitting.search.plan import is_wide
from pyro_nig._fitting.specification import Specification
from pyro_nig._vi import blocks
from pyro_nig._vi.empirical_bayes import MANY_COLUMNS
from pyro_nig._vi.expectations import Expectations
from pyro_nig._vi.multivariate import Posterior, Prior, prior_outlier_rate
from pyro_nig._vi.progress import Monitor
from pyro_nig._vi.scaler import Scaler
from pyro_nig._vi.state import State
from pyro_nig._vi.statistics import Statistics, Summary

TRIAL_TOL, TRIAL_SWEEPS = 1e-4, 45
ROWS_TO_SPLIT = 12  # a smaller class is not searched for subgroups or factors
LOC_CEILING = 0.01  # a firmer prior draws the means of small classes together
RARE_PROPORTION = 0.1  # of the rows; the smallest classes, up to this, do not limit the factors

#: For each class, the rows from which each of its components starts.
Partition = list[list[Chunk]]


def class_slices(counts: Sequence[int]) -> list[slice]:
    """Where each class's components lie, given how many each has."""
    return [slice(*ends) for ends in pairwise(accumulate(counts, initial=0))]


def log_joint(state: State, counts: Sequence[int], rows: Chunk) -> Tensor:
    """log p(row, class), ``(n, classes)``, at the posterior means of the parameters."""
    expectations = state.posterior.point().expectations()
    passes = (rows.memberships(expectations[at], state.scaler) for at in class_slices(counts))
    return torch.stack([torch.cat([part.log_mixture for _, part in each]) for each in passes], -1)


@dataclass(frozen=True, eq=False)
class LabelledRows(Rows):
    """Rows by class, for a single fit in which class c owns the next ``counts[c]`` components."""

    classes: list[Chunk]
    unlabelled: Chunk
    names: list[str] | None = None
    counts: tuple[int, ...] = ()

    def chunks(self) -> Iterator[Chunk]:
        for rows in (*self.classes, self.unlabelled):
            if len(rows.values):
                yield from rows.chunks()

    def summarise(self, expectations: Expectations, scaler: Scaler) -> Summary:
        own = [
            rows.summarise(expectations[at], scaler)
            for rows, at in zip(self.classes, class_slices(self.counts), strict=True)
        ]
        summary = Summary(
            Statistics.concatenate([part.statistics for part in own]),
            torch.stack([part.totals for part in own]).sum(0),
        )
        if len(self.unlabelled.values):
            summary += self.unlabelled.summarise(expectations, scaler)
        return summary

    def by_class(self, size: int, rng: np.random.Generator) -> "LabelledRows":
        """A sample of up to `size` rows from each class, so that a rare one is not lost."""
        *classes, unlabelled = (
            rows.sample(size, rng) if len(rows.values) else rows.to(HOST)
            for rows in (*self.classes, self.unlabelled)
        )
        return LabelledRows(classes, unlabelled, self.names)

    def completed(self, guesses: Tensor) -> list[Chunk]:
        """Each class's rows, with the unlabelled rows that are guessed to be in it."""
        return [
            Chunk.join([rows, self.unlabelled[guesses == index]])
            for index, rows in enumerate(self.classes)
        ]


@torch.no_grad()
def fit(
    specification: Specification,
    rows: LabelledRows,
    counts: Sequence[int] | None,
    options: Options,
    rng: np.random.Generator,
) -> tuple[State, Fit, tuple[int, ...]]:
    """Fit with these `counts` of components by class, or choose them; they are returned too."""
    stated = specification.priors
    if stated and (stated.n_components or stated.weight_prior != "dirichlet"):
        raise ValueError(
            "a classifier takes neither priors for each component nor stick-breaking weights"
        )
    search = _ClassSearch(specification, rows.by_class(options.budget.first_rows, rng), rng)
    best = search.run(counts)
    rows = replace(rows, counts=best.counts)
    loop = _loop(specification, rows, search.scaler)
    start = best.fit.prior, best.fit.posterior
    result = _converge(loop, rows, start, options.tolerance(loop.weight), options.max_iter)
    return State(loop.scaler, result.prior, result.posterior), result, best.counts


def _loop(specification: Specification, rows: LabelledRows, scaler: Scaler) -> CaviLoop:
    loop = driver.make_loop(specification, rows, scaler)
    return replace(loop, learning=replace(loop.learning, loc_ceiling=LOC_CEILING))


def _converge(
    loop: CaviLoop, rows: LabelledRows, start: tuple[Prior, Posterior], tol: float, sweeps: int
) -> Fit:
    """The outlier density is for wild values, and is done without if it takes half of a class."""
    prior, posterior = start
    if prior.n_factors or len(prior.noise) > MANY_COLUMNS:
        tol *= len(prior.noise)  # the learned precisions creep, with gains that grow as the columns
    result = loop.converge(loop.evaluate(prior, posterior), tol, sweeps)
    kept = result.statistics.count.split(rows.counts)
    if all(k.sum() > own.total_weight / 2 for k, own in zip(kept, rows.classes, strict=True)):
        return result
    plain = replace(prior, outlier_rate=0.0)
    return loop.converge(loop.evaluate(plain, posterior), tol, sweeps)


def _small_class(groups: list[Chunk]) -> float:
    """The rows of the smallest class, rare ones apart."""
    sizes = np.sort([rows.total_weight for rows in groups])
    return float(sizes[np.searchsorted(sizes.cumsum(), RARE_PROPORTION * sizes.sum())])


@dataclass(frozen=True)
class _Trial:
    """A short run of CAVI, and the partition and prior that it started from."""

    partition: Partition
    prior: Prior
    fit: Fit
    merit: float

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(map(len, self.partition))


class _ClassSearch:
    """The clustering search proposes each class's subgroups, and the joint fit judges them."""

    def __init__(
        self,
        specification: Specification,
        rows: LabelledRows,
        rng: np.random.Generator,
    ) -> None:
        self.specification, self.rows, self.rng = specification, rows, rng
        pooled = driver.checked_sample(rows, rng)
        specification.check_columns(columns := pooled.values.shape[1])
        kind = specification.covariance_type
        self.tries_factors = kind == "factor" or (
            kind == "auto" and is_wide(columns, pooled.total_weight, SearchBudget())
        )
        self.scaler, self.priors = specification.for_search.prepare(
            pooled.values, pooled.row_weights
        )
        if specification.chooses_skew:
            symmetric = replace(specification.for_search, skew=False)
            self.priors += symmetric.prepare(pooled.values, pooled.row_weights)[1]

    def run(self, counts: Sequence[int] | None) -> _Trial:
        plain = self._undivided(self.rows.classes)
        trials = [plain] if counts is None or max(counts) == 1 else []
        for groups in self._groupings(plain):
            guessed = groups is not self.rows.classes
            # Factors, if they win for whole classes, are kept for their subgroups.
            form = (self._undivided(groups) if guessed and self.tries_factors else plain).prior
            wanted: Sequence[int | None] = counts or (None,) * len(groups)
            partition = [self._subgroups(*pair) for pair in zip(groups, wanted, strict=True)]
            if guessed or max(map(len, partition)) > 1:
                trial = self._best_form(partition, [form] if form.n_factors else self.priors)
                trials.append(trial if counts else self._simplified(trial))
        return max(trials, key=lambda trial: trial.merit)

    def _undivided(self, groups: list[Chunk]) -> _Trial:
        """One component a class, in the best form."""
        partition, specification = [[rows] for rows in groups], self.specification
        rows, optional = _small_class(groups), specification.covariance_type == "auto"
        if not self.tries_factors or (optional and rows < ROWS_TO_SPLIT):
            return self._best_form(partition, self.priors)
        forms = [prior for prior in self.priors if prior.block_size == self.priors[0].block_size]
        *others, first = (replace(prior, scale=blocks.resize(prior.scale, 1)) for prior in forms)
        tried = cache(lambda count: self._trial(partition, first.with_factors(count)))
        # A class with more live factors than the others would win their rows.
        affordable = max(1, int(rows) // factor_analysis.ROWS_A_FACTOR)
        most = min(factor_analysis.most_factors(len(first.noise)), affordable)
        count = specification.n_factors or factor_analysis.best_count(
            lambda q: tried(q).merit, most
        )
        alternatives = [prior.with_factors(count) for prior in others]
        alternatives += self.priors if optional else []
        trials = [tried(count), *(self._trial(partition, prior) for prior in alternatives)]
        return max(trials, key=lambda trial: trial.merit)

    def _groupings(self, plain: _Trial) -> Iterator[list[Chunk]]:
        """Ways to give every row a class: by the plain fit, and by a vote within each cluster."""
        rows = self.rows
        if not len(rows.unlabelled.values):
            yield rows.classes
            return
        state = State(self.scaler, plain.fit.prior, plain.fit.posterior)
        guesses = log_joint(state, plain.counts, rows.unlabelled).argmax(-1)
        yield rows.completed(guesses)
        limit = len(rows.classes) * self.specification.start_count
        everything = Chunk.join([*rows.classes, rows.unlabelled])
        *known, unknown = self._cluster(everything, limit, None).split(
            [len(part.values) for part in (*rows.classes, rows.unlabelled)]
        )
        votes = torch.stack(
            [
                at.bincount(part.row_weights, limit)
                for at, part in zip(known, rows.classes, strict=True)
            ]
        )
        most, winner = votes.max(0)
        voted = torch.where(most[unknown] > 0, winner[unknown], guesses)
        if not voted.equal(guesses):
            yield rows.completed(voted)

    def _subgroups(self, rows: Chunk, count: int | None) -> list[Chunk]:
        limit = count or self.specification.start_count
        if limit == 1 or (count is None and rows.total_weight < ROWS_TO_SPLIT):
            return [rows]
        labels = self._cluster(rows, limit, count)
        parts = [rows[labels == index] for index in labels.unique()]
        # A fixed count is kept even if fewer clusters have rows: copies share theirs.
        return parts + parts[:1] * ((count or 0) - len(parts))

    def _cluster(self, rows: Chunk, limit: int, count: int | None) -> Tensor:
        """The cluster of each row, found from these rows alone."""
        # A column that the class never shows is made constant, and so says nothing.
        rows = Chunk(rows.values.masked_fill(rows.values.isnan().all(0), 0), rows.weights)
        specification = Specification(
            min(limit, checks.MAX_COMPONENTS),
            covariance_type=self.specification.for_search.covariance_type,
            skew=self.specification.skew,
        )
        options = Options(
            count, max_iter=TRIAL_SWEEPS, tol=TRIAL_TOL, budget=SearchBudget(max_searches=1)
        )
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            state, _ = driver.fit(specification, rows, options, self.rng, Monitor())
        return torch.cat([clusters.labels(each) for _, each in clusters.memberships(state, rows)])

    def _simplified(self, best: _Trial) -> _Trial:
        """Give each class back one component, where the joint fit is the better for it."""
        for index, parts in enumerate(best.partition):
            if len(parts) > 1:
                partition = list(best.partition)
                partition[index] = [Chunk.join(parts)]
                best = max(best, self._trial(partition, best.prior), key=lambda trial: trial.merit)
        return best

    def _best_form(self, partition: Partition, priors: list[Prior]) -> _Trial:
        trials = (self._trial(partition, prior) for prior in priors)
        return max(trials, key=lambda trial: trial.merit)

    def _trial(self, partition: Partition, prior: Prior) -> _Trial:
        rows = replace(self.rows, counts=tuple(map(len, partition)))
        loop = _loop(self.specification, rows, self.scaler)
        first, statistics = self._start(list(chain.from_iterable(partition)), prior)
        active = torch.ones_like(statistics.count, dtype=torch.bool)
        rate = prior_outlier_rate(loop.weight)
        start = loop.sweep(replace(first, outlier_rate=rate), statistics, active)
        fit = _converge(loop, rows, (start.prior, start.posterior), TRIAL_TOL, TRIAL_SWEEPS)
        return _Trial(partition, prior, fit, float(loop.evidence(fit)))

    def _start(self, parts: list[Chunk], prior: Prior) -> tuple[Prior, Statistics]:
        """A component on each of the `parts`, and the prior that suits them."""
        if not prior.n_factors:
            starts = (candidates.starts(part, self.scaler, prior, [1], self.rng) for part in parts)
            return prior, Statistics.concatenate([start.pool for start in starts])
        rows = candidates.filled(Chunk.join(parts), self.scaler)
        members = torch.block_diag(*(part.row_weights for part in parts))
        suited, statistics = factor_analysis.Start(
            rows, members, prior.noise, prior.n_factors
        ).statistics(prior)
        stated = self.specification.priors and self.specification.priors.scale_matrix is not None
        return prior if stated else suited, statistics
