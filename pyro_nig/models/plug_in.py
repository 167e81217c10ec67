"""One value of the parameters as a distribution."""

import torch

from pyro_nig.conjugate import blocks
from pyro_nig.conjugate.multivariate import Parameters
from pyro_nig.distributions import MixtureOfNIG, MultivariateNormalInverseGaussian


def as_distribution(point: Parameters, dtype: torch.dtype) -> MixtureOfNIG:
    weights, loc, drift, tail, scale_tril = (
        value.to(dtype)
        for value in (point.weights, point.loc, point.drift, point.tail, point.scale_tril)
    )
    scale_tril = blocks.to_dense(scale_tril)
    return MixtureOfNIG(weights, MultivariateNormalInverseGaussian(loc, drift, tail, scale_tril))
