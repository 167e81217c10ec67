"""Standardisation, and the true values that a tied or censored value stands for."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from pyro_nig._vi.parameters import Parameters
from pyro_nig._vi.record import Record

NOISE_FLOOR = 1e-12  # the least variance: a cluster may be a millionth as wide as its column
WILD = 1e3  # rows this far out would hide a linear relation in rounding error
FAR = 1e50  # standardised values are capped here, so that their squares stay finite


@dataclass(frozen=True, eq=False)
class Cells(Record):
    """Some rows as the local step sees them."""

    rows: Tensor  # (n, d): standardised; a censored cell holds its bound
    #: Of the true values: (n, d), or with the `Scaler.tied` columns alone.
    variances: Tensor | None = None
    sides: Tensor | None = None  # (n, d): −1 or 1 where the true value is below or above the cell


@dataclass(frozen=True, eq=False)
class Scaler(Record):
    """The map from the user's values x to standardised values y = (x − centre) / scale."""

    centre: Tensor  # (d,)
    scale: Tensor  # (d,)
    #: (4, point masses, d): the standardised value, reach, shift and variance of each
    #: `ties.PointMass`. A column with fewer has zeros.
    point_masses: Tensor | None = None
    #: (d,): each column's proportion of missing cells, if there are any. Only intervals need it.
    missing_rate: Tensor | None = None
    #: (d,): the step to which each column was rounded, or zero. Only the summary needs it.
    rounding: Tensor | None = None
    covariate_centre: Tensor | None = None  # (m,)
    covariate_scale: Tensor | None = None  # (m,)
    #: (2, d): the lower and upper detection limits of x, infinite where there is none. A value
    #: beyond a limit counts as at it.
    limits: Tensor | None = None
    #: (2, d): a standardised value beyond one of these is censored, and its true value is beyond
    #: it too. They lie inside the limits by half a step of the rounding.
    bounds: Tensor | None = None
    #: Whether a censored value's moments come from each component, and not from its column.
    by_component: bool = False

    @classmethod
    def identity(cls, like: Tensor) -> Self:
        centre = like.new_zeros(like.shape[-1], dtype=torch.float64)
        return cls(centre, centre + 1)

    def standardise(self, values: Tensor) -> Tensor:
        return ((values.to(self.centre.dtype) - self.centre) / self.scale).clamp_(-FAR, FAR)

    def standardise_covariates(self, covariates: Tensor) -> Tensor:
        assert self.covariate_centre is not None
        assert self.covariate_scale is not None
        return (covariates.to(self.scale.dtype) - self.covariate_centre) / self.covariate_scale

    def cells(self, values: Tensor) -> Cells:
        """The user's `values`, standardised, with what is known of the true ones."""
        if (bounds := self.censoring_bounds) is None:
            return Cells(*self.observe_tied(values))
        assert self.bounds is not None
        below, above = values.to(bounds.dtype) < bounds[0], values.to(bounds.dtype) > bounds[1]
        rows, variances = self.observe_tied(values.masked_fill(below | above, torch.nan))
        rows = torch.where(below, self.bounds[0], torch.where(above, self.bounds[1], rows))
        return Cells(rows, variances, above.to(rows.dtype) - below.to(rows.dtype))

    @property
    def censoring_bounds(self) -> Tensor | None:
        """`bounds` on the user's scale, if the local step is to treat the cells beyond them."""
        return self.restore(self.bounds) if self.by_component and self.bounds is not None else None

    def observe(self, values: Tensor) -> tuple[Tensor, Tensor | None]:
        """The mean and variance of each cell's true standardised value, but for rounding."""
        rows, variances = self.observe_tied(values)
        return rows, None if variances is None else self.in_all_columns(variances)

    def observe_tied(self, values: Tensor) -> tuple[Tensor, Tensor | None]:
        """`observe`, with the variances of the `tied` columns alone."""
        rows = self.standardise(values)
        if self.limits is not None:
            rows = rows.clamp(*self.standardise(self.limits))
        if self.point_masses is None:
            return rows, None
        shifts, variances = self._spread(rows)
        columns = self._columns
        return rows + shifts if columns is None else rows.index_add(-1, columns, shifts), variances

    def spread(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The shift and variance of standardised `rows`, which are zero off the point masses."""
        shifts, variances = self._spread(rows)
        return self.in_all_columns(shifts), self.in_all_columns(variances)

    def tied(self, cells: Tensor) -> Tensor:
        """The columns of `cells` ``(..., d)`` that may have point masses."""
        return cells if self._columns is None else cells.index_select(-1, self._columns)

    def in_all_columns(self, tied: Tensor) -> Tensor:
        """The inverse of `tied`, with zeros elsewhere."""
        if tied.shape[-1] == len(self.scale) or self._columns is None:
            return tied
        zeros = tied.new_zeros(*tied.shape[:-1], len(self.scale))
        return zeros.index_copy(-1, self._columns, tied)

    @cached_property
    def _columns(self) -> Tensor | None:
        """Those with point masses; None for all, if most have one or looking would need a sync."""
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
    def by_column(self) -> Self:
        """With a censored value's moments taken from its column, so that q(u | z) stays a GIG."""
        return replace(self, by_component=False) if self.by_component else self

    @property
    def without_ties(self) -> Self:
        """With every value taken as exact, unless it is censored."""
        return replace(self, point_masses=None)

    @property
    def exact(self) -> Self:
        """With every value taken as exact, as it is by a density."""
        return replace(self, point_masses=None, limits=None, bounds=None, by_component=False)

    def restore(self, standardised: Tensor) -> Tensor:
        return self.centre + self.scale * standardised

    def recorded(self, values: Tensor) -> Tensor:
        """The user's true `values` as they would be recorded: within the limits."""
        return values if self.limits is None else values.clamp(*self.limits.to(values))

    def restore_parameters(self, point: Parameters) -> Parameters:
        """The parameters of the user's values, with the locations at covariates of zero."""
        point = point.transformed(self.centre, self.scale)
        if point.slopes is None:
            return point
        assert self.covariate_centre is not None
        assert self.covariate_scale is not None
        slopes = point.slopes / self.covariate_scale.unsqueeze(-1)
        return replace(point, loc=point.loc - self.covariate_centre @ slopes, slopes=slopes)
