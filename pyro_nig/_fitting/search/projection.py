"""A few coordinates of wide rows in which their clusters show.

Among many columns each further component costs more than a few informative ones can repay, and one
component's factors pass for the differences between clusters. So clusters are sought in a
projection.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from pyro_nig._fitting import partitions
from pyro_nig._fitting.search.config import SearchBudget, SeparationConfig

CLIP = 6.0  # robust standard deviations


def projections(
    rows: Tensor,
    weight: Tensor,
    rng: np.random.Generator,
    config: SeparationConfig,
    budget: SearchBudget,
) -> Iterator[Tensor]:
    """A projection ``(n, k)``, and then one of its residuals, if they are more than noise.

    Strong factors that all rows have would otherwise hide the clusters beneath them.
    """
    mass, count = weight / weight.sum(), float(weight.sum() ** 2 / weight.square().sum())
    rows = rows.clamp(-CLIP, CLIP)
    rows -= mass @ rows
    for _ in range(2):
        spread = (mass @ rows.square()).sqrt()
        rows = rows[:, spread > 1e-6] / spread[spread > 1e-6]
        if not (found := _coordinates(rows, mass, count, rng, config, budget)).shape[1]:
            return
        yield found
        weighted = found.T * mass
        rows -= found @ (torch.linalg.pinv(weighted @ found, hermitian=True) @ (weighted @ rows))


def _coordinates(
    rows: Tensor,
    mass: Tensor,
    count: float,
    rng: np.random.Generator,
    config: SeparationConfig,
    budget: SearchBudget,
) -> Tensor:
    """The bimodal columns, and the principal scores that rise above noise."""
    if not rows.shape[1]:
        return rows
    most = max(2, min(budget.max_scores, int(count) // budget.rows_per_score))
    scores = _scores(rows, mass, count, most, rng)
    columns = rows[:, _bimodal(rows, mass, config.column_false_alarm, budget.max_bimodal_columns)]
    if columns.shape[1] and scores.shape[1]:
        basis = torch.linalg.qr(columns * mass.sqrt().unsqueeze(-1)).Q
        explained = (basis.T @ (scores * mass.sqrt().unsqueeze(-1))).square().sum(0)
        if explained.max() > 1 - config.new_variance:  # some score only repeats the columns
            many = columns.shape[1] == budget.max_bimodal_columns
            return (
                scores
                if many
                else torch.cat([columns, scores[:, explained < 1 - config.new_variance]], -1)
            )
    return torch.cat([columns, scores], -1)


def _scores(
    rows: Tensor, mass: Tensor, count: float, most: int, rng: np.random.Generator
) -> Tensor:
    """Standardised scores beyond the edge of Marchenko and Pastur, from the columns in them."""
    columns, root = rows.shape[1], mass.sqrt().unsqueeze(-1)
    axes = partitions.leading_axes(rows * root, most, rng)
    edge = (1 + math.sqrt(columns / count)) ** 2
    margin = 1 + 2 * min(count, columns) ** (-2 / 3)  # Tracy and Widom's scale
    axes = axes[axes.square().sum(-1) > edge * margin]
    # The loadings are correlations. Columns that have no more than chance gives only add noise.
    informative = (
        count * axes.square().amax(0) > 2 * math.log(columns) + count / columns
        if len(axes)
        else None
    )
    if informative is not None and len(axes) <= int(informative.sum()) < columns / 2:
        rows = rows[:, informative]
        axes = partitions.leading_axes(rows * root, len(axes), rng)
    return rows @ axes.T / axes.square().sum(-1)


def _bimodal(rows: Tensor, mass: Tensor, false_alarm: float, most: int) -> Tensor:
    """The columns that are much nearer than the others to taking only two values."""
    # Kurtosis less squared skewness is one for two values, and never less.
    square = rows.square()
    excess = mass @ square.square() - (mass @ (square * rows)).square() - 1
    graded = (excess > 1e-6).nonzero().squeeze(-1)  # a yes-or-no column is no sign of clusters
    if not len(graded):
        return graded
    logs = excess[graded].log()
    lag = logs.median() - logs
    threshold = 1.48 * lag.abs().median() * math.sqrt(2 * math.log(len(logs) / false_alarm))
    lag, order = lag.topk(min(most, len(lag)))
    return graded[order[lag > threshold]]
