"""Hard partitions of a sample, from which components start: k-means, cuts and clumps."""

import numpy as np
import torch
from torch import Tensor

LLOYD_STEPS = 12
POWER_STEPS, MOST_AXES = 5, 64
CLUMP_ROWS = 8
SAME_CUT = 0.9


def k_means(rows: Tensor, weight: Tensor, counts: list[int], rng: np.random.Generator) -> Tensor:
    """Labels ``(len(counts), n)`` of weighted k-means for each count, all in one batch.

    Seeds are drawn (k-means++) along the cumulative weight, so an integer weight acts as a
    repeated row.
    """
    widest = max(counts)
    draws = rows.new_tensor(rng.random((widest, len(counts), 1)))
    nearest = torch.ones_like(weight).expand(len(counts), -1)
    seeds = []
    for draw in draws:
        cumulative = (nearest * weight).cumsum(-1)
        index = torch.searchsorted(cumulative, draw * cumulative[:, -1:]).clamp(max=len(rows) - 1)
        seeds.append(rows[index.squeeze(-1)])
        distance = torch.cdist(seeds[-1], rows).square()
        nearest = distance if len(seeds) == 1 else torch.minimum(nearest, distance)
    centres = torch.stack(seeds, 1)
    slots = torch.arange(widest, device=rows.device)
    unused = slots >= slots.new_tensor(counts).unsqueeze(-1)
    labels, weighted = None, torch.cat([rows, torch.ones_like(rows[:, :1])], -1) * weight[:, None]
    for _ in range(LLOYD_STEPS):
        reach = (centres.square().sum(-1) / 2).masked_fill(unused, torch.inf)
        before, labels = labels, (reach.unsqueeze(-2) - rows @ centres.mT).min(-1).indices
        if before is not None and labels.is_cpu and labels.equal(before):
            break
        members = rows.new_zeros(*labels.shape, widest).scatter_(-1, labels.unsqueeze(-1), 1.0)
        sums = members.mT @ weighted
        centres = torch.where(sums[..., -1:] > 0, sums[..., :-1] / sums[..., -1:], centres)
    assert labels is not None
    return labels


def principal_axes(rows: Tensor, weight: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The centred rows on their principal axes, widest first, and each axis's variance."""
    mass = (weight / weight.sum()).unsqueeze(-1)
    centred = rows - (mass * rows).sum(0)
    if min(rows.shape) > MOST_AXES:
        axes = leading_axes(centred * mass.sqrt(), MOST_AXES // 4, np.random.default_rng(0))
        axes = axes / (axes.norm(dim=-1, keepdim=True) + 1e-300)
    elif len(rows) > rows.shape[1]:
        axes = torch.linalg.eigh(centred.mT @ (mass * centred)).eigenvectors.flip(-1).mT
    else:
        axes = torch.linalg.svd(centred * mass.sqrt(), full_matrices=False).Vh
    scores = centred @ axes.mT
    return scores, (mass * scores.square()).sum(0) + axes.square() @ noise + 1e-24


def leading_axes(centred: Tensor, count: int, rng: np.random.Generator) -> Tensor:
    """The `count` leading principal axes ``(count, d)``, each as long as its singular value.

    Subspace iteration (Halko, Martinsson and Tropp) keeps the cost linear in rows and columns.
    """
    if min(centred.shape) > (size := 2 * count + 8):
        basis = centred.new_tensor(rng.standard_normal((centred.shape[1], size)))
        for _ in range(POWER_STEPS):
            basis = centred.T @ torch.linalg.qr(centred @ basis).Q
        centred = basis.T
    _, values, axes = torch.linalg.svd(centred, full_matrices=False)
    return (values.unsqueeze(-1) * axes)[:count]


def cuts(rows: Tensor, weight: Tensor, noise: Tensor, whitened: Tensor) -> Tensor:
    """Ways ``(k, n)`` to cut one component in two, each marking the rows on one side.

    `whitened` holds the rows in the metric of a typical component. Elongated clusters that lie
    side by side do not differ along the widest axis, so flatness and skew propose cuts too.
    """
    mass = weight / weight.sum()
    scores, variance = principal_axes(rows, weight, noise)
    directions = [scores[:, 0]]
    if rows.shape[1] > 1:
        sphered = scores / variance.sqrt()
        pull = sphered * (mass * sphered.square().sum(-1)).unsqueeze(-1)
        columns = rows - mass @ rows
        columns = columns / (mass @ columns.square() + 1e-30).sqrt()
        # Kurtosis less squared skewness is smallest for a column that takes two values.
        two_valued = (mass @ columns**4 - (mass @ columns**3) ** 2).masked_fill(
            mass @ rows.square() - (mass @ rows) ** 2 < 4 * noise, torch.inf
        )
        directions += [
            principal_axes(whitened, weight, noise)[0][:, 0],
            sphered @ torch.linalg.eigh(pull.mT @ sphered).eigenvectors[:, 0],
            sphered @ pull.sum(0),
            columns[:, two_valued.argmin()],
        ]
    position = torch.stack(directions)
    side = position > 0
    for _ in range(LLOYD_STEPS // 2):
        sides = torch.stack([side, ~side]) * mass
        means = (sides * position).sum(-1) / sides.sum(-1)
        side = position > means.mean(0).unsqueeze(-1)
    # A cut that nearly repeats an earlier one would end in the same place.
    signs = side.to(mass.dtype) * 2 - 1
    return side[~(((signs * mass) @ signs.T).abs() > SAME_CUT).tril(-1).any(-1)]


def clumps(rows: Tensor, weight: Tensor, count: int) -> Tensor:
    """Up to `count` separate groups ``(k, n)`` of rows that lie unusually close together."""
    distance = torch.cdist(rows, rows)
    ordered, order = distance.sort(-1)
    enough = min(CLUMP_ROWS, float(weight.sum()) / 2)
    radius = ordered.masked_fill(weight[order].cumsum(-1) < enough, torch.inf).amin(-1)
    found = []
    for _ in range(count):
        seed = radius.argmin()
        if not radius[seed].isfinite():
            break
        found.append(distance[seed] <= 2 * radius[seed])
        radius = radius.masked_fill(distance[seed] <= 4 * radius[seed], torch.inf)
    return torch.stack(found)
