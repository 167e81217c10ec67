"""How a column's values were recorded: their spread, rounding and point masses.

Columns are ragged without their ties and missing values, so this runs on the host. An integer
weight acts as a repeated row, and negating a column mirrors every result.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

NORMAL_RANGE = 3.29  # from the 5% to the 95% point of a standard normal
MAX_POINT_MASSES = 3  # a column's two limits, and one filled-in value
#: Values that differ by less than this fraction of a grid's step carry only arithmetic error.
SINGLE_ERROR, DOUBLE_ERROR = 1e-4, 1e-9
UNTIED_STEP = 0.1  # of the typical spacing
COARSE_STEP = 0.1  # of the scale; so coarse a step matters even if the grid is uneven
SENTINEL = 1e-3  # the spread of the other values, relative to that with the point masses
NEIGHBOURS = 8  # the fewest rows that tell the density beside a point mass


class PointMass(NamedTuple):
    """A value tied far more often than its neighbours, and the true values that it stands for."""

    value: float
    reach: float  # values this close count as the same
    shift: float  # the mean of the true values, less the recorded one
    deviation: float


class Column(NamedTuple):
    centre: float
    scale: float
    step: float  # of the grid, or else the typical spacing of neighbouring values
    grid: float  # the step, if ties show that the values were rounded; otherwise zero
    two_valued: bool
    point_masses: list[PointMass]


def describe(values: np.ndarray, weights: np.ndarray, count: float = 0.0) -> Column:
    """`count` is the size of one, if the values are normalised counts; see `counts.steps`."""
    seen = ~np.isnan(values) & (weights > 0)
    levels, mass = _levels(values[seen], weights[seen])
    if len(levels) < 2:
        return Column(float(levels.sum()), 1.0, 0.0, 0.0, False, [])
    centre, scale = _centre_and_scale(levels, mass)
    with np.errstate(over="ignore"):
        levels, mass = _snapped(levels, mass)
        unit = min(1.0, float(mass.min()))
        tied = _point_mass_levels(mass / unit)
        if tied and len(levels) > len(tied) + NEIGHBOURS:
            others = _centre_and_scale(np.delete(levels, tied), np.delete(mass, tied))
            if others[1] < SENTINEL * scale:  # a code such as 0 or −999 must not set the scale
                centre, scale = others
        step = _step(np.delete(levels, tied), np.delete(mass, tied)) or _step(levels, mass)
        if count:  # zero is then a count like any other
            step, tied = max(step, count), [index for index in tied if index]
        coarse = _coarse_levels(levels, mass / unit, step)
        point_masses = [
            PointMass(levels[index], SINGLE_ERROR * space, 0.0, space / math.sqrt(12))
            for index, space in coarse.items()
        ]
        others_tied = [index for index in tied if index not in coarse]
        point_masses += [
            _point_mass(levels, mass / unit, index, step, scale)
            for index in others_tied[: MAX_POINT_MASSES - len(coarse)]
        ]
    if mass.max() <= 1:  # with no tie, nothing shows that the values were rounded
        return Column(centre, scale, step * UNTIED_STEP, 0.0, False, point_masses)
    rounded = count > 0 or step > COARSE_STEP * scale or _on_grid(np.delete(levels, tied), step)
    return Column(centre, scale, step, step * rounded, len(levels) == 2, point_masses)


def _levels(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values in order, and the total weight of each."""
    if (weights == 1).all():  # sorting is several times quicker than ranking
        levels, copies = np.unique(values, return_counts=True)
        return levels, copies.astype(float)
    levels, position = np.unique(values, return_inverse=True)
    return levels, np.bincount(position, weights)


def _on_grid(levels: np.ndarray, step: float) -> bool:
    """Whether most spacings are multiples of `step`, or of the smallest one."""
    with np.errstate(all="ignore"):
        spacings = np.diff(levels)
        ratios = spacings / np.array([[step], [spacings.min(initial=step)]])
        whole = (np.abs(ratios - ratios.round()) < 0.1) & (ratios > 0.5) & (ratios < 1e6)
    return bool((whole.sum(1) > len(spacings) / 2).any())


def _centre_and_scale(levels: np.ndarray, mass: np.ndarray) -> tuple[float, float]:
    centre = _quantile(levels, mass, 0.5)
    # In a small table 5% is less than a row: leave out two at each end all the same.
    margin = min(0.25, max(0.05, 2.5 / mass.sum()))
    scale = (_quantile(levels, mass, 1 - margin) - _quantile(levels, mass, margin)) / NORMAL_RANGE
    off_centre = levels != centre
    return centre, scale or median(np.abs(levels - centre)[off_centre], mass[off_centre])


def _snapped(levels: np.ndarray, mass: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Join the levels that are one value but for arithmetic error.

    Narrow clusters look the same, so unless the error is as small as a double's the joined values
    must be evenly spaced.
    """
    spaces = np.diff(levels)
    falling = -np.sort(-spaces)
    for last in np.flatnonzero(falling[1:] < SINGLE_ERROR * falling[:-1]):
        starts = np.r_[0, np.flatnonzero(spaces >= falling[last]) + 1]
        joined = np.add.reduceat(mass, starts)
        if joined.max() > 0.9 * joined.sum():  # the wide spaces lead to a few wild values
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


def _coarse_levels(levels: np.ndarray, rows: np.ndarray, step: float) -> dict[int, float]:
    """Those at the end of a grid that narrows from there, as log counts do, with their own steps.

    The typical `step` is too fine to cover them, so each would attract a component.
    """
    for end in (np.arange(4), len(levels) - 1 - np.arange(4)) if len(levels) > 3 else ():
        first, second, third = spaces = np.abs(np.diff(levels[end])).tolist()
        if rows[end[:3]].min() > NEIGHBOURS and third < second < first / 1.2 < 2.5 * second:
            return {int(end[at]): spaces[at] for at in range(2) if spaces[at] > step}
    return {}


def _step(levels: np.ndarray, mass: np.ndarray) -> float:
    """The typical distance to the nearest level of comparable mass; rare values do not count."""
    if len(levels) < 2:
        return 0.0
    nearest, octave = np.empty_like(levels), np.floor(np.log2(mass / mass.min()) + 1e-9)
    for rank in np.unique(octave):
        comparable = octave >= rank - 2
        comparable |= comparable.sum() < 2
        spaces = np.diff(levels[comparable])
        distance = np.minimum(np.r_[spaces[0], spaces], np.r_[spaces, spaces[-1]])
        nearest[octave == rank] = distance[octave[comparable] == rank]
    return median(nearest, mass)


def _point_mass(
    levels: np.ndarray, rows: np.ndarray, index: int, step: float, scale: float
) -> PointMass:
    value, proportion = float(levels[index]), rows[index] / rows.sum()
    wanted = max(NEIGHBOURS, min(proportion, 1 - proportion) * rows.sum() / 4)
    sides = []
    for at in (slice(index + 1, None), slice(index - 1, None, -1) if index else slice(0)):
        if len(taken := rows[at].cumsum()):
            last = min(int(np.searchsorted(taken, wanted)), len(taken) - 1)
            space, extent = np.abs(levels[at][[0, last]] - value)
            sides.append((extent / taken[last], space, extent, taken[last]))
    _, space, extent, taken = min(sides)
    reach = min(min(side[1] for side in sides) / 4, SINGLE_ERROR * scale)
    if space > max(extent / 2, 1.5 * step):  # a point mass, given the width of a narrow cluster
        return PointMass(value, reach, 0.0, min(space, extent - space + step) / 4)
    if len(sides) == 2:  # the width that would hold its rows at the density beside it
        return PointMass(
            value, reach, 0.0, min(scale, extent * rows[index] / taken / math.sqrt(12))
        )
    # Censored: the tail of the normal distribution with these two proportions of the rows.
    limit, beyond = ndtri([proportion, min(proportion + taken / rows.sum(), (1 + proportion) / 2)])
    deviation = extent / (beyond - limit)
    hazard = math.exp(-(limit**2) / 2) / (math.sqrt(2 * math.pi) * proportion)
    depth = deviation * (hazard + limit) - step / 2
    spread = deviation * math.sqrt(1 - hazard * (hazard + limit))
    return PointMass(value, reach, max(depth, 0.0) * (1 if index else -1), spread)


def median(values: np.ndarray, mass: np.ndarray) -> float:
    return _quantile(*_levels(values, mass), 0.5)


def _quantile(ordered: np.ndarray, mass: np.ndarray, level: float) -> float:
    """Average the two neighbours at a step, so that negating a column mirrors the result."""
    cumulative = mass.cumsum()
    targets = cumulative[-1] * level * np.array([1 - 1e-12, 1 + 1e-12])
    return float((ordered[np.searchsorted(cumulative, targets)] / 2).sum())
