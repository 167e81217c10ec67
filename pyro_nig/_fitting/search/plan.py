"""One search's inputs, and the regimes that its size and options put it in."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from torch import Tensor

from pyro_nig import _checks as checks
from pyro_nig._data.source import Chunk, Rows
from pyro_nig._fitting.loop import CaviLoop, Fit
from pyro_nig._fitting.options import OVERLAP_PENALTY, Options
from pyro_nig._fitting.search import candidates, projection, samples
from pyro_nig._fitting.search.config import SearchBudget
from pyro_nig._fitting.search.merging import ComponentMerging
from pyro_nig._fitting.search.modes import ModeFinder
from pyro_nig._fitting.search.moves import Moves
from pyro_nig._fitting.search.split_merge import COLLAPSED, SplitMerge
from pyro_nig._fitting.specification import FEW_COLUMNS, ROWS_FOR_FULL_FIRST, Specification
from pyro_nig._vi.empirical_bayes import Learning
from pyro_nig._vi.multivariate import Prior
from pyro_nig._vi.state import BACKGROUND, AlternativeCount, State

#: The prior probability of an outlier when only a wild value may be one.
LAST_RESORT = 1e-300


def is_wide(columns: int, weight: float, budget: SearchBudget) -> bool:
    few_rows = columns > budget.narrow_columns and weight < ROWS_FOR_FULL_FIRST * columns
    return few_rows or columns > FEW_COLUMNS


def fits_in_sample(rows: Rows, budget: SearchBudget) -> bool:
    return rows.n_samples <= budget.sample_rows(rows.head.shape[1])


@dataclass(frozen=True)
class Plan:
    """Which stages run."""

    #: Whether the larger sample holds every row.
    exhaustive: bool
    #: Whether there are so many rows that components are first chosen from less evidence.
    coarsens: bool
    #: The most times that the search is run.
    searches: int
    #: Whether components are merged into clusters. Otherwise each is its own.
    merges: bool
    #: Whether clusters are sought in a projection: at once, or if the columns show only one.
    projects_first: bool
    projects_last: bool
    #: Whether a factor scale is among the forms.
    tries_factors: bool


@dataclass(frozen=True)
class Clustering:
    """A fit, and the cluster of each of its components."""

    fit: Fit
    clusters: Sequence[int] | None = None  # see `State`
    alternatives: Sequence[AlternativeCount] = ()
    #: Whether the data hold more clusters than the limit allowed.
    limited: bool = False
    #: Whether the clusters are known to have no nearly empty space inside them.
    unimodal: bool = False
    #: What further sweeps may learn without undoing the clusters, if that is less than usual.
    learning: Learning | None = None

    @property
    def count(self) -> int:
        return len(set(self.clusters or range(self.fit.count)) - {BACKGROUND})

    @property
    def undivided(self) -> bool:
        """Whether the search saw one cluster, whatever count was asked of it."""
        return self.count == 1 or (bool(self.alternatives) and self.alternatives[0].margin == 1)


@dataclass(frozen=True)
class Search:
    """What every stage may use."""

    loop: CaviLoop  # on all rows
    sample: Chunk  # of them
    priors: Sequence[Prior]  # one for each form of scale matrix, the likeliest first
    specification: Specification
    options: Options
    rng: np.random.Generator
    warm: State | None = None

    @cached_property
    def plan(self) -> Plan:
        options, budget, cold = self.options, self.options.budget, self.warm is None
        columns, kind = self.sample.values.shape[1], self.specification.covariance_type
        wide = cold and is_wide(columns, self.samples[-1].total_weight, budget)
        wanted = options.n_components or 0
        testable = self.samples[0].total_weight >= options.separation.rows_per_cluster * wanted
        return Plan(
            exhaustive=fits_in_sample(self.loop.rows, budget),
            coarsens=samples.coarsened(self.samples[0], options.separation) is not self.samples[0],
            searches=min(budget.max_searches, budget.repeated_rows // len(self.sample.values))
            if cold
            else 1,
            merges=bool(options.overlap_penalty)
            and (not wanted or (wanted > 1 and cold and testable)),
            projects_first=cold and (columns > FEW_COLUMNS or self.has_principal_scores),
            projects_last=cold and budget.narrow_columns < columns <= FEW_COLUMNS,
            tries_factors=cold and (kind == "factor" or (kind == "auto" and wide)),
        )

    @cached_property
    def has_principal_scores(self) -> bool:
        sample, scaler, options = self.samples[0], self.loop.scaler, self.options
        if len(scaler.scale) <= options.budget.narrow_columns:
            return False
        table = candidates.filled(sample, scaler), sample.row_weights, scaler.scale
        return projection.are_principal_scores(*table, options.separation, options.budget)

    @cached_property
    def samples(self) -> list[Chunk]:
        """Growing samples, each weighted by the evidence that it holds."""
        (large, _), budget = self._independent, self.options.budget
        size = budget.first_rows
        return [large] if len(large.values) <= size else [large.sample(size, self.rng), large]

    @cached_property
    def _independent(self) -> tuple[Chunk, bool]:
        scaler, exhaustive = self.loop.scaler, fits_in_sample(self.loop.rows, self.options.budget)
        large = self.sample if exhaustive else self.sample.distinct()
        return samples.independent(large, scaler, samples.grid_noise(scaler, self.priors[0]))

    def split_merge(
        self, sample: Chunk, limit: int | None = None, fixed: bool = False
    ) -> SplitMerge:
        return SplitMerge(
            replace(self.loop, rows=sample),
            self.options.separation,
            self.options.budget,
            limit or checks.MAX_COMPONENTS,
            fixed,
            self.specification.chooses_skew,
            self.options.overlap_penalty * fixed,
        )

    def merging(self, moves: Moves, unit_weight: Tensor | None = None) -> ComponentMerging:
        threshold = self.options.overlap_penalty / OVERLAP_PENALTY
        weight = moves.sample.row_weights
        if self._independent[1]:
            weight = samples.without_spikes(
                moves.rows, weight, 1.0 if unit_weight is None else unit_weight
            )
        return ComponentMerging(moves, self.options.separation, threshold, weight, unit_weight)

    def mode_finder(self, rows: int) -> ModeFinder:
        options = self.options
        threshold = max(1.0, options.overlap_penalty / OVERLAP_PENALTY)
        return ModeFinder(options.separation, options.budget, threshold, rows)

    def learning(self, learning: Learning) -> Self:
        """The same search, in which empirical Bayes may change only this."""
        return replace(self, loop=replace(self.loop, learning=learning))

    def refit(self, fit: Fit) -> Fit:
        """Sweep over all rows until the ELBO converges."""
        loop, options, prior = self.loop, self.options, fit.prior
        if options.n_components or not options.overlap_penalty:
            prior = replace(prior, outlier_rate=LAST_RESORT)
        start = loop.evaluate(prior, fit.posterior)
        if not start.elbo.isfinite():
            raise ValueError(COLLAPSED)
        tol = options.tolerance(loop.weight, start.parameters)
        fit = last = loop.converge(start, tol, options.max_iter)
        if not fit.summary.outlying:  # leave the plain mixture, whose ELBO is a little higher
            fit = loop.evaluate(replace(fit.prior, outlier_rate=0.0), fit.posterior)
        return replace(fit, trace=[*last.trace[:-1], float(fit.elbo)], converged=last.converged)
