"""Where the fits of many sets start: seeds by k-means++, moved by a step of soft k-means."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from pyro_nig import _devices as devices
from pyro_nig._fitting.factor_analysis import START_TAIL
from pyro_nig._fitting.many.rows import Sets
from pyro_nig._fitting.specification import CLIP
from pyro_nig._vi import blocks
from pyro_nig._vi.parameters import Parameters
from pyro_nig._vi.scaler import Scaler
from pyro_nig._vi.statistics import TINY, Statistics

WIDTH = 0.5  # of a starting component, relative to its set
OUTLIER_RATE = 1e-6  # so that a wild row sways no start


class Starts:
    """An even `number` of starts for each set, as statistics ``(sets, number, G)``.

    Every second start measures distances by the set's covariance, which finds long clusters that
    lie side by side. All sets use the same random numbers, so that no fit depends on the set's
    place in the batch.
    """

    def __init__(
        self,
        sets: Sets,
        median: Tensor,
        spread: Tensor,
        block_size: int,
        number: int,
        rng: np.random.Generator,
    ) -> None:
        assert sets.noise is not None
        self.sets, self.number, self.rng = sets, number, rng
        median, variance = median.unsqueeze(-2), spread.square()
        reach = CLIP * spread.unsqueeze(-2)
        self.rows = median + (sets.values - median).nan_to_num(0.0).clamp(-reach, reach)
        proportions = (sets.weights / sets.weights.sum(-1, keepdim=True)).unsqueeze(-1)
        centred = self.rows - proportions.mT @ self.rows
        self._ridge = ridge = blocks.from_diagonal(sets.noise + 1e-6 * variance, block_size)
        self.covariance = blocks.outer(proportions * centred, centred, block_size) + ridge
        self._measure_by(blocks.from_diagonal(variance, block_size))

    def _measure_by(self, first: Tensor) -> None:
        """Let the starts take turns to measure distances by `first` and by the covariance."""
        self._roots = blocks.cholesky(torch.stack([first, self.covariance], 1)).unsqueeze(1)
        self._whitening = blocks.invert_factor(self._roots)
        # Rows run along the last axis, where torch is quickest: (sets, 1, 2, d, n).
        self._columns = blocks.apply(self._whitening, self.rows[:, None, None]).mT.contiguous()

    def fresh(self, count: int) -> Statistics:
        """By k-means++ (Arthur and Vassilvitskii, 2007)."""
        seeds = [self._draw(None)]
        nearest = None
        for _ in range(count - 1):
            nearest = self._nearer(nearest, seeds[-1])
            seeds.append(self._draw(nearest))
        return self._statistics(torch.stack(seeds, -2))

    def swapped(self, fitted: Statistics) -> Statistics:
        """The centres of one fit ``(sets, 1, G)``, with one of the smallest seeded anew.

        From here on, the fit's pooled scatter measures distances in place of the columns' spreads.
        """
        count, device = fitted.count.shape[-1], self.rows.device
        about = fitted.about(_centres(fitted))
        pooled = about.scatter.sum((1, 2)) / about.inverse_mixing.sum((1, 2)).view(-1, 1, 1, 1)
        self._measure_by(pooled / WIDTH**2 + self._ridge)
        turns = torch.arange(self.number, device=device).unsqueeze(-1) // 2
        kept = (turns + torch.arange(1, count, device=device)) % count
        order = fitted.count[:, 0].argsort(-1)[:, kept]
        centres = _centres(fitted).take_along_dim(order.unsqueeze(-1), -2)
        nearest = None
        for centre in centres.unbind(-2):
            nearest = self._nearer(nearest, centre)
        return self._statistics(torch.cat([centres, self._draw(nearest).unsqueeze(-2)], -2))

    def _nearer(self, nearest: Tensor | None, centre: Tensor) -> Tensor:
        """Each row's least squared distance, once ``(sets, number, d)`` `centre` is added."""
        whitened = blocks.apply(self._whitening, centre.unflatten(1, (-1, 2)).unsqueeze(-2))
        distance = (self._columns - whitened.mT).square_().sum(-2).flatten(1, 2)
        return distance if nearest is None else distance.clamp_(max=nearest)

    def _draw(self, odds: Tensor | None) -> Tensor:
        """A row for each start, in proportion to its weight times its `odds`."""
        weights = self.sets.weights.unsqueeze(1)
        cumulative = (weights if odds is None else odds * weights).cumsum(-1).contiguous()
        draws = devices.send(torch.from_numpy(self.rng.random(self.number)), self.rows.device)
        targets = (draws * cumulative[..., -1]).view(*cumulative.shape[:2], -1)
        index = torch.searchsorted(cumulative, targets).clamp(max=self.rows.shape[1] - 1)
        return self.rows.take_along_dim(index.view(-1, self.number, 1), 1)

    def _statistics(self, loc: Tensor) -> Statistics:
        roots = self._roots[:, 0].repeat(1, self.number // 2, 1, 1, 1).unsqueeze(2)
        roots = (WIDTH * START_TAIL**0.5 * roots).expand(*loc.shape[:3], -1, -1, -1)
        tail = torch.full_like(loc[..., 0], START_TAIL)
        weights = torch.full_like(tail, 1 / tail.shape[-1])
        expectations = Parameters(weights, loc, torch.zeros_like(loc), tail, roots).expectations()
        for _ in range(2):
            expectations = replace(expectations, loc=loc, outlier_rate=OUTLIER_RATE)
            sums = self.sets.summarise(expectations, Scaler.identity(loc)).statistics
            loc = _centres(sums)
        return sums


def _centres(sums: Statistics) -> Tensor:
    return sums.origin + sums.cross[..., 0, :] / (sums.inverse_mixing.unsqueeze(-1) + TINY)
