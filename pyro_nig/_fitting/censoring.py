"""The last fit of censored data, in which a censored value's moments come from each component."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyro_nig._data.source import Chunk
from pyro_nig._fitting import limits
from pyro_nig._fitting.loop import CaviLoop, Fit
from pyro_nig._fitting.options import Options
from pyro_nig._fitting.specification import Specification
from pyro_nig._vi.family import BasePrior
from pyro_nig._vi.scaler import Scaler
from pyro_nig._vi.state import BACKGROUND
from pyro_nig._vi.statistics import Statistics

#: Censored cells in the average row. More are typical of counts and bounded scores, not of an
#: instrument's limits, and make a sweep up to a hundred times dearer. Stated limits have no cap.
MOST_DETECTED_CELLS = 3.0
#: Censoring slows convergence, so the default tolerance is tightened, unless sweeps are dear.
TIGHTEST, MANY_PARAMETERS = 0.1, 1000
#: A component with this proportion of a column censored has no location there to converge to, and
#: its ELBO creeps up for thousands of sweeps. The tolerance is then at least `CREEP`.
UNLOCATED, CREEP = 0.95, 1e-5
TRIAL_SWEEPS = 30


def chosen_scaler(
    scaler: Scaler, prior: BasePrior, sample: Chunk, specification: Specification
) -> Scaler:
    """`scaler`, censoring by component if it has limits and that is affordable; or else itself."""
    if scaler.limits is None or scaler.by_component or prior.n_factors:
        return scaler
    chosen = replace(scaler, by_component=True)
    sides = chosen.cells(sample.values).sides
    assert sides is not None
    cells = sample.row_weights.to(sides) @ sides.abs().sum(-1) / sample.total_weight
    stated = limits.stated(specification.censoring, sample.values).isfinite().any()
    return chosen if stated or cells <= MOST_DETECTED_CELLS else scaler


def refit(
    loop: CaviLoop, fit: Fit, sample: Chunk, specification: Specification, options: Options
) -> tuple[CaviLoop, Fit]:
    """Carry on from a `fit` that took those moments from the columns, as the search does."""
    scaler = chosen_scaler(loop.scaler, fit.prior, sample, specification)
    if scaler is loop.scaler:
        return loop, fit
    loop = replace(loop, scaler=scaler)
    tol = tight = options.tolerance(loop.weight, fit.parameters)
    if options.tol is None and _most_censored(fit, scaler, sample) > UNLOCATED:
        tol = tight = max(tol, CREEP)
    elif options.tol is None:
        tight *= min(1.0, max(TIGHTEST, fit.parameters / MANY_PARAMETERS))

    def converge(loop: CaviLoop, fit: Fit, tol: float) -> Fit:
        return loop.converge(loop.evaluate(fit.prior, fit.posterior), tol, options.max_iter)

    if loop.rows.n_samples > 2 * sample.n_samples:  # most of the way is cheaper on the sample
        fit = converge(
            replace(loop, rows=sample.scaled(loop.weight / sample.total_weight)), fit, tight
        )
        return loop, converge(loop, fit, tol)
    return loop, converge(loop, fit, tight)


def without_spare_components(
    loop: CaviLoop, fit: Fit, clusters: Sequence[int] | None, options: Options
) -> tuple[Fit, Sequence[int] | None]:
    """One component for each cluster, if the `refit` then has a higher ELBO.

    Under the column's moments, the censored rows of a cluster often get a component of their own.
    """
    names = sorted(set(clusters or ()))
    few = fit.parameters < MANY_PARAMETERS and len(names) < fit.count <= 2 * len(names)
    if not (clusters and few and loop.scaler.by_component) or BACKGROUND in names:
        return fit, clusters
    parts = [
        [fit.statistics[at : at + 1] for at in np.flatnonzero(np.equal(clusters, name))]
        for name in names
    ]
    statistics = Statistics.concatenate([sum(each[1:], each[0]) for each in parts])
    start = loop.sweep(fit.prior, statistics, fit.active[: len(names)])
    tol = options.tolerance(loop.weight, fit.parameters)
    trial = loop.converge(start, tol, min(TRIAL_SWEEPS, options.max_iter))
    if not trial.elbo > fit.elbo:
        return fit, clusters
    return loop.converge(
        trial, tol * (TIGHTEST if options.tol is None else 1), options.max_iter
    ), names


def _most_censored(fit: Fit, scaler: Scaler, sample: Chunk) -> float:
    """The highest proportion of one component's values in one column that lie beyond one limit."""
    expectations = fit.posterior.expectations(fit.prior)
    found = sample.assign(expectations, scaler.by_column, sample.has_missing)
    members, cells = found.responsibilities * sample.row_weights, scaler.cells(sample.values)
    assert cells.sides is not None
    seen = members @ (~cells.rows.isnan()).to(members)
    beyond = (members @ (cells.sides == side).to(members) for side in (-1, 1))
    return max(float((each / seen).nan_to_num(0.0).max()) for each in beyond)
