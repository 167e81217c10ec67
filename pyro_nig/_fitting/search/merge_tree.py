"""Agglomerative merging of components, until every pair of groups passes the separation test."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyro_nig._fitting.search.separation import Sample, Separation, distances, separation
from pyro_nig._vi.state import BACKGROUND, AlternativeCount

WIDEST_MARGIN = 100.0


class Merge(NamedTuple):
    """Two groups, each named by its first component, and the strength of their separation."""

    kept: int
    absorbed: int
    strength: float


@dataclass(frozen=True)
class Tree:
    """The dendrogram of the components, down to one group; the chosen cut has `count`."""

    foreground: tuple[bool, ...]
    merges: list[Merge]
    count: int

    @property
    def leaves(self) -> int:
        return sum(self.foreground)

    def cut(self, count: int) -> tuple[int, ...]:
        """The cluster of each component, when there are `count` of them."""
        owner = [at if kept else BACKGROUND for at, kept in enumerate(self.foreground)]
        for kept, absorbed, _ in self.merges[: max(0, self.leaves - count)]:
            owner = [kept if each == absorbed else each for each in owner]
        return tuple(owner)

    def alternatives(self, chosen: int, next_split: float | None) -> list[AlternativeCount]:
        """Each count, with the factor by which the threshold would have to change to give it."""
        # Entry k is the strength of the separation that makes k + 1 clusters of k.
        strengths = [math.inf, *(merge.strength for merge in reversed(self.merges))]
        strengths += [] if next_split is None else [next_split]
        alternatives = []
        for count in range(1, len(strengths) + 1):
            merged, split = strengths[count : self.count], strengths[self.count : count]
            margin = max([1.0, *merged, *(1 / max(each, 1 / WIDEST_MARGIN) for each in split)])
            alternatives.append(
                AlternativeCount(count, min(margin, WIDEST_MARGIN), count == chosen)
            )
        return alternatives

    def can_give(self, count: int) -> bool:
        """Whether a cut does better than a fit of `count` single components would."""
        return count == self.count or self.leaves >= max(count, self.count + 1)


def agglomerate(
    sample: Sample,
    responsibilities: np.ndarray,
    background: Sequence[int],
    threshold: float,
    neighbours: int,
) -> Tree:
    """Merge the closest groups that are not separated, and then the least separated.

    `responsibilities` is ``(G, n)``, and `threshold` multiplies the separation required.
    """
    foreground = tuple(at not in background for at in range(len(responsibilities)))
    groups = _Groups(sample, responsibilities, np.flatnonzero(foreground).tolist())
    merges, count = [], None
    while len(groups.members) > 1:
        near = groups.nearest_pairs(neighbours)
        pair = next((pair for pair in near if groups.test(pair).strength < threshold), None)
        if pair is None or count is not None:
            # The dip's statistic grows with the rows, so small fragments go first.
            count = count or len(groups.members)
            pair = min(near[:12], key=lambda pair: groups.test(pair).dip)
        merges.append(Merge(*pair, groups.test(pair).strength / threshold))
        groups.merge(*pair)
    return Tree(foreground, merges, count or 1)


class _Groups:
    """Groups of components, each named by its first, with the distances and tests between them."""

    def __init__(self, sample: Sample, responsibilities: np.ndarray, components: list[int]) -> None:
        self.sample, self.members = sample, {at: [at] for at in components}
        self.leaves = {at: sample.group(responsibilities[at]) for at in components}
        self.groups = dict(self.leaves)
        self.distances = np.full((len(responsibilities),) * 2, math.inf)
        for position, at in enumerate(components):
            self._measure(at, components[:position])
        self.leaf_distances = self.distances.copy()
        self.tested: dict[tuple[int, int], Separation] = {}
        # The largest of k dips that are due to chance grows as √log k.
        self.correction = math.sqrt(max(1, math.log(len(components), sample.config.few_components)))

    def nearest_pairs(self, neighbours: int) -> list[tuple[int, int]]:
        """The pairs in which one is among the other's nearest, closest first."""
        distances, rank = self.distances, min(neighbours, len(self.distances)) - 1
        near = np.isfinite(distances) & (distances <= np.partition(distances, rank)[:, [rank]])
        first, second = np.triu(near | near.T).nonzero()
        order = distances[first, second].argsort(kind="stable")
        return list(zip(first[order].tolist(), second[order].tolist(), strict=True))

    def test(self, pair: tuple[int, int]) -> Separation:
        if pair not in self.tested:
            first, second = (self.members[at] for at in pair)
            subgroups = []
            if len(first) + len(second) > self.sample.config.few_components:
                # Along one line a large group overlaps all others, so test its nearest component.
                a, b = divmod(self.leaf_distances[np.ix_(first, second)].argmin(), len(second))
                subgroups.append((self.leaves[first[a]], self.leaves[second[b]]))
            dip, valley = separation(self.sample, *(self.groups[at] for at in pair), *subgroups)
            self.tested[pair] = Separation(dip / self.correction, valley)
        return self.tested[pair]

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


def background(
    sample: Sample,
    responsibilities: np.ndarray,
    log_density: np.ndarray,
    seen: np.ndarray,
    kept: np.ndarray,
) -> list[int]:
    """The thinnest components, if a uniform distribution over the data's range would do as well.

    `log_density` is the mixture's, over the `seen` cells. Outliers are not `kept`.
    """
    if len(responsibilities) < 2:
        return []
    rows, weight = sample.rows[kept], sample.weight * kept
    widths = np.ptp(rows, axis=0) + np.sqrt(12 * sample.noise)
    log_uniform = -(seen @ np.log(widths + 1e-300)) - log_density
    mass = responsibilities @ weight
    thinness = responsibilities @ (weight * log_uniform) / (mass + 1e-300)
    found: list[int] = []
    best, order = 0.0, np.argsort(-thinness).tolist()
    for size in range(1, len(order)):
        chosen = order[:size]
        # A flat cluster can suit the uniform in most columns, and yet be narrow in one.
        spread = np.sqrt(12 * sample.group(responsibilities[chosen[-1]]).variances)
        if (spread < sample.config.background_spread * widths).any():
            break
        if (
            not 0
            < (proportion := mass[chosen].sum() / sample.total)
            <= sample.config.max_background
        ):
            break
        others = np.log(np.maximum(1 - responsibilities[chosen].sum(0), 1e-300))
        gain = weight @ np.logaddexp(others, np.log(proportion) + log_uniform)
        if gain > best:
            best, found = gain, chosen
    return found
