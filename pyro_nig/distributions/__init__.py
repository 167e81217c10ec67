"""Inverse Gaussian and normal inverse Gaussian families as Pyro distributions."""

from pyro_nig.distributions.first import (
    GeneralizedInverseGaussian,
    InverseGaussian,
    MixtureOfNIG,
    MultivariateNormalInverseGaussian,
    NormalInverseGaussian,
)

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
    "NormalInverseGaussian",
]
