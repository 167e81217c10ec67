"""One fit's components merged into clusters, as a sample of the rows shows them."""

from collections.abc import Sequence
from functools import cache, cached_property

import torch
from torch import Tensor

from pyro_nig._fitting.search import merge_tree, samples, uniform
from pyro_nig._fitting.search.config import SeparationConfig
from pyro_nig._fitting.search.moves import Move, Moves
from pyro_nig._fitting.search.separation import Sample, Separation, separation
from pyro_nig._vi.state import BACKGROUND

REPORTED_SPLITS = 2


class ComponentMerging:
    """Merge a fit's components into clusters.

    `threshold` multiplies the separation required, `weight` is that of each row in the tests, and
    `unit_weight` that of one independent observation.
    """

    def __init__(
        self,
        moves: Moves,
        config: SeparationConfig,
        threshold: float,
        weight: Tensor,
        unit_weight: Tensor | None = None,
    ) -> None:
        self.moves, self.config, self.threshold = moves, config, threshold
        (rows, variances), prior = moves.observed, moves.fit.prior
        self.sample = Sample(
            config,
            rows.numpy(),
            weight.numpy(),
            samples.grid_noise(moves.scaler, prior).numpy(),
            None if variances is None else variances.numpy(),
            prior.block_size == 1,
            None if unit_weight is None else unit_weight.numpy(),
        )

    @cached_property
    def background(self) -> list[int]:
        moves = self.moves
        seen, kept = ~moves.sample.values.isnan(), ~moves.memberships.outlying
        arrays = (
            moves.responsibilities.numpy(),
            moves.log_density.numpy(),
            seen.numpy(),
            kept.numpy(),
        )
        return uniform.background(self.sample, *arrays)

    @cached_property
    def tree(self) -> merge_tree.Tree:
        moves, responsibilities = self.moves, self.moves.responsibilities.numpy()
        incomplete = moves.sample.values.isnan().any(-1)
        log_density = moves.log_density.masked_fill(incomplete, torch.nan).numpy()

        def is_flat(components: list[int]) -> bool:
            return uniform.is_flat(self.sample, responsibilities[components].sum(0), log_density)

        arguments = self.background, self.threshold, moves.budget.neighbours, is_flat
        return merge_tree.agglomerate(self.sample, responsibilities, *arguments)

    @cached_property
    def owners(self) -> Tensor:
        """The cluster of each component, where every pair of clusters is separated."""
        return torch.tensor(self.tree.cut(self.tree.count))

    @property
    def has_dominant_cluster(self) -> bool:
        owners, sizes = self.owners, self.moves.fit.statistics.count
        largest = max(sizes[owners == each].sum() for each in owners.unique())
        return bool(largest > self.config.dominant_cluster * sizes.sum())

    def cut(self, count: int) -> tuple[int, ...]:
        """The cluster of each component, when there are `count` of them."""
        # Beside one dominant cluster and some rare ones, those that are missing are rare too.
        if count <= self.tree.count or (self.tree.count > 1 and self.has_dominant_cluster):
            return self.tree.cut(count)
        responsibilities = self.moves.responsibilities.numpy()
        return merge_tree.subdivided(self.sample, responsibilities, self.owners.tolist(), count)

    def labels(self, clusters: Sequence[int]) -> Tensor:
        """Each row's most probable cluster, given that of each component. None is a background."""
        names = torch.tensor(sorted(set(clusters) - {BACKGROUND}))
        ownership = (names[:, None] == torch.tensor(clusters)).double()
        return names[(ownership @ self.moves.memberships.responsibilities).max(0).indices]

    def without_tail_components(self) -> list[int]:
        """The components, but for any minor one whose rows lie mostly around other clusters.

        It holds the far tails of several, and would give them all to one.
        """
        moves, owners = self.moves, self.owners
        counts = moves.fit.statistics.count

        def covers_tails(index: int) -> bool:
            same = owners == owners[index]
            if (
                owners[index] == BACKGROUND
                or counts[index] > self.config.minor_component * counts[same].sum()
            ):
                return False
            return bool(moves.reassigned(index)[same].sum() < 1 / 2)

        return [index for index in moves.components if not covers_tails(index)]

    def separated(self, splits: Sequence[Move]) -> list[Move]:
        """For each component a split whose halves pass the separation test, if it has one.

        Few are tested, since the largest of many dips is due to chance.
        """
        found, between = [], cache(self._between)  # the cleanest is often the best too
        for parent in sorted({split.removed for split in splits}):
            own = [split for split in splits if split.removed == parent]
            # Splitting off a rare cluster can raise the ELBO less than halving a large one, so
            # also test the split with the lowest assignment entropy.
            cleanest = min(own, key=lambda split: split.overlap)
            best = max(own, key=lambda split: split.gain)
            if (
                cleanest.overlap < self.moves.budget.max_overlap
                and between(cleanest).valley > self.threshold
            ):
                found.append(cleanest)
            # A heavy tail makes a shoulder too, but a component for it barely repays its cost.
            elif self._strength(between(best), shoulders=best.gain > best.cost) > 1:
                found.append(best)
        return found

    def next_split(self) -> float | None:
        """How near the best splits come to both the evidence and the separation that they need."""
        best = sorted(self.moves.splits(), key=lambda split: -split.gain)[:REPORTED_SPLITS]
        ratios = (
            min(
                1 + split.gain / max(split.cost, 1.0),
                self._strength(self._between(split)),
            )
            for split in best
        )
        return max(ratios, default=None)

    def _strength(self, found: Separation, shoulders: bool = True) -> float:
        found = found if shoulders else found._replace(shoulder=0.0)
        return found.strength(self.sample.thresholds()) / self.threshold

    def _between(self, split: Move) -> Separation:
        near, responsibilities = (each.numpy() for each in self.moves.halves(split))
        first, second = (self.sample.group(each, near) for each in responsibilities)
        return separation(self.sample, first, second)
