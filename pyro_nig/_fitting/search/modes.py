"""Divide rows wherever there is nearly empty space between them, without any model.

The ELBO cannot be trusted with this: halving a line of many clusters gains it almost nothing, and
columns of noise make each further component costly. So the rows are projected on many directions,
cut at every antimode of the best one, and each part is treated in the same way.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from pyro_nig._data.source import Chunk
from pyro_nig._fitting.search import antimodes
from pyro_nig._fitting.search.antimodes import FEWEST_ROWS, MODE_SPACINGS
from pyro_nig._fitting.search.config import SearchBudget, SeparationConfig
from pyro_nig._vi.scaler import Scaler

WINSORISED = MODE_SPACINGS // 2  # rows at each end of a column, too few to be a cluster


class Cut(NamedTuple):
    """The part, from 0, to which each row goes."""

    parts: np.ndarray
    significant: bool


def testable(sample: Chunk, scaler: Scaler, noise: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """The positions in `sample` of the rows that the test can use, and those rows.

    Each distinct row counts once at most, so that neither weights nor copies can make or hide a
    mode. A row with a missing value has no known place, and ties are broken at random.
    """
    rows, variances = scaler.observe(sample.values)
    # A row that is censored in every column stands for as many different rows as it has copies.
    most = 1 if variances is None else np.where((variances > 0).all(-1), len(rows), 1)
    weight = sample.row_weights.numpy().clip(max=most) * ~rows.isnan().any(-1).numpy()
    copies = np.diff(np.floor(weight.cumsum() + 1 / 2), prepend=0).astype(int)
    used = np.repeat(np.arange(len(rows)), copies)
    recorded, rows = scaler.standardise(sample.values[used]).numpy(), rows[used]
    # A standard deviation of half a step smooths a grid away.
    spread = np.maximum(3 * noise.numpy(), (_local_steps(recorded) / 2) ** 2)
    spread = np.sqrt(spread if variances is None else np.maximum(spread, variances[used].numpy()))
    return used, rows.numpy() + spread * np.random.default_rng(0).standard_normal(rows.shape)


def _local_steps(rows: np.ndarray) -> np.ndarray:
    """For each tied value, the step of the grid around it, which may be uneven (as log counts are).

    Neighbouring steps differ by less than a factor of two, so a wider space is no step.
    """
    steps = np.zeros_like(rows)
    for step, column in zip(steps.T, rows.T, strict=True):
        levels, copies = np.unique(column, return_counts=True)
        if 2 < len(levels) < len(column):
            spaces = np.diff(levels)
            beside = np.maximum(np.r_[0, spaces[:-1]], np.r_[spaces[1:], 0])
            spaces = np.minimum(spaces, 2 * beside)
            nearest = np.minimum(np.r_[np.inf, spaces], np.r_[spaces, np.inf])
            tied, nearest = levels[copies > 1], nearest[copies > 1]
            position = np.searchsorted(tied, column).clip(max=len(tied) - 1)
            step[:] = nearest[position] * (tied[position] == column)
    return steps


@dataclass(frozen=True)
class ModeFinder:
    """Works on the rows that `testable` gives."""

    config: SeparationConfig
    budget: SearchBudget
    #: Multiplies the depth that an antimode needs.
    threshold: float
    #: The rows of the whole table, over which the false-alarm rate is spread.
    total: int

    @property
    def depth(self) -> float:
        return self.config.antimode_depth * self.threshold

    def critical(self, directions: int) -> float:
        return antimodes.critical_value(self.total * directions, self.config.false_alarm)

    def divide(self, rows: np.ndarray) -> np.ndarray:
        """The part of each row, from 0. A cut may clip a cluster, so parts are only a start.

        A ring or a tilted lattice of clusters shows no antimode in any direction, but a piece of
        it does. It is then halved without evidence.
        """
        labels, count = np.zeros(len(rows), int), 0
        waiting = [np.arange(len(rows))]
        while waiting:
            own = waiting.pop()
            cut = self.cut(rows[own])
            if cut and (cut.significant or self.hides_modes(rows[own], cut)):
                waiting += [own[cut.parts == part] for part in np.unique(cut.parts)]
            else:
                labels[own], count = count, count + 1
        return labels

    def divide_each(self, rows: np.ndarray, clusters: np.ndarray) -> np.ndarray:
        """The part of each row within its cluster, from 0."""
        members = [clusters == each for each in np.unique(clusters)]
        parts = np.zeros(len(rows), int)
        for own in members:
            parts[own] = self.divide(rows[own])
        # One of many parallel clusters gives their direction far more exactly than several do.
        pieces = np.unique(clusters * len(rows) + parts, return_inverse=True)[1]
        if (across := _across_thinnest(rows, pieces)) is not None:
            for own in members:
                found = antimodes.positions(across[own], self.depth, self.critical(len(members)))
                if len(found) > parts[own].max():
                    parts[own] = np.searchsorted(found, across[own])
        return parts

    def cut(self, rows: np.ndarray) -> Cut | None:
        """At the significant antimodes of one direction, or else across the flattest direction."""
        if len(rows) < FEWEST_ROWS:
            return None
        scores, sphered = _projections(rows, self.budget)
        found = antimodes.scan(np.sort(scores), self.depth, candidates=2)
        if sphered is not None:
            refined = _discriminants(sphered, self._likeliest_sides(scores, found))
            scores = np.r_[scores, refined]
            more = antimodes.scan(np.sort(refined), self.depth, candidates=2)
            found = antimodes.Antimodes(*map(np.concatenate, zip(found, more, strict=True)))
        critical = self.critical(len(scores))
        evidence = found.deep_evidence.max(-1)
        for at in np.argsort(-evidence)[: (evidence > critical).sum()]:
            parts = np.searchsorted(
                antimodes.positions(scores[at], self.depth, critical), scores[at]
            )
            if np.ptp(parts):
                return Cut(parts, True)
        return _halved(scores)

    def multimodal_columns(self, rows: np.ndarray) -> list[int]:
        """Those with a significant antimode, the clearest first."""
        if len(rows) < FEWEST_ROWS:
            return []
        evidence = antimodes.scan(np.sort(rows.T), self.depth, candidates=2).deep_evidence.max(-1)
        critical = self.critical(rows.shape[1])
        return np.argsort(-evidence)[: (evidence > critical).sum()].tolist()

    def hides_modes(self, rows: np.ndarray, cut: Cut | None) -> bool:
        """Whether an antimode shows in ever smaller halves of the rows."""
        fewest, most = self.budget.probe_rows
        while cut and not cut.significant:
            rows = rows[cut.parts == (cut.parts.mean() > 1 / 2)]
            if len(rows) < fewest:
                return False
            if len(rows) <= most:
                cut = self.cut(rows)
            else:  # halve it along the flattest column or principal axis, without a test
                cut = _halved(_projections(rows, self.budget, sphere=False)[0])
        return cut is not None

    def _likeliest_sides(self, scores: np.ndarray, found: antimodes.Antimodes) -> np.ndarray:
        best = np.argsort(-found.evidence.max(-1))[: self.budget.refined_cuts]
        positions = found.low[best, found.evidence[best].argmax(-1)]
        flattest = scores[_bimodality(scores).argmax()]
        return np.r_[scores[best] > positions[:, None], [flattest > flattest.mean()]]


def _halved(scores: np.ndarray) -> Cut | None:
    flattest = scores[_bimodality(scores).argmax()]
    parts = (flattest > _sparsest_middle(flattest)).astype(int)
    return Cut(parts, False) if np.ptp(parts) else None  # exact ties may defy a cut


def _projections(
    rows: np.ndarray, budget: SearchBudget, sphere: bool = True
) -> tuple[np.ndarray, np.ndarray | None]:
    """The ``(k, n)`` scores on directions that take no account of antimodes, and sphered rows.

    They are the columns, the principal axes and, given enough rows, the axes of extreme kurtosis
    (Cardoso 1989) and of skewness.
    """
    columns = np.ascontiguousarray(rows.T)
    (size, count), most = columns.shape, budget.mode_axes
    if size == 1:
        return columns, None
    ends = np.sort(columns)[:, [WINSORISED, -1 - WINSORISED]]
    clipped = columns.clip(ends[:, :1], ends[:, 1:])
    centre, scale = clipped.mean(1, keepdims=True), clipped.std(1, keepdims=True) + 1e-100
    columns, clipped = (columns - centre) / scale, (clipped - centre) / scale
    if size > budget.mode_columns:
        return columns, None
    variances, axes = np.linalg.eigh(clipped @ clipped.T / count)
    principal = axes.T[::-1] @ columns
    if count <= 2 * size or not sphere:
        return np.r_[columns, principal[:most]], None
    sphered = principal / np.sqrt(np.maximum(variances[::-1, None], 1e-12))
    radius = np.square(sphered).sum(0)
    # The furthest few rows would otherwise decide every fourth moment.
    limit = np.partition(radius, -WINSORISED)[-WINSORISED]
    tamed = sphered * np.sqrt(limit / np.maximum(radius, limit + 1e-100))
    pull = tamed * np.minimum(radius, limit)
    kurtosis = np.linalg.eigh(pull @ tamed.T)[1].T
    extreme = kurtosis if size <= most else np.r_[kurtosis[: most // 2], kurtosis[-most // 2 :]]
    return np.r_[columns, principal[:most], np.r_[extreme, [pull.mean(1)]] @ sphered], tamed


def _across_thinnest(rows: np.ndarray, labels: np.ndarray) -> np.ndarray | None:
    """The scores on the direction in which some part is thinnest, relative to all the rows."""
    parts = [each for each, size in enumerate(np.bincount(labels)) if size > 2 * rows.shape[1]]
    if not parts or not labels.any() or rows.shape[1] == 1:
        return None
    centred = rows - rows.mean(0)
    variances, axes = np.linalg.eigh(centred.T @ centred)
    sphered = centred @ (axes / np.sqrt(np.maximum(variances, 1e-14 * variances[-1]) + 1e-100))
    variances, axes = np.linalg.eigh([np.cov(sphered[labels == each].T) for each in parts])
    return sphered @ axes[variances[:, 0].argmin(), :, 0]


def _discriminants(sphered: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Each row's leave-one-out score on Fisher's discriminant, for each division into `sides`."""
    count = sphered.shape[1]
    design = np.r_[sphered, np.ones((1, count))]
    solved = np.linalg.solve(design @ design.T + 1e-9 * np.eye(len(design)), design)
    leverage = np.minimum((design * solved).sum(0), 1 - 1e-6)
    return ((sides @ solved.T) @ design - leverage * sides) / (1 - leverage)


def _bimodality(scores: np.ndarray) -> np.ndarray:
    """Higher for flatter scores: kurtosis less squared skewness is lowest for two values."""
    centred = scores - scores.mean(1, keepdims=True)
    square = centred * centred
    variance = square.mean(1) + 1e-100
    third, fourth = (np.einsum("ij,ij->i", square, each) for each in (centred, square))
    return (third / scores.shape[1]) ** 2 / variance**3 - fourth / scores.shape[1] / variance**2


def _sparsest_middle(values: np.ndarray) -> float:
    """The least dense place in the middle third of the `values`."""
    middle = np.sort(values)[len(values) // 3 : 1 - len(values) // 3]
    size = max(1, len(middle) // 8)
    start = (middle[size:] - middle[:-size]).argmax()
    return (middle[start] + middle[start + size]) / 2
