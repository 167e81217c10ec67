"""Starting values: unskewed components on a partition of the rows."""

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from pyro_nig._fitting import factor_analysis, partitions
from pyro_nig._fitting.factor_analysis import START_TAIL
from pyro_nig._fitting.specification import CLIP
from pyro_nig._vi.family import BasePosterior, BasePrior
from pyro_nig._vi.multivariate import Prior
from pyro_nig._vi.scaler import Scaler
from pyro_nig._vi.statistics import TINY, Statistics, accumulate

TRIES = 4  # of k-means, of which the tightest is kept


def k_means_start(
    prior: BasePrior,
    scaler: Scaler,
    values: Tensor,
    weight: Tensor,
    count: int,
    seed: int,
    covariates: Tensor | None = None,
) -> BasePosterior:
    """q(θ) for `count` components on a k-means partition, under a prior that is already set."""
    rows = scaler.standardise(values)
    flat = not (isinstance(prior, Prior) and prior.proper)
    if not flat:  # an outlier must not get a part of its own
        rows = clipped(rows)
    tries = partitions.k_means(rows, weight, [count] * TRIES, np.random.default_rng(seed))
    each = (tries.unsqueeze(-2) == torch.arange(count, device=rows.device).unsqueeze(-1)) * weight
    explained = ((each @ rows).square().sum(-1) / (each.sum(-1) + TINY)).sum(-1)
    members = matched(prior, rows, each[explained.argmax()])
    if flat:  # nothing else keeps a small part's scale matrix regular
        small = members.sum(-1, keepdim=True) <= rows.shape[1] + 1
        members = members + small * weight * ((rows.shape[1] + 1) / weight.sum())
    covariates = None if covariates is None else scaler.standardise_covariates(covariates)
    return partition_start(prior, rows, members, covariates=covariates)


def clipped(rows: Tensor) -> Tensor:
    """`rows` within `CLIP` robust standard deviations of their own medians."""
    ordered, margin = rows.sort(0).values, len(rows) // 20
    scale = (ordered[-1 - margin] - ordered[margin]) / 3.29  # a normal's range from 5% to 95%
    centre, reach = ordered[len(rows) // 2], CLIP * scale.where(scale > 0, 1.0)
    return rows.clamp(centre - reach, centre + reach)


def matched(prior: BasePrior, rows: Tensor, members: Tensor) -> Tensor:
    """The parts `members` ``(G, n)``, in the order that suits each component's own prior best."""
    counts = members.sum(-1)
    if prior.mean.ndim == 3:
        centres = members @ rows / (counts.unsqueeze(-1) + TINY)
        cost = torch.cdist(prior.mean[:, 0], centres).square()
    elif isinstance(prior.concentration, Tensor):
        cost = -prior.concentration.outer(counts)
    else:
        return members
    return members[linear_sum_assignment(cost.numpy(force=True))[1].tolist()]


def partition_start(
    prior: BasePrior,
    rows: Tensor,
    members: Tensor,
    tail: float = START_TAIL,
    covariates: Tensor | None = None,
) -> BasePosterior:
    """q(θ) from standardised `rows` and `covariates`, and the rows' ``(G, n)`` weights."""
    statistics = partition_statistics(prior, rows, members, tail, covariates)[1]
    return prior.update(statistics, torch.ones_like(statistics.count, dtype=torch.bool))


def partition_statistics(
    prior: BasePrior,
    rows: Tensor,
    members: Tensor,
    tail: float = START_TAIL,
    covariates: Tensor | None = None,
) -> tuple[BasePrior, Statistics]:
    """A prior that suits the partition `members`, and the partition's statistics."""
    if prior.n_factors and isinstance(prior, Prior):
        return factor_analysis.Start(rows, members, prior.noise, prior.n_factors).statistics(prior)
    total = members.sum(-1, keepdim=True) + TINY
    origin = members @ rows / total
    mixing = torch.full_like(total, 1 / tail)
    if not isinstance(prior, Prior):  # the univariate model's u is the variance itself
        mixing = (members * (rows.mT - origin).square()).sum(-1, keepdim=True) / total
        mixing = mixing.clamp(min=1e-6 * float(rows.var()) + TINY)
    moments = mixing, (1 + 1 / tail) / mixing
    return prior, accumulate(rows, origin, members, *moments, prior.block_size, covariates)
