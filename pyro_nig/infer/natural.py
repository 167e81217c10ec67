"""Natural-gradient steps on q(θ), which need no state but q(θ) itself."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from pyro_nig._vi import blocks
from pyro_nig._vi.empirical_bayes import learn_shared_slopes
from pyro_nig._vi.family import BasePrior
from pyro_nig._vi.multivariate import Posterior, Prior
from pyro_nig._vi.statistics import Statistics


def interpolate(old: Any, new: Any, step_size: float) -> Any:
    """Move the natural parameters this fraction of the way from `old` to `new`.

    With `new` the global step on a minibatch, that is a natural-gradient step (Hoffman, Blei, Wang
    and Paisley, 2013).
    """
    both = old.map(lambda *values: torch.stack(values), new)
    fractions = old.mean.new_tensor([1 - step_size, step_size])

    def average(values: Tensor) -> Tensor:
        return torch.tensordot(fractions, values, dims=1)

    precision = blocks.inverse(both.row_covariance)
    covariance = blocks.inverse(average(precision))
    mean = old.mean + covariance @ average(precision @ (both.mean - old.mean))
    linear = replace(both.map(average), mean=mean, row_covariance=covariance)
    if not isinstance(old, Posterior):
        return linear
    offset, size = both.mean - mean, old.scatter_tril.shape[-1]
    scatter = blocks.product(both.scatter_tril, both.scatter_tril.mT)
    return replace(
        linear,
        scatter_tril=blocks.cholesky(
            average(scatter + blocks.outer(offset, precision @ offset, size))
        ),
        tail_loc=average(both.tail_precision * both.tail_loc) / linear.tail_precision,
    )


def move_shared_slopes(
    prior: BasePrior, mixtures: Sequence[Posterior], sums: Sequence[Statistics], step_size: float
) -> tuple[Prior, list[Posterior]]:
    """Step towards the best shared slopes, and take each mixture's pinned ones along."""
    assert isinstance(prior, Prior)
    pooled = Statistics.concatenate(sums)
    mean = prior.mean if prior.mean.ndim == 2 else prior.mean.repeat(len(sums), 1, 1)
    active = torch.ones_like(pooled.count, dtype=torch.bool)
    best = learn_shared_slopes(replace(prior, mean=mean), pooled, active).shared_slopes
    assert best is not None
    assert prior.shared_slopes is not None
    slopes = prior.shared_slopes.lerp(best, step_size)

    def moved(mean: Tensor) -> Tensor:
        return torch.cat([mean[:, :2], slopes.expand(len(mean), -1, -1)], 1)

    posteriors = [replace(each, mean=moved(each.mean)) for each in mixtures]
    return replace(prior, shared_slopes=slopes), posteriors
