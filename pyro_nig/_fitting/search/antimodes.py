"""A multiscale test for a nearly empty interval in the density of one variable.

Under a unimodal density, no interval is less dense than both some interval to its left and some
interval to its right. The test compares spacings of the order statistics, in the manner of Dümbgen
and Walther (2008), so it needs no bandwidth. ``docs/clustering.md`` gives the equations.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

MODE_SPACINGS = 8  # the fewest that can make a mode
ANTIMODE_SPACINGS = (1, 4, 16)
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
            step = max(1, span // 4)
            start = np.arange(0, count - span, step)
            length = ordered[:, span::step] - ordered[:, :-span:step]
            reference = modes[min(2 * level, len(modes) - 1) if count > 64 * span else 0]
            ratio = length / np.maximum(*reference.around(start, start + span))
            best = np.argpartition(-ratio, min(candidates, len(start)) - 1)[:, :candidates]
            found.append((start[best], np.full(best.shape, span)))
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
        variable = slice(None) if start.ndim == 1 else np.arange(len(start))[:, None]
        return self.left[variable, left], self.right[variable, right]
