"""What many columns add to the search: a view of few coordinates, and a factor scale."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_nig._data.source import Chunk
from pyro_nig._fitting import factor_analysis
from pyro_nig._fitting.loop import CaviLoop, Fit
from pyro_nig._fitting.search import candidates, count, view
from pyro_nig._fitting.search.climb import Climb
from pyro_nig._fitting.search.count import Found, Search
from pyro_nig._fitting.search.race import MIN_ROWS
from pyro_nig._fitting.specification import FEW_COLUMNS, ROWS_FOR_FULL_FIRST, Specification
from pyro_nig._vi import blocks
from pyro_nig._vi.backends import fused
from pyro_nig._vi.empirical_bayes import Learning
from pyro_nig._vi.multivariate import Prior
from pyro_nig._vi.progress import Monitor
from pyro_nig._vi.scaler import NOISE_FLOOR
from pyro_nig._vi.state import State
from pyro_nig._vi.statistics import Statistics

FEWEST_COLUMNS = 20  # with no more, a full matrix is never much dearer than factors
TRIAL_SWEEPS = 6


def is_wide(columns: int, weight: float) -> bool:
    few_rows = columns > FEWEST_COLUMNS and weight < ROWS_FOR_FULL_FIRST * columns
    return few_rows or columns > FEW_COLUMNS


def find_clusters(search: Search, specification: Specification, warm: State | None) -> Found:
    """`count.find_clusters`, in the columns or in a view of them, and then the scale's form."""
    if warm is not None and warm.prior.n_factors:
        return Found(count.finish(search, search.loop.evaluate(warm.prior, warm.posterior)))
    columns, sample = search.sample.values.shape[1], search.samples[-1]
    wide = warm is None and is_wide(columns, sample.total_weight)
    kind = specification.covariance_type
    factors = warm is None and (kind == "factor" or (kind == "auto" and wide))

    viewed = _in_view(search, specification) if wide and columns > FEW_COLUMNS else None
    if viewed is None:
        found = count.find_clusters(search, warm)
        if warm is None and FEWEST_COLUMNS < columns <= FEW_COLUMNS and found.undivided:
            viewed = _in_view(search, specification)
            viewed = viewed if viewed and viewed[0].count > 1 else None
    climb = search.climb(sample)
    if viewed is not None:
        found, members = viewed
        learning = search.loop.learning
        if len(members) > 1 and learning and learning.scale and learning.loc_precision:
            # With the scale held, the last ascent cannot buy a stronger prior with a heavier tail.
            climb = _learning(climb, replace(learning, weak_loc=True))
            held = Learning(drift_precision=learning.drift_precision)
            search, found = _learning(search, held), replace(found, learning=held)
        rows, plain = candidates.filled(sample, search.loop.scaler), None
        fits = list(_plain_forms(search, climb, rows, members))
    elif factors:
        prior, posterior = found.result.estimate
        moves = climb.moves(plain := climb.loop.evaluate(climb.with_strays(prior), posterior))
        rows, members, fits = moves.rows, moves.shares * sample.weight, [plain]
    else:
        return found
    if factors:
        fit = _factor_form(search, climb, specification, rows, members)
        fits = [fit] if kind == "factor" else [*fits, fit]
    best = max(fits, key=climb.evidence)
    if best is plain:
        return found
    kept = (best.statistics.count >= MIN_ROWS) | bool(search.options.n_components)
    if kept.any() and not kept.all():  # all columns showed a component of the view to be needless
        owners = np.array(found.clusters or range(len(kept)))[kept.numpy()].tolist()
        found = replace(found, clusters=owners, rivals=())
        best = _tried(climb.loop, best.prior, best.statistics[kept])
    return replace(found, result=count.finish(search, best))


def _learning(holder: Any, learning: Learning) -> Any:
    return replace(holder, loop=replace(holder.loop, learning=learning))


def _in_view(search: Search, specification: Specification) -> tuple[Found, Tensor] | None:
    """The view's clusters and each row's weight in their components; None if it is empty."""
    sample, first = search.samples[-1], None
    rows = candidates.filled(sample, search.loop.scaler)
    for values in view.views(rows, sample.weight, search.rng):
        if (viewed := _searched(search, specification, Chunk(values, sample.weights)))[0].count > 1:
            return viewed
        first = first or viewed
    return first


def _searched(search: Search, specification: Specification, seen: Chunk) -> tuple[Found, Tensor]:
    plain = Specification(search.limit, skew=specification.skew)
    scaler, priors = plain.prepare(seen.values, seen.weight)
    learning = plain.learning(seen.total_weight, seen.values.shape[1])
    loop = CaviLoop(seen, scaler, learning, Monitor(bar=search.loop.monitor.bar))
    inner = replace(search, loop=loop, sample=seen, priors=priors, choose_skew=plain.chooses_skew)
    found = count.find_clusters(inner, None)
    prior, posterior = found.result.estimate
    shares = fused.assign(posterior.expectations(prior), scaler, seen.values)
    return found, shares.responsibilities * seen.weight * ~shares.outlying


def _plain_forms(search: Search, climb: Climb, rows: Tensor, members: Tensor) -> Iterator[Fit]:
    for prior in map(climb.with_strays, search.priors):
        mixing = 1 / factor_analysis.START_TAIL
        start = candidates.fresh_components(rows, members, mixing, prior.block_size)
        prior = prior.toggled() if search.choose_skew else prior
        yield _best_skew(search, climb, _tried(climb.loop, prior, start))


def _factor_form(
    search: Search, climb: Climb, specification: Specification, rows: Tensor, members: Tensor
) -> Fit:
    """With the number of factors that is asked for, or that has the most evidence."""
    first, wanted = climb.with_strays(search.priors[0]), specification.n_factors
    # The sums over columns cancel, so a column may not be infinitely narrow.
    first = replace(
        first, scale=blocks.resize(first.scale, 1), noise=first.noise.clamp(NOISE_FLOOR)
    )
    first = first.toggled() if search.choose_skew else first
    most = wanted or factor_analysis.most_factors(rows.shape[1])
    start = factor_analysis.Start(rows, members, first.noise, most)

    @cache
    def fitted(factors: int) -> Fit:
        prior, statistics = start.statistics(first.with_factors(factors))
        if specification.priors and specification.priors.scale_matrix is not None:
            prior = replace(prior, scale=first.scale)
        return _tried(climb.loop, prior, statistics)

    best = fitted(
        wanted or factor_analysis.best_count(lambda each: climb.evidence(fitted(each)), most)
    )
    return _best_skew(search, climb, best)


def _best_skew(search: Search, climb: Climb, fit: Fit) -> Fit:
    """A second trial, which every form gets so that none wins by having run for longer."""
    priors = [fit.prior, fit.prior.toggled()] if search.choose_skew else [fit.prior]
    return max((_tried(climb.loop, each, fit.statistics) for each in priors), key=climb.evidence)


def _tried(loop: CaviLoop, prior: Prior, statistics: Statistics) -> Fit:
    active = torch.ones_like(statistics.count, dtype=torch.bool)
    for sweep in range(TRIAL_SWEEPS):
        fit = loop.sweep(prior, statistics, active, tune=bool(sweep % 2))
        prior, statistics = fit.prior, fit.statistics
    return fit
