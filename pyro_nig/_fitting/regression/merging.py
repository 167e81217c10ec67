"""Merging regression components into clusters.

Two groups of components stay apart if a row's density given its covariates has a dip or a shoulder
between them. Lines that cross have none near the crossing, so the separation test is run on the
rows at whose covariates the groups lie far apart.
"""

from dataclasses import replace
from functools import cache
from itertools import combinations

import numpy as np
import torch
from torch import Tensor

from pyro_nig._fitting.loop import Fit
from pyro_nig._fitting.regression import lines
from pyro_nig._fitting.regression.components import Components
from pyro_nig._fitting.search import samples, uniform
from pyro_nig._fitting.search.merge_tree import Merge, Tree
from pyro_nig._fitting.search.separation import Sample, separation

#: The groups are compared where their distance is at these quantiles over their rows...
DISTANCE_QUANTILES = (0.75, 0.95)
NEAREST = 0.6  # ...on all rows at which it is at least this proportion of that.


def merge(components: Components, fit: Fit, threshold: float) -> Tree:
    """Merge the least separated groups first. `threshold` multiplies the separation required."""
    chunk, scaler = components.sample, components.split_merge.loop.scaler
    (rows, variances), found = components.observed(fit), components.memberships(fit)
    sample = Sample(
        components.split_merge.separation,
        rows.numpy(),
        chunk.row_weights.numpy(),
        samples.grid_noise(scaler, fit.prior).numpy(),
        None if variances is None else variances.numpy(),
        fit.prior.block_size == 1,
    )
    seen = ~chunk.values.isnan()
    log_density = found.log_mixture + (scaler.scale.log() * seen).sum(-1)
    arrays = found.responsibilities, log_density, seen, ~found.outlying
    background = uniform.background(sample, *(each.numpy() for each in arrays))

    @cache
    def strength(*pair: tuple[int, ...]) -> float:
        members = torch.stack([found.responsibilities[[*group]].sum(0) for group in pair])
        return conditional_separation(sample, components.covariates, members) / threshold

    foreground = tuple(index not in background for index in range(fit.count))
    groups: list[tuple[int, ...]] = [(index,) for index, kept in enumerate(foreground) if kept]
    merges, count = [], None
    while len(groups) > 1:
        first, second = min(combinations(groups, 2), key=lambda pair: strength(*pair))
        if count is None and strength(first, second) >= 1:
            count = len(groups)
        merges.append(Merge(first[0], second[0], strength(first, second)))
        groups = [
            first + second if group == first else group for group in groups if group != second
        ]
    return Tree(foreground, merges, count or 1)


def conditional_separation(sample: Sample, covariates: Tensor, members: Tensor) -> float:
    """The separation test's statistic for two groups with ``(2, n)`` responsibilities.

    Each row is moved to where it would lie at one reference value of the covariates: it keeps its
    position between the two regressions. For parallel ones, that leaves the plain residuals.
    """
    rows, weights = torch.from_numpy(sample.rows), members * torch.from_numpy(sample.weight)
    intercepts, slopes = lines.least_squares(rows, covariates, weights)
    means = intercepts + covariates @ slopes
    errors, differences = rows - means, means[1] - means[0]
    proportions = weights / (weights.sum(-1, keepdim=True) + 1e-100)
    variance = (proportions.unsqueeze(-1) * errors.square()).sum((0, 1)) / 2
    directions = differences / (variance + torch.from_numpy(sample.noise) + 1e-24)
    squared_distance = (directions * differences).sum(-1) + 1e-24
    position = ((directions * errors[0]).sum(-1) / squared_distance).unsqueeze(-1)
    order = squared_distance.argsort()
    cumulative = proportions.mean(0)[order].cumsum(0)
    strengths = []
    for quantile in DISTANCE_QUANTILES:
        reference = order[min(int((cumulative < quantile).sum()), len(order) - 1)]
        apart = members * (squared_distance >= NEAREST**2 * squared_distance[reference])
        moved = errors[0] + position * (differences[reference] - differences)
        there = replace(sample, rows=moved.numpy())
        first, second = map(there.group, apart.numpy())
        strengths.append(separation(there, first, second).strength(sample.thresholds()))
    return float(np.nan_to_num(strengths).max())
