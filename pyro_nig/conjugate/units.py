"""Robust working units for each column, and the rounding noise its values carry."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from pyro_nig.conjugate.record import Record

NORMAL_RANGE = 3.29  # from the 5% to the 95% point of a standard normal
NOISE_FLOOR = 1e-12  # a cluster may be a millionth as wide as its column's range
#: For columns in an exact linear relation, whose scale matrix would lose digits at less.
RELATED_NOISE_FLOOR = 1e-6
RELATION_ROWS, RELATION_COLUMNS = 2048, 1000
WILD = 1e3  # rows this far out would hide a linear relation in rounding error
FAR = 1e50  # working values are capped here, so that their squares stay finite


@dataclass(frozen=True, eq=False)
class Units(Record):
    """The map from the user's values x to working values y = (x − centre) / scale."""

    centre: Tensor  # (d,)
    scale: Tensor  # (d,)

    @classmethod
    def identity(cls, like: Tensor) -> Self:
        centre = like.new_zeros(like.shape[-1], dtype=torch.float64)
        return cls(centre, centre + 1)

    def standardise(self, values: Tensor) -> Tensor:
        return ((values.to(self.centre.dtype) - self.centre) / self.scale).clamp(-FAR, FAR)

    def restore(self, working: Tensor) -> Tensor:
        return self.centre + self.scale * working


def robust_units(values: Tensor, weights: Tensor) -> tuple[Units, Tensor]:
    """Return units that outliers cannot move, and each column's noise variance in them.

    Missing cells are skipped, and an integer weight acts as a repeated row.
    """
    # Columns are ragged once ties and gaps are removed; the host does that without syncs.
    columns, host_weights = values.detach().cpu().double().T, weights.cpu()
    described = [_describe(column, host_weights) for column in columns]
    centre, scale, noise = torch.tensor(described, dtype=torch.float64, device=values.device).T
    units = Units(centre.contiguous(), scale.contiguous())
    related = _related(units.standardise(values[:RELATION_ROWS]).cpu()).to(noise.device)
    return units, torch.where(related, noise.clamp(min=RELATED_NOISE_FLOOR), noise)


def _related(rows: Tensor) -> Tensor:
    """Which columns are constant, or a linear function of others to single precision."""
    rows = rows[rows.abs().amax(-1) < WILD]  # neither gaps nor wild values
    if rows.shape[1] > min(len(rows) - 2, RELATION_COLUMNS):
        return rows.new_zeros(rows.shape[1], dtype=torch.bool)
    _, spread, axes = torch.linalg.svd(rows - rows.mean(0), full_matrices=False)
    return axes[spread < 3e-7 * len(rows) ** 0.5].square().sum(0) > 1e-6


def _describe(column: Tensor, weights: Tensor) -> tuple[float, float, float]:
    seen = ~column.isnan() & (weights > 0)
    levels, position = column[seen].unique(return_inverse=True)
    if len(levels) < 2:
        return float(levels.sum()), 1.0, NOISE_FLOOR
    mass = torch.zeros_like(levels).index_add_(0, position, weights[seen])
    centre = _quantile(levels, mass, 0.5)
    # In a small table 5% is less than a row: leave out two at each end all the same.
    margin = min(0.25, max(0.05, 2.5 / float(mass.sum())))
    scale = (_quantile(levels, mass, 1 - margin) - _quantile(levels, mass, margin)) / NORMAL_RANGE
    if scale == 0:
        off_centre = levels != centre
        scale = _median((levels - centre).abs()[off_centre], mass[off_centre])
    gaps = levels.diff()
    nearest = torch.minimum(torch.cat([gaps[:1], gaps]), torch.cat([gaps, gaps[-1:]]))
    cell = _median(nearest, mass) / scale
    # Uniform noise (1/12) still pays a mixture for splitting every cluster along a two-valued
    # column; triangular noise (1/6) does not.
    return centre, scale, max(cell**2 / (6 if len(levels) == 2 else 12), NOISE_FLOOR)


def _median(values: Tensor, mass: Tensor) -> float:
    ordered, order = values.sort()
    return _quantile(ordered, mass[order], 0.5)


def _quantile(ordered: Tensor, mass: Tensor, level: float) -> float:
    """Average the two neighbours at a step, so that negating a column mirrors the result."""
    cumulative = mass.cumsum(0)
    targets = cumulative[-1] * level * cumulative.new_tensor([1 - 1e-12, 1 + 1e-12])
    return float((ordered[torch.searchsorted(cumulative, targets)] / 2).sum())
