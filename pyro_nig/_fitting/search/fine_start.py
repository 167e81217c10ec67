"""A start with many components, for clusters that lie side by side in few columns.

A few broad components fit a field of touching clusters so well that no single split gains, and
there is no empty space at which to cut. But the rows then lie closer to their neighbours than the
fitted density implies.
"""

import math

import numpy as np
from scipy.spatial import KDTree
from scipy.special import digamma, gammaln

from pyro_nig._fitting.loop import Fit
from pyro_nig._fitting.search import candidates, modes, stages
from pyro_nig._fitting.search.merging import ComponentMerging
from pyro_nig._fitting.search.plan import Search
from pyro_nig._fitting.search.split_merge import SplitMerge

NEIGHBOUR = 4  # a further one gives a steadier estimate, but a biased one in small clusters


def refined(
    evidence: stages.Evidence, merging: ComponentMerging
) -> tuple[Fit, ComponentMerging] | None:
    """A finer fit, if it has more clusters and most of its components are clusters of their own."""
    search, moves = evidence.search, merging.moves
    config, budget = search.options.separation, search.options.budget
    if len(moves.scaler.scale) > budget.tiled_columns or not search.plan.coarsens:
        return None
    used, rows = modes.testable(moves.sample, moves.scaler, moves.fit.prior.noise)
    if len(used) < config.reference_rows:
        return None
    if shortfall(rows, moves.log_density.numpy()[used], budget.first_rows) < budget.shortfall:
        return None
    if (start := _best_start(search, moves.fit)) is None:
        return None
    split_merge, fit = start
    fit = split_merge.run(split_merge.adopt(*fit.estimate)).fit
    needed = max(merging.tree.count, fit.count / 2)
    if evidence.merging(fit).tree.count <= needed:  # so spare the passes over all rows
        return None
    fit, finer = stages.refit(evidence, stages.split_separated(evidence, fit))
    return (fit, finer) if finer.tree.count > needed else None


def shortfall(rows: np.ndarray, log_density: np.ndarray, probes: int) -> float:
    """How far the mean `log_density` lies below that of the distribution that made the `rows`.

    That is minus its entropy, which Kozachenko and Leonenko's estimator gives.
    """
    (count, columns), some = rows.shape, slice(None, None, -(-len(rows) // probes))
    radius = KDTree(rows).query(rows[some], [NEIGHBOUR + 1])[0][:, 0] + 1e-300
    log_volume = columns * np.log(math.sqrt(math.pi) * radius) - gammaln(columns / 2 + 1)
    return float(np.mean(digamma(NEIGHBOUR) - digamma(count) - log_volume - log_density[some]))


def _best_start(search: Search, fit: Fit) -> tuple[SplitMerge, Fit] | None:
    """Double the k-means centres for as long as the ELBO gains more over `fit`, for each row."""
    sample, budget = search.samples[-1], search.options.budget
    best, most, count = None, 0.0, fit.count
    while True:
        count = max(2 * count, budget.start_counts[0][-1])
        split_merge = search.split_merge(sample.sample(budget.fine_rows * count, search.rng))
        loop, rows = split_merge.loop, split_merge.sample
        if count > min(split_merge.limit, len(rows.values) / budget.start_rows_per_centre[0]):
            return best
        prior = split_merge.with_outliers(search.priors[0])
        starts = candidates.starts(rows, loop.scaler, prior, [count], search.rng, sphere=False)
        before = split_merge.evidence(loop.evaluate(*fit.estimate))
        if (finer := split_merge.halving.best(starts, before + most * loop.weight)) is None:
            return best
        best, most = (split_merge, finer), (split_merge.evidence(finer) - before) / loop.weight
