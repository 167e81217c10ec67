"""Squared extrapolation (SQUAREM, Varadhan and Roland 2008) of the statistics.

Plain sweeps crawl along two ridges: γ and Σ grow together, and μ trades against β. Both are
straight lines in the coordinates used here, which hold each component's mean and covariance
apart from its tail and skew. The result is only a proposal; the caller checks its ELBO.
"""

from dataclasses import replace

import torch
from torch import Tensor

from pyro_nig._vi import blocks
from pyro_nig._vi.statistics import TINY, Statistics


def extrapolate(
    first: Statistics, second: Statistics, third: Statistics, reach: Tensor
) -> Statistics:
    """Continue three successive statistics, by at most `reach` ``(...)`` steps.

    The statistics of factors have no such coordinates; those of covariates do.
    """
    together = first.map(lambda *values: torch.stack(values), second, third)
    start, middle, end = _coordinates(together)
    step = middle - start
    bend = end - middle - step
    length = (step.square().sum(-1) / (bend.square().sum(-1) + TINY)).sqrt()
    length = torch.minimum(length, reach.unsqueeze(-1)).clamp(min=1).unsqueeze(-1)
    ahead = _statistics(start + length * (2 * step + length * bend), third)
    return replace(ahead, by_group=third.by_group).where(together.count.amin(0) > 1, third)


def _coordinates(statistics: Statistics) -> Tensor:
    count, inverse_mixing = statistics.count, statistics.inverse_mixing
    mixing = statistics.mixing / count
    excess = mixing * inverse_mixing / count - 1
    means = statistics.cross[..., :2, :] / statistics.gram[..., 0, :2, None]
    weighted, plain = means.unbind(-2)
    covariance = statistics.scatter / inverse_mixing[..., None, None, None] - blocks.outer(
        means[..., :1, :], means[..., :1, :], statistics.scatter.shape[-1]
    )
    logs = torch.stack([count, mixing, excess], -1).log()
    parts = [logs, statistics.origin + plain, weighted - plain, covariance.flatten(-3)]
    if statistics.gram.shape[-1] > 2:  # the same moments of the covariates
        sums = torch.cat([statistics.gram[..., 2:, 2:], statistics.cross[..., 2:, :]], -1)
        own = statistics.gram[..., :2, 2:] / statistics.gram[..., 0, :2, None]
        both = torch.cat([own[..., 0, :], weighted], -1)
        centred = sums / inverse_mixing[..., None, None] - own[..., :1, :].mT * both.unsqueeze(-2)
        parts += [own.flatten(-2), centred.flatten(-2)]
    return torch.cat(parts, -1)


def _statistics(coordinates: Tensor, like: Statistics) -> Statistics:
    columns, shape, m = like.origin.shape[-1], like.scatter.shape, like.gram.shape[-1] - 2
    sizes = [3, columns, columns, shape[-3:].numel(), 2 * m, m * (m + columns)]
    logs, mean, tilt, covariance, own, centred = coordinates.split(sizes, -1)
    count, mixing, excess = logs.exp().unbind(-1)
    inverse_mixing = count * (1 + excess) / mixing
    gram = torch.stack([inverse_mixing, count, count, count * mixing], -1).unflatten(-1, (2, 2))
    # About the 1/u-weighted mean, the weighted residuals sum to zero.
    cross = torch.stack([torch.zeros_like(tilt), -count.unsqueeze(-1) * tilt], -2)
    scatter = covariance.reshape(shape) * inverse_mixing[..., None, None, None]
    if m:
        own, sums = own.unflatten(-1, (2, m)), centred.unflatten(-1, (m, -1)) * gram[..., :1, :1]
        side = own * gram[..., 0, :, None]
        among = sums[..., :m] + own[..., :1, :].mT * side[..., :1, :]
        gram = torch.cat([torch.cat([gram, side], -1), torch.cat([side.mT, among], -1)], -2)
        cross = torch.cat([cross, sums[..., m:]], -2)
    return Statistics(mean + tilt, gram, cross, scatter)
