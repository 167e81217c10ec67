"""The distribution of a row's missing cells given its other cells, u and z, in torch.

Every row gets matrices of full size, masked to its missing cells. Shapes then do not depend on the
values, so there is no host sync. ``docs/missing-values.md`` gives the formulas.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_nig._vi import blocks
from pyro_nig._vi.cavi import Terms
from pyro_nig._vi.record import Record
from pyro_nig._vi.statistics import Statistics, accumulate
from pyro_nig.special import log_kve_and_ratio


@dataclass(frozen=True, eq=False)
class Conditional(Record):
    """The optimal q(y − loc | u, z) = N(residual + u · slope, u · covariance).

    In observed cells the slope and the covariance are zero.
    """

    shared = ("spared_noise",)

    residual: Tensor  # (..., G, n, d)
    slope: Tensor  # (..., G, n, d)
    covariance: Tensor  # (..., G, n, B, p, p)
    log_volume: Tensor  # (..., G, n): ½ log |covariance| over the missing cells
    spent_rate: Tensor  # (..., G, n): the part of |drift|² that those cells absorb
    spared_offset: Tensor  # (..., G, n): their part of tr(EΛ noise)
    spared_noise: Tensor  # (n, d): the rounding noise, in those cells alone

    def mean(self, mixing: Tensor) -> Tensor:
        return self.residual + mixing.unsqueeze(-1) * self.slope

    def mixed_mean(self, responsibilities: Tensor, mixing: Tensor) -> Tensor:
        """`mean`, averaged over the components."""
        return (responsibilities.unsqueeze(-1) * self.mean(mixing)).sum(-3)

    def marginal(self, terms: Terms) -> Terms:
        """The terms of the observed cells, from those of `residual`."""
        return terms._replace(
            distance=terms.distance - self.spared_offset,
            rate=terms.rate - self.spent_rate,
            level=terms.level + self.log_volume,
        )

    def statistics(
        self,
        origin: Tensor,
        weight: Tensor,
        mixing: Tensor,
        inverse_mixing: Tensor,
        covariates: Tensor | None = None,
    ) -> Statistics:
        """The expected statistics under the ``(..., G, n)`` weights; `origin` is loc."""
        size = self.covariance.shape[-1]
        # Completing the square leaves a filled row, and a remainder in the missing cells alone.
        filled, zero = self.mean(1 / inverse_mixing), torch.zeros_like(origin)
        plain = accumulate(filled, zero, weight, mixing, inverse_mixing, size, covariates)
        excess = (weight * (mixing - 1 / inverse_mixing)).unsqueeze(-1) * self.slope
        shift = torch.stack([zero, excess.sum(-2), *[zero] * (plain.gram.shape[-1] - 2)], -2)
        spread = (weight[..., None, None, None] * self.covariance).sum(-4)
        # The global step adds rounding noise to every cell, but a missing one was never rounded.
        spared = blocks.over_rows(weight * inverse_mixing, self.spared_noise)
        spared = blocks.from_diagonal(spared, size)
        scatter = plain.scatter + spread + blocks.outer(excess, self.slope, size) - spared
        return Statistics(origin, plain.gram, plain.cross + shift, scatter)


def present(values: Tensor, known: bool | None = None) -> bool:
    """Whether any cell is missing. Looking costs a host sync, so callers say if it is `known`."""
    return bool(values.isnan().any()) if known is None else known


def natural_parameters(whitening: Tensor, drift: Tensor) -> tuple[Tensor, Tensor]:
    """EΛ ``(..., G, B, p, p)`` and EΛβ ``(..., G, 1, d)``."""
    return blocks.product(whitening.mT, whitening), blocks.apply(whitening.mT, drift.unsqueeze(-2))


def condition(
    whitening: Tensor, drift: Tensor, noise: Tensor | None, residual: Tensor, missing: Tensor
) -> Conditional:
    """Condition on the cells of `residual` ``(..., G, n, d)`` that are not `missing` ``(n, d)``."""
    size, missing = whitening.shape[-1], missing.unsqueeze(-3)
    absent = missing.to(residual.dtype)
    precision, pull = natural_parameters(whitening, drift)
    pairs = blocks.outer(absent.unsqueeze(-2), absent.unsqueeze(-2), size)
    observed = blocks.from_diagonal(1 - absent, size)
    factor = blocks.cholesky(precision.unsqueeze(-4) * pairs + observed)
    root = blocks.invert_factor(factor)
    covariance = blocks.product(root.mT, root) * pairs
    seen = residual.masked_fill(missing, 0)
    pulls = torch.stack([blocks.apply(precision, seen), pull.expand_as(seen)], -2)
    correction, slope = blocks.apply(covariance, pulls).unbind(-2)
    spared = absent.squeeze(-3) * (0 if noise is None else noise)
    return Conditional(
        residual=seen - correction,
        slope=slope,
        covariance=covariance,
        log_volume=-0.5 * blocks.log_determinant(factor),
        spent_rate=(slope * pull).sum(-1),
        spared_offset=blocks.diagonal(precision) @ spared.mT,
        spared_noise=spared,
    )


def ragged_bessel(order: Tensor, highest: float, x: Tensor) -> tuple[Tensor, Tensor]:
    """`log_kve_and_ratio` with an order for each row, from ½ up to `highest`."""
    whole = order % 1 == 0
    starts = zip(log_kve_and_ratio(1.0, x), log_kve_and_ratio(0.5, x), strict=True)
    log_kve, ratio = (torch.where(whole, *pair) for pair in starts)
    first = 1 - order % 1
    for step in range(int(highest - 0.5)):
        rising = first + step < order
        growth = ratio + 2 * (first + step) / x
        log_kve = torch.where(rising, log_kve + growth.log(), log_kve)
        ratio = torch.where(rising, 1 / growth, ratio)
    return log_kve, ratio
