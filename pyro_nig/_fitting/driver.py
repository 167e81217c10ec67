"""A whole fit, from rows and options to a result, for either preset."""

from dataclasses import replace

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from pyro_nig import _checks as checks
from pyro_nig._data.source import Chunk, Rows
from pyro_nig._devices import HOST
from pyro_nig._fitting import censoring, component_priors, diagnostics, paper
from pyro_nig._fitting.loop import CaviLoop, Fit
from pyro_nig._fitting.options import Options
from pyro_nig._fitting.regression import pipeline as regression
from pyro_nig._fitting.search import candidates
from pyro_nig._fitting.search.config import SearchBudget
from pyro_nig._fitting.search.pipeline import find_clusters
from pyro_nig._fitting.search.plan import Clustering, Search, fits_in_sample
from pyro_nig._fitting.specification import Specification
from pyro_nig._fitting.start import k_means_start
from pyro_nig._vi.family import BasePosterior, BasePrior
from pyro_nig._vi.multivariate import Prior
from pyro_nig._vi.progress import Monitor
from pyro_nig._vi.scaler import Scaler
from pyro_nig._vi.state import Run, State
from pyro_nig._vi.weights import GroupWeights

MIN_WEIGHT = 0.01  # of all rows together; less is no evidence at all
PRIOR_ROUNDS, ROUND_SWEEPS = 2, 9  # in which the groups' prior is learned


def make_loop(
    specification: Specification, rows: Rows, scaler: Scaler, monitor: Monitor | None = None
) -> CaviLoop:
    learning = specification.learning(rows.total_weight, len(scaler.scale))
    return CaviLoop(rows, scaler, learning, monitor or Monitor())


@torch.no_grad()
def initial_state(specification: Specification, rows: Rows, rng: np.random.Generator) -> State:
    """`max_components` components on a k-means partition, for sweeps without a search."""
    sample, count = checked_sample(rows, rng), specification.start_count
    scaler, (prior, *_) = specification.prepare(*_observed(sample))
    if prior.n_factors or prior.n_covariates or not prior.exchangeable:
        weight = sample.row_weights * (rows.total_weight / sample.total_weight)
        values, seed = scaler.restore(candidates.filled(sample, scaler)), int(rng.integers(2**31))
        start = k_means_start(prior, scaler, values, weight, count, seed, sample.covariates)
    else:
        start = _partition_start(specification, rows, sample, scaler, prior, rng)
    return State(censoring.chosen_scaler(scaler, prior, sample, specification), prior, start)


def _partition_start(
    specification: Specification,
    rows: Rows,
    sample: Chunk,
    scaler: Scaler,
    prior: BasePrior,
    rng: np.random.Generator,
) -> BasePosterior:
    count = specification.start_count
    if specification.preset == "paper":
        statistics = paper.start(sample, scaler, count, "kmeans", rng)
        active = paper.survivors(statistics)
    else:
        assert isinstance(prior, Prior)
        starts = candidates.starts(sample, scaler, prior, [count], rng, sphere=False).padded(count)
        _, batch, mask = starts.build(slice(1))
        statistics, active = batch[0], mask[0]
    statistics = statistics.scaled(rows.total_weight / sample.total_weight)
    return prior.update(statistics, active)


@torch.no_grad()
def fit(
    specification: Specification,
    rows: Rows,
    options: Options,
    rng: np.random.Generator,
    monitor: Monitor,
    warm: State | None = None,
    groups: int = 0,
) -> tuple[State, Run]:
    """`groups` is the number of groups that the rows come in, if they do.

    The search and the state are on the host; only passes over all rows run on their device.
    """
    if groups:
        specification.check_groups()
    sample = checked_sample(rows, rng)
    if (options.n_components or 0) > max(rows.size):
        raise ValueError(f"n_components={options.n_components} exceeds the {rows.n_samples} rows")
    if warm is not None and options.n_components not in (None, len(warm.posterior.active)):
        raise ValueError(
            f"a warm start from {len(warm.posterior.active)} components cannot give "
            f"n_components={options.n_components}"
        )
    if warm is None:
        specification.check_columns(sample.values.shape[1])
        if sample.covariates is not None:
            specification.check_covariates()
        scaler, priors = specification.for_search.prepare(*_observed(sample))
    else:
        warm = warm.to(HOST)
        scaler, priors = warm.scaler.by_column, [warm.prior]
    loop = make_loop(specification, rows, scaler, monitor)
    if fits_in_sample(rows, options.budget):  # quicker, and the same whatever the rows' order
        loop = replace(loop, rows=sample.run_on(rows.device))
    found = _find(Search(loop, sample, priors, specification, options, rng, warm))
    loop = replace(loop, learning=found.learning or loop.learning)
    loop, fit = censoring.refit(loop, found.fit, sample, specification, options)
    fit, owners = censoring.without_spare_components(loop, fit, found.clusters, options)
    found = replace(found, fit=fit, clusters=owners)
    if groups:
        fit = _by_group(replace(loop, rows=rows), found, groups, options)
    state = State(loop.scaler, fit.prior, fit.posterior, found.clusters, fit.groups).ordered()
    limit = specification.max_components if found.limited else None
    doubts = tuple(diagnostics.doubts(state, replace(found, fit=fit), options, limit, rows, sample))
    for message in doubts:
        checks.warn(message, ConvergenceWarning)
    if not options.unions:
        warn_of_outliers(float(fit.summary.outlying))
    trace, history = list(fit.trace), monitor.history
    run = Run(
        state.n_clusters, trace[-1], trace, fit.converged, history, found.alternatives, doubts
    )
    return state, run


def _find(search: Search) -> Clustering:
    """By the algorithm that the options and the data call for."""
    loop, sample, priors, warm = search.loop, search.sample, search.priors, search.warm
    specification, rest = search.specification, (search.options, search.rng)
    if specification.preset == "paper":
        start = priors[0], specification.start_count
        return Clustering(paper.run(loop, sample, *start, *rest, warm.posterior if warm else None))
    if not priors[0].exchangeable:  # the priors name the components, so there is no search
        priors = priors if warm else specification.prepare(*_observed(sample))[1]
        skew = specification.chooses_skew
        return Clustering(component_priors.run(loop, sample, priors, skew, *rest, warm))
    return find_clusters(search) if sample.covariates is None else regression.find_clusters(search)


def _observed(sample: Chunk) -> tuple[Tensor, Tensor, Tensor | None]:
    return sample.values, sample.row_weights, sample.covariates


def _by_group(loop: CaviLoop, found: Clustering, groups: int, options: Options) -> Fit:
    """Carry on from the shared weights, with each group's own under a learned prior."""
    fit = found.fit
    pooled = fit.posterior.concentration
    owners = torch.tensor(found.clusters or range(fit.count), device=pooled.device)
    weights = GroupWeights.even(owners, pooled, groups)
    fit = replace(loop, groups=weights).evaluate(fit.prior, fit.posterior)
    for sweeps in [ROUND_SWEEPS] * PRIOR_ROUNDS + [options.max_iter]:
        assert fit.statistics.by_group is not None
        loop = replace(loop, groups=weights.update(fit.statistics.by_group).learned())
        start = loop.evaluate(fit.prior, fit.posterior)
        tol = options.tolerance(loop.weight, start.parameters)
        fit = loop.converge(start, tol, sweeps)
    return fit


def checked_sample(rows: Rows, rng: np.random.Generator) -> Chunk:
    count, weight = rows.size
    if count < 2 and weight < 2:
        raise ValueError(f"a mixture needs at least 2 rows; got {count} (n_samples={count})")
    if weight == 0:
        raise ValueError(checks.NO_WEIGHT)
    if weight < MIN_WEIGHT:
        raise ValueError(
            f"the sample weights sum to {weight:.3g}, and they count as rows; "
            "divide them by their mean"
        )
    sample = rows.sample(SearchBudget().sample_rows(rows.head.shape[1]), rng)
    empty = sample.values.isnan().all(0).nonzero().flatten().tolist()
    if empty:
        name = checks.column_name(empty[0], rows.names)
        raise ValueError(f"{name} has no values, or almost none: it is all NaN; leave it out")
    return sample


def warn_of_outliers(count: float, advice: str = "") -> None:
    if count:
        rows = "1 row was" if count == 1 else f"{count:,.10g} rows were"
        checks.warn(f"{rows} set aside as outlying, far from every cluster{advice}")
