"""Where gradient steps start: unskewed components on a partition of the rows."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_nig._fitting import factor_analysis, partitions
from pyro_nig._fitting.factor_analysis import START_TAIL
from pyro_nig._fitting.specification import CLIP
from pyro_nig._vi.multivariate import Prior
from pyro_nig._vi.scaler import Scaler
from pyro_nig._vi.statistics import TINY, accumulate

TRIES = 4  # of k-means, of which the tightest is kept


def k_means_start(
    prior: Any, scaler: Scaler, values: Tensor, weight: Tensor, count: int, seed: int
) -> Any:
    """q(θ) for `count` components on a k-means partition, under a prior that is already set."""
    rows = scaler.standardise(values)
    flat = not (isinstance(prior, Prior) and prior.proper)
    if not flat:  # the units are robust, and a stray row must not get a part of its own
        rows = rows.clamp(-CLIP, CLIP)
    tries = partitions.k_means(rows, weight, [count] * TRIES, np.random.default_rng(seed))
    each = (tries.unsqueeze(-2) == torch.arange(count, device=rows.device).unsqueeze(-1)) * weight
    explained = ((each @ rows).square().sum(-1) / (each.sum(-1) + TINY)).sum(-1)
    members = each[explained.argmax()]
    if flat:  # nothing else keeps a small part's scale matrix regular
        small = members.sum(-1, keepdim=True) <= rows.shape[1] + 1
        members = members + small * weight * ((rows.shape[1] + 1) / weight.sum())
    return partition_start(prior, rows, members)


def partition_start(prior: Any, rows: Tensor, members: Tensor, tail: float = START_TAIL) -> Any:
    """q(θ) from working `rows` and their ``(G, n)`` weights in each component."""
    if prior.n_factors:
        _, statistics = factor_analysis.Start(
            rows, members, prior.noise, prior.n_factors
        ).statistics(prior)
        return prior.update(statistics, torch.ones_like(statistics.count, dtype=torch.bool))
    total = members.sum(-1, keepdim=True) + TINY
    origin = members @ rows / total
    mixing = torch.full_like(total, 1 / tail)
    if not isinstance(prior, Prior):  # the univariate model's u is the variance itself
        mixing = (members * (rows.mT - origin).square()).sum(-1, keepdim=True) / total
        mixing = mixing.clamp(min=1e-6 * float(rows.var()) + TINY)
    inverse_mixing = (1 + 1 / tail) / mixing
    statistics = accumulate(rows, origin, members, mixing, inverse_mixing, prior.block_size)
    return prior.update(statistics, torch.ones_like(statistics.count, dtype=torch.bool))
