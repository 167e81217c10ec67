"""The components' parameters, drawn one site at a time in the user's units.

The prior and q(θ) are of one family, so the model, the guide and posterior draws share this code.
The univariate model is shown in the multivariate one's terms: scale = δ, tail = δγ, drift = δ²β.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from pyro.distributions import MultivariateNormal, Normal
from torch import Tensor

from pyro_nig._vi import blocks
from pyro_nig._vi.multivariate import Posterior, Prior
from pyro_nig._vi.scaler import Scaler
from pyro_nig._vi.univariate import UnivariatePosterior, UnivariatePrior
from pyro_nig.models.conjugate_families import (
    InverseWishartFactor,
    MatrixNormal,
    PositiveNormal,
    UnivariateScale,
    as_blocks,
    from_blocks,
)

#: Gives a float64 value to the site of this name and distribution; None stands for a fixed zero.
Draw = Callable[[str, Any], Tensor]


class Components(NamedTuple):
    loc: Tensor  # (..., G, d)
    drift: Tensor  # (..., G, d)
    tail: Tensor  # (..., G)
    scale_tril: Tensor  # (..., G, B, p, p): with loadings, of Ψ alone
    loadings: Tensor | None = None  # (..., G, q, d)


#: For each field of `Components`, the number of axes after that of the components.
EVENT_DIMS = (1, 1, 0, 3, 2)


def is_symmetric(prior: Prior | UnivariatePrior) -> bool:
    return isinstance(prior, Prior) and bool(prior.symmetric)


def as_posterior(prior: Prior | UnivariatePrior, count: int) -> Posterior | UnivariatePosterior:
    """The posterior of `count` components after no rows, which is the prior itself."""
    ones = prior.noise.new_ones(count)
    shared = (
        prior.concentration * ones,
        prior.mean.expand(count, -1, -1),
        blocks.inverse(prior.row_precision).expand(count, -1, -1),
    )
    if isinstance(prior, UnivariatePrior):
        return UnivariatePosterior(*shared, prior.mixing_gram.expand(count, -1, -1))
    scatter_tril = blocks.cholesky(prior.dof * prior.scale).expand(count, -1, -1, -1)
    tail = prior.tail_loc * ones, prior.tail_precision * ones
    return Posterior(*shared, prior.dof * ones, scatter_tril, *tail)


def draw_components(
    family: Posterior | UnivariatePosterior,
    scaler: Scaler,
    draw: Draw,
    *,
    symmetric: bool,
    proper: bool = True,
) -> Components:
    """Draw the scale, the tail, the location, the drift and any loadings, each given the rest."""
    if isinstance(family, Posterior):
        by_row = scaler.scale.view(*family.scatter_tril.shape[-3:-1], 1)
        distribution = InverseWishartFactor(family.dof, by_row * family.scatter_tril, proper)
        diagonal = distribution.size == 1
        factor = as_blocks(draw("scale" if diagonal else "scale_tril", distribution), diagonal)
        tail = draw("tail", PositiveNormal(family.tail_loc, family.tail_precision))
        spread, stretch = factor, scaler.scale.new_ones(())
    else:  # this model has the data's own units
        delta = draw("scale", UnivariateScale(family.mixing_gram))
        count, mixing = family.mixing_gram[..., 1, :].unbind(-1)
        factor, stretch = as_blocks(delta, diagonal=True), delta.square()
        precision = mixing / stretch.squeeze(-1)
        tail = draw("tail", PositiveNormal(count / precision, precision))
        spread = torch.ones_like(factor)

    root = blocks.cholesky(family.row_covariance)
    expected_loc = scaler.restore(family.mean[..., 0, :])
    loc = draw("loc", _normal(expected_loc, root[..., 0, :1], spread))
    slopes = root / root.diagonal(dim1=-2, dim2=-1).unsqueeze(-2)
    expected = scaler.scale * family.mean + slopes[..., :1] * (loc - expected_loc).unsqueeze(-2)
    distribution = _normal(stretch * expected[..., 1, :], stretch * root[..., 1, 1:2], spread)
    drift = draw("drift", None if symmetric else distribution)
    if root.shape[-1] == 2:
        return Components(loc, drift, tail, factor)
    if not symmetric:
        expected = expected + slopes[..., 1:2] * (drift - expected[..., 1, :]).unsqueeze(-2)
    distribution = MatrixNormal(expected[..., 2:, :], root[..., 2:, 2:], from_blocks(factor))
    return Components(loc, drift, tail, factor, draw("loadings", distribution))


def factor_part(factors: Tensor, loadings: Tensor, index: Tensor) -> Tensor:
    """fᵀL for `factors` ``(..., n, q)``, without a copy of the loadings for each row."""
    chosen = index.unsqueeze(-1) == torch.arange(loadings.shape[-3], device=index.device)
    spread = chosen.unsqueeze(-1) * factors.unsqueeze(-2)
    return torch.einsum("...gq,...gqd->...d", spread, loadings.unsqueeze(-4))


def draw_rows(loc: Tensor, drift: Tensor, scale_tril: Tensor, mixing: Tensor) -> Tensor:
    """y given u, with one set of parameters for each row."""
    mixing = mixing.unsqueeze(-1)
    mean = loc + drift * mixing
    return mean + mixing.sqrt() * multiply(scale_tril, torch.randn_like(mean))


def multiply(matrix: Tensor, vector: Tensor) -> Tensor:
    """A block matrix times a vector, without copying the matrix where it broadcasts."""
    if matrix.shape[-1] == 1:
        return from_blocks(matrix) * vector
    return torch.einsum("...ij,...j->...i", from_blocks(matrix), vector)


def _normal(mean: Tensor, width: Tensor, factor: Tensor) -> Any:
    scale = from_blocks(width[..., None, None] * factor)
    if factor.shape[-1] == 1:
        return Normal(mean, scale, validate_args=False).to_event(1)
    return MultivariateNormal(mean, scale_tril=scale, validate_args=False)
