"""Clusters that share their slopes.

Less the covariates' effect, such rows are a plain mixture, so the usual search applies to them.
The slopes and the clusters are found in turn.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from pyro_nig._data.source import Chunk
from pyro_nig._fitting.loop import Fit
from pyro_nig._fitting.regression.components import Components
from pyro_nig._fitting.regression.proportions import VaryingProportions
from pyro_nig._fitting.search import candidates, pipeline
from pyro_nig._fitting.search.plan import Clustering, Search
from pyro_nig._vi.backends import local
from pyro_nig._vi.multivariate import Prior
from pyro_nig._vi.progress import Monitor
from pyro_nig._vi.statistics import TINY, Statistics, accumulate

MAX_ROUNDS = 3
#: The search is repeated if new slopes move the rows by this many of a component's deviations.
MOVED = 0.25
NEGLIGIBLE = 1e-3  # of a column's rounding step
SWEEPS, TOL = 30, 1e-4


def find_clusters(search: Search, fit: Fit, rounds: int = MAX_ROUNDS) -> Clustering:
    """From the slopes of `fit`, the clusters of the larger sample, which they are fitted to."""
    large = Components(search.split_merge(search.samples[-1]))
    for _ in range(rounds):
        before = large.covariates @ slopes(fit)
        found = _given_effect(search, large, before)
        fit = found.fit
        point = fit.posterior.point()
        variance = point.weights @ (point.scale.square() / point.tail.unsqueeze(-1))
        if ((large.covariates @ slopes(fit) - before).square().mean(0) / variance).max() < MOVED**2:
            break
    return found


def start(search: Search) -> Fit:
    """A first fit, for its slopes. The search's priors must share them."""
    split_merge, budget = search.split_merge(search.samples[0]), search.options.budget
    most = max(1, split_merge.loop.weight / budget.start_rows_per_centre[0])
    counts = [count for each in budget.start_counts[:2] for count in each if count <= most]
    loop = VaryingProportions(**vars(split_merge.loop))
    return Components(replace(split_merge, loop=loop)).start(search.priors[0], counts, search.rng)


def slopes(fit: Fit) -> Tensor:
    """The ``(m, d)`` slopes that its components share, in standardised columns and covariates."""
    assert fit.prior.shared_slopes is not None
    return fit.prior.shared_slopes[0]


def _given_effect(search: Search, large: Components, effect: Tensor) -> Clustering:
    """Search the rows less `effect`, and continue from those components with the slopes free."""
    scaler, sample, loop = search.loop.scaler, large.sample, large.split_merge.loop
    # Ties and limits no longer show in the adjusted rows, so their spread is put in beforehand.
    rows = candidates.scattered(*scaler.observe(sample.values)) - effect
    steps, middle = (12 * search.priors[0].noise).sqrt(), rows.nanmedian(0).values
    # Where the covariates explain a column exactly, only arithmetic error is left of it.
    rows = torch.where((rows - middle).abs() < NEGLIGIBLE * steps, middle, rows)
    adjusted = Chunk(scaler.restore(rows), sample.weights)
    plain = replace(
        search.specification, resolution=(steps * scaler.scale).tolist(), censoring=False
    )
    own_scaler, priors = plain.prepare(adjusted.values, adjusted.row_weights)
    own_loop = replace(
        loop, rows=adjusted, scaler=own_scaler, monitor=Monitor(bar=loop.monitor.bar)
    )
    options = replace(search.options, tol=TOL)
    found = pipeline.find_clusters(Search(own_loop, adjusted, priors, plain, options, search.rng))

    plain_fit = found.fit
    prior = like(plain_fit.prior, search.priors, large, own_scaler.scale / scaler.scale)
    expectations = plain_fit.posterior.expectations(plain_fit.prior)
    parts = []
    for at in local.chunk_slices(expectations, len(rows), adjusted.has_missing):
        step = local.local_step(expectations, own_scaler, adjusted.values[at])
        members = step.responsibilities * (sample.row_weights[at] * ~step.outlying)
        filled = scaler.standardise(adjusted[at].imputed(expectations, own_scaler)) + effect[at]
        origin = members @ filled / (members.sum(-1, keepdim=True) + TINY)
        moments = members, step.mixing, step.inverse_mixing
        parts.append(accumulate(filled, origin, *moments, prior.block_size, large.covariates[at]))
    statistics: Statistics = sum(parts[1:], parts[0])
    fit = loop.sweep(prior, statistics, torch.ones(plain_fit.count, dtype=torch.bool))
    return replace(found, fit=loop.converge(fit, TOL, SWEEPS), learning=None)


def like(learned: Prior, priors: Sequence[Prior], components: Components, ratio: Tensor) -> Prior:
    """The one of `priors` with the form of a `learned` one, and the scale that it has learned.

    The learned prior's columns were divided by `ratio` times as much.
    """
    prior = next((each for each in priors if each.block_size == learned.block_size), priors[0])
    prior = prior if prior.symmetric == learned.symmetric else prior.toggled()
    if prior.block_size == learned.block_size and not learned.n_factors:
        by_row = ratio.view(-1, prior.block_size, 1)
        prior = replace(prior, dof=learned.dof, scale=learned.scale * by_row * by_row.mT)
    return components.split_merge.with_outliers(prior)
