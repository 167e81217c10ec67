"""What lies between a draw from a component and a recorded row.

That is the user's location and scale, rounding, ties and censoring, and the chance of an outlier.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from pyro_nig._vi.backends.local import log_cauchy, outlier_scale
from pyro_nig._vi.scaler import Scaler
from pyro_nig.models.batch import Drawn
from pyro_nig.models.plates import Layout
from pyro_nig.models.sites import pick
from pyro_nig.models.state import ModelState, Recording


class Errors(NamedTuple):
    """Recorded rows as the components see them: (y − loc) / scale, with NaN where y is missing."""

    values: Tensor  # (..., n, G or 1, d): each true value's mean, or its bound if it is censored
    variances: Tensor  # (..., n, d), or (d,) if all rows share them
    log_jacobian: Tensor  # (..., n), or no axes
    covariates: Tensor | None  # (n, m), standardised
    #: (..., n, d): −1 or 1 where the true value lies below or above its bound; None if nowhere.
    sides: Tensor | None

    @property
    def hidden(self) -> Tensor | None:
        """Where cells are missing or censored, ``(..., n, d)``; None if nowhere."""
        hidden = self.values[..., 0, :].isnan()
        if self.sides is not None:
            return hidden | (self.sides != 0)
        return hidden if not hidden.is_meta and hidden.any() else None

    def split(self, layout: Layout) -> list["Errors"]:
        parts = map(layout.split, self, (2, 1, 0, 1, 1))
        return [Errors._make(each) for each in zip(*parts, strict=True)]


@dataclass(frozen=True)
class Measurement:
    """The map from the mixture's draws to some rows, and back."""

    scaler: Scaler  # the mixture's
    recording: Recording  # that of the rows
    outlier_rate: float
    loc: Tensor | None = None  # (..., n, G or 1, d or 1)
    scale: Tensor | None = None  # (..., n, d or 1)
    covariates: Tensor | None = None  # (n, m), standardised

    @classmethod
    def of(cls, state: ModelState, rows: Drawn) -> Self:
        recording = Recording(state.scaler, state.prior.noise)
        if state.recording is not None and not (rows.loc is None and rows.scale is None):
            recording = state.recording
        if state.prior.n_factors:  # which take a censored value's moments from its column
            recording = replace(recording, scaler=recording.scaler.by_column)
        scaler, covariates = state.scaler, rows.covariates
        covariates = None if covariates is None else scaler.standardise_covariates(covariates)
        return cls(scaler, recording, state.prior.outlier_rate, rows.loc, rows.scale, covariates)

    @property
    def shape(self) -> torch.Size:
        return Drawn(None, None, None, None, self.loc, self.scale, self.covariates).shape

    def given(self, assignment: Tensor) -> Self:
        """With the location of each row's own component. Outliers lie about the average one."""
        if self.loc is None or self.loc.shape[-2] == 1:
            return self
        choices = torch.cat([self.loc, self.loc.mean(-2, keepdim=True)], -2)
        return replace(self, loc=pick(choices, assignment.unsqueeze(-1), 1))

    def may_hide(self, rows: Tensor) -> bool:
        """Whether any cell of `rows` may be missing or censored."""
        return self.recording.scaler.by_component or (not rows.is_meta and bool(rows.isnan().any()))

    def errors(self, rows: Tensor) -> Errors:
        source, rows, variances, sides = (
            self.recording.scaler,
            rows.double(),
            self.recording.noise,
            None,
        )
        hidden = missing = rows.isnan()
        if source.point_masses is not None or source.limits is not None:
            cells = source.cells(rows.detach())
            rows = rows + (source.restore(cells.rows) - rows.detach())
            if cells.variances is not None:
                variances = variances + source.in_all_columns(cells.variances)
            if cells.sides is not None and cells.sides.any():
                sides, hidden = cells.sides, missing | (cells.sides != 0)
        if incomplete := not rows.is_meta and bool(hidden.any()):
            # NaN is put back last, so that it reaches no gradient.
            rows, variances = rows.masked_fill(missing, 0), variances * ~hidden
        values, variances = rows.unsqueeze(-2), variances * source.scale.square()
        log_jacobian = rows.new_zeros(())
        if self.loc is not None:
            values = values - self.loc
        if self.scale is not None:
            values, variances = values / self.scale.unsqueeze(-2), variances / self.scale.square()
            log_jacobian = -(self.scale.log() * ~hidden).sum(-1)
        if incomplete:
            values = torch.where(missing.unsqueeze(-2), math.nan, values)
        return Errors(values, variances, log_jacobian, self.covariates, sides)

    def restore(self, errors: Tensor) -> Tensor:
        """loc + scale · errors, once the components are `given`."""
        rows = errors if self.scale is None else errors * self.scale
        return rows if self.loc is None else rows + self.loc[..., 0, :]

    def log_weights(self, logs: Tensor) -> Tensor:
        """The log probabilities of the components, and last of an outlier if there may be one."""
        if not self.outlier_rate:
            return logs
        outlier = torch.full_like(logs[..., :1], math.log(self.outlier_rate))
        return torch.cat([logs + math.log1p(-self.outlier_rate), outlier], -1)

    def log_outlier(self, errors: Errors) -> Tensor:
        """The outlier density, without its rate or the Jacobian."""
        value = errors.values.mean(-2)
        seen = ~value.isnan() if errors.sides is None else ~value.isnan() & (errors.sides == 0)
        rows = self.scaler.standardise(value.where(seen, self.scaler.centre))
        order = (seen.sum(-1, dtype=rows.dtype) + 1) / 2
        return log_cauchy(rows, order) - (self.scaler.scale.log() * seen).sum(-1)

    def draw_outliers(self, like: Tensor) -> Tensor:
        standard = torch.randn_like(like) / torch.randn_like(like[..., :1])
        return self.scaler.restore(outlier_scale(like.shape[-1]) * standard)
