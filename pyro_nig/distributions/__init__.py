"""Inverse Gaussian and normal inverse Gaussian families as Pyro distributions."""

from pyro_nig.distributions.generalized_inverse_gaussian import GeneralizedInverseGaussian
from pyro_nig.distributions.inverse_gaussian import InverseGaussian
from pyro_nig.distributions.mixture import MixtureOfNIG
from pyro_nig.distributions.multivariate_normal_inverse_gaussian import (
    MultivariateNormalInverseGaussian,
)
from pyro_nig.distributions.normal_inverse_gaussian import NormalInverseGaussian
from pyro_nig.distributions.pyro_tools import NIGReparam

GIG = GeneralizedInverseGaussian
NIG = NormalInverseGaussian
MNIG = MultivariateNormalInverseGaussian

__all__ = [
    "GIG",
    "MNIG",
    "NIG",
    "GeneralizedInverseGaussian",
    "InverseGaussian",
    "MixtureOfNIG",
    "MultivariateNormalInverseGaussian",
    "NIGReparam",
    "NormalInverseGaussian",
]
