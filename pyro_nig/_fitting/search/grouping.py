"""From components to clusters: join neighbours until a boundary parts every pair."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from pyro_nig._fitting.search.boundaries import Boundary, Cloud, Side, boundary, distance
from pyro_nig._vi.state import BACKGROUND, AlternativeCount

FEW_COMPONENTS = 4
NEIGHBOURS = 4  # the nearest groups, with which one may be joined
MOST_BACKGROUND = 0.15  # of the rows
WIDEST_MARGIN = 100.0


class Join(NamedTuple):
    """Two groups, each named by its first component, and the boundary between them."""

    kept: int
    absorbed: int
    strength: float


@dataclass(frozen=True)
class Tree:
    """The order in which components join, down to one group; the chosen cut has `count`."""

    foreground: tuple[bool, ...]
    joins: list[Join]
    count: int

    @property
    def leaves(self) -> int:
        return sum(self.foreground)

    def cut(self, count: int) -> tuple[int, ...]:
        """The cluster of each component, when there are `count` of them."""
        owner = [at if kept else BACKGROUND for at, kept in enumerate(self.foreground)]
        for kept, absorbed, _ in self.joins[: max(0, self.leaves - count)]:
            owner = [kept if each == absorbed else each for each in owner]
        return tuple(owner)

    def rivals(self, chosen: int, next_split: float | None) -> list[AlternativeCount]:
        """Each count, with how far its boundaries are from what a boundary needs."""
        # Entry k is the strength of the boundary that makes k + 1 clusters of k.
        strengths = [math.inf, *(join.strength for join in reversed(self.joins))]
        strengths += [] if next_split is None else [next_split]
        rivals = []
        for count in range(1, len(strengths) + 1):
            erased, drawn = strengths[count : self.count], strengths[self.count : count]
            margin = max([1.0, *erased, *(1 / max(each, 1 / WIDEST_MARGIN) for each in drawn)])
            rivals.append(AlternativeCount(count, min(margin, WIDEST_MARGIN), count == chosen))
        return rivals

    def can_give(self, count: int) -> bool:
        """Whether a cut does better than a fit of `count` single components would."""
        return count == self.count or self.leaves >= max(count, self.count + 1)


def grow(cloud: Cloud, shares: np.ndarray, background: Sequence[int], needed: float) -> Tree:
    """Join the closest groups that no boundary parts, and then the least parted.

    `shares` are the ``(G, n)`` responsibilities, and `needed` scales what a boundary needs.
    """
    sides = {at: cloud.side(share) for at, share in enumerate(shares) if at not in background}
    # The largest of many chance dents grows as the root of the log of their number.
    chance = math.sqrt(max(1.0, math.log(len(sides), FEW_COMPONENTS)))
    foreground = tuple(at in sides for at in range(len(shares)))
    distances = {(a, b): distance(sides[a], sides[b]) for a in sides for b in sides if a < b}
    leaves, apart, members = dict(sides), dict(distances), {at: [at] for at in sides}
    tested: dict[tuple[int, int], Boundary] = {}
    joins, count = [], None

    def test(pair: tuple[int, int]) -> Boundary:
        if pair not in tested:
            first, second = (members[at] for at in pair)
            parts = []
            if len(first) + len(second) > FEW_COMPONENTS:
                # Along one line a sprawling group touches all others, so its nearest part must too.
                a, b = min(product(first, second), key=lambda two: apart[min(two), max(two)])
                parts.append((leaves[a], leaves[b]))
            dent, valley = boundary(cloud, sides[pair[0]], sides[pair[1]], *parts)
            tested[pair] = Boundary(dent / chance, valley)
        return tested[pair]

    while len(sides) > 1:
        near = _neighbours(distances, sides)
        pair = next((pair for pair in near if test(pair).strength < needed), None)
        if pair is None or count is not None:
            # The dent weighs a boundary by its rows, so small fragments go first.
            count, pair = count or len(sides), min(near, key=lambda pair: test(pair).dent)
        kept, absorbed = pair
        joins.append(Join(kept, absorbed, test(pair).strength / needed))
        sides[kept] = sides[kept].joined(sides.pop(absorbed))
        members[kept] += members.pop(absorbed)
        for stale in [each for each in distances if kept in each or absorbed in each]:
            tested.pop(stale, None)
            del distances[stale]
        for other in sides.keys() - {kept}:
            distances[min(kept, other), max(kept, other)] = distance(sides[kept], sides[other])
    return Tree(foreground, joins, count or 1)


def background(
    cloud: Cloud,
    shares: np.ndarray,
    log_density: np.ndarray,
    seen: np.ndarray,
    kept: np.ndarray,
) -> list[int]:
    """The thinnest components, if rows spread evenly over the data's range would do as well.

    `log_density` is the mixture's, over the `seen` cells. Stray rows are not `kept`.
    """
    if len(shares) < 2:
        return []
    rows, weight = cloud.rows[kept], cloud.weight * kept
    widths = np.ptp(rows, axis=0) + np.sqrt(12 * cloud.noise)
    log_even = -(seen @ np.log(widths + 1e-300)) - log_density
    mass = shares @ weight
    thinness = shares @ (weight * log_even) / (mass + 1e-300)
    found: list[int] = []
    best, order = 0.0, np.argsort(-thinness).tolist()
    for size in range(1, len(order)):
        chosen = order[:size]
        if not 0 < (share := mass[chosen].sum() / cloud.total) <= MOST_BACKGROUND:
            break
        others = np.log(np.maximum(1 - shares[chosen].sum(0), 1e-300))
        gain = weight @ np.logaddexp(others, np.log(share) + log_even)
        if gain > best:
            best, found = gain, chosen
    return found


def _neighbours(
    distances: dict[tuple[int, int], float], sides: dict[int, Side]
) -> list[tuple[int, int]]:
    """The pairs in which one is among the other's nearest, closest first."""
    seen, near = dict.fromkeys(sides, 0), []
    for first, second in sorted(distances, key=distances.__getitem__):
        if min(seen[first], seen[second]) < NEIGHBOURS:
            near.append((first, second))
        seen[first] += 1
        seen[second] += 1
    return near
