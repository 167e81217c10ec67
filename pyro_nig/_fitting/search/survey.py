"""One fit's clusters, as a sample of the rows shows them."""

from collections.abc import Sequence
from functools import cache, cached_property

import torch
from torch import Tensor

from pyro_nig._fitting.search import grouping
from pyro_nig._fitting.search.boundaries import Boundary, Cloud, boundary
from pyro_nig._fitting.search.moves import Move, Moves
from pyro_nig._vi.state import BACKGROUND

RIVAL_SPLITS = 2
MINOR = 0.25  # of its cluster
#: Halves whose assignments have more entropy, for each row of the smaller, have no deep valley.
MOST_OVERLAP = 0.5


class Survey:
    """`needed` scales what a boundary needs, and `unit` is that of `Cloud`."""

    def __init__(self, moves: Moves, needed: float, unit: Tensor | None = None) -> None:
        self.moves, self.needed = moves, needed
        (rows, variances), prior = moves.observed, moves.fit.prior
        self.cloud = Cloud(
            rows.numpy(),
            moves.sample.weight.numpy(),
            prior.noise.numpy(),
            None if variances is None else variances.numpy(),
            prior.block_size == 1,
            None if unit is None else unit.numpy(),
        )

    @cached_property
    def background(self) -> list[int]:
        moves = self.moves
        seen, kept = ~moves.sample.values.isnan(), ~moves.memberships.outlying
        arrays = moves.shares.numpy(), moves.log_density.numpy(), seen.numpy(), kept.numpy()
        return grouping.background(self.cloud, *arrays)

    @cached_property
    def tree(self) -> grouping.Tree:
        return grouping.grow(self.cloud, self.moves.shares.numpy(), self.background, self.needed)

    def without_patches(self) -> list[int]:
        """The components, but for any minor one whose rows lie mostly around other clusters.

        It holds the far tails of several, and would give them all to one.
        """
        moves, owners = self.moves, torch.tensor(self.tree.cut(self.tree.count))
        counts = moves.fit.statistics.count

        def is_patch(index: int) -> bool:
            same = owners == owners[index]
            if owners[index] == BACKGROUND or counts[index] > MINOR * counts[same].sum():
                return False
            return bool(moves.heirs(index)[same].sum() < 1 / 2)

        return [index for index in moves.components if not is_patch(index)]

    def parted(self, splits: Sequence[Move]) -> list[Move]:
        """For each component a split whose halves a boundary parts, if it has one.

        Few are tested, since the largest of many dents is chance.
        """
        found, between = [], cache(self._between)  # the cleanest is often the best too
        for parent in sorted({split.removed for split in splits}):
            own = [split for split in splits if split.removed == parent]
            # A rare cluster may gain less than a second tile does, but it overlaps least.
            cleanest = min(own, key=lambda split: split.overlap)
            best = max(own, key=lambda split: split.gain)
            if cleanest.overlap < MOST_OVERLAP and between(cleanest).valley > self.needed:
                found.append(cleanest)
            # A heavy tail is dented too, but a component for it barely repays its cost.
            elif best.gain > best.cost and between(best).strength > self.needed:
                found.append(best)
        return found

    def next_split(self) -> float | None:
        """How near the best splits come to having both the evidence and the boundary they need."""
        best = sorted(self.moves.splits(), key=lambda split: -split.gain)[:RIVAL_SPLITS]
        ratios = (
            min(1 + split.gain / max(split.cost, 1.0), self._between(split).strength / self.needed)
            for split in best
        )
        return max(ratios, default=None)

    def _between(self, split: Move) -> Boundary:
        near, shares = (each.numpy() for each in self.moves.halves(split))
        first, second = (self.cloud.side(share, near) for share in shares)
        return boundary(self.cloud, first, second)
