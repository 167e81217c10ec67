"""Empirical Bayes: steps that raise the ELBO in the hyperparameters the components share."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from pyro_nig._vi import blocks, cavi
from pyro_nig._vi.expansion import realign, rescale, rescale_all
from pyro_nig._vi.multivariate import PINNED, Posterior, Prior, log_gamma
from pyro_nig._vi.statistics import TINY, Statistics

MAX_DOF = 1000.0
DOF_FACTORS = (1, 0.25, 0.5**0.5, 2**0.5, 4)
LOADING_PRECISION_RANGE = (1e-14, 100.0)
LEAST_DRIFT_PRECISION = 1.0
SLOPE_PRECISION_RANGE = (1e-14, 1.0)  # the prior never weighs more than one row
SLOPE_RIDGE = 1e-10  # keeps in place a shared slope of which the rows say nothing
MANY_COLUMNS = 32


@dataclass(frozen=True)
class Learning:
    """Which hyperparameters are learned; the others keep their value."""

    scale: bool = False
    dof: bool = False
    loc_precision: bool = False
    drift_precision: bool = False
    #: Learn only the diagonal of a full scale matrix, because rows are too few for more.
    diagonal_scale: bool = False
    #: Let the precision of μ only fall, or follow Σ. Many columns in which the components agree
    #: would raise it until it pinned them together in the few where they differ.
    weak_loc: bool = False
    loc_ceiling: float = 1.0  # of μ's precision, among few columns
    #: The precisions of the slopes, or the slopes themselves if the components share them.
    slopes: bool = False
    #: Take the paper's global step alone, without even the steps of `expansion`.
    plain: bool = False


PLAIN = Learning(plain=True)


def dof_range(size: int) -> tuple[float, float]:
    """The bounds of the learned degrees of freedom, for blocks of `size`."""
    return size + 2, max(MAX_DOF, 10 * size)


def precision_ranges(
    columns: int, loc_ceiling: float = 1.0
) -> tuple[tuple[float, float], tuple[float, float]]:
    """The bounds of the learned precisions of μ and of β.

    A low ceiling keeps one component from pinning a second to its place. Among many columns the
    fit would get round it, by shrinking Σ under an absurdly heavy tail.
    """
    loc, drift = (1e8, 1e8) if columns > MANY_COLUMNS else (loc_ceiling, 100.0)
    return (1e-14, loc), (LEAST_DRIFT_PRECISION, drift)


def learn_row_precision(prior: Prior, posterior: Posterior, learning: Learning) -> Prior:
    """The best prior precisions of μ, of β, and of the slopes or loadings for this q(θ)."""
    slopes = learning.slopes and prior.n_covariates and prior.shared_slopes is None
    if not (learning.loc_precision or learning.drift_precision or prior.n_factors or slopes):
        return prior
    active = posterior.active.unsqueeze(-1)
    deviation = posterior.deviation(prior)
    spread = deviation.square().mean(-1) + posterior.row_covariance.diagonal(dim1=-2, dim2=-1)
    best = active.sum(-2, keepdim=True) / (spread * active).sum(-2, keepdim=True)
    loc, drift, *others = prior.row_precision.diagonal(dim1=-2, dim2=-1).unbind(-1)
    loc_range, drift_range = precision_ranges(deviation.shape[-1], learning.loc_ceiling)
    if slopes:
        others = list(best[..., 2:].clamp(*SLOPE_PRECISION_RANGE).unbind(-1))
    elif prior.n_factors and learning.scale:
        # With one precision for all factors, a needless one still lowers the ELBO.
        shared = best[..., 2:].reciprocal().mean(-1).reciprocal()
        others = [shared.clamp(*LOADING_PRECISION_RANGE)] * len(others)
    if learning.loc_precision:
        best_loc = best[..., 0].clamp(*loc_range)
        loc = best_loc.minimum(loc) if learning.weak_loc else best_loc
    if learning.drift_precision:
        drift = torch.where(drift >= PINNED, drift, best[..., 1].clamp(*drift_range))
    return replace(prior, row_precision=torch.diag_embed(torch.stack([loc, drift, *others], -1)))


def learn_shared_slopes(prior: Prior, statistics: Statistics, active: Tensor) -> Prior:
    """The shared slopes by generalised least squares, with each component's EΛ held fixed.

    Each component's μ and β move with the slopes, so a shift between batches is found in one step.
    """
    if prior.shared_slopes is None:
        return prior
    statistics = statistics.scaled(active)
    mean, covariance, scatter = cavi.regress(prior, statistics)
    dof = prior.dof[..., None, None, None]
    precision = blocks.inverse(dof * prior.scale + scatter)
    precision = precision * (dof + statistics.count[..., None, None, None])
    gram, size = statistics.gram[..., 2:, :], prior.block_size
    relative = torch.cat([mean[..., :1, :] - statistics.origin.unsqueeze(-2), mean[..., 1:, :]], -2)
    gradient = blocks.apply(precision, statistics.cross[..., 2:, :] - gram @ relative).sum(-3)
    curvature = gram[..., 2:] - gram[..., :2] @ covariance[..., :2, :2] @ gram[..., :2].mT
    identity = torch.eye(prior.n_covariates, dtype=gram.dtype, device=gram.device)
    curvature = curvature + SLOPE_RIDGE * (1 + gram[..., 2:]) * identity
    hessian = torch.einsum("...gac,...gbij->...baicj", curvature, precision)
    right = gradient.unflatten(-1, (-1, size)).transpose(-3, -2)  # (..., B, m, p)
    factor = blocks.cholesky(hessian.flatten(-2).flatten(-3, -2))
    step = torch.cholesky_solve(right.flatten(-2).unsqueeze(-1), factor).reshape(right.shape)
    step = step.transpose(-3, -2).flatten(-2).unsqueeze(-3)
    return replace(prior, shared_slopes=prior.shared_slopes + step)


def global_step(
    prior: Prior, statistics: Statistics, active: Tensor, learning: Learning, tune_dof: bool
) -> tuple[Prior, Posterior]:
    """Raise the ELBO jointly in the learned hyperparameters and q(θ)."""
    if learning.slopes:
        prior = learn_shared_slopes(prior, statistics, active)
    mean, covariance, scatter = cavi.regress(prior, statistics)
    if learning.scale:
        prior = replace(
            prior, scale=_better_scale(prior, scatter, statistics.count, active, learning)
        )
    if learning.dof and tune_dof:
        prior = replace(prior, dof=_better_dof(prior, scatter, statistics.count))
    posterior = cavi.complete(prior, statistics, active, mean, covariance, scatter)
    if prior.n_factors:
        posterior = realign(prior, posterior, statistics)
    free = learning.scale and learning.loc_precision and learning.drift_precision
    jointly = learning.weak_loc or (prior.n_factors and not tune_dof)
    if free and jointly and not prior.n_covariates:
        ranges = precision_ranges(mean.shape[-1], learning.loc_ceiling)
        prior, posterior = rescale_all(prior, posterior, statistics, ranges)
    else:
        prior, posterior = rescale(prior, posterior, statistics, learning.scale)
    return learn_row_precision(prior, posterior, learning), posterior


def _better_scale(
    prior: Prior, scatter: Tensor, count: Tensor, active: Tensor, learning: Learning
) -> Tensor:
    """One of two minorise-maximise steps, each of which crawls where the other is quick."""
    dof, count, active = (value[..., None, None, None] for value in (prior.dof, count, active))
    precision = blocks.inverse(dof * prior.scale + scatter) * ((dof + count) * active)
    rows, components = count.sum(-4, keepdim=True), active.sum(-4, keepdim=True)
    mean_precision = precision.sum(-4, keepdim=True) / components
    pooled = blocks.product(prior.scale, blocks.product(precision, scatter).sum(-4, keepdim=True))
    pooled = (pooled + pooled.mT) / (2 * rows + TINY)
    if learning.diagonal_scale:
        mean_precision, pooled = (m.tril().triu() for m in (mean_precision, pooled))
    return torch.where(components * dof > rows, pooled, blocks.inverse(mean_precision))


def _better_dof(prior: Prior, scatter: Tensor, count: Tensor) -> Tensor:
    """The best of a few multiples, by the evidence with Λ integrated out."""
    block_count, size = prior.scale.shape[-3:-1]
    dof = torch.stack([prior.dof * factor for factor in DOF_FACTORS])
    dof = dof.clamp(*dof_range(size))
    grown = blocks.cholesky(prior.scale + scatter / dof[..., None, None, None])
    evidence = 0.5 * (
        dof * blocks.log_determinant(blocks.cholesky(prior.scale))
        - (dof + count) * blocks.log_determinant(grown)
        - count * (block_count * size) * dof.log()
    ) + block_count * (log_gamma(dof + count, size) - log_gamma(dof, size))
    return dof.gather(0, evidence.sum(-1, keepdim=True).argmax(0, keepdim=True)).squeeze(0)
