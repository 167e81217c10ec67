"""Coordinates for a mixture's components in which their posterior is nearly normal.

The rows fix a component's mean and covariance far better than its tail and skew, so its own sites
lie along a thin, curved ridge. Here each site gives way to a quantity of the same shape and support
that straightens the ridge: ``loc`` to the mean, the scale to the factor of the covariance, and
``drift`` to the whitened drift L⁻¹β. Each site depends only on those before it in the order tail,
whitened drift, scale, location, so the Jacobian is triangular.
"""

import torch
from torch import Tensor

from pyro_nig._vi import blocks
from pyro_nig.models.components import multiply
from pyro_nig.models.conjugate_families import as_blocks, from_blocks

#: Well below this tail the moments are poorly determined, and the map fades out.
HEAVY_TAIL = 0.25

Values = dict[str, Tensor]


def to_moments(sites: Values) -> Values:
    """The inverse of `from_moments`."""
    name, factor = _scale(sites)
    tail, moments = _softened(sites["tail"]), dict(sites)
    if "drift" in sites:
        moments["drift"] = multiply(blocks.invert_factor(factor), sites["drift"])
        moments["loc"] = sites["loc"] + sites["drift"] / tail
        if "loadings" not in sites:
            factor = blocks.product(factor, _skew_factor(moments["drift"] / tail, factor))
    if "loadings" in sites:
        moments["loadings"] = sites["loadings"] / tail.sqrt().unsqueeze(-1)
    moments[name] = from_blocks(factor / tail.sqrt()[..., None, None])
    return moments


def from_moments(moments: Values) -> tuple[Values, Tensor]:
    """The sites, and the log determinant of the Jacobian for each component."""
    name, factor = _scale(moments)
    tail, sites, (count, size) = _softened(moments["tail"]), dict(moments), factor.shape[-3:-1]
    factor, stretched = factor * tail.sqrt()[..., None, None], count * size * (size + 1) / 2
    if "loadings" in moments:
        sites["loadings"] = moments["loadings"] * tail.sqrt().unsqueeze(-1)
        stretched += sites["loadings"].shape[-2:].numel()
    log_jacobian = stretched / 2 * tail.squeeze(-1).log()
    if "drift" in moments:
        if "loadings" not in moments:
            shrink = blocks.invert_factor(_skew_factor(moments["drift"] / tail, factor))
            factor = blocks.product(factor, shrink)
            entries = torch.arange(size, 0, -1, device=tail.device)  # in each column of a block
            logs = shrink.diagonal(dim1=-2, dim2=-1).log()
            log_jacobian = log_jacobian + (entries * logs).sum((-2, -1))
        sites["drift"] = multiply(factor, moments["drift"])
        sites["loc"] = moments["loc"] - sites["drift"] / tail
        log_jacobian = log_jacobian + blocks.log_determinant(factor) / 2
    sites[name] = from_blocks(factor)
    return sites, log_jacobian


def _scale(values: Values) -> tuple[str, Tensor]:
    name = "scale" if "scale" in values else "scale_tril"
    return name, as_blocks(values[name], diagonal=name == "scale")


def _softened(tail: Tensor) -> Tensor:
    return (tail.square() + HEAVY_TAIL**2).sqrt().unsqueeze(-1)


def _skew_factor(skew: Tensor, like: Tensor) -> Tensor:
    """The factor of I + r rᵀ, for `skew` r = L⁻¹β / γ. The covariance is L (I + r rᵀ) Lᵀ / γ."""
    size, row = like.shape[-1], skew.unsqueeze(-2)
    identity = blocks.from_diagonal(torch.ones_like(skew), size)
    return blocks.cholesky(identity + blocks.outer(row, row, size))
