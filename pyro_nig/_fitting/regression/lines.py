"""Hard partitions by clusterwise least squares (Späth 1979), from which components start.

It is k-means with a regression in place of each centre. Rows and covariates are standardised.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from pyro_nig._fitting import partitions

STEPS = 10
RIDGE = 1e-3  # in rows; a part may lack a whole category
MAX_AXES = 12  # of the residuals, on which the partitions are found
RADIUS = 8.0  # in robust standard deviations; a residual beyond it would decide a partition alone


def least_squares(
    rows: Tensor, covariates: Tensor, members: Tensor, shared: bool = False
) -> tuple[Tensor, Tensor]:
    """The intercepts ``(K, 1, d)`` and slopes ``(K, m, d)`` of parts with weights ``(K, n)``."""
    total = members.sum(-1, keepdim=True) + 1e-100
    row_mean, centre = ((members @ each / total).unsqueeze(-2) for each in (rows, covariates))
    weighted = (members.unsqueeze(-1) * (covariates - centre)).mT
    gram, cross = weighted @ covariates, weighted @ rows
    if shared:
        gram, cross = gram.sum(0, keepdim=True), cross.sum(0, keepdim=True)
    slopes = torch.linalg.solve(gram + RIDGE * torch.eye(gram.shape[-1]).to(gram), cross)
    return row_mean - centre @ slopes, slopes


def residuals(rows: Tensor, covariates: Tensor, weight: Tensor) -> Tensor:
    """Those of one regression for all rows."""
    intercept, slopes = least_squares(rows, covariates, weight[None])
    return rows - intercept[0] - covariates @ slopes[0]


def starts(
    rows: Tensor,
    covariates: Tensor,
    weight: Tensor,
    counts: Sequence[int],
    shared: bool,
    rng: np.random.Generator,
) -> list[Tensor]:
    """Labels for partitions into each number of parts, whose slopes are `shared` or their own.

    One regression for all rows mistakes a batch's other proportions of the clusters for a shift,
    so shared slopes also start from zero.
    """
    rows = rows.clamp(-RADIUS, RADIUS)
    scores = _scores(residuals(rows, covariates, weight), weight)
    if shared:
        both = scores, _scores(rows, weight)
        first = [
            labels for each in both for labels in partitions.k_means(each, weight, [*counts], rng)
        ]
    else:
        first = [torch.from_numpy(rng.integers(count, size=len(rows))) for count in counts]
    return [_refined(scores, covariates, weight, labels, shared) for labels in first]


def cuts(rows: Tensor, covariates: Tensor, weight: Tensor, shared: bool) -> list[Tensor]:
    """Ways to cut one component in two: into parallel regressions, and into two that cross."""
    scores = _scores(residuals(rows, covariates, weight), weight)
    sides = [score > 0 for score in scores.T[:2]]
    if not shared:
        # Two regressions that cross leave residuals whose product with a covariate has two modes.
        centred = covariates - weight @ covariates / weight.sum()
        terms = scores.square() * weight.unsqueeze(-1)
        pull = (
            terms.T
            @ centred.square()
            / (terms.sum(0)[:, None] * (weight @ centred.square()) + 1e-100)
        )
        for cell in pull.flatten().topk(min(2, pull.numel())).indices.tolist():
            column, covariate = divmod(cell, pull.shape[1])
            sides.append(scores[:, column] * centred[:, covariate] > 0)
    return [_refined(scores, covariates, weight, side.long(), shared) == 1 for side in sides]


def _scores(rows: Tensor, weight: Tensor) -> Tensor:
    """The leading principal scores of the robustly standardised columns."""
    rows = rows - rows.median(0).values
    rows = (rows / (rows.abs().quantile(0.68, 0) + 1e-12)).clamp(-RADIUS, RADIUS)
    return partitions.principal_axes(rows, weight, torch.zeros_like(rows[0]))[0][:, :MAX_AXES]


def _refined(
    rows: Tensor, covariates: Tensor, weight: Tensor, labels: Tensor, shared: bool
) -> Tensor:
    for _ in range(STEPS):
        members = (labels == labels.unique().unsqueeze(-1)) * weight
        intercepts, slopes = least_squares(rows, covariates, members, shared)
        distances = (rows - intercepts - covariates @ slopes).square().sum(-1)
        before, labels = labels, distances.min(0).indices
        if labels.equal(before):
            break
    return labels
