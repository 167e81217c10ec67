"""A whole fit, from rows and options to a result, for either preset."""

from dataclasses import replace

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning

from pyro_nig import checks
from pyro_nig.conjugate.units import Units
from pyro_nig.fitting import paper
from pyro_nig.fitting.ascent import Ascent, Result
from pyro_nig.fitting.options import Options
from pyro_nig.fitting.progress import Monitor
from pyro_nig.fitting.search import moves
from pyro_nig.fitting.search.climb import SAMPLE_ROWS, Search
from pyro_nig.fitting.specification import Specification
from pyro_nig.fitting.state import State
from pyro_nig.rows.source import Chunk, Rows

MIN_WEIGHT = 0.01  # of all rows together; less is no evidence at all


def make_ascent(
    specification: Specification, rows: Rows, units: Units, monitor: Monitor | None = None
) -> Ascent:
    learning = specification.learning(rows.size[1], len(units.scale))
    return Ascent(rows, units, learning, monitor or Monitor())


@torch.no_grad()
def initial_state(specification: Specification, rows: Rows, rng: np.random.Generator) -> State:
    """`max_components` components on a k-means partition, for sweeps without a search."""
    sample, count = checked_sample(rows, rng), specification.max_components
    units, (prior, *_) = specification.prepare(sample.values, sample.weight)
    if specification.preset == "paper":
        statistics = paper.start(sample, units, count, "kmeans", rng)
        active = paper.survivors(statistics)
    else:
        starts = moves.starts(sample, units, prior, [count], rng, sphere=False).padded(count)
        _, batch, mask = starts.build(slice(1))
        statistics, active = batch[0], mask[0]
    statistics = statistics.scaled(rows.size[1] / sample.size[1])
    return State(units, prior, prior.update(statistics, active))


@torch.no_grad()
def fit(
    specification: Specification,
    rows: Rows,
    options: Options,
    rng: np.random.Generator,
    monitor: Monitor,
    warm: State | None = None,
) -> tuple[State, Result]:
    sample = checked_sample(rows, rng)
    if (options.n_components or 0) > max(rows.size):
        raise ValueError(f"n_components={options.n_components} exceeds the {rows.size[0]} rows")
    if warm is not None and options.n_components not in (None, len(warm.posterior.active)):
        raise ValueError(
            f"a warm start from {len(warm.posterior.active)} components cannot give "
            f"n_components={options.n_components}"
        )
    if warm is None:
        units, priors = specification.prepare(sample.values, sample.weight)
    else:
        units, priors = warm.units, [warm.prior]
    ascent = make_ascent(specification, rows, units, monitor)
    limit = specification.max_components
    if specification.preset == "paper":
        if rows.size[0] <= SAMPLE_ROWS[-1]:  # sweeps over a copy in memory are quicker
            ascent = replace(ascent, rows=sample)
        result = paper.run(ascent, priors[0], limit, options, rng, warm and warm.posterior)
    else:
        search = Search(ascent, priors, limit, specification.chooses_skew, options, rng)
        result = search.run(None if warm is None else (warm.prior, warm.posterior))
    _warn(result, options, limit, heavy=rows.size[1] > 2 * rows.size[0])
    return State(units, result.fit.prior, result.fit.posterior), result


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
    sample = rows.sample(SAMPLE_ROWS[-1], rng)
    empty = sample.values.isnan().all(0).nonzero().flatten().tolist()
    if empty:
        name = checks.column_name(empty[0], rows.names)
        raise ValueError(f"{name} has no values, or almost none: it is all NaN; leave it out")
    return sample


def _warn(result: Result, options: Options, limit: int, heavy: bool) -> None:
    messages = []
    if result.limited:
        advice = ", or rescale the weights if they are not counts of rows" if heavy else ""
        messages.append(
            f"max_components={limit} limited the result: the data support more clusters; "
            f"raise it{advice}"
        )
    if not result.converged:
        messages.append(
            f"the fit did not converge in {len(result.trace)} sweeps; raise max_iter or tol"
        )
    if options.n_components not in (None, result.fit.count):
        messages.append(
            f"n_components={options.n_components}, but only {result.fit.count} kept enough rows "
            "for preset='paper'"
        )
    for message in messages:
        checks.warn(message, ConvergenceWarning)
