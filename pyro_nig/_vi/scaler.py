"""The observation: robust working units, and the true values that a recorded one stands for."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from pyro_nig._vi.record import Record

NOISE_FLOOR = 1e-12  # a cluster may be a millionth as wide as its column's range
WILD = 1e3  # rows this far out would hide a linear relation in rounding error
FAR = 1e50  # working values are capped here, so that their squares stay finite


@dataclass(frozen=True, eq=False)
class Scaler(Record):
    """The map from the user's values x to working values y = (x − centre) / scale."""

    centre: Tensor  # (d,)
    scale: Tensor  # (d,)
    #: (4, piles, d): the value, reach, shift and variance of each `columns.Pile`, in working
    #: units. A column with fewer piles has zeros.
    point_masses: Tensor | None = None
    #: (d,): each column's share of missing cells, if there are any. Only intervals need it.
    missing_rate: Tensor | None = None

    @classmethod
    def identity(cls, like: Tensor) -> Self:
        centre = like.new_zeros(like.shape[-1], dtype=torch.float64)
        return cls(centre, centre + 1)

    def standardise(self, values: Tensor) -> Tensor:
        return ((values.to(self.centre.dtype) - self.centre) / self.scale).clamp(-FAR, FAR)

    def observe(self, values: Tensor) -> tuple[Tensor, Tensor | None]:
        """The mean and variance of each cell's true working value, rounding noise apart."""
        rows, variances = self.observe_tied(values)
        return rows, None if variances is None else self.in_all_columns(variances)

    def observe_tied(self, values: Tensor) -> tuple[Tensor, Tensor | None]:
        """`observe`, with the variances of the `tied` columns alone."""
        rows = self.standardise(values)
        if self.point_masses is None:
            return rows, None
        shifts, variances = self._spread(rows)
        columns = self._columns
        return rows + shifts if columns is None else rows.index_add(-1, columns, shifts), variances

    def spread(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The shift and variance of working `rows`, which are zero off the piles."""
        shifts, variances = self._spread(rows)
        return self.in_all_columns(shifts), self.in_all_columns(variances)

    def tied(self, cells: Tensor) -> Tensor:
        """The columns of `cells` ``(..., d)`` that may have piles."""
        return cells if self._columns is None else cells.index_select(-1, self._columns)

    def in_all_columns(self, tied: Tensor) -> Tensor:
        """The inverse of `tied`, with zeros elsewhere."""
        if self._columns is None:
            return tied
        zeros = tied.new_zeros(*tied.shape[:-1], len(self.scale))
        return zeros.index_copy(-1, self._columns, tied)

    @cached_property
    def _columns(self) -> Tensor | None:
        """Those with piles; None for all, if most have one or finding out would need a sync."""
        assert self.point_masses is not None
        if not self.point_masses.is_cpu:
            return None
        columns = self.point_masses[1].any(0).nonzero().flatten()
        return columns if 2 * len(columns) <= len(self.scale) else None

    def _spread(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        assert self.point_masses is not None
        rows = self.tied(rows.detach())
        shifts, variances = torch.zeros_like(rows), torch.zeros_like(rows)
        for value, reach, shift, variance in self.tied(self.point_masses).unbind(1):
            tied = (rows - value).abs_().lt_(reach)
            shifts.addcmul_(tied, shift)
            variances.addcmul_(tied, variance)
        return shifts, variances

    @property
    def exact(self) -> Self:
        """The units in which every value is a point, as it is to a density."""
        return type(self)(self.centre, self.scale)

    def restore(self, working: Tensor) -> Tensor:
        return self.centre + self.scale * working
