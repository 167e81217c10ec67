"""What one column's values show of how they were recorded: their spread, grid and piles.

Columns are ragged once ties and gaps are removed, so this runs on the host. An integer weight
acts as a repeated row, and negating a column mirrors every result.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

NORMAL_RANGE = 3.29  # from the 5% to the 95% point of a standard normal
MAX_POINT_MASSES = 3  # a column's two limits, and one filled-in value
#: Values that differ by less than this share of a grid's step carry only arithmetic error.
SINGLE_ERROR, DOUBLE_ERROR = 1e-4, 1e-9
UNTIED_STEP = 0.1  # of the typical gap
NEIGHBOURS = 8  # the fewest rows that tell the density beside a pile


class PointMass(NamedTuple):
    """A value tied far more often than its neighbours, and the true values that it stands for."""

    value: float
    reach: float  # values this close count as the same
    shift: float  # the mean of the true values, less the recorded one
    deviation: float


class Column(NamedTuple):
    centre: float
    scale: float
    step: float  # of the grid, or else the typical gap between neighbouring values
    two_valued: bool
    point_masses: list[PointMass]


def describe(values: np.ndarray, weights: np.ndarray) -> Column:
    seen = ~np.isnan(values) & (weights > 0)
    levels, position = np.unique(values[seen], return_inverse=True)
    if len(levels) < 2:
        return Column(float(levels.sum()), 1.0, 0.0, False, [])
    mass = np.bincount(position, weights[seen])
    centre, scale = _centre_and_scale(levels, mass)
    with np.errstate(over="ignore"):
        levels, mass = _snapped(levels, mass)
        unit = min(1.0, float(mass.min()))
        tied = _point_mass_levels(mass / unit)
        step = _step(np.delete(levels, tied), np.delete(mass, tied)) or _step(levels, mass)
        point_masses = [_point_mass(levels, mass / unit, index, step, scale) for index in tied]
    if mass.max() <= 1:  # with no tie, nothing shows that the values were rounded
        return Column(centre, scale, step * UNTIED_STEP, False, point_masses)
    return Column(centre, scale, step, len(levels) == 2, point_masses)


def _centre_and_scale(levels: np.ndarray, mass: np.ndarray) -> tuple[float, float]:
    centre = _quantile(levels, mass, 0.5)
    # In a small table 5% is less than a row: leave out two at each end all the same.
    margin = min(0.25, max(0.05, 2.5 / mass.sum()))
    scale = (_quantile(levels, mass, 1 - margin) - _quantile(levels, mass, margin)) / NORMAL_RANGE
    off_centre = levels != centre
    return centre, scale or _median(np.abs(levels - centre)[off_centre], mass[off_centre])


def _snapped(levels: np.ndarray, mass: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Join the levels that are one value but for arithmetic error.

    Narrow clusters look the same, so unless the error is as small as a double's the joined values
    must be evenly spaced.
    """
    gaps = np.diff(levels)
    falling = -np.sort(-gaps)
    for last in np.flatnonzero(falling[1:] < SINGLE_ERROR * falling[:-1]):
        starts = np.r_[0, np.flatnonzero(gaps >= falling[last]) + 1]
        joined = np.add.reduceat(mass, starts)
        if joined.max() > 0.9 * joined.sum():  # the wide gaps lead to a few wild values
            continue
        ends = np.r_[starts[1:], len(levels)] - 1
        middles = levels[starts] / 2 + levels[ends] / 2
        step, width = _step(middles, joined), (levels[ends] - levels[starts]).max()
        phase = (middles - middles[joined.argmax()]) / step
        on_grid = joined[np.abs(phase - phase.round()) < 0.01]
        even = len(on_grid) > 3 and on_grid.sum() > joined.sum() / 2
        if width < step * (SINGLE_ERROR * 10 if even else DOUBLE_ERROR):
            return middles, joined
    return levels, mass


def _point_mass_levels(rows: np.ndarray) -> list[int]:
    """The levels that hold well over twice the rows of any level near them."""
    found: list[int] = []
    ends = rows.cumsum()
    inner = 1 + np.argsort(-rows[1:-1], kind="stable")[:MAX_POINT_MASSES]
    for index in [0, len(rows) - 1, *inner.tolist()] if len(rows) > 2 else []:
        own = rows[index]
        first = np.searchsorted(ends, ends[index] - 2 * own, "right")
        last = np.searchsorted(ends, ends[index] + own, "left")
        others = np.r_[rows[first:index], rows[index + 1 : last + 1]]
        if own - 2 * others.max() > 2 * math.sqrt(own):
            found.append(index)
    return sorted(found, key=lambda index: -rows[index])[:MAX_POINT_MASSES]


def _step(levels: np.ndarray, mass: np.ndarray) -> float:
    """The typical distance to the nearest level of comparable mass, which passes over strays."""
    if len(levels) < 2:
        return 0.0
    nearest, octave = np.empty_like(levels), np.floor(np.log2(mass / mass.min()) + 1e-9)
    for rank in np.unique(octave):
        comparable = octave >= rank - 2
        comparable |= comparable.sum() < 2
        gaps = np.diff(levels[comparable])
        distance = np.minimum(np.r_[gaps[0], gaps], np.r_[gaps, gaps[-1]])
        nearest[octave == rank] = distance[octave[comparable] == rank]
    return _median(nearest, mass)


def _point_mass(
    levels: np.ndarray, rows: np.ndarray, index: int, step: float, scale: float
) -> PointMass:
    value, share = float(levels[index]), rows[index] / rows.sum()
    wanted = max(NEIGHBOURS, min(share, 1 - share) * rows.sum() / 4)
    sides = []
    for at in (slice(index + 1, None), slice(index - 1, None, -1) if index else slice(0)):
        if len(taken := rows[at].cumsum()):
            last = min(int(np.searchsorted(taken, wanted)), len(taken) - 1)
            gap, extent = np.abs(levels[at][[0, last]] - value)
            sides.append((extent / taken[last], gap, extent, taken[last]))
    _, gap, extent, taken = min(sides)
    reach = min(min(side[1] for side in sides) / 4, SINGLE_ERROR * scale)
    if gap > max(extent / 2, 1.5 * step):  # a point mass, given the width of a narrow cluster
        return PointMass(value, reach, 0.0, min(gap, extent - gap + step) / 4)
    if len(sides) == 2:  # the width that would hold its rows at the density beside it
        return PointMass(
            value, reach, 0.0, min(scale, extent * rows[index] / taken / math.sqrt(12))
        )
    # Censored: the tail of the normal law that has these two shares of the rows.
    limit, beyond = ndtri([share, min(share + taken / rows.sum(), (1 + share) / 2)])
    deviation = extent / (beyond - limit)
    hazard = math.exp(-(limit**2) / 2) / (math.sqrt(2 * math.pi) * share)
    depth = deviation * (hazard + limit) - step / 2
    spread = deviation * math.sqrt(1 - hazard * (hazard + limit))
    return PointMass(value, reach, max(depth, 0.0) * (1 if index else -1), spread)


def _median(values: np.ndarray, mass: np.ndarray) -> float:
    order = values.argsort()
    return _quantile(values[order], mass[order], 0.5)


def _quantile(ordered: np.ndarray, mass: np.ndarray, level: float) -> float:
    """Average the two neighbours at a step, so that negating a column mirrors the result."""
    cumulative = mass.cumsum()
    targets = cumulative[-1] * level * np.array([1 - 1e-12, 1 + 1e-12])
    return float((ordered[np.searchsorted(cumulative, targets)] / 2).sum())
