"""The global step with all that a sweep needs of it: compiled where it applies, else in torch.

On small matrices the torch version spends its time in dispatching some 400 operations.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_nig._vi import empirical_bayes as bayes
from pyro_nig._vi import extrapolation
from pyro_nig._vi.backends import compiled
from pyro_nig._vi.empirical_bayes import Learning
from pyro_nig._vi.expectations import Expectations
from pyro_nig._vi.multivariate import Posterior, Prior
from pyro_nig._vi.statistics import Statistics
from pyro_nig._vi.weights import GroupWeights

MAX_BLOCK = 64  # beyond it, LAPACK is quicker than the kernel's loops


class Step(NamedTuple):
    prior: Any
    posterior: Any
    expectations: Expectations
    kl: Tensor
    groups: GroupWeights | None = None

    @classmethod
    def of(cls, prior: Any, posterior: Any) -> "Step":
        return cls(prior, posterior, posterior.expectations(prior), posterior.kl(prior))

    def grouped(self, groups: GroupWeights) -> "Step":
        """With each group's own weights in place of the shared ones."""
        pooled = self.posterior.concentration
        expectations = replace(self.expectations, by_group=groups.log_ratios(pooled))
        kl = self.kl + groups.excess_kl(pooled, self.prior.concentration)
        return Step(self.prior, self.posterior, expectations, kl, groups)


def global_step(
    prior: Prior, statistics: Statistics, active: Tensor, learning: Learning, tune_dof: bool
) -> Step:
    """See `learning.global_step`."""
    beyond = prior.block_size > MAX_BLOCK or prior.n_factors or learning.weak_loc
    if compiled.kernel is None or not active.is_cpu or beyond:
        statistics = statistics.scaled(active)
        return Step.of(*bayes.global_step(prior, statistics, active, learning, tune_dof))
    shape, (blocks, size, _) = tuple(active.shape), prior.scale.shape[-3:]
    columns, matrix = blocks * size, (blocks, size, size)
    ranges = [bayes.dof_range(size), *bayes.precision_ranges(columns, learning.loc_ceiling)]
    s = statistics
    inputs = prior.mean, prior.noise, s.origin, s.gram, s.cross, s.scatter, active
    learned = [
        np.array(compiled.as_array(x)) for x in (prior.row_precision, prior.dof, prior.scale)
    ]
    of_posterior = (), (2, columns), (2, 2), (), matrix, (), ()
    outputs = [np.zeros(shape + each) for each in (*of_posterior, matrix, (columns,), (), (), ())]
    kl = np.zeros(shape[:-1])
    compiled.kernel.update(
        compiled.kernel.LANES,
        learning.scale,
        learning.dof and tune_dof,
        learning.loc_precision,
        learning.drift_precision,
        learning.diagonal_scale,
        kl.size,
        shape[-1],
        blocks,
        size,
        prior.concentration,
        prior.tail_loc,
        prior.tail_precision,
        prior.outlier_rate,
        (np.array(ranges), *map(compiled.as_array, inputs), *learned, *outputs, kl),
    )
    row_precision, dof, scale, *found = map(torch.from_numpy, (*learned, *outputs))
    loc, split = torch.from_numpy(outputs[1][..., 0, :].copy()), len(of_posterior)
    return Step(
        replace(prior, row_precision=row_precision, dof=dof, scale=scale),
        Posterior(*found[:split]),
        Expectations(loc, *found[split:], prior.outlier_rate, prior.noise),  # type: ignore[call-arg, arg-type]
        torch.from_numpy(kl),
    )


def extrapolate(
    first: Statistics, second: Statistics, third: Statistics, reach: Tensor
) -> Statistics:
    """See `extrapolation.extrapolate`."""
    if compiled.kernel is None or not reach.is_cpu or third.gram.shape[-1] > 2:
        return extrapolation.extrapolate(first, second, third, reach)
    inputs = [
        compiled.as_array(tensor)
        for s in (first, second, third)
        for tensor in (s.origin, s.gram, s.cross, s.scatter)
    ]
    ahead = [array.copy() for array in inputs[-4:]]
    sizes = reach.numel(), *third.origin.shape[-2:], third.scatter.shape[-1]
    compiled.kernel.extrapolate(*sizes, (compiled.as_array(reach), *inputs, *ahead))
    origin, gram, cross, scatter = map(torch.from_numpy, ahead)
    return Statistics(origin, gram, cross, scatter, third.by_group)
