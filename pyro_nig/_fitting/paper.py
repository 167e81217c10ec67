"""The paper's algorithm: start with too many components, and drop those that empty."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from pyro_nig._data.source import Chunk
from pyro_nig._fitting import partitions
from pyro_nig._fitting.loop import QUIET_SWEEPS, CaviLoop, Fit, is_quiet
from pyro_nig._fitting.options import Options
from pyro_nig._fitting.search import candidates
from pyro_nig._vi import blocks
from pyro_nig._vi.backends import local
from pyro_nig._vi.family import BasePosterior, BasePrior
from pyro_nig._vi.parameters import Parameters
from pyro_nig._vi.scaler import Scaler
from pyro_nig._vi.statistics import Statistics, Summary, accumulate

SETTLED = 100  # times tol: the change a row at which the clusters count as found
SINGULAR = (
    "preset='paper' has flat priors, so it needs more rows than columns in a component and no "
    "constant or collinear columns; preset='auto' handles such data"
)


def run(
    loop: CaviLoop,
    sample: Chunk,
    prior: BasePrior,
    max_components: int,
    options: Options,
    rng: np.random.Generator,
    warm: BasePosterior | None = None,
) -> Fit:
    """The best of `options.n_init` runs, or one run from the posterior `warm`."""
    if warm is not None:
        return _converge(loop, prior, loop.evaluate(prior, warm).statistics, options)
    count = options.n_components or max_components
    results = [
        _converge(loop, prior, start(sample, loop.scaler, count, options.init, rng), options)
        for _ in range(options.n_init)
    ]
    return max(results, key=lambda result: result.trace[-1])


def start(
    sample: Chunk, scaler: Scaler, count: int, init: str, rng: np.random.Generator
) -> Statistics:
    """Statistics of a hard partition, with u taken at each part's moments, β = 0 and γ = δ = 1."""
    values, weight = scaler.standardise(sample.values), sample.row_weights
    rows, columns = torch.where(values.isnan(), values.nanmean(0), values), values.shape[1]
    slots = torch.arange(count, device=rows.device).unsqueeze(-1)
    if init == "kmeans":
        labels = partitions.k_means(rows - rows.mean(0), weight, [count], rng)[0]
    else:
        labels = slots.new_tensor(rng.integers(count, size=len(rows)))
    members = (labels == slots) * weight
    members = members[members.sum(-1) > columns]
    if not len(members):
        raise ValueError(SINGULAR)
    parts = candidates.fresh_components(rows, members, math.inf, columns)
    covariance = parts.scatter / parts.count[:, None, None, None]
    factor = blocks.cholesky(covariance) if columns > 1 else torch.ones_like(covariance)
    regular = blocks.log_determinant(factor).isfinite()
    if not regular.any():
        raise ValueError(SINGULAR)
    ones = torch.ones_like(parts.count)
    point = Parameters(ones, parts.origin, 0 * parts.origin, ones, factor)[regular]
    step = local.local_step(point.expectations(), Scaler.identity(rows), rows)
    return accumulate(rows, point.loc, members[regular], step.mixing, step.inverse_mixing, columns)


def survivors(statistics: Statistics) -> Tensor:
    """Components with one expected row, or the d − 1 that the Wishart needs."""
    return statistics.count > max(1, statistics.origin.shape[-1] - 1)


def _without_collapsed(statistics: Statistics, broken: Fit) -> Statistics:
    """Drop the components whose scale matrix is singular, or failing that the smallest."""
    regular = broken.posterior.expectations(broken.prior).constant.isfinite()
    return statistics[statistics.count > statistics.count.min() if regular.all() else regular]


def _has_settled(recent: Sequence[Summary], change: float) -> bool:
    """Whether the components' sizes are still, and their fit to the rows has stopped improving.

    The ELBO itself need not level off. Under flat priors it rises for ever as a tail grows to the
    Gaussian limit, which gains only entropy and ends in rounding error.
    """
    if len(recent) <= QUIET_SWEEPS or len({len(each.statistics.gram) for each in recent}) > 1:
        return False
    moved = torch.stack([each.statistics.count for each in recent]).diff(dim=0).abs().max()
    gained = (recent[-1].log_normaliser - recent[0].log_normaliser) / QUIET_SWEEPS
    return bool(torch.maximum(moved, gained) < change)


def _converge(loop: CaviLoop, prior: BasePrior, statistics: Statistics, options: Options) -> Fit:
    trace: list[float] = []
    recent: deque[Summary] = deque(maxlen=QUIET_SWEEPS + 1)
    gain = options.tolerance() * loop.weight
    while True:
        kept = survivors(statistics)
        statistics = statistics[kept]
        if not len(statistics.gram):
            raise ValueError(SINGULAR)
        fit = loop.sweep(prior, statistics, kept[kept])
        if (elbo := float(fit.elbo)) == -math.inf:
            statistics = _without_collapsed(statistics, fit)
            continue
        statistics = fit.statistics
        trace.append(elbo)
        loop.monitor.report(elbo, fit.count, loop.weight)
        recent.append(fit.summary)
        converged = is_quiet(trace, gain) or _has_settled(recent, SETTLED * gain)
        if converged or len(trace) == options.max_iter:
            return replace(fit.ordered(), trace=trace, converged=converged)
