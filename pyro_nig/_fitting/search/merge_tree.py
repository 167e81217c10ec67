"""Agglomerative merging of components, until every pair of groups passes the separation test."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from pyro_nig._fitting.search.separation import Group, Sample, Separation, distance, separation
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
    groups = {
        at: sample.group(each) for at, each in enumerate(responsibilities) if at not in background
    }
    # The largest of many dips that are due to chance grows as the root of the log of their number.
    chance = math.sqrt(max(1.0, math.log(len(groups), sample.config.few_components)))
    foreground = tuple(at in groups for at in range(len(responsibilities)))
    distances = {
        (a, b): distance(sample, groups[a], groups[b]) for a in groups for b in groups if a < b
    }
    leaves, apart, members = dict(groups), dict(distances), {at: [at] for at in groups}
    tested: dict[tuple[int, int], Separation] = {}
    merges, count = [], None

    def test(pair: tuple[int, int]) -> Separation:
        if pair not in tested:
            first, second = (members[at] for at in pair)
            subgroups = []
            if len(first) + len(second) > sample.config.few_components:
                # Along one line a large group overlaps all others, so test its nearest component.
                a, b = min(product(first, second), key=lambda two: apart[min(two), max(two)])
                subgroups.append((leaves[a], leaves[b]))
            dip, valley = separation(sample, groups[pair[0]], groups[pair[1]], *subgroups)
            tested[pair] = Separation(dip / chance, valley)
        return tested[pair]

    while len(groups) > 1:
        near = _nearest_pairs(distances, groups, neighbours)
        pair = next((pair for pair in near if test(pair).strength < threshold), None)
        if pair is None or count is not None:
            # The dip's statistic grows with the rows, so small fragments go first.
            count, pair = count or len(groups), min(near, key=lambda pair: test(pair).dip)
        kept, absorbed = pair
        merges.append(Merge(kept, absorbed, test(pair).strength / threshold))
        groups[kept] = groups[kept].merged(groups.pop(absorbed))
        members[kept] += members.pop(absorbed)
        for stale in [each for each in distances if kept in each or absorbed in each]:
            tested.pop(stale, None)
            del distances[stale]
        for other in groups.keys() - {kept}:
            distances[min(kept, other), max(kept, other)] = distance(
                sample, groups[kept], groups[other]
            )
    return Tree(foreground, merges, count or 1)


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


def _nearest_pairs(
    distances: dict[tuple[int, int], float], groups: dict[int, Group], neighbours: int
) -> list[tuple[int, int]]:
    """The pairs in which one is among the other's nearest, closest first."""
    seen, near = dict.fromkeys(groups, 0), []
    for first, second in sorted(distances, key=distances.__getitem__):
        if min(seen[first], seen[second]) < neighbours:
            near.append((first, second))
        seen[first] += 1
        seen[second] += 1
    return near
