"""Robust standardisation: a `Scaler` and the rounding variances, estimated from a sample."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from pyro_nig._vi import counts, ties
from pyro_nig._vi.scaler import NOISE_FLOOR, WILD, Scaler

#: For a column whose own spacing gives it some noise: a cluster may be this narrow.
MEASURED_NOISE_FLOOR = 1e-16
#: For columns in an exact linear relation, whose scale matrix would lose digits at less.
RELATED_NOISE_FLOOR = 1e-6
RELATION_ROWS, RELATION_COLUMNS = 2048, 1000


def robust_scaler(values: Tensor, weights: Tensor) -> tuple[Scaler, Tensor]:
    """Return units that outliers cannot move, and each column's noise variance in them."""
    cells, host_weights = values.numpy(force=True).T, weights.numpy(force=True)
    described = [
        ties.describe(column.astype(float), host_weights, step)
        for column, step in zip(cells, counts.steps(cells), strict=True)
    ]
    centre, scale, step, grid = np.array([column[:4] for column in described], float).T
    # Uniform noise (1/12) still pays a mixture for splitting every cluster along a two-valued
    # column; triangular noise (1/6) does not.
    two_valued = np.array([column.two_valued for column in described])
    noise = (step / scale) ** 2 * (1 + two_valued) / 12
    noise = np.maximum(noise, np.where(step > 0, MEASURED_NOISE_FLOOR, NOISE_FLOOR))
    noise = np.maximum(noise, (counts.cytometer_noise(cells, host_weights) / scale) ** 2)
    point_masses = np.zeros(
        (4, max(len(column.point_masses) for column in described), len(described))
    )
    for index, column in enumerate(described):
        for slot, (value, *widths) in enumerate(column.point_masses):
            point_masses[:, slot, index] = np.array([value - column.centre, *widths]) / column.scale
    point_masses[3] **= 2

    def placed(array: np.ndarray) -> Tensor:
        return torch.tensor(np.ascontiguousarray(array), device=values.device)

    scaler = Scaler(
        placed(centre), placed(scale), placed(point_masses) if point_masses.size else None
    )
    scaler = replace(scaler, rounding=placed(grid))
    related = _related(scaler.standardise(values[:RELATION_ROWS]).cpu()).numpy()
    return scaler, placed(np.where(related, np.maximum(noise, RELATED_NOISE_FLOOR), noise))


def _related(rows: Tensor) -> Tensor:
    """Which columns are constant, or a linear function of others to single precision."""
    rows = rows[rows.abs().amax(-1) < WILD]  # neither missing nor wild values
    if rows.shape[1] > min(len(rows) - 2, RELATION_COLUMNS):
        return rows.new_zeros(rows.shape[1], dtype=torch.bool)
    _, spread, axes = torch.linalg.svd(rows - rows.mean(0), full_matrices=False)
    return axes[spread < 3e-7 * len(rows) ** 0.5].square().sum(0) > 1e-6
