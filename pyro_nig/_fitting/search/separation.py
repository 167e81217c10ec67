"""The separation test: is there a dip or a shoulder in the density between two groups of rows?

One cluster's density is taken to be log-concave along any line. Two clusters make the log density
convex between them: a dip or, if one is much the larger, a shoulder. The test projects the rows on
Fisher's discriminant, makes a kernel density estimate, and measures how far that falls below its
least concave majorant. ``docs/clustering.md`` gives the equations.

It runs in NumPy, because each test is a few small operations on a ragged set of rows.
"""

import math
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product
from typing import NamedTuple, Self

import numpy as np

from pyro_nig._fitting.search.config import SeparationConfig

MIN_RESPONSIBILITY = 0.01  # a row with less takes no part in a component's tests and moves
MAX_LEVERAGE = 1.8
LEAST_RIDGE = 1e-12  # keeps a singular covariance solvable
GRID = np.linspace(-0.5, 1.5, 33)  # of the estimate; the groups' means are at 0 and 1
BETWEEN = slice(10, 23)  # short of the means, where a curved cluster begins to fold back
BINS = 128
BANDWIDTH_RANGE = (0.03, 1.0)  # the grid cannot resolve a narrower kernel


@dataclass(frozen=True, eq=False)
class Sample:
    """Weighted, standardised rows."""

    config: SeparationConfig
    rows: np.ndarray  # (n, d)
    weight: np.ndarray  # (n,), in rows of the sample
    noise: np.ndarray  # (d,): the variance of the rounding
    variances: np.ndarray | None  # (n, d): of the tied values
    independent: bool  # whether the scale matrices are diagonal
    #: (n,): the weight of one independent row; it is lower where the sample is denser.
    unit_weight: np.ndarray | None = None

    @cached_property
    def total(self) -> float:
        return float(self.weight.sum())

    @property
    def full(self) -> bool:
        """Whether the test uses correlations."""
        return not self.independent or len(self.noise) <= self.config.correlated_columns

    def thresholds(self, components: int = 1, merged: int = 0) -> "Thresholds":
        """Among these `components`, of which this many have been `merged` into others.

        The largest of k dips that are due to chance grows as √log k. A small sample needs all its
        power, so there k counts only the tests around the merged pairs, and is divided among the
        clusters that remain, as in adaptive control of the false discovery rate.
        """
        config, few, clusters = self.config, self.config.few_components, components - merged
        size = self.total / config.reference_rows
        # Each of many clusters has its own rows in the sample in which a dip must show.
        growth = max(1.0, config.rows_per_component * clusters / config.reference_rows)
        relevant = math.sqrt(size / growth)
        large = relevant > config.valley_z
        tests = max(
            few, components / growth if large else (3 * merged - 2) * min(1, few / clusters)
        )
        # Few rows must make do with weak evidence. A heavy tail makes a shoulder too, so the
        # threshold of a shoulder rises to significance sooner.
        dip, shoulder = (max(relevant, min(config.valley_z, size**power)) for power in (1, 3))
        return Thresholds(dip, shoulder, math.sqrt(math.log(tests, few)))

    def group(self, responsibility: np.ndarray, among: np.ndarray | None = None) -> "Group":
        """The group with this `responsibility` for each row, or for each of those in `among`."""
        at = np.flatnonzero(
            responsibility > MIN_RESPONSIBILITY * min(1.0, responsibility.max()) - 1e-300
        )
        own = at if among is None else among[at]
        rows, weight = self.rows.take(own, 0), responsibility[at] * self.weight[own] + 1e-100
        mass = weight.sum()
        mean = weight @ rows / mass
        rows -= mean
        noise = (
            self.noise
            if self.variances is None
            else self.noise + weight @ self.variances[own] / mass
        )
        if not self.full:
            return Group(own, weight, mean, weight @ rows**2 / mass + noise)
        return Group(own, weight, mean, (rows.T * weight) @ rows / mass + np.diag(noise))


class Group(NamedTuple):
    """The rows of some components, and their moments."""

    own: np.ndarray
    weight: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray  # or its diagonal

    def merged(self, other: Self) -> Self:
        own, position = np.unique(np.r_[self.own, other.own], return_inverse=True)
        proportion = other.weight.sum() / (self.weight.sum() + other.weight.sum())
        difference = other.mean - self.mean
        between = np.outer(difference, difference) if self.covariance.ndim == 2 else difference**2
        return type(self)(
            own,
            np.bincount(position, np.r_[self.weight, other.weight]),
            self.mean + proportion * difference,
            (1 - proportion) * (self.covariance + proportion * between)
            + proportion * other.covariance,
        )

    @property
    def variances(self) -> np.ndarray:
        return self.covariance.diagonal() if self.covariance.ndim == 2 else self.covariance

    def times(self, vector: np.ndarray) -> np.ndarray:
        return self.covariance @ vector if self.covariance.ndim == 2 else self.covariance * vector


class Separation(NamedTuple):
    """The statistics of the test."""

    #: The z-scores of the deepest dip and of the deepest shoulder.
    dip: float = 0.0
    shoulder: float = 0.0
    #: Of a deep valley, as a multiple of its threshold.
    valley: float = 0.0
    #: See `selection_bound`.
    bound: float = math.inf

    def strength(self, thresholds: "Thresholds") -> float:
        """The clearest of the three signs, as a multiple of its threshold."""
        shallow = max(self.dip / thresholds.dip, self.shoulder / thresholds.shoulder)
        return max(min(shallow, self.bound) / thresholds.correction, self.valley)


class Thresholds(NamedTuple):
    """The z-scores that a dip and a shoulder need, and their factor for multiple tests."""

    dip: float
    shoulder: float
    correction: float


class Projection(NamedTuple):
    """Two groups' rows along Fisher's discriminant, on which their means are at 0 and 1."""

    position: np.ndarray
    #: Along the second direction, in which the groups would bend if they were one curved cluster.
    offset: np.ndarray
    weight: np.ndarray
    bandwidth: float
    kernel_variance: np.ndarray  # of each row
    offset_noise: float  # the variance that rounding adds to the offsets


def distances(sample: Sample, group: Group, others: list[Group]) -> np.ndarray:
    """The squared Mahalanobis distances between the mean of `group` and those of the `others`."""
    differences = np.array([other.mean for other in others]) - group.mean
    pooled = (np.array([other.covariance for other in others]) + group.covariance) / 2
    diagonal = np.einsum("kii->ki", pooled) if pooled.ndim == 3 else pooled
    diagonal += sample.config.ridge * diagonal + 1e-24
    if pooled.ndim == 2:
        return (differences**2 / pooled).sum(-1)
    return (differences * np.linalg.solve(pooled, differences[..., None])[..., 0]).sum(-1)


def separation(sample: Sample, first: Group, second: Group, *known: Separation) -> Separation:
    """The separation of the two groups, or the clearest that is `known` between parts of them."""
    if min(first.weight.sum(), second.weight.sum()) < sample.config.min_component_rows:
        return Separation()
    found = [*known, whole := _test(sample, first, second, sample.config.ridge)]
    # The ridge hides the space between long, thin clusters, so a wide one is sought without it.
    if whole.valley < 1 and _unbiased_distance(first, second) > sample.config.far_apart:
        found.append(Separation(valley=_test(sample, first, second, LEAST_RIDGE).valley))
    most = selection_bound(sample, first, second)
    dip, shoulder, valley, _ = map(max, zip(*found, strict=True))
    return Separation(dip, shoulder, min(valley, most), most)


def _unbiased_distance(first: Group, second: Group) -> float:
    """Mahalanobis's between the means, less what chance adds (Lachenbruch 1968)."""
    difference, columns = second.mean - first.mean, len(first.mean)
    inverse_sizes = sum(
        each.weight @ each.weight / each.weight.sum() ** 2 for each in (first, second)
    )
    squared = difference @ _solve_pooled(first, second, difference, LEAST_RIDGE)
    shrinkage = max(0.0, 1 - (columns + 3) * inverse_sizes / 4)
    return math.sqrt(max(0.0, shrinkage * squared - columns * inverse_sizes))


def project(sample: Sample, first: Group, second: Group, ridge: float) -> Projection | None:
    """None if the groups have the same mean."""
    difference, config = second.mean - first.mean, sample.config
    direction = _solve_pooled(first, second, difference, ridge)
    if not (squared_distance := direction @ difference) > 1e-12:
        return None
    direction /= squared_distance
    slopes = [group.times(direction) for group in (first, second)]
    variances = np.maximum([slope @ direction for slope in slopes], 1e-12)
    bend = slopes[1] / variances[1] - slopes[0] / variances[0]
    across = _solve_pooled(first, second, bend, ridge)
    own, weight = np.r_[first.own, second.own], np.r_[first.weight, second.weight]
    axes = np.c_[direction, across]
    position, offset = (sample.rows.take(own, 0) @ axes - first.mean @ axes).T
    # The direction was fitted to these rows, so each is moved to where it would lie if it had been
    # left out. That errs towards merging, which a small sample cannot afford.
    leverage = _leverages(first, second, ridge) * max(0.0, 1 - config.reference_rows / sample.total)
    stretch = 1 / (1 - leverage / 2) if sample.full else np.ones(2)
    side = np.repeat([0, 1], [len(first.own), len(second.own)])
    shift = (leverage * [-1, 1] / squared_distance)[side]
    position = side + (position - side - shift) * stretch[side]
    spread = math.sqrt(2 / (1 / (variances * stretch**2)).sum())
    bandwidth = np.clip(config.bandwidth * spread, *BANDWIDTH_RANGE)
    # Rounded values form a comb, which a kernel of half a step smooths away.
    variance = np.full(len(own), bandwidth**2 + 3 * sample.noise @ direction**2)
    if sample.variances is not None:
        variance += sample.variances[own] @ direction**2
    return Projection(position, offset, weight, bandwidth, variance, sample.noise @ across**2)


def _test(sample: Sample, first: Group, second: Group, ridge: float) -> Separation:
    if (projection := project(sample, first, second, ridge)) is None:
        return Separation()
    config = sample.config
    density, thickness = kernel_estimate(projection)
    counts = density * projection.bandwidth * 2 * math.sqrt(math.pi)  # with Poisson variance
    # Projected on a line, a curved cluster's ends look dense, but they also look thick.
    logs, thickness = np.log(counts[BETWEEN] + 0.5), np.log(thickness[BETWEEN])
    depth = _below_majorant(np.array([logs, logs - thickness])).min(0)
    shoulder = math.sqrt(2) * (np.expm1(depth / 2) * np.exp(logs / 2)).max()
    # A heavy tail is convex whatever lies in it, so a few rows there cannot claim all the credit.
    smaller = min(first, second, key=lambda group: group.weight.sum())
    shoulder = min(shoulder, config.shoulder_credit * math.sqrt(smaller.weight.sum()))
    depth, z_score = _valley(counts)
    # A shallow dip must also show once the thickness is allowed for.
    clearest = np.where(depth > config.valley_depth, z_score, np.minimum(z_score, shoulder)).max()
    if sample.unit_weight is not None:
        each = smaller.weight.sum() / (smaller.weight / sample.unit_weight[smaller.own]).sum()
        depth, z_score = _valley(counts / each)
    valley = np.minimum(depth / config.valley_depth, z_score / config.valley_z).max()
    return Separation(float(clearest), float(shoulder), float(valley))


def selection_bound(sample: Sample, first: Group, second: Group) -> float:
    """How far the columns' means differ, over what a search would find in one cluster.

    Among many independent columns, some choice of rows always stands apart. The likelihood ratio
    is χ² for one choice, and the largest of e^x such exceeds d by about 2√(dx).
    """
    if not sample.independent or len(first.mean) < sample.config.selection_columns:
        return math.inf
    few, many = sorted(group.weight.sum() for group in (first, second))
    within = sum(group.weight.sum() * group.variances for group in (first, second)) + 1e-100
    between = few * many / (few + many) * (second.mean - first.mean) ** 2
    ratio = max(few + many - 2.5, 0) * np.log1p(between / within).sum()  # Bartlett's factor
    columns, choices = len(first.mean), few * (1 + math.log(sample.total / few))
    return float(
        max(ratio - columns, 0) / (sample.config.selection_bound * math.sqrt(columns * choices))
    )


def _valley(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far each count between the means lies below the lower mode: in logs, and as a z-score."""
    mode = np.minimum(np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1])
    mode, trough = mode[BETWEEN] + 3 / 8, counts[BETWEEN] + 3 / 8  # Anscombe's constant
    return np.log(mode / trough), math.sqrt(2) * (np.sqrt(mode) - np.sqrt(trough))


def _leverages(first: Group, second: Group, ridge: float) -> np.ndarray:
    """The leverage of a typical row of each group on the direction."""
    found = []
    for group in first, second:
        ratio = _solve_pooled(first, second, group.covariance, ridge)
        columns = ratio.trace() if ratio.ndim == 2 else ratio.sum()
        found.append(columns * (group.weight @ group.weight) / group.weight.sum() ** 2)
    return np.minimum(found, MAX_LEVERAGE)


def _solve_pooled(first: Group, second: Group, vector: np.ndarray, ridge: float) -> np.ndarray:
    pooled = (first.covariance + second.covariance) / 2
    if pooled.ndim == 1:
        return vector / ((1 + ridge) * pooled + 1e-24)
    return np.linalg.solve(pooled + np.diag(ridge * pooled.diagonal() + 1e-24), vector)


def kernel_estimate(projection: Projection) -> tuple[np.ndarray, np.ndarray]:
    """On the `GRID`: the rows' density, and the spread of their offsets about a local line."""
    position, offset, weight, _, variance, noise = projection
    # Rows are binned by position, and by their kernel's variance to within a factor of √2.
    inside = np.abs(position - 0.5) < 2
    least = variance.min()
    cell = ((position[inside] + 1.5) * (BINS / 4)).astype(int)
    cell += BINS * (2 * np.log2(variance[inside] / least)).round().astype(int)
    position, offset, weight = position[inside], offset[inside], weight[inside]
    terms = 1, position, offset, position**2, position * offset, offset**2
    sums = np.stack([np.bincount(cell, weight * term, 1) for term in terms])
    (used,) = sums[0].nonzero()
    sums, variance = sums[:, used], least * 2 ** (used // BINS / 2)
    differences = GRID[:, None] - sums[1] / sums[0]
    kernel = np.exp(-(differences**2) / (2 * variance)) / np.sqrt(2 * math.pi * variance)
    density = kernel @ sums[0]
    t, s, tt, ts, ss = sums[1:] @ kernel.T / (density + 1e-300)
    residual = np.maximum(ss - s**2 - (ts - t * s) ** 2 / (tt - t**2 + 1e-3 * least), 0) + noise
    # Where rows are few, the thickness leans on that elsewhere.
    counts = density * 2 * np.sqrt(math.pi * least)
    typical = counts @ residual / (counts.sum() + 1e-300)
    return density, np.sqrt((counts * residual + 5 * typical) / (counts + 3) + 1e-300)


def _below_majorant(values: np.ndarray) -> np.ndarray:
    """How far each row of evenly spaced `values` lies below its least concave majorant."""
    weights, starts = _chords(values.shape[1])
    return np.maximum.reduceat(values @ weights, starts, 1) - values


@cache
def _chords(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The weights that give the height of each chord over each point, and each point's first."""
    one = np.eye(count)
    over = [
        [one[at]]
        + [
            (one[left] * (right - at) + one[right] * (at - left)) / (right - left)
            for left, right in product(range(at), range(at + 1, count))
        ]
        for at in range(count)
    ]
    return np.concatenate(over).T, np.cumsum([0, *map(len, over[:-1])])
