"""Components with a factor scale, from a partition of the rows, and the number of factors."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from pyro_nig._fitting import partitions
from pyro_nig._vi.backends import local
from pyro_nig._vi.multivariate import Parameters, Prior
from pyro_nig._vi.scaler import NOISE_FLOOR, Scaler
from pyro_nig._vi.statistics import TINY, Statistics

MOST_FACTORS = 32
ROWS_A_FACTOR = 3  # a component with fewer starts without that factor, and so never gains it
START_TAIL = 3.0


def most_factors(columns: int) -> int:
    return max(1, min(MOST_FACTORS, (columns - 1) // 2))


class Start:
    """Each component's principal axes, from standardised `rows` and their ``(G, n)`` weights."""

    def __init__(self, rows: Tensor, members: Tensor, noise: Tensor, most: int) -> None:
        self.rows, self.members, self.counts = rows, members, members.sum(-1) + TINY
        self.loc = members @ rows / self.counts.unsqueeze(-1)
        squares = (members @ rows.square() - self.counts.unsqueeze(-1) * self.loc.square()).clamp(
            min=0
        )
        self.variance, self.noise = squares.sum(0) / self.counts.sum() + noise + NOISE_FLOOR, noise
        self.axes = rows.new_zeros(len(members), most, rows.shape[1])
        for at, weight in enumerate(members):
            own = weight > 1e-3 * weight.max()
            if count := min(most, int(min(self.counts[at], own.sum())) // ROWS_A_FACTOR):
                scaled = (rows[own] - self.loc[at]) / self.variance.sqrt()
                scaled *= (weight[own] / self.counts[at]).sqrt().unsqueeze(-1)
                found = partitions.leading_axes(scaled, count, np.random.default_rng(0))
                self.axes[at, : len(found)] = found * self.variance.sqrt()

    def statistics(self, prior: Prior) -> tuple[Prior, Statistics]:
        """`prior` with the scale that its factors leave, and the statistics to start from."""
        loadings, weights = self.axes[:, : prior.n_factors], self.counts / self.counts.sum()
        left = self.variance - weights @ loadings.square().sum(-2)
        left = START_TAIL * torch.maximum(left, self.noise + 1e-6 * self.variance)
        factor = left.sqrt().expand_as(self.loc)[..., None, None]
        tail = torch.full_like(weights, START_TAIL)
        point = Parameters(
            weights, self.loc, 0 * self.loc, tail, factor, loadings * START_TAIL**0.5
        )
        expectations, scaler = point.expectations(), Scaler.identity(self.rows)
        parts = []
        for at in local.chunk_slices(expectations, len(self.rows)):
            step = local.local_step(expectations, scaler, self.rows[at], has_missing=False)
            parts.append(local.statistics(expectations, scaler, step, self.members[:, at]))
        return replace(prior, scale=left[None, :, None, None]), sum(parts[1:], parts[0])


def best_count(merit: Callable[[int], float], most: int) -> int:
    """The number of factors of highest `merit`: double while that gains, then bisect."""
    best = 1
    while best < most and merit(more := min(2 * best, most)) > merit(best):
        best = more
    step = best // 2
    while step:
        best = max(
            (count for count in (best, best - step, best + step) if 1 <= count <= most), key=merit
        )
        step //= 2
    return best
