"""A few coordinates of wide rows in which their clusters show.

Among many columns each further component costs more than a few telling ones can repay, and one
component's factors pass for the gaps between clusters. So clusters are sought in this view.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from pyro_nig._fitting import partitions

CLIP = 6.0  # robust units
MOST_SCORES, MOST_COLUMNS, ROWS_A_COORDINATE = 24, 12, 8
FALSE_ALARM = 0.1  # bounds the chance that some column of noise seems to have two peaks
NEW_SHARE = 0.3  # of a score's variance, that the chosen columns must leave for it to be added


def views(rows: Tensor, weight: Tensor, rng: np.random.Generator) -> Iterator[Tensor]:
    """The first view ``(n, k)``, and then one of what it leaves, if that is more than noise.

    Strong factors that all rows share would otherwise hide the clusters beneath them.
    """
    share, count = weight / weight.sum(), float(weight.sum() ** 2 / weight.square().sum())
    rows = rows.clamp(-CLIP, CLIP)
    rows -= share @ rows
    for _ in range(2):
        spread = (share @ rows.square()).sqrt()
        rows = rows[:, spread > 1e-6] / spread[spread > 1e-6]
        if not (found := _coordinates(rows, share, count, rng)).shape[1]:
            return
        yield found
        weighted = found.T * share
        rows -= found @ (torch.linalg.pinv(weighted @ found, hermitian=True) @ (weighted @ rows))


def _coordinates(rows: Tensor, share: Tensor, count: float, rng: np.random.Generator) -> Tensor:
    """The columns with two peaks, and the principal scores that rise above noise."""
    if not rows.shape[1]:
        return rows
    most = max(2, min(MOST_SCORES, int(count) // ROWS_A_COORDINATE))
    scores, columns = _scores(rows, share, count, most, rng), rows[:, _two_peaked(rows, share)]
    if columns.shape[1] and scores.shape[1]:
        basis = torch.linalg.qr(columns * share.sqrt().unsqueeze(-1)).Q
        explained = (basis.T @ (scores * share.sqrt().unsqueeze(-1))).square().sum(0)
        if explained.max() > 1 - NEW_SHARE:  # the columns and the scores tell the same story
            many = columns.shape[1] == MOST_COLUMNS
            return (
                scores if many else torch.cat([columns, scores[:, explained < 1 - NEW_SHARE]], -1)
            )
    return torch.cat([columns, scores], -1)


def _scores(
    rows: Tensor, share: Tensor, count: float, most: int, rng: np.random.Generator
) -> Tensor:
    """Standardised scores beyond the edge of Marchenko and Pastur, from the columns in them."""
    columns, root = rows.shape[1], share.sqrt().unsqueeze(-1)
    axes = partitions.leading_axes(rows * root, most, rng)
    edge = (1 + math.sqrt(columns / count)) ** 2
    margin = 1 + 2 * min(count, columns) ** (-2 / 3)  # Tracy and Widom's scale
    axes = axes[axes.square().sum(-1) > edge * margin]
    # The loadings are correlations. Columns that have no more than chance gives only add noise.
    telling = (
        count * axes.square().amax(0) > 2 * math.log(columns) + count / columns
        if len(axes)
        else None
    )
    if telling is not None and len(axes) <= int(telling.sum()) < columns / 2:
        rows = rows[:, telling]
        axes = partitions.leading_axes(rows * root, len(axes), rng)
    return rows @ axes.T / axes.square().sum(-1)


def _two_peaked(rows: Tensor, share: Tensor) -> Tensor:
    """The columns that are much nearer than the others to taking only two values."""
    # Kurtosis less squared skewness is one for two values, and never less.
    square = rows.square()
    excess = share @ square.square() - (share @ (square * rows)).square() - 1
    graded = (excess > 1e-6).nonzero().squeeze(-1)  # a yes-or-no column is no sign of clusters
    if not len(graded):
        return graded
    logs = excess[graded].log()
    lag = logs.median() - logs
    bar = 1.48 * lag.abs().median() * math.sqrt(2 * math.log(len(logs) / FALSE_ALARM))
    lag, order = lag.topk(min(MOST_COLUMNS, len(lag)))
    return graded[order[lag > bar]]
