"""A few coordinates of wide rows in which their clusters show.

Among many columns each further component costs more than a few informative ones can repay, and one
component's factors pass for the differences between clusters. So clusters are sought in a
projection.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_nig._fitting import partitions
from pyro_nig._fitting.search.config import SearchBudget, SeparationConfig

CLIP = 6.0  # robust standard deviations


class Table(NamedTuple):
    rows: Tensor  # (n, d), standardised, without missing values
    weight: Tensor  # (n,)
    scale: Tensor  # (d,): by which the columns were divided
    count_step: Tensor  # (d,): see `counts.steps`
    #: The columns in which nearly empty space lies between the rows, the clearest first.
    multimodal: list[int]
    #: See `are_principal_scores`.
    principal: bool


def are_principal_scores(
    rows: Tensor, weight: Tensor, scale: Tensor, config: SeparationConfig, budget: SearchBudget
) -> bool:
    """Whether the spreads fall from column to column, and the first few are nearly the main axes.

    Standardising such columns would give the last, which are noise, as much say as the first.
    """
    mass, most = weight / weight.sum(), _most_scores(weight, budget)
    rows = (rows - mass @ rows) * (scale / scale.max()) * mass.sqrt()[:, None]
    variances = rows.square().sum(0)
    ranks = variances.argsort(descending=True, stable=True).to(rows)
    order = torch.corrcoef(torch.stack([ranks, torch.arange(len(ranks)).to(rows)]))[0, 1]
    if len(ranks) <= most or order < config.principal_likeness:
        return False
    axes = partitions.leading_axes(rows, most, np.random.default_rng(0))
    return bool(variances[:most].sum() > config.principal_likeness * axes.square().sum())


def _effective_rows(weight: Tensor) -> float:
    return float(weight.sum() ** 2 / weight.square().sum())


def _most_scores(weight: Tensor, budget: SearchBudget) -> int:
    return max(2, min(budget.max_scores, int(_effective_rows(weight)) // budget.rows_per_score))


def projections(
    table: Table, rng: np.random.Generator, config: SeparationConfig, budget: SearchBudget
) -> Iterator[Tensor]:
    """A projection ``(n, k)``, and then one of its residuals, if they are more than noise.

    Strong factors that all rows have would otherwise hide the clusters beneath them.
    """
    weight = table.weight
    mass, count = weight / weight.sum(), _effective_rows(weight)
    most = _most_scores(weight, budget)
    rows, scale = table.rows.clamp(-CLIP, CLIP), table.scale
    half_step = table.count_step / 2

    def smoothed(values: Tensor, at: Tensor | list[int]) -> Tensor:
        """Some columns, with any normalised counts blurred: so few would not be known for such."""
        draws = values.new_tensor(np.random.default_rng(0).standard_normal((len(values), len(at))))
        return values[:, at] + (half_step / scale)[at] * draws

    multimodal = smoothed(table.rows, table.multimodal[: budget.max_bimodal_columns])
    rows -= mass @ rows
    for first in True, False:
        spread = (mass @ rows.square()).sqrt()
        kept = spread > 1e-6
        rows, scale = rows[:, kept] / spread[kept], (scale * spread)[kept]
        half_step = half_step[kept]
        if not rows.shape[1]:
            return
        scores = rows[:, :most] if table.principal else _scores(rows, mass, count, most, rng)
        if scores.shape[1] and not table.principal and _share_units(scale, config.common_scale):
            scaled = rows * (scale / scale.median()) ** config.scale_power
            axes = partitions.leading_axes(scaled * mass.sqrt()[:, None], scores.shape[1], rng)
            scores = scaled @ axes.T / axes.square().sum(-1)
        bimodal = _bimodal(rows, mass, config.column_false_alarm, budget.max_bimodal_columns)
        found = _combined(smoothed(rows, bimodal), scores, mass, config, budget)
        if first:
            found = torch.cat([found, _unexplained(multimodal, found, mass, config)], -1)
        if not found.shape[1]:
            return
        yield found
        weighted = found.T * mass
        rows -= found @ (torch.linalg.pinv(weighted @ found, hermitian=True) @ (weighted @ rows))


def _share_units(scale: Tensor, ratio: float) -> bool:
    """Whether the columns' spreads are so alike that their differences may mean something."""
    return bool(scale.max() < ratio * scale.median())


def _combined(
    columns: Tensor, scores: Tensor, mass: Tensor, config: SeparationConfig, budget: SearchBudget
) -> Tensor:
    """The bimodal `columns` and the principal `scores`, without saying anything twice."""
    new = _unexplained(scores, columns, mass, config)
    if new.shape[1] < scores.shape[1] and columns.shape[1] == budget.max_bimodal_columns:
        return scores  # they sum up more such columns than can be listed
    return torch.cat([columns, new], -1)


def _unexplained(values: Tensor, given: Tensor, mass: Tensor, config: SeparationConfig) -> Tensor:
    """The columns of `values` that a regression on the centred columns `given` leaves much of."""
    values, root = values - mass @ values, mass.sqrt().unsqueeze(-1)
    explained = (torch.linalg.qr(given * root).Q.T @ (values * root)).square().sum(0)
    return values[:, explained < (1 - config.new_variance) * (mass @ values.square())]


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
