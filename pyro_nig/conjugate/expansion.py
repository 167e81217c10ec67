"""A parameter-expansion step along the γ–Σ ridge.

Multiplying u by c while dividing Σ, β and γ by c leaves the law of y given u unchanged, and the
mean of the inverse Gaussian in step with u. Coordinate ascent cannot move all four at once, so
it crawls. The ELBO's change is a closed form in c, and here it is raised directly.
"""

from dataclasses import replace

import torch
from torch import Tensor

from pyro_nig.conjugate import blocks
from pyro_nig.conjugate.multivariate import Posterior, Prior
from pyro_nig.conjugate.statistics import Statistics


def rescale(
    prior: Prior, posterior: Posterior, statistics: Statistics, move_prior: bool
) -> tuple[Prior, Posterior]:
    """Take a Newton step in each component's log c, and keep it only if the ELBO gains.

    `posterior` must come from `statistics`. With `move_prior` the shared scale matrix takes a
    step too, without which it would hold tied components in place.
    """
    active, columns = posterior.active, posterior.mean.shape[-1]
    tail, tail_square, _ = posterior.tail_moments
    count = statistics.count
    gap = blocks.apply(posterior.whitening, posterior.mean - prior.mean)
    spread = gap.square().sum(-1) + columns * posterior.row_covariance.diagonal(dim1=-2, dim2=-1)
    rising, drift = (prior.row_precision.diagonal(dim1=-2, dim2=-1) * spread).unbind(-1)
    # Twice the ELBO is, in t = log c and the prior's own step s, up to a constant:
    #   −linear t − falling e^(−t) − steep e^(−2t) − rising e^t + pull (t − s) − tie e^(t − s)
    linear = count + 2
    falling = (
        statistics.inverse_mixing
        - 2 * tail * (count + prior.tail_precision * prior.tail_loc)
        + tail_square * statistics.mixing
        + drift
    )
    steep = prior.tail_precision * tail_square
    pull = prior.dof * columns
    precision = blocks.product(posterior.whitening.mT, posterior.whitening)
    tie = prior.dof * (precision * prior.scale).sum((-3, -2, -1))

    slope = falling + 2 * steep - linear - rising + pull - tie
    own = linear + 4 * steep + rising  # the curvature near the optimum; always positive
    share = active / (own + tie)
    shared_step = torch.zeros_like(prior.dof)
    if move_prior:
        push = (tie * slope * share - (pull - tie) * active).sum(-1, keepdim=True)
        shared_step = (push / (own * tie * share).sum(-1, keepdim=True)).clamp(-1, 1)
    step = ((slope + tie * shared_step) * share).clamp(-1, 1)

    relative = step - shared_step
    gain = (
        pull * relative
        - tie * relative.expm1()
        - linear * step
        - falling * (-step).expm1()
        - steep * (-2 * step).expm1()
        - rising * step.expm1()
    )
    keep = (gain * active).sum(-1, keepdim=True) > 0
    scale = prior.scale / (shared_step * keep).exp()[..., None, None, None]
    return replace(prior, scale=scale), _stretch(posterior, (step * keep).exp())


def _stretch(posterior: Posterior, factor: Tensor) -> Posterior:
    root = factor.sqrt()
    rows = torch.stack([root, root.reciprocal()], -1).unsqueeze(-1)
    return Posterior(
        posterior.concentration,
        posterior.mean * (rows / root[..., None, None]),
        posterior.row_covariance * rows * rows.mT,
        posterior.dof,
        posterior.scatter_tril / root[..., None, None, None],
        posterior.tail_loc / factor,
        posterior.tail_precision * factor.square(),
    )
