"""Splitting a series by what lasts: its level, its spread or its correlations.

Regimes that differ in spread alone overlap almost wholly, so no partition of the rows' places finds
them. Slow feature analysis (Wiskott and Sejnowski 2002) finds the function of a row that varies
most between windows of time, relative to how it varies from row to row.
"""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from pyro_nig._fitting import partitions
from pyro_nig._fitting.specification import CLIP

#: The leading principal axes whose scores are features, and those whose products are too.
LINEAR_AXES, QUADRATIC_AXES = 12, 4
FEWEST_WINDOWS = 4
TWO_MEANS_STEPS = 6


def splits(rows: Tensor, windows: Sequence[int]) -> Iterator[Tensor]:
    """For each length of window that the series has room for, the rows on one side of a split."""
    windows = [window for window in windows if len(rows) >= FEWEST_WINDOWS * window]
    features = _features(rows) if windows else rows
    for window in windows:
        means = features[: len(rows) // window * window].unflatten(0, (-1, window)).mean(1)
        slowest = features @ torch.linalg.eigh(means.T @ means).eigenvectors[:, -1]
        half = window // 2
        smooth = avg_pool1d(slowest[None], 2 * half + 1, 1, half, count_include_pad=False)[0]
        side = smooth > 0
        for _ in range(TWO_MEANS_STEPS):
            side = smooth > (smooth[side].mean() + smooth[~side].mean()) / 2
        yield side


def _features(rows: Tensor) -> Tensor:
    """Uncorrelated functions of the rows, of unit variance, which heavy tails do not dominate."""
    rows = (rows - rows.median(0).values).clamp_(-CLIP, CLIP).float()  # half the memory
    ones = rows.new_ones(len(rows))
    scores, variance = partitions.principal_axes(rows, ones, rows.new_full(rows.shape[1:], 1e-10))
    scores /= variance.sqrt()
    square = 1 + scores.square().mean(-1, keepdim=True)
    bounded = scores[:, :LINEAR_AXES] * square.rsqrt()
    left, right = torch.triu_indices(*[min(scores.shape[1], QUADRATIC_AXES)] * 2)
    features = torch.cat([bounded, square.log(), bounded[:, left] * bounded[:, right]], -1)
    features -= features.mean(0)
    variances, axes = torch.linalg.eigh(features.T @ features / len(rows))
    # The ridge drops functions that repeat others, as in a column of two values.
    return features @ (axes * (variances + 1e-3 * variances[-1] + 1e-20).rsqrt())
