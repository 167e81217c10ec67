"""q(θ) in unconstrained coordinates that suit a gradient method.

The conjugate parameters lie on two long ridges: γ and Σ grow together, and μ trades against β.
With m the typical mixing variable, the coordinates hold μ + mβ, mβ and mΣ apart from m, and
measure lengths in each component's own width. One learning rate then serves any data.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

from pyro_nig.conjugate import blocks, factors
from pyro_nig.conjugate.multivariate import PINNED, Posterior
from pyro_nig.conjugate.univariate import UnivariatePosterior
from pyro_nig.models.laws import as_blocks, from_blocks
from pyro_nig.models.supports import PackedCholesky

SMALLEST_TAIL = 1e-12


def encode(
    posterior: Posterior | UnivariatePosterior, symmetric: bool
) -> tuple[dict[str, Tensor], Tensor]:
    """The coordinates of components that are all active, and their widths ``(..., G, d)``."""
    if isinstance(posterior, Posterior):
        mixing = posterior.tail_loc.clamp(min=SMALLEST_TAIL).reciprocal()
        factor = posterior.scatter_tril * (mixing / posterior.dof).sqrt()[..., None, None, None]
        size, width = factor.shape[-1], factor.norm(dim=-1).flatten(-2)
        free = {
            "log_scale": _to_factor(size, mixing).inv(from_blocks(factor)),
            "log_dof": (posterior.dof - (size - 1)).log(),
            "log_tail_precision": (posterior.tail_precision / mixing.square()).log(),
        }
    else:
        gram = posterior.mixing_gram
        count = gram[..., 0, 1]
        mixing = gram[..., 1, 1] / count
        width = mixing.sqrt().unsqueeze(-1)
        free = {
            "log_count": count.log(),
            "log_tail": (count.square() / factors.determinant(gram)).log(),
        }
    free.update(log_concentration=posterior.concentration.log(), log_mixing=mixing.log())
    loc, drift = posterior.mean.unbind(-2)
    if symmetric:
        error = 0.5 * (posterior.row_covariance[..., 0, 0] / mixing).log()
        return {**free, "centre": loc / width, "error": error}, width
    shear = _shear(mixing)
    skew = drift * mixing.unsqueeze(-1)
    covariance = shear @ posterior.row_covariance @ shear.mT / mixing[..., None, None]
    error = _to_factor(2, mixing).inv(blocks.cholesky(covariance))
    return {**free, "centre": (loc + skew) / width, "skew": skew / width, "error": error}, width


def decode(free: Mapping[str, Tensor], width: Tensor) -> Posterior | UnivariatePosterior:
    """The inverse of `encode`; differentiable."""
    mixing, centre = free["log_mixing"].exp(), free["centre"] * width
    if "skew" in free:
        unshear = _shear(mixing, inverse=True)
        mean = unshear @ torch.stack([centre, free["skew"] * width], -2)
        root = unshear @ _to_factor(2, mixing)(free["error"])
        covariance = root @ root.mT * mixing[..., None, None]
    else:
        mean = torch.stack([centre, torch.zeros_like(centre)], -2)
        variances = [(2 * free["error"]).exp() * mixing, torch.full_like(mixing, 1 / PINNED)]
        covariance = torch.diag_embed(torch.stack(variances, -1))
    shared = free["log_concentration"].exp(), mean, covariance

    if "log_count" in free:
        ones, inverse_mixing = torch.ones_like(mixing), (1 + (-free["log_tail"]).exp()) / mixing
        gram = torch.stack([inverse_mixing, ones, ones, mixing], -1).unflatten(-1, (2, 2))
        return UnivariatePosterior(*shared, gram * free["log_count"].exp()[..., None, None])
    size = 1 if free["log_scale"].shape == width.shape else width.shape[-1]
    dof = free["log_dof"].exp() + (size - 1)
    factor = as_blocks(_to_factor(size, mixing)(free["log_scale"]), diagonal=size == 1)
    scatter_tril = factor * (dof / mixing).sqrt()[..., None, None, None]
    tail_precision = free["log_tail_precision"].exp() * mixing.square()
    return Posterior(*shared, dof, scatter_tril, mixing.reciprocal(), tail_precision)


def _to_factor(size: int, like: Tensor) -> torch.distributions.Transform:
    return torch.distributions.ExpTransform() if size == 1 else PackedCholesky(like.new_ones(size))


def _shear(mixing: Tensor, inverse: bool = False) -> Tensor:
    """The map from [μ; β] to [μ + mβ; mβ]."""
    one = torch.ones_like(mixing)
    entries = [one, -one, 0 * one, 1 / mixing] if inverse else [one, mixing, 0 * one, mixing]
    return torch.stack(entries, -1).unflatten(-1, (2, 2))
