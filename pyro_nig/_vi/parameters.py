"""One value of the mixture's parameters."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from pyro_nig._vi import blocks
from pyro_nig._vi.expectations import Expectations, Loadings, Regression
from pyro_nig._vi.record import Record


@dataclass(frozen=True, eq=False)
class Parameters(Record):
    """One value of θ, in the multivariate model's terms."""

    weights: Tensor  # (..., G)
    loc: Tensor  # (..., G, d)
    drift: Tensor  # (..., G, d)
    tail: Tensor  # (..., G)
    scale_tril: Tensor  # (..., G, B, p, p)
    loadings: Tensor | None = None  # (..., G, q, d): their Gram matrix adds to Σ
    slopes: Tensor | None = None  # (..., G, m, d): of the location, in the covariates

    @property
    def scale(self) -> Tensor:
        """The root of Σ's diagonal, ``(..., G, d)``."""
        own = self.scale_tril.norm(dim=-1).flatten(-2)
        return own if self.loadings is None else own.hypot(self.loadings.norm(dim=-2))

    def located(self, covariates: Tensor) -> Tensor:
        """Each component's location ``(..., n, G, d)`` at the ``(n, m)`` `covariates`."""
        assert self.slopes is not None
        return (self.loc.unsqueeze(-2) + covariates @ self.slopes).transpose(-3, -2)

    def dense(self) -> Self:
        """With the loadings folded into a full matrix."""
        if self.loadings is None:
            return self
        # Relative to each column's own scale, where nothing overflows.
        own = self.scale_tril[..., 0, 0]
        loadings = self.loadings / own.unsqueeze(-2)
        matrix = loadings.mT @ loadings + torch.diag_embed(torch.ones_like(own))
        factor = own.unsqueeze(-1) * blocks.cholesky(matrix)
        return replace(self, scale_tril=factor.unsqueeze(-3), loadings=None)

    def expectations(self) -> Expectations:
        """With these, the local step gives the exact mixture density and memberships."""
        whitening = blocks.invert_factor(self.scale_tril)
        drift = blocks.apply(whitening, self.drift.unsqueeze(-2)).squeeze(-2)
        loadings = regression = None
        if self.loadings is not None:
            loadings = Loadings(blocks.apply(whitening, self.loadings), _no_spread(self.loadings))
        if self.slopes is not None:
            regression = Regression(self.slopes, _no_spread(self.slopes))
        return Expectations(
            self.loc,
            whitening,
            drift,
            torch.ones_like(self.tail),
            self.tail.square() + drift.square().sum(-1),
            self.weights.log() + self.tail - 0.5 * blocks.log_determinant(self.scale_tril),
            loadings=loadings,
            regression=regression,
        )

    def marginal(self, columns: list[int] | None) -> Self:
        """The parameters of some columns, or of all."""
        if columns is None:
            return self
        if self.scale_tril.shape[-1] == 1:
            factor = self.scale_tril[..., columns, :, :]
        else:
            rows = self.scale_tril[..., columns, :]
            factor = blocks.cholesky(rows @ rows.mT)
        loc, drift = self.loc[..., columns], self.drift[..., columns]
        loadings, slopes = (
            None if rows is None else rows[..., columns] for rows in (self.loadings, self.slopes)
        )
        return type(self)(self.weights, loc, drift, self.tail, factor, loadings, slopes)

    def transformed(self, shift: Tensor, factor: Tensor) -> Self:
        """The parameters of shift + factor · y."""
        by_row = factor.view(*self.scale_tril.shape[-3:-1], 1)
        return replace(
            self,
            loc=shift + factor * self.loc,
            drift=factor * self.drift,
            scale_tril=by_row * self.scale_tril,
            loadings=None if self.loadings is None else factor * self.loadings,
            slopes=None if self.slopes is None else factor * self.slopes,
        )


def _no_spread(rows: Tensor) -> Tensor:
    return torch.zeros_like(rows[..., :1]).expand(*rows.shape[:-1], rows.shape[-2] + 2)
