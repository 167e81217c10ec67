"""One value of the parameters as a distribution."""

import torch

from pyro_nig import _devices as devices
from pyro_nig._vi import blocks
from pyro_nig._vi.multivariate import Parameters
from pyro_nig.distributions import (
    MixtureOfNIG,
    MultivariateNormalInverseGaussian,
    NormalInverseGaussian,
)


def as_distribution(
    point: Parameters, dtype: torch.dtype, device: torch.device | None = None
) -> MixtureOfNIG:
    point, device = point.dense(), devices.holder(device or point.loc.device, dtype)
    weights, loc, drift, tail, scale_tril = (
        value.to(dtype).to(device)
        for value in (point.weights, point.loc, point.drift, point.tail, point.scale_tril)
    )
    scale_tril = blocks.to_dense(scale_tril)
    return MixtureOfNIG(weights, MultivariateNormalInverseGaussian(loc, drift, tail, scale_tril))


def column_margins(point: Parameters) -> NormalInverseGaussian:
    """Each component's distribution in each column, ``(G, d)``, without a dense scale matrix."""
    scale = point.scale
    return NormalInverseGaussian(point.loc, scale, point.tail[:, None], point.drift / scale)
