"""The observation: robust working units, and the true values that a recorded one stands for."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from pyro_nig.conjugate import columns
from pyro_nig.conjugate.record import Record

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
    #: (4, piles, d): the value, reach, shift and variance of each `columns.Pile`, in working
    #: units. A column with fewer piles has zeros.
    piles: Tensor | None = None
    #: (d,): each column's share of missing cells, if there are any. Only intervals need it.
    gaps: Tensor | None = None

    @classmethod
    def identity(cls, like: Tensor) -> Self:
        centre = like.new_zeros(like.shape[-1], dtype=torch.float64)
        return cls(centre, centre + 1)

    def standardise(self, values: Tensor) -> Tensor:
        return ((values.to(self.centre.dtype) - self.centre) / self.scale).clamp(-FAR, FAR)

    def observe(self, values: Tensor) -> tuple[Tensor, Tensor | None]:
        """The mean and variance of each cell's true working value, rounding noise apart."""
        rows, variances = self.observe_piled(values)
        return rows, None if variances is None else self.in_all_columns(variances)

    def observe_piled(self, values: Tensor) -> tuple[Tensor, Tensor | None]:
        """`observe`, with the variances of the `piled` columns alone."""
        rows = self.standardise(values)
        if self.piles is None:
            return rows, None
        shifts, variances = self._spread(rows)
        columns = self._columns
        return rows + shifts if columns is None else rows.index_add(-1, columns, shifts), variances

    def spread(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The shift and variance of working `rows`, which are zero off the piles."""
        shifts, variances = self._spread(rows)
        return self.in_all_columns(shifts), self.in_all_columns(variances)

    def piled(self, cells: Tensor) -> Tensor:
        """The columns of `cells` ``(..., d)`` that may have piles."""
        return cells if self._columns is None else cells.index_select(-1, self._columns)

    def in_all_columns(self, piled: Tensor) -> Tensor:
        """The inverse of `piled`, with zeros elsewhere."""
        if self._columns is None:
            return piled
        zeros = piled.new_zeros(*piled.shape[:-1], len(self.scale))
        return zeros.index_copy(-1, self._columns, piled)

    @cached_property
    def _columns(self) -> Tensor | None:
        """Those with piles; None for all, if most have one or finding out would need a sync."""
        assert self.piles is not None
        if not self.piles.is_cpu:
            return None
        columns = self.piles[1].any(0).nonzero().flatten()
        return columns if 2 * len(columns) <= len(self.scale) else None

    def _spread(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        assert self.piles is not None
        rows = self.piled(rows.detach())
        shifts, variances = torch.zeros_like(rows), torch.zeros_like(rows)
        for value, reach, shift, variance in self.piled(self.piles).unbind(1):
            piled = (rows - value).abs_().lt_(reach)
            shifts.addcmul_(piled, shift)
            variances.addcmul_(piled, variance)
        return shifts, variances

    @property
    def exact(self) -> Self:
        """The units in which every value is a point, as it is to a density."""
        return type(self)(self.centre, self.scale)

    def restore(self, working: Tensor) -> Tensor:
        return self.centre + self.scale * working


def robust_units(values: Tensor, weights: Tensor) -> tuple[Units, Tensor]:
    """Return units that outliers cannot move, and each column's noise variance in them."""
    cells, host_weights = values.numpy(force=True).T, weights.numpy(force=True)
    described = [columns.describe(column.astype(float), host_weights) for column in cells]
    centre, scale, step, two_valued = np.array([column[:4] for column in described], float).T
    # Uniform noise (1/12) still pays a mixture for splitting every cluster along a two-valued
    # column; triangular noise (1/6) does not.
    noise = np.maximum((step / scale) ** 2 * (1 + two_valued) / 12, NOISE_FLOOR)
    piles = np.zeros((4, max(len(column.piles) for column in described), len(described)))
    for index, column in enumerate(described):
        for slot, (value, *widths) in enumerate(column.piles):
            piles[:, slot, index] = np.array([value - column.centre, *widths]) / column.scale
    piles[3] **= 2

    def placed(array: np.ndarray) -> Tensor:
        return torch.tensor(np.ascontiguousarray(array), device=values.device)

    units = Units(placed(centre), placed(scale), placed(piles) if piles.size else None)
    related = _related(units.standardise(values[:RELATION_ROWS]).cpu()).numpy()
    return units, placed(np.where(related, np.maximum(noise, RELATED_NOISE_FLOOR), noise))


def _related(rows: Tensor) -> Tensor:
    """Which columns are constant, or a linear function of others to single precision."""
    rows = rows[rows.abs().amax(-1) < WILD]  # neither gaps nor wild values
    if rows.shape[1] > min(len(rows) - 2, RELATION_COLUMNS):
        return rows.new_zeros(rows.shape[1], dtype=torch.bool)
    _, spread, axes = torch.linalg.svd(rows - rows.mean(0), full_matrices=False)
    return axes[spread < 3e-7 * len(rows) ** 0.5].square().sum(0) > 1e-6
