"""The default algorithm, from rows to clusters. `find_clusters` reads as it runs.

A cluster is a set of components that no boundary parts; `boundaries` says what one is.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from torch import Tensor

from pyro_nig import _checks as checks
from pyro_nig._data.source import Chunk
from pyro_nig._fitting.loop import CaviLoop, Fit
from pyro_nig._fitting.options import OVERLAP_PENALTY, Options
from pyro_nig._fitting.search import samples
from pyro_nig._fitting.search.climb import COLLAPSED, MIN_GAIN, Climb
from pyro_nig._fitting.search.moves import Moves
from pyro_nig._fitting.search.survey import Survey
from pyro_nig._vi.empirical_bayes import Learning
from pyro_nig._vi.multivariate import Prior
from pyro_nig._vi.state import BACKGROUND, AlternativeCount, State

#: The prior probability of a stray row when only a wild value may be one.
LAST_RESORT = 1e-300

#: With fewer rows for each of the clusters asked for, no boundary could be told.
ROWS_A_CLUSTER = 20


@dataclass(frozen=True)
class Found:
    result: Fit
    clusters: Sequence[int] | None = None  # see `State`
    rivals: Sequence[AlternativeCount] = ()
    #: Whether the data hold more clusters than the limit allowed.
    limited: bool = False
    #: What a further ascent may learn without undoing the clusters, if that is less than usual.
    learning: Learning | None = None

    @property
    def count(self) -> int:
        return len(set(self.clusters or range(self.result.count)) - {BACKGROUND})

    @property
    def undivided(self) -> bool:
        """Whether the search saw one cluster, whatever count was asked of it."""
        return self.count == 1 or (bool(self.rivals) and self.rivals[0].margin == 1)


@dataclass(frozen=True)
class Search:
    loop: CaviLoop  # on all rows
    sample: Chunk  # of them
    priors: Sequence[Prior]  # one for each form of scale matrix
    limit: int | None
    choose_skew: bool
    options: Options
    rng: np.random.Generator

    @cached_property
    def samples(self) -> list[Chunk]:
        """Growing samples, each weighted by the evidence that it holds."""
        large = self.sample if samples.is_whole(self.loop.rows) else self.sample.distinct()
        large = samples.independent(large, self.loop.scaler, self.priors[0].noise)
        size = samples.FIRST_ROWS
        return [large] if len(large.values) <= size else [large.sample(size, self.rng), large]

    def climb(self, sample: Chunk, limit: int | None = None, fixed: bool = False) -> Climb:
        loop, penalty = replace(self.loop, rows=sample), self.options.overlap_penalty * fixed
        return Climb(loop, limit or checks.MAX_COMPONENTS, fixed, self.choose_skew, penalty)

    def best_start(self, climb: Climb, warm: State | None) -> Moves:
        if warm is not None:
            return climb.run(climb.adopt(warm.prior, warm.posterior))
        found = (climb.search(self.priors, self.rng) for _ in range(self.options.n_init))
        return max(found, key=lambda moves: climb.evidence(moves.fit))

    def survey(self, moves: Moves, unit: Tensor | None = None) -> Survey:
        return Survey(moves, self.options.overlap_penalty / OVERLAP_PENALTY, unit)


def find_clusters(search: Search, warm: State | None) -> Found:
    """Find components on growing samples, fit them to all rows, and join them into clusters."""
    wanted, first = search.options.n_components, search.samples[0]
    if wanted == 1 or (wanted and (warm or first.total_weight < ROWS_A_CLUSTER * wanted)):
        return _single_components(search, wanted, warm)
    if not search.options.overlap_penalty:
        return _single_components(search, wanted, warm)

    # 1. Components, from evidence that is capped so that it shows only the broad structure.
    coarse = samples.coarsened(first)
    moves = search.best_start(search.climb(coarse), warm)
    next_split = search.survey(moves).next_split()
    # 2. With more evidence: their skew and form, and a thin background.
    fit = moves.fit if coarse is first else _refined(search, moves.fit)
    # 3. With all of it: further components, where a boundary sets some rows apart.
    climb, unit = _closest_look(search, fit)
    if coarse is not first:
        fit = _with_separate(search, climb, climb.carried(*fit.estimate), unit)
    # 4. Sweeps over all rows.
    result = finish(search, fit)
    # 5. Join the components that no boundary parts, without those that patch several clusters.
    survey = search.survey(climb.moves(climb.loop.evaluate(*result.estimate)), unit)
    if len(kept := survey.without_patches()) < fit.count:
        result = finish(search, replace(result, posterior=result.posterior[kept]))
        survey = search.survey(climb.moves(climb.loop.evaluate(*result.estimate)), unit)
    tree = survey.tree
    count = wanted or min(tree.count, search.limit or tree.count)
    found = Found(
        result, tree.cut(count), tree.rivals(count, next_split), not wanted and count < tree.count
    )
    if not tree.can_give(count):
        return replace(found, result=_single_components(search, count).result, clusters=None)
    joined = count < result.count and (wanted or not search.options.unions)
    if joined and (united := _united(search, survey, count)) is not None:
        return replace(found, result=united, clusters=None)
    return found


def _united(search: Search, survey: Survey, count: int) -> Fit | None:
    """One component for each cluster, if that is required or divides the rows just as well."""
    climb, clusters = search.climb(survey.moves.sample, count, fixed=True), survey.tree.cut(count)

    def will_do(fit: Fit) -> bool:
        return not search.options.unions or (
            not survey.background and climb.moves(fit).agree(survey.moves, clusters)
        )

    if not will_do(fit := climb.unite(survey.moves, clusters)):
        return None
    result = finish(search, fit)  # in which a small component may wander off
    return result if will_do(climb.loop.evaluate(*result.estimate)) else None


def _single_components(search: Search, count: int | None, warm: State | None = None) -> Found:
    """One component a cluster, `count` of them or as many as the evidence alone asks for."""
    limit = search.limit
    most = count or (limit and limit + 1)  # one more shows whether the limit binds
    first, *larger = (search.climb(sample, most, bool(count)) for sample in search.samples)
    fit = search.best_start(first, warm).fit
    for climb in [] if count else larger:
        fit = climb.run(climb.adopt(fit.prior, fit.posterior)).fit
    if not count and limit and fit.count > limit:
        return replace(_single_components(search, limit), limited=True)
    return Found(finish(search, fit))


def _refined(search: Search, fit: Fit) -> Fit:
    climb = search.climb(search.samples[0])
    fit = climb.best_form(climb.moves(climb.adopt(*fit.estimate)), search.priors)
    if not search.survey(moves := climb.moves(fit)).background:
        wider = climb.better(moves, [moves.backdrop()])
        if wider and search.survey(climb.moves(wider)).background:
            return wider
    return fit


def _closest_look(search: Search, fit: Fit) -> tuple[Climb, Tensor | None]:
    """Beyond the largest sample, a rare cluster shows only among the least explained rows."""
    rows, sample, scaler = search.loop.rows, search.samples[-1], search.loop.scaler
    if samples.is_whole(rows):
        return search.climb(sample), None
    share, expectations = (
        search.sample.total_weight / rows.total_weight,
        fit.posterior.expectations(fit.prior),
    )
    sample, unit = samples.enriched(sample, share, rows, expectations, scaler)
    return search.climb(sample), unit


def _with_separate(search: Search, climb: Climb, fit: Fit, unit: Tensor | None) -> Fit:
    """Split components for as long as a boundary parts the halves."""
    moves = None
    while True:
        moves = climb.moves(fit, moves)
        gaining = [move for move in moves.splits(new=True) + moves.births() if move.gain > MIN_GAIN]
        if not (parted := search.survey(moves, unit).parted(gaining)):
            return fit
        larger = climb.settled(moves.applied(parted))
        if larger is None or larger.count <= fit.count or larger.elbo <= fit.elbo + MIN_GAIN:
            return fit
        fit = larger


def finish(search: Search, fit: Fit) -> Fit:
    """Sweep over all rows until the ELBO settles."""
    loop, options, prior = search.loop, search.options, fit.prior
    if options.n_components or not options.overlap_penalty:
        prior = replace(prior, outlier_rate=LAST_RESORT)
    start = loop.evaluate(prior, fit.posterior)
    if not start.elbo.isfinite():
        raise ValueError(COLLAPSED)
    tol = options.tolerance(loop.weight, start.parameters)
    result = loop.converge(start, tol, options.max_iter)
    fit = result
    if not fit.summary.outlying:  # leave the plain mixture, whose ELBO is a little higher
        fit = loop.evaluate(replace(fit.prior, outlier_rate=0.0), fit.posterior)
    return replace(fit, trace=[*result.trace[:-1], float(fit.elbo)], converged=result.converged)
