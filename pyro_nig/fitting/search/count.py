"""The default algorithm, from rows to clusters. `find_clusters` reads as it runs.

A cluster is a set of components that no boundary parts; `boundaries` says what one is.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from torch import Tensor

from pyro_nig import checks
from pyro_nig.conjugate.multivariate import Posterior, Prior
from pyro_nig.fitting.ascent import Ascent, Fit, Result
from pyro_nig.fitting.options import OVERLAP_PENALTY, Options
from pyro_nig.fitting.search import samples
from pyro_nig.fitting.search.climb import MIN_GAIN, Climb
from pyro_nig.fitting.search.moves import Moves, compatible
from pyro_nig.fitting.search.survey import Survey
from pyro_nig.fitting.state import Rival
from pyro_nig.rows.source import Chunk

#: The prior probability of a stray row when only a wild value may be one.
LAST_RESORT = 1e-300

Warm = tuple[Prior, Posterior] | None


@dataclass(frozen=True)
class Found:
    result: Result
    clusters: Sequence[int] | None = None  # see `State`
    rivals: Sequence[Rival] = ()
    #: Whether the data hold more clusters than the limit allowed.
    limited: bool = False


@dataclass(frozen=True)
class Search:
    ascent: Ascent  # on all rows
    sample: Chunk  # of them
    priors: Sequence[Prior]  # one for each form of scale matrix
    limit: int | None
    choose_skew: bool
    options: Options
    rng: np.random.Generator

    @cached_property
    def samples(self) -> list[Chunk]:
        """Growing samples, each weighted by the evidence that it holds."""
        large = samples.independent(self.sample, self.ascent.units, self.priors[0].noise)
        size = samples.SAMPLE_ROWS[0]
        return [large] if len(large.values) <= size else [large.sample(size, self.rng), large]

    def climb(self, sample: Chunk, limit: int | None = None, fixed: bool = False) -> Climb:
        ascent = replace(self.ascent, rows=sample)
        return Climb(ascent, sample, limit or checks.MAX_COMPONENTS, fixed, self.choose_skew)

    def best_start(self, climb: Climb, warm: Warm) -> Moves:
        if warm is not None:
            return climb.run(climb.adopt(*warm))
        found = (climb.search(self.priors, self.rng) for _ in range(self.options.n_init))
        return max(found, key=lambda moves: climb.evidence(moves.fit))

    def survey(self, moves: Moves, unit: Tensor | None = None) -> Survey:
        return Survey(moves, self.options.overlap_penalty / OVERLAP_PENALTY, unit)


def find_clusters(search: Search, warm: Warm) -> Found:
    """Find components on growing samples, fit them to all rows, and join them into clusters."""
    wanted, first = search.options.n_components, search.samples[0]
    if wanted == 1 or (wanted and (warm or first.size[1] <= samples.COARSE_ROWS)):
        return _single_components(search, wanted, warm)
    if not search.options.overlap_penalty:
        return _single_components(search, wanted, warm)

    # 1. Components, from evidence that is capped so that it shows only the broad structure.
    coarse = search.climb(samples.coarsened(first))
    moves = search.best_start(coarse, warm)
    # 2. With all the evidence, only those further components that stand apart.
    for sample in search.samples:
        if sample is not coarse.sample:
            climb = search.climb(sample)
            fit = climb.adopt(moves.fit.prior, moves.fit.posterior)
            if sample is first:
                fit = climb.best_form(climb.moves(fit), search.priors)
            moves = _add_separate(search, climb, fit, backdrop=sample is first)
    next_split = search.survey(moves).next_split()
    # 3. Sweeps over all rows.
    result, survey = _finish_and_survey(search, moves.fit)
    # 4. Join the components that no boundary parts.
    tree = survey.tree
    count = wanted or min(tree.count, search.limit or tree.count)
    found = Found(
        result, tree.cut(count), tree.rivals(count, next_split), not wanted and count < tree.count
    )
    if not tree.can_give(count):
        return replace(found, result=_single_components(search, count).result, clusters=None)
    if not search.options.unions and count < result.fit.count:
        fit = search.climb(survey.moves.sample, count, True).unite(survey.moves, tree.cut(count))
        return replace(found, result=_finish(search, fit), clusters=None)
    return found


def _single_components(search: Search, count: int | None, warm: Warm = None) -> Found:
    """One component a cluster, `count` of them or as many as the evidence alone asks for."""
    limit = search.limit
    most = count or (limit and limit + 1)  # one more shows whether the limit binds
    first, *larger = (search.climb(sample, most, bool(count)) for sample in search.samples)
    fit = search.best_start(first, warm).fit
    for climb in [] if count else larger:
        fit = climb.run(climb.adopt(fit.prior, fit.posterior)).fit
    if not count and limit and fit.count > limit:
        return replace(_single_components(search, limit), limited=True)
    return Found(_finish(search, fit))


def _add_separate(search: Search, climb: Climb, fit: Fit, backdrop: bool) -> Moves:
    """Split where a valley parts the halves, and give a far clump or a background its own."""
    while True:
        climb.ascent.monitor.report(float(fit.elbo), fit.count, climb.ascent.weight)
        survey = search.survey(moves := climb.moves(fit))
        gaining = (split for split in moves.splits if split.gain > MIN_GAIN)
        parted = [split for split in gaining if survey.parting(split).valley > survey.needed]
        larger = climb.better(moves, compatible(parted, MIN_GAIN)) if parted else None
        if larger is None or larger.count <= fit.count:
            unexplained = climb.unexplained(moves)
            larger = _with_clump(search, climb, survey, unexplained)
            if larger is None and backdrop and not survey.background:
                backdrop, larger = False, climb.better(moves, [moves.backdrop(unexplained)])
                if larger and not search.survey(climb.moves(larger)).background:
                    larger = None
        if larger is None or larger.count <= fit.count:
            return moves
        fit = larger


def _with_clump(search: Search, climb: Climb, survey: Survey, unexplained: Chunk) -> Fit | None:
    """The fit with a component on a clump of `unexplained` rows, if that makes a new cluster."""
    births = [[birth] for birth in survey.moves.births(unexplained) if birth.gain > 0]
    larger = climb.better(survey.moves, *births) if births else None
    if larger and search.survey(climb.moves(larger), survey.unit).tree.count > survey.tree.count:
        return larger
    return None


def _finish_and_survey(search: Search, fit: Fit) -> tuple[Result, Survey]:
    """Beyond the largest sample, a rare cluster shows only among the least explained rows."""
    ascent, sample = search.ascent, search.samples[-1]
    while True:
        result = _finish(search, fit)
        climb = search.climb(sample)
        if ascent.rows.size[0] <= samples.SAMPLE_ROWS[-1]:
            return result, search.survey(climb.moves(result.fit))
        expectations = result.fit.posterior.expectations(result.fit.prior)
        rich, unit = samples.enriched(sample, ascent.rows, expectations, ascent.units)
        climb = replace(climb, ascent=ascent, sample=rich)
        survey = search.survey(climb.moves(result.fit), unit)
        larger = _with_clump(search, climb, survey, climb.unexplained(survey.moves))
        if larger is None:
            return result, survey
        fit = larger


def _finish(search: Search, fit: Fit) -> Result:
    """Sweep over all rows until the ELBO settles."""
    ascent, options, prior = search.ascent, search.options, fit.prior
    if options.n_components or not options.overlap_penalty:
        prior = replace(prior, outlier_rate=LAST_RESORT)
    start = ascent.evaluate(prior, fit.posterior)
    result = ascent.converge(start, options.tolerance(ascent.weight), options.max_iter)
    fit = result.fit
    if not fit.summary.outlying:  # leave the plain mixture, whose ELBO is a little higher
        fit = ascent.evaluate(replace(fit.prior, outlier_rate=0.0), fit.posterior)
    return Result(fit.ordered(), [*result.trace[:-1], float(fit.elbo)], result.converged)
