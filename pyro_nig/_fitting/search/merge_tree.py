"""Agglomerative merging of components, until every pair of groups passes the separation test."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from pyro_nig._fitting.search.separation import Sample, Separation, distances, separation
from pyro_nig._vi.state import BACKGROUND, AlternativeCount

WIDEST_MARGIN = 100.0

Pair = tuple[int, int]


class Merge(NamedTuple):
    """Two groups, each named by its first component, and the strength of their separation."""

    kept: int
    absorbed: int
    strength: float


@dataclass(frozen=True)
class Tree:
    """The dendrogram of the components, down to one group; the chosen cut has `count`."""

    foreground: tuple[bool, ...]
    made: list[Merge]
    count: int
    #: The merges beyond those, which are worked out only if they are asked for.
    pending: Iterator[Merge] = field(default_factory=lambda: iter(()))

    @property
    def leaves(self) -> int:
        return sum(self.foreground)

    def merges(self, count: int = 1) -> list[Merge]:
        """Those that leave `count` groups."""
        wanted = max(0, self.leaves - count)
        self.made.extend(islice(self.pending, max(0, wanted - len(self.made))))
        return self.made[:wanted]

    def cut(self, count: int) -> tuple[int, ...]:
        """The cluster of each component, when there are `count` of them."""
        owner = [at if kept else BACKGROUND for at, kept in enumerate(self.foreground)]
        for kept, absorbed, _ in self.merges(count):
            owner = [kept if each == absorbed else each for each in owner]
        return tuple(owner)

    def alternatives(self, chosen: int, next_split: float | None) -> list[AlternativeCount]:
        """Each count, with the factor by which the threshold would have to change to give it."""
        # Entry k is the strength of the separation that makes k + 1 clusters of k.
        strengths = [math.inf, *(merge.strength for merge in reversed(self.merges()))]
        strengths += [] if next_split is None else [next_split]
        alternatives = []
        for count in range(1, len(strengths) + 1):
            merged, split = strengths[count : self.count], strengths[self.count : count]
            margin = max([1.0, *merged, *(1 / max(each, 1 / WIDEST_MARGIN) for each in split)])
            alternatives.append(
                AlternativeCount(count, min(margin, WIDEST_MARGIN), count == chosen)
            )
        return alternatives


def agglomerate(
    sample: Sample,
    responsibilities: np.ndarray,
    thin: Sequence[int],
    threshold: float,
    neighbours: int,
    is_flat: Callable[[list[int]], bool],
) -> Tree:
    """Merge the groups that are not separated, closest first, and then the rest in Ward's order.

    `responsibilities` is ``(G, n)``, and `threshold` multiplies the separation required.
    """
    foreground = tuple(at not in thin for at in range(len(responsibilities)))
    groups = _Groups(sample, responsibilities, np.flatnonzero(foreground).tolist(), neighbours)

    def merge(pair: Pair, most: float = math.inf) -> Merge:
        strength = min(most, groups.strength(pair) / threshold)
        groups.merge(*pair)
        return Merge(*pair, strength)

    def in_wards_order() -> Iterator[Merge]:
        while pairs := groups.pairs():
            yield merge(min(pairs, key=groups.ward))

    merges = []
    while pair := next((p for p in groups.pairs() if groups.strength(p) < threshold), None):
        merges.append(merge(pair))
        groups.unseparated += 1
    for first, *others in groups.weakly_separated():
        if is_flat([component for at in (first, *others) for component in groups.members[at]]):
            merges += [merge((first, other), most=1.0) for other in others]
    return Tree(foreground, merges, len(groups.members), in_wards_order())


def subdivided(
    sample: Sample, responsibilities: np.ndarray, clusters: Sequence[int], count: int
) -> tuple[int, ...]:
    """The cluster of each component when these `clusters` are divided to make `count` of them.

    Their components are merged in Ward's order. Closest first, a chain would take all but a few.
    """
    owners = np.array(clusters)
    names = np.where(owners == BACKGROUND, BACKGROUND, np.arange(len(owners)))
    groups = _Groups(sample, responsibilities, names[names != BACKGROUND].tolist(), len(owners))
    while len(groups.members) > count:
        within = (pair for pair in groups.pairs() if owners[pair[0]] == owners[pair[1]])
        groups.merge(*(pair := min(within, key=groups.ward)))
        names[names == pair[1]] = pair[0]
    return tuple(names.tolist())


class _Groups:
    """Groups of components, each named by its first, with the distances and tests between them."""

    def __init__(
        self, sample: Sample, responsibilities: np.ndarray, components: list[int], neighbours: int
    ) -> None:
        self.sample, self.neighbours = sample, neighbours
        self.members = {at: [at] for at in components}
        self.leaves = {at: sample.group(responsibilities[at]) for at in components}
        self.groups = dict(self.leaves)
        self.distances = np.full((len(responsibilities),) * 2, math.inf)
        for position, at in enumerate(components):
            self._measure(at, components[:position])
        self.leaf_distances = self.distances.copy()
        self.tested: dict[Pair, Separation] = {}
        self.leaves_tested: dict[Pair, Separation] = {}
        self.unseparated = 0

    def pairs(self) -> list[Pair]:
        """Those in which one group is among the other's nearest, closest first."""
        distances, rank = self.distances, min(self.neighbours, len(self.distances)) - 1
        near = np.isfinite(distances) & (distances <= np.partition(distances, rank)[:, [rank]])
        first, second = np.triu(near | near.T).nonzero()
        order = distances[first, second].argsort(kind="stable")
        return list(zip(first[order].tolist(), second[order].tolist(), strict=True))

    def test(self, pair: Pair) -> Separation:
        first, second = (self.members[at] for at in pair)
        if len(first) == len(second) == 1:
            return self._test_leaves(*pair)
        if pair not in self.tested:
            known = []
            if len(first) + len(second) > self.sample.config.few_components:
                # Along one line a large group overlaps all others, so test its nearest component.
                a, b = divmod(self.leaf_distances[np.ix_(first, second)].argmin(), len(second))
                known.append(self._test_leaves(first[a], second[b]))
            ours, theirs = (self.groups[at] for at in pair)
            self.tested[pair] = separation(self.sample, ours, theirs, *known)
        return self.tested[pair]

    def _test_leaves(self, first: int, second: int) -> Separation:
        if (pair := (min(first, second), max(first, second))) not in self.leaves_tested:
            ours, theirs = (self.leaves[at] for at in pair)
            self.leaves_tested[pair] = separation(self.sample, ours, theirs)
        return self.leaves_tested[pair]

    def strength(self, pair: Pair) -> float:
        return self.test(pair).strength(self.sample.thresholds(len(self.leaves), self.unseparated))

    def ward(self, pair: Pair) -> float:
        """The rise in the sum of squared Mahalanobis distances that a merge would bring."""
        return self.distances[pair] / sum(1 / self.groups[at].weight.sum() for at in pair)

    def weakly_separated(self) -> list[list[int]]:
        """The sets of groups that are linked by dips which are neither deep nor beyond doubt."""
        links = np.zeros_like(self.distances, bool)
        for pair in self.pairs():
            dip, shoulder, valley, _ = self.test(pair)
            links[pair] = valley < 1 and max(dip, shoulder) < self.sample.config.certain_z
        count, labels = connected_components(links, directed=False)
        sets = (np.flatnonzero(labels == label).tolist() for label in range(count))
        return [each for each in sets if len(each) > 1]

    def merge(self, kept: int, absorbed: int) -> None:
        self.groups[kept] = self.groups[kept].merged(self.groups.pop(absorbed))
        self.members[kept] += self.members.pop(absorbed)
        self.distances[absorbed] = self.distances[:, absorbed] = math.inf
        self._measure(kept, [at for at in self.groups if at != kept])
        self.tested = {pair: test for pair, test in self.tested.items() if kept not in pair}

    def _measure(self, at: int, others: list[int]) -> None:
        if others:
            found = distances(self.sample, self.groups[at], [self.groups[each] for each in others])
            self.distances[at, others] = self.distances[others, at] = found
