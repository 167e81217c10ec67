"""One fit's clusters, as a sample of the rows shows them."""

from functools import cached_property

import numpy as np
from torch import Tensor

from pyro_nig.fitting.search import grouping
from pyro_nig.fitting.search.boundaries import Boundary, Cloud, boundary
from pyro_nig.fitting.search.moves import Move, Moves

RIVAL_SPLITS = 3


class Survey:
    """`needed` scales what a boundary needs, and `unit` is that of `Cloud`."""

    def __init__(self, moves: Moves, needed: float, unit: Tensor | None = None) -> None:
        self.moves, self.needed, self.unit = moves, needed, unit
        self._kept = ~moves.memberships.outlying
        sample, prior = moves.sample, moves.fit.prior
        variances = moves.units.observe(sample.values)[1]
        self.cloud = Cloud(
            self._host(moves.rows),
            self._host(sample.weight),
            prior.noise.numpy(force=True),
            None if variances is None else self._host(variances),
            prior.block_size > 1 or len(prior.noise) <= 64,
            None if unit is None else self._host(unit),
        )

    @cached_property
    def background(self) -> list[int]:
        moves = self.moves
        seen = ~moves.sample.values.isnan()
        log_density = moves.memberships.log_mixture + (seen * moves.units.scale.log()).sum(-1)
        costs = moves.costs.numpy(force=True)
        return grouping.background(
            self.cloud, self._shares, *map(self._host, (log_density, seen)), costs
        )

    @cached_property
    def tree(self) -> grouping.Tree:
        return grouping.grow(self.cloud, self._shares, self.background, self.needed)

    def next_split(self) -> float | None:
        """How near the best splits come to having both the evidence and the boundary they need."""
        best = sorted(self.moves.splits, key=lambda split: -split.gain)[:RIVAL_SPLITS]
        ratios = (
            min(1 + split.gain / max(split.cost, 1.0), self.parting(split).strength / self.needed)
            for split in best
        )
        return max(ratios, default=None)

    def parting(self, split: Move) -> Boundary:
        halves = self._host(self.moves.shares_after(split).T).T
        return boundary(self.cloud, *map(self.cloud.side, halves))

    @cached_property
    def _shares(self) -> np.ndarray:
        return np.ascontiguousarray(self._host(self.moves.shares.T).T)

    def _host(self, per_row: Tensor) -> np.ndarray:
        return per_row[self._kept].numpy(force=True)
