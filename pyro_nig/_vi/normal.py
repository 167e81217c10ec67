"""The parts of q(θ) that both models have: location and drift, and truncated normals."""

import math

import torch
from torch import Tensor

from pyro_nig._vi import blocks

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def determinant(matrix: Tensor) -> Tensor:
    """Of symmetric 2 × 2 matrices."""
    return matrix[..., 0, 0] * matrix[..., 1, 1] - matrix[..., 0, 1].square()


def _log_determinant(matrix: Tensor) -> Tensor:
    if matrix.shape[-1] == 2:
        return determinant(matrix).log()
    return blocks.log_determinant(blocks.cholesky(matrix.unsqueeze(-3)))


def _inverse(matrix: Tensor) -> Tensor:
    if matrix.shape[-1] > 2:
        return blocks.inverse(matrix)
    adjugate = matrix.flip(-2, -1)
    return (2 * adjugate.tril().triu() - adjugate) / determinant(matrix)[..., None, None]


def regress(
    prior_mean: Tensor, prior_precision: Tensor, origin: Tensor, gram: Tensor, cross: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Update the k rows of [μ; β], with any slopes or loadings, from statistics about `origin`.

    Returns the mean ``(..., G, k, d)``, the row covariance ``(..., G, k, k)`` and two stacks of
    rows with leftᵀ right = the part of the scatter that the regression explains.
    """
    shift = torch.nn.functional.pad(origin.unsqueeze(-2), (0, 0, 0, gram.shape[-1] - 1))
    relative_prior = prior_mean - shift
    covariance = _inverse(prior_precision + gram)
    pull = prior_precision @ relative_prior
    mean = covariance @ (pull + cross)
    left = torch.cat([cross, pull], -2)
    right = torch.cat([mean, mean - relative_prior], -2)
    return mean + shift, covariance, left, right


def matrix_normal_kl(deviation: Tensor, covariance: Tensor, prior_precision: Tensor) -> Tensor:
    """E KL of [μ; β] given Λ, where `deviation` is (mean − prior mean) Wᵀ."""
    columns = deviation.shape[-1]
    second_moment = columns * covariance + deviation @ deviation.mT
    log_ratio = _log_determinant(covariance) + _log_determinant(prior_precision)
    return 0.5 * (
        (prior_precision * second_moment).sum((-2, -1))
        - columns * (covariance.shape[-1] + log_ratio)
    )


def positive_normal(loc: Tensor, precision: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """E x, E x² and the log of the kept mass, for a normal truncated to x > 0."""
    root = precision.sqrt()
    standard = loc * root
    log_mass = torch.special.log_ndtr(standard)
    mean = loc + (-0.5 * standard.square() - LOG_ROOT_TWO_PI - log_mass).exp() / root
    return mean, loc * mean + precision.reciprocal(), log_mass
