"""Parameter-expansion steps: along the γ–Σ ridge, and among the factors.

Multiplying u by c while dividing Σ, β and γ by c leaves y given u unchanged, and the
mean of the inverse Gaussian in step with u. Coordinate ascent cannot move all four at once, so
it crawls. The ELBO's change is a closed form in c, and here it is raised directly.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from pyro_nig._vi import blocks
from pyro_nig._vi.multivariate import Posterior, Prior
from pyro_nig._vi.statistics import Statistics


def rescale(
    prior: Prior, posterior: Posterior, statistics: Statistics, move_prior: bool
) -> tuple[Prior, Posterior]:
    """Take a Newton step in each component's log c, and keep it only if the ELBO gains.

    `posterior` must come from `statistics`. With `move_prior` the shared scale matrix takes a
    step too, without which it would hold tied components in place.
    """
    active, columns = posterior.active, posterior.mean.shape[-1]
    variances = posterior.row_covariance.diagonal(dim1=-2, dim2=-1)
    spread = posterior.deviation(prior).square().sum(-1) + columns * variances
    spread = prior.row_precision.diagonal(dim1=-2, dim2=-1) * spread
    rising, drift = spread[..., :2].unbind(-1)
    # Twice the ELBO is, in t = log c and the prior's own step s, up to a constant:
    #   −linear t − falling e^(−t) − steep e^(−2t) − rising e^t + pull (t − s) − tie e^(t − s)
    linear, falling, steep = _mixing_terms(prior, posterior, statistics)
    falling, own = falling + drift, linear + 4 * steep + rising  # the curvature near the optimum
    if prior.n_covariates and prior.shared_slopes is None:  # slopes behave as μ does
        slopes = spread[..., 2:].sum(-1)
        rising, own, linear = rising + slopes, own + slopes, linear - columns * prior.n_covariates
    pull = prior.dof * columns
    precision = blocks.product(posterior.whitening.mT, posterior.whitening)
    tie = prior.dof * (precision * prior.scale).sum((-3, -2, -1))

    slope = falling + 2 * steep - linear - rising + pull - tie
    reach = active / (own + tie)
    shared_step = torch.zeros_like(prior.dof)
    if move_prior:
        push = (tie * slope * reach - (pull - tie) * active).sum(-1, keepdim=True)
        shared_step = (push / (own * tie * reach).sum(-1, keepdim=True)).clamp(-1, 1)
    step = ((slope + tie * shared_step) * reach).clamp(-1, 1)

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
    return replace(prior, scale=scale), _stretch(prior, posterior, (step * keep).exp())


def rescale_all(
    prior: Prior,
    posterior: Posterior,
    statistics: Statistics,
    ranges: Sequence[tuple[float, float]],
) -> tuple[Prior, Posterior]:
    """The best c for all components at once, which the prior follows whole, within its `ranges`.

    Among many columns the learned precisions of μ and β would hold `rescale` back.
    """
    terms = _mixing_terms(prior, posterior, statistics)
    linear, falling, steep = ((term * posterior.active).sum(-1, keepdim=True) for term in terms)
    factor = (falling + (falling.square() + 8 * steep * linear).sqrt()) / (2 * linear)
    (_, most_loc), (least_drift, most_drift) = ranges
    loc, drift, *loadings = prior.row_precision.diagonal(dim1=-2, dim2=-1).unbind(-1)
    skewed = ~prior.symmetric.unsqueeze(-1)
    factor = torch.where(skewed, factor.clamp(least_drift / drift, most_drift / drift), factor)
    factor = factor.maximum((loc / most_loc).clamp(max=1))
    precisions = [loc / factor, torch.where(skewed, drift * factor, drift), *loadings]
    prior = replace(
        prior,
        scale=prior.scale / factor[..., None, None, None],
        row_precision=torch.diag_embed(torch.stack(precisions, -1)),
    )
    return prior, _stretch(prior, posterior, factor.expand_as(posterior.dof))


def _mixing_terms(prior: Prior, posterior: Posterior, statistics: Statistics) -> tuple[Tensor, ...]:
    """What u and γ give to `linear`, `falling` and `steep` in `rescale`."""
    (tail, tail_square, _), count = posterior.tail_moments, statistics.count
    pull = 2 * tail * (count + prior.tail_precision * prior.tail_loc)
    falling = statistics.inverse_mixing - pull + tail_square * statistics.mixing
    return count + 2, falling, prior.tail_precision * tail_square


def _stretch(prior: Prior, posterior: Posterior, factor: Tensor) -> Posterior:
    root, one = factor.sqrt(), torch.ones_like(factor)
    # Loadings keep step with Ψ. Slopes stay, as μ does, and shared ones stay pinned too.
    slopes, count = root if prior.shared_slopes is None else one, prior.n_covariates
    rows = [root, root.reciprocal(), *[one] * prior.n_factors]
    means = torch.stack(rows + [root] * count, -1) / root.unsqueeze(-1)
    spreads = torch.stack(rows + [slopes] * count, -1).unsqueeze(-1)
    return replace(
        posterior,
        mean=posterior.mean * means.unsqueeze(-1),
        row_covariance=posterior.row_covariance * spreads * spreads.mT,
        scatter_tril=posterior.scatter_tril / root[..., None, None, None],
        tail_loc=posterior.tail_loc / factor,
        tail_precision=posterior.tail_precision * factor.square(),
    )


def realign(prior: Prior, posterior: Posterior, statistics: Statistics) -> Posterior:
    """Move the factors to f' = R (f − a), and μ and the loadings so that the rows' density stays.

    Only the priors of f and θ and the entropies change, and the best a and R have closed forms.
    """
    columns, gram = posterior.mean.shape[-1], statistics.gram
    deviation = posterior.deviation(prior)
    second = deviation @ deviation.mT + columns * posterior.row_covariance
    second = prior.row_precision[..., :1, :1] * second
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    weight, pull, among = gram[..., :1, :1], gram[..., 2:, :1], identity[2:, 2:]
    shift = blocks.inverse(weight * among + second[..., 2:, 2:]) @ (pull - second[..., 2:, :1])
    scatter = gram[..., 2:, 2:] - shift @ pull.mT - (pull - weight * shift) @ shift.mT
    factor = blocks.cholesky(scatter).nan_to_num(0.0)
    strength = second[..., 2:, 2:] * (
        prior.row_precision[..., 2:3, 2:3] / prior.row_precision[..., :1, :1]
    )
    values, axes = torch.linalg.eigh((factor.mT @ strength @ factor).nan_to_num(0.0, 0.0, 0.0))
    surplus = (statistics.count - columns).unsqueeze(-1)
    sizes = (surplus + (surplus.square() + 4 * values).sqrt()) / 2
    # R is free up to a rotation; this one keeps each factor near itself.
    turn = (axes * sizes.rsqrt().unsqueeze(-2)) @ axes.mT @ factor.mT
    change = identity.expand_as(gram).clone()
    change[..., :1, 2:], change[..., 2:, 2:] = shift.mT, turn
    change = torch.where(
        (statistics.count > 1)[..., None, None] & change.isfinite().all(-1, True).all(-2, True),
        change,
        identity,
    )
    covariance = change @ posterior.row_covariance @ change.mT
    return replace(posterior, mean=change @ posterior.mean, row_covariance=covariance)
