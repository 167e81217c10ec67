"""The components' parameters, drawn one site at a time in the user's units.

The prior and q(θ) are of one family, so the model, the guide and posterior draws share this code.
The univariate model is shown in the multivariate one's terms: scale = δ, tail = δγ, drift = δ²β.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from pyro.distributions import Dirichlet, MultivariateNormal, Normal
from torch import Tensor

from pyro_nig._vi import blocks
from pyro_nig._vi.family import BasePosterior, BasePrior
from pyro_nig._vi.multivariate import Posterior, Prior
from pyro_nig._vi.scaler import Scaler
from pyro_nig._vi.univariate import UnivariatePosterior, UnivariatePrior
from pyro_nig._vi.weights import sticks
from pyro_nig.models.conjugate_families import (
    InverseWishartFactor,
    MatrixNormal,
    PositiveNormal,
    StickBreaking,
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
    slopes: Tensor | None = None  # (..., G, m, d): in the standardised covariates


#: For each field of `Components`, the number of axes after that of the components.
EVENT_DIMS = (1, 1, 0, 3, 2, 2)


def is_symmetric(prior: BasePrior) -> bool:
    return bool(prior.symmetric)


def as_posterior(prior: BasePrior, count: int) -> BasePosterior:
    """The posterior of `count` components after no rows, which is the prior itself."""
    ones = prior.noise.new_ones(count)
    shared = (
        prior.concentration * ones,
        prior.component_mean.expand(count, -1, -1),
        blocks.inverse(prior.row_precision).expand(count, -1, -1),
    )
    if isinstance(prior, UnivariatePrior):
        return UnivariatePosterior(*shared, prior.mixing_gram.expand(count, -1, -1))
    assert isinstance(prior, Prior)
    scatter_tril = blocks.cholesky(prior.dof * prior.scale).expand(count, -1, -1, -1)
    tail = prior.tail_loc * ones, prior.tail_precision * ones
    gram = torch.zeros_like(shared[2]) if prior.n_covariates else None
    alpha = float(prior.concentration) if prior.stick_breaking else None
    return Posterior(*shared, prior.dof * ones, scatter_tril, *tail, gram, alpha)


def weight_distribution(family: BasePosterior) -> Any:
    """Of π. In an outer plate, its batch shape keeps a place for the plate over rows."""
    concentration = family.concentration
    concentration = concentration.unsqueeze(-2) if concentration.ndim > 1 else concentration
    if family.stick_concentration is None:
        return Dirichlet(concentration)
    return StickBreaking(*sticks(concentration, family.stick_concentration))


def draw_components(
    family: BasePosterior,
    scaler: Scaler,
    draw: Draw,
    *,
    symmetric: bool,
    proper: bool = True,
    shared_slopes: Tensor | None = None,
) -> Components:
    """Draw the scale, tail, location, drift and any loadings or slopes, each given the earlier.

    `shared_slopes` ``(..., 1, m, d)``, on the standardised scale, stand in for each component's.
    """
    if isinstance(family, Posterior):
        by_row = scaler.scale.view(*family.scatter_tril.shape[-3:-1], 1)
        distribution = InverseWishartFactor(family.dof, by_row * family.scatter_tril, proper)
        diagonal = distribution.size == 1
        factor = as_blocks(draw("scale" if diagonal else "scale_tril", distribution), diagonal)
        tail = draw("tail", PositiveNormal(family.tail_loc, family.tail_precision))
        spread, stretch = factor, scaler.scale.new_ones(())
    else:  # this model is not standardised
        assert isinstance(family, UnivariatePosterior)
        delta = draw("scale", UnivariateScale(family.mixing_gram))
        count, mixing = family.mixing_gram[..., 1, :].unbind(-1)
        factor, stretch = as_blocks(delta, diagonal=True), delta.square()
        precision = mixing / stretch.squeeze(-1)
        tail = draw("tail", PositiveNormal(count / precision, precision))
        spread = torch.ones_like(factor)

    root = blocks.cholesky(family.row_covariance)
    expected_loc = scaler.restore(family.mean[..., 0, :])
    loc = draw("loc", _normal(expected_loc, root[..., 0, :1], spread))
    gains = root / root.diagonal(dim1=-2, dim2=-1).unsqueeze(-2)
    expected = scaler.scale * family.mean + gains[..., :1] * (loc - expected_loc).unsqueeze(-2)
    distribution = _normal(stretch * expected[..., 1, :], stretch * root[..., 1, 1:2], spread)
    drift = draw("drift", None if symmetric else distribution)
    if root.shape[-1] == 2:
        return Components(loc, drift, tail, factor)
    if shared_slopes is not None:
        shape = (*shared_slopes.shape[:-3], *family.mean.shape[-3:-2], -1, -1)
        return Components(
            loc, drift, tail, factor, None, (scaler.scale * shared_slopes).expand(shape)
        )
    if not symmetric:
        expected = expected + gains[..., 1:2] * (drift - expected[..., 1, :]).unsqueeze(-2)
    expected, root = expected[..., 2:, :], root[..., 2:, 2:]
    if scaler.covariate_scale is None:
        loadings = draw("loadings", MatrixNormal(expected, root, factor))
        return Components(loc, drift, tail, factor, loadings)
    unit = scaler.covariate_scale.unsqueeze(-1)  # the site is in the user's units
    slopes = draw("slopes", MatrixNormal(expected / unit, root / unit, factor))
    return Components(loc, drift, tail, factor, None, slopes * unit)


def factor_part(factors: Tensor, loadings: Tensor, index: Tensor) -> Tensor:
    """fᵀL for `factors` ``(..., n, q)``, or covariates, with no copy of L for each row."""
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
