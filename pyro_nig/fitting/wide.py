"""What many columns add to the search: a view of few coordinates, and a factor scale."""

from dataclasses import replace

import torch

from pyro_nig.conjugate import blocks
from pyro_nig.conjugate.multivariate import Prior
from pyro_nig.conjugate.statistics import Statistics
from pyro_nig.fitting import factored, view
from pyro_nig.fitting.ascent import Ascent, Fit
from pyro_nig.fitting.progress import Monitor
from pyro_nig.fitting.search import candidates, count
from pyro_nig.fitting.search.count import Found, Search
from pyro_nig.fitting.specification import FEW_COLUMNS, ROWS_FOR_FULL_FIRST, Specification
from pyro_nig.fitting.state import State
from pyro_nig.rows.source import Chunk
from pyro_nig.sweep import fused

FEWEST_COLUMNS = 20  # with no more, a full matrix is never much dearer than factors
TRIAL_SWEEPS = 5


def find_clusters(search: Search, specification: Specification, warm: State | None) -> Found:
    """`count.find_clusters`, in the columns or in a view of them, and then the scale's form."""
    if warm is not None and warm.prior.n_factors:
        return Found(count.finish(search, search.ascent.evaluate(warm.prior, warm.posterior)))
    columns, weight = search.sample.values.shape[1], search.samples[-1].size[1]
    very_wide = columns > FEW_COLUMNS
    wide = very_wide or (columns > FEWEST_COLUMNS and weight < ROWS_FOR_FULL_FIRST * columns)
    viewed = wide and warm is None and bool(search.options.overlap_penalty)
    found = _in_view(search, specification) if viewed and very_wide else None
    if found is None:
        found = count.find_clusters(search, warm)
        if viewed and not very_wide and found.count == 1:
            found = _in_view(search, specification) or found
    kind = specification.covariance_type
    if warm is None and (kind == "factor" or (kind == "auto" and wide)):
        return _factored(search, specification, found)
    return found


def _in_view(search: Search, specification: Specification) -> Found | None:
    """The clusters of the view, as components in all columns; None if it shows only one."""
    sample, units = search.samples[-1], search.ascent.units
    rows = candidates.filled(sample, units)
    seen = Chunk(view.coordinates(rows, sample.weight, search.rng), sample.weights)
    if not seen.values.shape[1] or search.options.n_components == 1:
        return None
    plain = Specification(search.limit, skew=specification.skew)
    own_units, priors = plain.prepare(seen.values, seen.weight)
    learning = plain.learning(seen.size[1], seen.values.shape[1])
    ascent = Ascent(seen, own_units, learning, Monitor(bar=search.ascent.monitor.bar))
    inner = replace(
        search, ascent=ascent, sample=seen, priors=priors, choose_skew=plain.chooses_skew
    )
    if (found := count.find_clusters(inner, None)).count == 1:
        return None
    prior, posterior = found.result.fit.estimate
    shares = fused.assign(posterior.expectations(prior), own_units, seen.values)
    members = shares.responsibilities * sample.weight * ~shares.outlying
    climb, fits = search.climb(sample), []
    for prior in map(climb.with_strays, search.priors):
        start = candidates.fresh_components(
            rows, members, 1 / factored.START_TAIL, prior.block_size
        )
        fits += [_tried(climb.ascent, each, start) for each in _skews(search, prior)]
    return replace(found, result=count.finish(search, max(fits, key=climb.evidence)))


def _factored(search: Search, specification: Specification, found: Found) -> Found:
    """The same components with a factor scale, if that is asked for or has more evidence."""
    climb, columns = search.climb(search.samples[0]), search.sample.values.shape[1]
    fit = climb.ascent.evaluate(
        climb.with_strays(found.result.fit.prior), found.result.fit.posterior
    )
    moves, wanted = climb.moves(fit), specification.n_factors
    most = wanted or factored.most_factors(columns)
    start = factored.Start(moves.rows, moves.shares * climb.sample.weight, fit.prior.noise, most)
    first = climb.with_strays(search.priors[0])
    diagonal = replace(first, scale=blocks.resize(first.scale, 1))
    fits: dict[int, Fit] = {}

    def merit(factors: int) -> float:
        prior, statistics = start.statistics(_skews(search, diagonal)[-1].with_factors(factors))
        if specification.priors and specification.priors.scale_matrix is not None:
            prior = replace(prior, scale=diagonal.scale)
        fits[factors] = _tried(climb.ascent, prior, statistics)
        return climb.evidence(fits[factors])

    chosen = wanted or factored.best_count(merit, most)
    if chosen not in fits:
        merit(chosen)
    best = fits[chosen]
    if search.choose_skew:
        skewed = _tried(climb.ascent, best.prior.toggled(), best.statistics)
        best = max(_tried(climb.ascent, best.prior, best.statistics), skewed, key=climb.evidence)
    if specification.covariance_type == "auto" and climb.evidence(best) <= climb.evidence(fit):
        return found
    return replace(found, result=count.finish(search, best))


def _skews(search: Search, prior: Prior) -> list[Prior]:
    return [prior, prior.toggled()] if search.choose_skew else [prior]


def _tried(ascent: Ascent, prior: Prior, statistics: Statistics) -> Fit:
    active = torch.ones_like(statistics.count, dtype=torch.bool)
    for _ in range(TRIAL_SWEEPS):
        fit = ascent.sweep(prior, statistics, active, tune=True)
        prior, statistics = fit.prior, fit.statistics
    return fit
