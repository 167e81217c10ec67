"""A multiscale test for a nearly empty interval in the density of one variable.

Under a unimodal density, no interval is less dense than both some interval to its left and some
interval to its right. The test compares spacings of the order statistics, in the manner of Dümbgen
and Walther (2008), so it needs no bandwidth. ``docs/clustering.md`` gives the equations.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

MODE_SPACINGS = 8  # the fewest that can make a mode
FEWEST_ROWS = 2 * MODE_SPACINGS + 2
ANTIMODE_SPACINGS = (1, 4, 16)
#: Between large modes, an antimode must be deep over this proportion of the smaller one's rows.
TROUGH = 1 / 32
#: About the number of effectively different comparisons for each value; see `critical_value`.
COMPARISONS = 10


class Antimodes(NamedTuple):
    """Candidate intervals, in arrays of shape (variables, candidates)."""

    #: The log likelihood ratio against a flat density, on the side where it is lower.
    evidence: np.ndarray
    #: The same, among the modes that are high enough above the interval.
    deep_evidence: np.ndarray
    #: The ends of the interval's widest spacing.
    low: np.ndarray
    high: np.ndarray


def critical_value(values: int, false_alarm: float) -> float:
    """Bonferroni's bound on the evidence among this many values, over all their variables."""
    return math.log(COMPARISONS * values / false_alarm)


def positions(values: np.ndarray, depth: float, critical: float) -> np.ndarray:
    """The significant antimodes: the widest, and then those that remain on each side of it."""
    ordered = np.sort(values)
    found, waiting = [], [ordered]
    while waiting:
        if len(part := waiting.pop()) < FEWEST_ROWS:
            continue
        each = scan(part[None], depth, candidates=len(part) // MODE_SPACINGS)
        significant = each.deep_evidence > critical
        if significant.any():
            low, high = each.low[significant], each.high[significant]
            found.append(((low + high) / 2)[(high - low).argmax()])
            halves = np.split(part, [np.searchsorted(part, found[-1], "right")])
            waiting += halves if len(halves[1]) else []
    parts = np.split(ordered, np.searchsorted(ordered, sorted(found), "right"))
    return np.sort(found)[[_stays_deep(*pair, depth) for pair in pairwise(parts)]]


def _stays_deep(left: np.ndarray, right: np.ndarray, depth: float) -> bool:
    """Whether the space between two sorted parts is more than a chance spacing in a shallow dip.

    Of the many spacings in such a dip, the longest is several times the mean.
    """
    span = int(TROUGH * min(len(left), len(right)))
    if span < 2:
        return True
    trough = (right[:span] - left[-span:]).max()
    # The shortest of many intervals is too short by about this factor.
    modes = (
        (part[span:] - part[:-span]).min()
        * math.exp(math.sqrt(2 * math.log(len(part) / span) / span))
        for part in (left, right)
    )
    return bool(trough > math.exp(depth) * max(modes))


def scan(ordered: np.ndarray, depth: float, candidates: int) -> Antimodes:
    """The most promising intervals of each row of `ordered`, which holds sorted values.

    An interval is deep if its log density lies `depth` below that of a mode on each side.
    """
    count = ordered.shape[1]
    sizes = MODE_SPACINGS * 2 ** np.arange(max(1, int(math.log2(count / MODE_SPACINGS))))
    modes = [_Modes(ordered, int(size)) for size in sizes]
    found = []
    for level, span in enumerate(ANTIMODE_SPACINGS):
        if count > span + 2 * MODE_SPACINGS * max(1, span // 4):
            reference = modes[min(2 * level, len(modes) - 1) if count > 64 * span else 0]
            start = _sparsest(ordered, span, reference, candidates)
            found.append((start, np.full(start.shape, span)))
    start, size = (np.concatenate(each, -1) for each in zip(*found, strict=True))
    variable = np.arange(len(ordered))[:, None]
    length = ordered[variable, start + size] - ordered[variable, start] + 1e-300
    widths = np.array([mode.around(start, start + size) for mode in modes])
    rows, inside = sizes[:, None, None, None], size - 1
    ratio = np.clip(rows * (length / widths) / size, 1e-100, 1e100)
    odds = ratio * size / rows
    evidence = rows * np.log(rows / (rows + inside) * (1 + odds))
    evidence += xlogy(inside, inside / (rows + inside) * (1 + 1 / odds))
    # Each mode is the densest of many intervals on its side.
    choices = np.array([start, count - start - size]) / rows
    evidence -= np.log(np.maximum(choices, 1))
    both = [np.where(ratio > least, evidence, 0).max(0).min(0) for least in (1, math.exp(depth))]
    each = start[..., None] + np.minimum(np.arange(size.max()), inside[..., None])
    variable = variable[..., None]
    widest = (ordered[variable, each + 1] - ordered[variable, each]).argmax(-1)
    below, variable = start + widest, variable[..., 0]
    return Antimodes(both[0], both[1], ordered[variable, below], ordered[variable, below + 1])


def _sparsest(ordered: np.ndarray, span: int, modes: "_Modes", candidates: int) -> np.ndarray:
    """Where the intervals of `span` spacings start that are longest beside the `modes`."""
    step, variable = max(1, span // 4), np.arange(len(ordered))[:, None]
    length = ordered[:, span::step] - ordered[:, :-span:step]
    index = np.broadcast_to(np.arange(length.shape[1]), length.shape)
    if length.shape[1] > 64 * MODE_SPACINGS:
        # The modes hardly change within a block, so only its longest interval can win. The last
        # few intervals have no mode beyond them.
        whole = (length.shape[1] // MODE_SPACINGS - 1) * MODE_SPACINGS
        blocks = length[:, :whole].reshape(len(ordered), -1, MODE_SPACINGS)
        index = np.c_[blocks.argmax(-1) + index[:, :whole:MODE_SPACINGS], index[:, whole:]]
        length = length[variable, index]
    start = index * step
    ratio = length / np.maximum(*modes.around(start, start + span))
    best = np.argpartition(-ratio, min(candidates, start.shape[1]) - 1)[:, :candidates]
    return start[variable, best]


class _Modes:
    """The shortest intervals with `size` spacings, to the left and to the right of any value."""

    def __init__(self, ordered: np.ndarray, size: int) -> None:
        self.size, self.step = size, size // MODE_SPACINGS
        widths = np.full((len(ordered), -(-(ordered.shape[1] - size) // self.step) + 2), np.inf)
        widths[:, 1:-1] = ordered[:, size :: self.step] - ordered[:, : -size : self.step] + 1e-200
        self.left = np.minimum.accumulate(widths, 1)
        self.right = np.minimum.accumulate(widths[:, ::-1], 1)[:, ::-1]

    def around(self, start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        left = np.maximum((start - self.size) // self.step + 1, 0)
        right = np.minimum(-(-end // self.step) + 1, self.left.shape[1] - 1)
        variable = np.arange(len(start))[:, None]
        return self.left[variable, left], self.right[variable, right]
