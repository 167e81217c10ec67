"""The factors of q(θ) that both models have: location and drift, and truncated normals."""

import math

import torch
from torch import Tensor

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def determinant(matrix: Tensor) -> Tensor:
    """Of symmetric 2 × 2 matrices."""
    return matrix[..., 0, 0] * matrix[..., 1, 1] - matrix[..., 0, 1].square()


def regress(
    prior_mean: Tensor, prior_precision: Tensor, origin: Tensor, gram: Tensor, cross: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Update [μ; β] from statistics about `origin`.

    Returns the mean ``(..., G, 2, d)``, the row covariance ``(..., G, 2, 2)`` and two stacks of
    rows with leftᵀ right = the part of the scatter that the regression explains.
    """
    shift = torch.stack([origin, torch.zeros_like(origin)], -2)
    relative_prior = prior_mean - shift
    precision = prior_precision + gram
    adjugate = precision.flip(-2, -1)
    adjugate = 2 * adjugate.tril().triu() - adjugate
    covariance = adjugate / determinant(precision)[..., None, None]
    pull = prior_precision @ relative_prior
    mean = covariance @ (pull + cross)
    left = torch.cat([cross, pull], -2)
    right = torch.cat([mean, mean - relative_prior], -2)
    return mean + shift, covariance, left, right


def matrix_normal_kl(whitened_gap: Tensor, covariance: Tensor, prior_precision: Tensor) -> Tensor:
    """E KL of [μ; β] given Λ, where `whitened_gap` is (mean − prior mean) Wᵀ."""
    columns = whitened_gap.shape[-1]
    second_moment = columns * covariance + whitened_gap @ whitened_gap.mT
    log_ratio = (determinant(covariance) * determinant(prior_precision)).log()
    return 0.5 * ((prior_precision * second_moment).sum((-2, -1)) - columns * (2 + log_ratio))


def positive_normal(loc: Tensor, precision: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """E x, E x² and the log of the kept mass, for a normal truncated to x > 0."""
    root = precision.sqrt()
    standard = loc * root
    log_mass = torch.special.log_ndtr(standard)
    mean = loc + (-0.5 * standard.square() - LOG_ROOT_TWO_PI - log_mass).exp() / root
    return mean, loc * mean + precision.reciprocal(), log_mass
