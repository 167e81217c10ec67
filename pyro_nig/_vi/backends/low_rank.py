"""The distribution of a row's factors and missing cells given u and z, when Σ = LᵀL + Ψ.

Sums over the columns are matrix products, so no array has an axis each for components, rows and
columns, nor two for columns. An axis of rows has length one where complete rows have one value.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from pyro_nig._vi import blocks
from pyro_nig._vi.cavi import Terms
from pyro_nig._vi.expectations import Expectations
from pyro_nig._vi.statistics import Statistics


@dataclass(frozen=True, eq=False)
class Factors:
    """The optimal q(f | u, z) = N(level + u · slope, u · covariance), and its terms in q(u)."""

    expectations: Expectations
    rows: Tensor  # (n, d), zero in the missing cells
    missing: Tensor | None  # (n, d), one in the missing cells
    level: Tensor  # (..., G, n, q)
    slope: Tensor  # (..., G, n, q)
    covariance: Tensor  # (..., G, n, q, q)
    #: Each (..., G, n): what the row adds to the distance and to the log joint, and the part of
    #: |drift|² that the factors and missing cells absorb.
    square: Tensor
    linear: Tensor
    spent_rate: Tensor

    @property
    def terms(self) -> Terms:
        e = self.expectations
        return Terms(
            distance=e.offset.unsqueeze(-1) + self.square,
            rate=e.rate.unsqueeze(-1) - self.spent_rate,
            level=e.constant.unsqueeze(-1) + self.linear,
            order=self.rows.new_full((), (self.rows.shape[-1] + 1) / 2),
        )

    def mixed_mean(self, responsibilities: Tensor, mixing: Tensor) -> Tensor:
        """The mean ``(n, d)`` of y − loc as if it were missing, averaged over the components."""
        design = responsibilities.unsqueeze(-1) * self._design(mixing)
        return torch.einsum("gnk,gkd->nd", design, self._means)

    def statistics(
        self, origin: Tensor, weight: Tensor, mixing: Tensor, inverse_mixing: Tensor
    ) -> Statistics:
        """The expected statistics of the regression on x = (1, u, f); `origin` is loc."""
        # E[x xᵀ / u] = w x̄ x̄ᵀ + (u − 1 / w) v vᵀ + covariance, with x̄ the mean at u = 1 / w.
        design, direction = (
            self._design(1 / inverse_mixing),
            pad(pad(self.slope, (1, 0), value=1), (1, 0)),
        )
        weighted = design * (weight * inverse_mixing).unsqueeze(-1)
        excess, covariance = (
            weight * (mixing - 1 / inverse_mixing),
            pad(self.covariance, (2, 0, 2, 0)),
        )
        outer = direction.unsqueeze(-1) * direction.unsqueeze(-2)
        totals, sums = weighted.sum(-2).unsqueeze(-1), weighted.mT @ self.rows
        if self.missing is None:
            rest = excess.sum(-1)[..., None, None] * outer[..., 0, :, :]
            gram = (
                weighted.mT @ design
                + rest
                + weight.sum(-1)[..., None, None] * covariance[..., 0, :, :]
            )
            of_missing, missing_scatter = 0 * origin.unsqueeze(-2), 0 * origin
        else:
            each = weighted.unsqueeze(-1) * design.unsqueeze(-2) + excess[..., None, None] * outer
            each = each + weight[..., None, None] * covariance
            gram, in_missing = each.sum(-3), torch.einsum("...nab,nd->...abd", each, self.missing)
            totals, means = totals - in_missing[..., 0, :], self._means
            of_missing = (in_missing * means.unsqueeze(-3)).sum(-2)
            e = self.expectations
            missing_scatter = (of_missing * means).sum(-2) + in_missing[
                ..., 0, 1, :
            ] / e.precision_diagonal
            if e.noise is not None:  # the global step adds it to every cell
                missing_scatter = missing_scatter - in_missing[..., 0, 0, :] * e.noise
        cross = sums - totals * origin.unsqueeze(-2)
        scatter = weighted[..., 0] @ self.rows.square() - origin * (sums + cross)[..., 0, :]
        return Statistics(
            origin, gram, cross + of_missing, (scatter + missing_scatter)[..., None, None]
        )

    def _design(self, mixing: Tensor) -> Tensor:
        mixing = mixing.unsqueeze(-1)
        return torch.cat([torch.ones_like(mixing), mixing, self.level + mixing * self.slope], -1)

    @property
    def _means(self) -> Tensor:
        """[0; Eβ; EL]."""
        return pad(_whitened_means(self.expectations) / _root(self.expectations), (0, 0, 1, 0))


def condition(expectations: Expectations, rows: Tensor, missing: Tensor | None) -> Factors:
    """Integrate out the factors, and the cells of standardised `rows` that are `missing`."""
    e, means, root = expectations, _whitened_means(expectations), _root(expectations)
    assert e.loadings is not None
    absent = None if missing is None else missing.to(rows.dtype)
    rows = rows if missing is None else rows.masked_fill(missing, 0)

    def over_seen(values: Tensor) -> Tensor:
        return values.sum(-1, keepdim=True) if absent is None else values @ (1 - absent).T

    precision, loc = e.precision_diagonal, e.loc.unsqueeze(-2)
    pulls = torch.cat([loc * root, means], -2) * root
    products = pulls @ rows.T
    centred = products - over_seen(pulls * loc)
    square = precision @ rows.square().T - products[..., 0, :] - centred[..., 0, :]
    if absent is None:
        among, volume = (means @ means.mT).unsqueeze(-3), means.new_zeros(())
    else:
        among = over_seen(means.unsqueeze(-2) * means.unsqueeze(-3)).movedim(-1, -3)
        volume = precision.log() @ absent.T
        square = square if e.noise is None else square - (precision * e.noise) @ absent.T
    spread = e.loadings.spread.unsqueeze(-3)
    identity = torch.eye(spread.shape[-2], dtype=rows.dtype, device=rows.device)
    factor = blocks.cholesky(identity + spread[..., 2:] + among[..., 1:, 1:])
    inverse = blocks.invert_factor(factor)
    covariance = inverse.mT @ inverse
    pull, push = centred[..., 2:, :].mT - spread[..., 0], -among[..., 1:, 0] - spread[..., 1]
    slope = (covariance * push.unsqueeze(-2)).sum(-1)
    level = (
        pull @ covariance[..., 0, :, :]
        if absent is None
        else (covariance * pull.unsqueeze(-2)).sum(-1)
    )
    volume = volume + blocks.log_determinant(factor.unsqueeze(-3))
    return Factors(
        e,
        rows,
        absent,
        level,
        slope,
        covariance,
        square=square - (pull * level).sum(-1),
        linear=centred[..., 1, :] + (pull * slope).sum(-1) - 0.5 * volume,
        spent_rate=e.drift.square().sum(-1, keepdim=True)
        - among[..., 0, 0]
        + (push * slope).sum(-1),
    )


def _root(expectations: Expectations) -> Tensor:
    return expectations.whitening[..., None, :, 0, 0]


def _whitened_means(expectations: Expectations) -> Tensor:
    assert expectations.loadings is not None
    return torch.cat([expectations.drift.unsqueeze(-2), expectations.loadings.directions], -2)
