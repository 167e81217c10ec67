"""The choice among full, diagonal and factor scale matrices."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import torch
from torch import Tensor

from pyro_nig._fitting import factor_analysis
from pyro_nig._fitting.loop import Fit
from pyro_nig._fitting.search import candidates
from pyro_nig._fitting.search.moves import Moves
from pyro_nig._fitting.search.plan import Clustering, Search
from pyro_nig._fitting.search.split_merge import SplitMerge
from pyro_nig._vi import blocks
from pyro_nig._vi.empirical_bayes import MANY_COLUMNS, Learning
from pyro_nig._vi.multivariate import Prior
from pyro_nig._vi.scaler import NOISE_FLOOR
from pyro_nig._vi.statistics import Statistics


def best_form(split_merge: SplitMerge, fit: Fit, priors: Sequence[Prior]) -> Fit:
    """`fit`, or the same components under whichever of the `priors` has more evidence."""
    moves, size = split_merge.moves(fit), fit.prior.block_size
    others = (split_merge.reform(moves, prior) for prior in priors if prior.block_size != size)
    return max([fit, *filter(None, others)], key=split_merge.evidence)


def search_forms(
    split_merge: SplitMerge, priors: Sequence[Prior], rng: np.random.Generator
) -> Moves:
    """Search with the likeliest form, and then with any other that comes close to it."""
    evidence = split_merge.evidence
    fit = split_merge.start(priors[0], rng)
    if fit.count > 1 and fit.prior.block_size > 1:  # the cheaper form may do from the start
        fit = best_form(split_merge, fit, priors)
    best = split_merge.run(fit)
    if not split_merge.fixed and best.fit.count > 1 and fit.prior.block_size > MANY_COLUMNS:
        # One large matrix is slow to learn its prior, so it may have lost the start unfairly.
        single = split_merge.best_gaining(best.fit, best.united([0] * best.fit.count))
        best = split_merge.run(single) if single else best
    for prior in priors:
        if prior.block_size == best.fit.prior.block_size:
            continue
        # A form that lost at the start is tried again when the cap on the evidence is lifted.
        if prior is priors[0] and split_merge.coarsened and not split_merge.thorough:
            continue
        if (other := split_merge.reform(best, prior)) is None:
            continue
        close = evidence(best.fit) - split_merge.budget.close_form
        # One component's correlations may be no more than the differences between clusters.
        promising = split_merge.thorough or best.fit.count == 1 or evidence(other) > close
        if prior is not priors[0] and promising:
            other = max(other, split_merge.start(prior, rng), key=evidence)
        if evidence(other) > close:
            best = max(best, split_merge.run(other), key=lambda moves: evidence(moves.fit))
    return best


def in_all_columns(search: Search, found: Clustering | None, members: Tensor) -> Clustering:
    """Fit the components of a projection to all columns, given their rows' ``(G, n)`` weights."""
    sample, learning, final = search.samples[-1], search.loop.learning, search
    if found and len(members) > 1 and learning.scale and learning.loc_precision:
        # Freeze the scale and location hyperparameters for the final fit. Otherwise empirical
        # Bayes can tighten the location prior by shrinking Σ and making the tail heavier.
        search = search.learning(replace(learning, weak_loc=True))
        frozen = Learning(drift_precision=learning.drift_precision)
        final, found = search.learning(frozen), replace(found, learning=frozen)
    split_merge, rows = search.split_merge(sample), candidates.filled(sample, search.loop.scaler)
    fits = list(_plain_forms(search, split_merge, rows, members))
    best = _best_of(search, split_merge, fits, rows, members)
    return _refitted(final, split_merge, found or Clustering(best), best)


def with_factors(search: Search, found: Clustering) -> Clustering:
    """The same components with a factor scale, if that is asked for or has more evidence."""
    split_merge, (prior, posterior) = search.split_merge(search.samples[-1]), found.fit.estimate
    plain = split_merge.loop.evaluate(split_merge.with_outliers(prior), posterior)
    moves = split_merge.moves(plain)
    members = moves.responsibilities * moves.sample.row_weights
    best = _best_of(search, split_merge, [plain], moves.rows, members)
    return found if best is plain else _refitted(search, split_merge, found, best)


def _best_of(
    search: Search, split_merge: SplitMerge, fits: list[Fit], rows: Tensor, members: Tensor
) -> Fit:
    if search.plan.tries_factors:
        fit = _factor_form(search, split_merge, rows, members)
        fits = [fit] if search.specification.covariance_type == "factor" else [*fits, fit]
    return max(fits, key=split_merge.evidence)


def _refitted(search: Search, split_merge: SplitMerge, found: Clustering, fit: Fit) -> Clustering:
    kept = fit.statistics.count >= search.options.separation.min_component_rows
    if not search.options.n_components and kept.any() and not kept.all():
        owners = np.array(found.clusters or range(len(kept)))[kept.numpy()].tolist()
        found = replace(found, clusters=owners, alternatives=())
        fit = _short_run(split_merge, fit.prior, fit.statistics[kept])
    return replace(found, fit=search.refit(fit), unimodal=False)


def _plain_forms(
    search: Search, split_merge: SplitMerge, rows: Tensor, members: Tensor
) -> Iterator[Fit]:
    for prior in map(split_merge.with_outliers, search.priors):
        mixing = 1 / factor_analysis.START_TAIL
        start = candidates.fresh_components(rows, members, mixing, prior.block_size)
        prior = prior.toggled() if split_merge.choose_skew else prior
        yield _best_skew(split_merge, _short_run(split_merge, prior, start))


def _factor_form(search: Search, split_merge: SplitMerge, rows: Tensor, members: Tensor) -> Fit:
    """With the number of factors that is asked for, or that has the most evidence."""
    first, stated = split_merge.with_outliers(search.priors[0]), search.specification.priors
    # The sums over columns cancel, so a column may not be infinitely narrow.
    first = replace(
        first, scale=blocks.resize(first.scale, 1), noise=first.noise.clamp(NOISE_FLOOR)
    )
    first = first.toggled() if split_merge.choose_skew else first
    wanted = search.specification.n_factors
    most = wanted or factor_analysis.most_factors(rows.shape[1])
    start = factor_analysis.Start(rows, members, first.noise, most)

    @cache
    def fitted(factors: int) -> Fit:
        prior, statistics = start.statistics(first.with_factors(factors))
        if stated and stated.scale_matrix is not None:
            prior = replace(prior, scale=first.scale)
        return _short_run(split_merge, prior, statistics)

    count = wanted or factor_analysis.best_count(lambda q: split_merge.evidence(fitted(q)), most)
    return _best_skew(split_merge, fitted(count))


def _best_skew(split_merge: SplitMerge, fit: Fit) -> Fit:
    """A second run, which every form gets so that none wins by having run for longer."""
    priors = [fit.prior, fit.prior.toggled()] if split_merge.choose_skew else [fit.prior]
    fits = (_short_run(split_merge, prior, fit.statistics) for prior in priors)
    return max(fits, key=split_merge.evidence)


def _short_run(split_merge: SplitMerge, prior: Prior, statistics: Statistics) -> Fit:
    active = torch.ones_like(statistics.count, dtype=torch.bool)
    for sweep in range(split_merge.budget.form_sweeps):
        fit = split_merge.loop.sweep(prior, statistics, active, tune=bool(sweep % 2))
        prior, statistics = fit.prior, fit.statistics
    return fit
