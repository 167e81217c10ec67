"""q(θ) in unconstrained coordinates that suit a gradient method.

The conjugate parameters lie on two long ridges: γ and Σ grow together, and μ trades against β.
With m the typical mixing variable, the coordinates hold μ + mβ, mβ and mΣ apart from m, and
measure lengths in each component's own width. One learning rate then serves any data.
Loadings are held as √m L, in widths of the noise that they leave.
"""

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from pyro_nig._vi import blocks, normal
from pyro_nig._vi.family import BasePosterior, BasePrior
from pyro_nig._vi.multivariate import PINNED, Posterior
from pyro_nig._vi.univariate import UnivariatePosterior
from pyro_nig.models.conjugate_families import as_blocks, from_blocks
from pyro_nig.models.supports import PackedCholesky

SMALLEST_TAIL = 1e-12


def encode(
    posterior: BasePosterior, symmetric: bool, shared_slopes: bool = False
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
        assert isinstance(posterior, UnivariatePosterior)
        gram = posterior.mixing_gram
        count = gram[..., 0, 1]
        mixing = gram[..., 1, 1] / count
        width = mixing.sqrt().unsqueeze(-1)
        free = {
            "log_count": count.log(),
            "log_tail": (count.square() / normal.determinant(gram)).log(),
        }
    free.update(log_concentration=posterior.concentration.log(), log_mixing=mixing.log())
    kept = slice(2 if shared_slopes else None)  # the model holds those
    mean, covariance = posterior.mean[..., kept, :], posterior.row_covariance[..., kept, kept]
    further = "slopes" if posterior.n_covariates else "loadings"
    shear, _ = _shears(mixing, mean.shape[-2] - 2, symmetric, further == "slopes")
    rows = shear @ mean / width.unsqueeze(-2)
    root = blocks.cholesky(shear @ covariance @ shear.mT / mixing[..., None, None])
    free["centre"], size = rows[..., 0, :], rows.shape[-2]
    if not symmetric:
        free["skew"] = rows[..., 1, :]
    if mean.shape[-2] > 2:
        free[further] = rows[..., 2 - symmetric :, :]
    free["error"] = _to_factor(size, mixing).inv(root if size > 1 else root[..., 0, 0])
    return {name: value.contiguous() for name, value in free.items()}, width


def decode(free: Mapping[str, Tensor], width: Tensor) -> Posterior | UnivariatePosterior:
    """The inverse of `encode`; differentiable."""
    mixing, symmetric = free["log_mixing"].exp(), "skew" not in free
    rows = torch.stack([free[name] for name in ("centre", "skew")[: 2 - symmetric]], -2)
    rows = torch.cat([rows, *(free[name] for name in ("loadings", "slopes") if name in free)], -2)
    size = int(rows.shape[-2])
    _, unshear = _shears(mixing, size - 2 + symmetric, symmetric, "slopes" in free)
    root = _to_factor(size, mixing)(free["error"])
    root = unshear @ (root if size > 1 else root[..., None, None])
    covariance = root @ root.mT * mixing[..., None, None]
    if symmetric:
        covariance[..., 1, 1] = 1 / PINNED
    shared = free["log_concentration"].exp(), unshear @ (rows * width.unsqueeze(-2)), covariance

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


def with_fixed_parts(
    posterior: BasePosterior, prior: BasePrior, covariate_gram: Tensor | None
) -> BasePosterior:
    """A decoded `posterior` with all that has no coordinates."""
    if not isinstance(posterior, Posterior):  # the univariate model has no such parts
        return posterior
    if prior.stick_breaking:
        posterior = replace(posterior, stick_concentration=float(prior.concentration))
    if (slopes := prior.shared_slopes) is not None:
        count = prior.n_covariates
        pinned = pad(slopes.new_full((count,), 1 / PINNED), (2, 0)).diag()
        posterior = replace(
            posterior,
            mean=pad(posterior.mean, (0, 0, 0, count)) + pad(slopes, (0, 0, 2, 0)),
            row_covariance=pad(posterior.row_covariance, (0, count, 0, count)) + pinned,
        )
    return replace(posterior, covariate_gram=covariate_gram) if prior.n_covariates else posterior


def _to_factor(size: int, like: Tensor) -> torch.distributions.Transform:
    return torch.distributions.ExpTransform() if size == 1 else PackedCholesky(like.new_ones(size))


def _shears(mixing: Tensor, count: int, symmetric: bool, slopes: bool) -> tuple[Tensor, Tensor]:
    """The map from [μ; β; L] to [μ + mβ; mβ; √m L], or if `symmetric` to [μ; √m L]; and back.

    L has `count` rows. If they are `slopes`, they stay as they are.
    """
    ones = torch.ones_like(mixing)
    sizes = torch.stack([ones, mixing, *[ones if slopes else mixing.sqrt()] * count], -1)
    there, back = torch.diag_embed(sizes), torch.diag_embed(1 / sizes)
    if symmetric:
        kept = [0, *range(2, 2 + count)]
        return there[..., kept, :], back[..., kept]
    there[..., 0, 1], back[..., 0, 1] = mixing, -1
    return there, back
