"""Columns that say nothing about the clusters: constant, redundant or pure noise.

A component stretches all its columns by one mixing variable. Columns that do not stretch with the
others hide the heavy tails, and the fit answers with extra components that are not clusters.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from pyro_nig.conjugate import blocks
from pyro_nig.conjugate.multivariate import Prior
from pyro_nig.conjugate.statistics import TINY
from pyro_nig.conjugate.units import NOISE_FLOOR, WILD

CLIP = 4.0  # robust units; the tests below take the columns to be roughly Gaussian


def informative_columns(rows: Tensor, members: Tensor, noise: Tensor) -> Tensor:
    """The indices of the columns worth keeping, given weighted responsibilities ``(G, n)``."""
    noise = noise.clamp(min=NOISE_FLOOR)
    kept = _relevant(rows.clamp(-CLIP, CLIP), members, noise).nonzero().squeeze(-1)
    weight = members.sum(0) * (rows.abs().amax(-1) < WILD)
    while 1 < len(kept) < weight.sum() / 2:
        covariance = rows[:, kept].T.cov(aweights=weight, correction=0)
        spread = noise[kept].sqrt()
        variances, directions = torch.linalg.eigh(covariance / spread.outer(spread))
        if variances[0] > 0.5:  # a real direction varies by its rounding noise at least
            break
        kept = kept[kept != kept[(directions[:, 0] / spread).abs().argmax()]]
    return kept


def _relevant(rows: Tensor, members: Tensor, noise: Tensor) -> Tensor:
    """By BIC: columns whose mean or variance differs by cluster, or that correlate with those."""
    counts = members.sum(-1, keepdim=True) + TINY
    total, weight = float(counts.sum()), members.sum(0)
    means = members @ rows / counts
    variances = (members @ rows.square() / counts - means.square()).clamp(min=0) + noise
    overall = weight @ (rows - weight @ rows / total).square() / total + noise
    gain = (counts * (overall / variances).log()).sum(0) / 2
    differs = gain > (len(members) - 1) * math.log(total)
    within = (rows - (members / (weight + TINY)).T @ means) * weight.sqrt().unsqueeze(-1)
    within = within / (within.norm(dim=0) + TINY)
    gains = total * (within.T @ within[:, differs]).square() / 2
    return differs | (gains > math.log(total * rows.shape[1])).any(-1)


def restricted(prior: Prior, kept: Tensor) -> Prior:
    """The prior of a model of the `kept` columns alone."""
    if prior.block_size == 1:
        scale = blocks.from_diagonal(blocks.diagonal(prior.scale)[..., kept], 1)
    else:
        scale = prior.scale[..., kept.unsqueeze(-1), kept]
    return replace(prior, mean=prior.mean[:, kept], scale=scale, noise=prior.noise[kept])
