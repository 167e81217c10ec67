"""What parts one cluster from another: a dent in the density of the rows between them.

Along any line, one cluster's log density bends downwards. Two clusters bend it upwards between
them, into a valley or, if one is much the larger, a shoulder. The tests run on the host: each is
a few small operations on ragged sets of rows.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

#: A dent must be as deep as the noise of this many rows, however many there are.
DENT_ROWS = 500.0
#: A rare cluster never makes such a dent, so a valley this deep and this sure counts as well.
VALLEY_DEPTH, VALLEY_SURENESS = math.log(5), 2.5
BANDWIDTH = 0.35  # of the two sides' standard deviations
#: Of each column's variance. It keeps the direction off the thin sheets that derived columns make.
RIDGE = 0.1
CHANCE = 3.0  # about 2√2, as the rows of both sides were chosen; see `_beyond_chance`
CHANCE_COLUMNS = 8
FULL_COLUMNS = 64  # up to here, boundaries heed correlations even if the components do not
OWN_SHARE, MOST_LEVERAGE = 0.01, 1.8
POSITIONS = np.linspace(-0.5, 1.5, 33)  # the sides' means are at 0 and 1
BETWEEN = slice(10, 23)  # short of the means, where a curved cluster begins to fold back
BINS = 128


@dataclass(frozen=True, eq=False)
class Cloud:
    """A sample of rows in working units."""

    rows: np.ndarray  # (n, d)
    weight: np.ndarray  # (n,), in rows of the sample
    noise: np.ndarray  # (d,): the variance of the rounding
    variances: np.ndarray | None  # (n, d): of the values on piles
    independent: bool  # whether the scale matrices are diagonal
    #: (n,): the weight of one independent row; it is lower where the sample is denser.
    unit: np.ndarray | None = None

    @cached_property
    def total(self) -> float:
        return float(self.weight.sum())

    @property
    def full(self) -> bool:
        """Whether boundaries heed correlations."""
        return not self.independent or len(self.noise) <= FULL_COLUMNS

    def side(self, share: np.ndarray, among: np.ndarray | None = None) -> "Side":
        """The side that has this `share` of each row, or of each of those listed in `among`."""
        at = np.flatnonzero(share > OWN_SHARE * min(1.0, share.max()) - 1e-300)
        own = at if among is None else among[at]
        rows, weight = self.rows[own], share[at] * self.weight[own] + 1e-100
        mass = weight.sum()
        mean = weight @ rows / mass
        rows = rows - mean
        blur = (
            self.noise
            if self.variances is None
            else self.noise + weight @ self.variances[own] / mass
        )
        if not self.full:
            return Side(own, weight, mean, weight @ rows**2 / mass + blur)
        return Side(own, weight, mean, (rows.T * weight) @ rows / mass + np.diag(blur))


class Side(NamedTuple):
    """The rows of some components, and their moments."""

    own: np.ndarray
    weight: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray  # or its diagonal

    def joined(self, other: Self) -> Self:
        own, position = np.unique(np.r_[self.own, other.own], return_inverse=True)
        share = other.weight.sum() / (self.weight.sum() + other.weight.sum())
        gap = other.mean - self.mean
        between = np.outer(gap, gap) if self.covariance.ndim == 2 else gap**2
        return type(self)(
            own,
            np.bincount(position, np.r_[self.weight, other.weight]),
            self.mean + share * gap,
            (1 - share) * (self.covariance + share * between) + share * other.covariance,
        )

    @property
    def variances(self) -> np.ndarray:
        return self.covariance.diagonal() if self.covariance.ndim == 2 else self.covariance

    def times(self, vector: np.ndarray) -> np.ndarray:
        return self.covariance @ vector if self.covariance.ndim == 2 else self.covariance * vector


class Boundary(NamedTuple):
    """Both are ratios to what a boundary needs."""

    dent: float
    valley: float

    @property
    def strength(self) -> float:
        return max(self)


def distance(first: Side, second: Side) -> float:
    """Between the means, squared, in the sides' own spread."""
    gap = second.mean - first.mean
    return float(gap @ _whitened(first, second, gap))


def boundary(cloud: Cloud, first: Side, second: Side, *parts: tuple[Side, Side]) -> Boundary:
    """The clearest between the two sides or any of these `parts` of them, as chance allows."""
    found = [_along_line(cloud, first, second), *(boundary(cloud, *pair) for pair in parts)]
    most = _beyond_chance(cloud, first, second)
    dents, valleys = zip(*found, strict=True)
    return Boundary(min(max(dents), most), min(max(valleys), most))


def _along_line(cloud: Cloud, first: Side, second: Side) -> Boundary:
    """Count the rows along the direction that tells the two sides apart best."""
    gap = second.mean - first.mean
    direction = _whitened(first, second, gap)
    if not (reach := direction @ gap) > 1e-12:
        return Boundary(0.0, 0.0)
    direction /= reach
    pulls = [side.times(direction) for side in (first, second)]
    variances = np.maximum([pull @ direction for pull in pulls], 1e-12)
    across = _whitened(first, second, pulls[1] / variances[1] - pulls[0] / variances[0])
    own, weight = np.r_[first.own, second.own], np.r_[first.weight, second.weight]
    position, offset = ((cloud.rows[own] - first.mean) @ np.c_[direction, across]).T
    # The direction was fitted to these rows, so each is put where it would lie if left out.
    # That errs towards joining, which few rows cannot afford.
    leverage = _leverages(first, second) * max(0.0, 1 - DENT_ROWS / cloud.total)
    stretch = 1 / (1 - leverage / 2) if cloud.full else np.ones(2)
    side = np.repeat([0, 1], [len(first.own), len(second.own)])
    position = side + (position - side - (leverage * [-1, 1] / reach)[side]) * stretch[side]
    width = np.clip(BANDWIDTH * math.sqrt(2 / (1 / (variances * stretch**2)).sum()), 0.03, 1.0)
    # Rounded values form a comb, which a kernel of half a step smooths away.
    blur = np.full(len(own), width**2 + 3 * cloud.noise @ direction**2)
    if cloud.variances is not None:
        blur += cloud.variances[own] @ direction**2
    density, thickness = _profile(position, offset, weight, blur, (cloud.noise @ across**2))
    counts = density * width * 2 * math.sqrt(math.pi)  # as noisy as Poisson counts of this size
    # A straight line sees a curved cluster's ends from the side, piled up and thick.
    thickness = np.log(thickness[BETWEEN])
    logs = np.log(counts[BETWEEN] + 0.5)
    depth = np.minimum(_chord(logs) - logs, _chord(logs - thickness) - (logs - thickness))
    dent = math.sqrt(2) * (np.expm1(depth / 2) * np.exp(logs / 2)).max()
    depth, sureness = _valley(counts)
    dent = max(dent, (sureness * (depth > VALLEY_DEPTH)).max())
    evidence = cloud.total / DENT_ROWS
    dent /= max(min(VALLEY_SURENESS, evidence), math.sqrt(evidence))
    if cloud.unit is not None:
        smaller = min(first, second, key=lambda side: side.weight.sum())
        each = smaller.weight.sum() / (smaller.weight / cloud.unit[smaller.own]).sum()
        depth, sureness = _valley(counts / each)
    valley = np.minimum(depth / VALLEY_DEPTH, sureness / VALLEY_SURENESS).max()
    return Boundary(float(dent), float(valley))


def _beyond_chance(cloud: Cloud, first: Side, second: Side) -> float:
    """How far the columns' means differ, over what a search would find in one cloud.

    Among many independent columns, some choice of rows always stands apart. The likelihood ratio
    is χ² for one choice, and the largest of e^x such exceeds d by about 2√(dx).
    """
    if not cloud.independent or len(first.mean) < CHANCE_COLUMNS:
        return math.inf
    few, many = sorted(side.weight.sum() for side in (first, second))
    within = sum(side.weight.sum() * side.variances for side in (first, second)) + 1e-100
    between = few * many / (few + many) * (second.mean - first.mean) ** 2
    ratio = max(few + many - 2.5, 0) * np.log1p(between / within).sum()  # Bartlett's factor
    columns, choices = len(first.mean), few * (1 + math.log(cloud.total / few))
    return float(max(ratio - columns, 0) / (CHANCE * math.sqrt(columns * choices)))


def _valley(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far each count between the means lies below the lower rim: in logs, and in noise."""
    rim = np.minimum(np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1])
    rim, floor = rim[BETWEEN] + 3 / 8, counts[BETWEEN] + 3 / 8  # Anscombe's constant
    return np.log(rim / floor), math.sqrt(2) * (np.sqrt(rim) - np.sqrt(floor))


def _leverages(first: Side, second: Side) -> np.ndarray:
    """How much a typical row of each side sways the direction."""
    found = []
    for side in first, second:
        ratio = _whitened(first, second, side.covariance)
        columns = ratio.trace() if ratio.ndim == 2 else ratio.sum()
        found.append(columns * (side.weight @ side.weight) / side.weight.sum() ** 2)
    return np.minimum(found, MOST_LEVERAGE)


def _whitened(first: Side, second: Side, vector: np.ndarray) -> np.ndarray:
    pooled = (first.covariance + second.covariance) / 2
    if pooled.ndim == 1:
        return vector / ((1 + RIDGE) * pooled + 1e-24)
    return np.linalg.solve(pooled + np.diag(RIDGE * pooled.diagonal() + 1e-24), vector)


def _profile(
    position: np.ndarray, offset: np.ndarray, weight: np.ndarray, blur: np.ndarray, noise: float
) -> tuple[np.ndarray, np.ndarray]:
    """At each of `POSITIONS`, the rows' density and the spread of their offsets about a line."""
    # Rows are pooled by position, and by their kernel's variance to within a factor of √2.
    inside = np.abs(position - 0.5) < 2
    least = blur.min()
    cell = ((position[inside] + 1.5) * (BINS / 4)).astype(int)
    cell += BINS * (2 * np.log2(blur[inside] / least)).round().astype(int)
    position, offset, weight = position[inside], offset[inside], weight[inside]
    terms = 1, position, offset, position**2, position * offset, offset**2
    sums = np.stack([np.bincount(cell, weight * term, 1) for term in terms])
    (used,) = sums[0].nonzero()
    sums, variance = sums[:, used], least * 2 ** (used // BINS / 2)
    gaps = POSITIONS[:, None] - sums[1] / sums[0]
    kernel = np.exp(-(gaps**2) / (2 * variance)) / np.sqrt(2 * math.pi * variance)
    density = kernel @ sums[0]
    t, s, tt, ts, ss = sums[1:] @ kernel.T / (density + 1e-300)
    residual = np.maximum(ss - s**2 - (ts - t * s) ** 2 / (tt - t**2 + 1e-3 * least), 0) + noise
    # Where rows are few, the thickness leans on that elsewhere.
    counts = density * 2 * np.sqrt(math.pi * least)
    typical = counts @ residual / (counts.sum() + 1e-300)
    return density, np.sqrt((counts * residual + 5 * typical) / (counts + 3) + 1e-300)


def _chord(values: np.ndarray) -> np.ndarray:
    """The least concave function above evenly spaced `values`."""
    index = np.arange(len(values))
    left, middle, right = index[:, None, None], index[:, None], index
    lines = values[left] + (values[right] - values[left]) * (middle - left) / np.maximum(
        right - left, 1
    )
    return np.where((left <= middle) & (middle <= right), lines, -math.inf).max((0, 2))
