"""Natural-gradient steps on q(θ), which need no state but q(θ) itself."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from pyro_nig._vi import blocks
from pyro_nig._vi.multivariate import Posterior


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
