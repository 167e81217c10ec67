"""The likelihood of censored values, each of which is known only to lie in an interval."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from pyro_nig import _devices as devices
from pyro_nig.distributions.estimation.observations import Array


def is_censored_data(data: Any) -> bool:
    """Whether `data` is a `scipy.stats.CensoredData`, without the cost of importing that."""
    return hasattr(data, "num_censored")


def read(data: Any, least: int) -> tuple[Array, Array]:
    """The exact values of a `CensoredData`, and the ``(n, 2)`` intervals of the others."""
    # SciPy has no public way to read these back.
    exact, left, right = data._uncensored, data._left, data._right
    below, above = np.c_[left - np.inf, left], np.c_[right, right + np.inf]
    intervals = np.concatenate([below, above, data._interval]).astype(float)
    if not len(intervals):
        return exact, intervals
    low, high = np.concatenate([intervals, np.c_[exact, exact]]).T
    if low.max() <= high.min():
        raise ValueError(
            "x could all be one value, since every censored interval holds it, so the likelihood "
            "has no maximum"
        )
    if (known := len(exact) + len(np.unique(intervals[np.isfinite(intervals)]))) < least - 1:
        raise ValueError(
            f"x says too little: the fit needs {least - 1} exact values or distinct limits, and "
            f"got {known}; fix some of the parameters"
        )
    return exact, intervals


def typical_values(intervals: Array) -> Array:
    """A number for each interval, from which a fit can start: its middle, or its only limit."""
    return intervals.mean(-1, where=np.isfinite(intervals))


class Intervals(NamedTuple):
    """The distinct intervals of one series, and the number of values in each."""

    family: Callable[..., Any]
    limits: Array  # (2, n)
    counts: Array

    @classmethod
    def of(cls, family: Callable[..., Any], intervals: Array) -> Self:
        distinct, counts = np.unique(intervals, axis=0, return_counts=True)
        return cls(family, distinct.T, counts)

    def _log_likelihood(self, parameters: Tensor) -> Tensor:
        loc, log_scale, log_tail, centre = parameters
        tail = log_tail.exp()
        nig = self.family(loc, log_scale.exp(), tail, tail * centre.sinh(), validate_args=False)
        lower, upper = nig._tails_at(self.limits)
        # The difference of the two smaller tails keeps its digits.
        use_upper = upper[0] < lower[1]
        larger, smaller = upper.where(use_upper, lower.flip(0))
        return torch.tensor(self.counts).double() @ (larger + (-(smaller - larger).expm1()).log())

    @devices.ignores_default
    @torch.inference_mode(False)
    @torch.enable_grad()
    def evaluate(self, parameters: Array) -> tuple[Array, Array, Array]:
        """The value, gradient and Hessian, as `likelihood.evaluate` gives them for one series."""
        point = torch.tensor(parameters[:, 0], requires_grad=True)
        value = self._log_likelihood(point)
        (gradient,) = torch.autograd.grad(value, point, create_graph=True)
        hessian = torch.stack(
            [torch.autograd.grad(slope, point, retain_graph=True)[0] for slope in gradient]
        )
        return value.numpy(force=True), gradient.numpy(force=True), hessian.numpy()
