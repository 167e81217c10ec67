"""The global step with all that a sweep needs of it: compiled where it applies, else in torch.

On small matrices the torch version spends its time in dispatching some 400 operations.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_nig._vi import empirical_bayes as bayes
from pyro_nig._vi import extrapolation
from pyro_nig._vi.backends import select
from pyro_nig._vi.backends.compiled import NOTHING, as_array
from pyro_nig._vi.backends.select import Backend, Support, kernel
from pyro_nig._vi.empirical_bayes import Learning
from pyro_nig._vi.expectations import Expectations, Regression
from pyro_nig._vi.family import BasePosterior, BasePrior
from pyro_nig._vi.multivariate import Posterior, Prior
from pyro_nig._vi.statistics import Statistics
from pyro_nig._vi.weights import GroupWeights

MAX_BLOCK = 64  # beyond it, LAPACK is quicker than the kernel's loops
SUPPORT = Support(
    {
        Prior: "concentration tail_loc tail_precision mean row_precision dof scale noise "
        "outlier_rate n_covariates shared_slopes stick_breaking",
        Statistics: "origin gram cross scatter by_group",
        Learning: "scale dof loc_precision drift_precision diagonal_scale loc_ceiling slopes",
    }
)


class Step(NamedTuple):
    """The result of a global step, before the local step that makes a `Fit` of it."""

    prior: BasePrior
    posterior: BasePosterior
    expectations: Expectations
    kl: Tensor
    groups: GroupWeights | None = None

    @classmethod
    def of(cls, prior: BasePrior, posterior: BasePosterior) -> "Step":
        return cls(prior, posterior, posterior.expectations(prior), posterior.kl(prior))

    def grouped(self, groups: GroupWeights) -> "Step":
        """With each group's own weights in place of the shared ones."""
        pooled = self.posterior.concentration
        expectations = replace(self.expectations, by_group=groups.log_ratios(pooled))
        kl = self.kl + groups.excess_kl(pooled, self.prior.concentration)
        return Step(self.prior, self.posterior, expectations, kl, groups)


def global_step(
    prior: BasePrior, statistics: Statistics, active: Tensor, learning: Learning, tune_dof: bool
) -> Step:
    """See `empirical_bayes.global_step`."""
    if learning.plain or not isinstance(prior, Prior):
        return Step.of(prior, prior.update(statistics.scaled(active), active))
    backend = select.choose(SUPPORT, (prior, statistics, learning), (active,))
    if backend is not Backend.KERNEL or not _suits_kernel(prior):
        statistics = statistics.scaled(active)
        return Step.of(*bayes.global_step(prior, statistics, active, learning, tune_dof))
    step = _compiled_step(prior, statistics, active, learning, tune_dof)
    return _with_sticks(step) if prior.stick_breaking else step


def _suits_kernel(prior: Prior) -> bool:
    unknowns = 0 if prior.shared_slopes is None else prior.n_covariates * prior.block_size
    small = prior.block_size <= MAX_BLOCK and unknowns <= 2 * MAX_BLOCK
    return small and prior.exchangeable and not prior.n_factors


def _compiled_step(
    prior: Prior, statistics: Statistics, active: Tensor, learning: Learning, tune_dof: bool
) -> Step:
    shape, (blocks, size, _) = tuple(active.shape), prior.scale.shape[-3:]
    columns, matrix, k = blocks * size, (blocks, size, size), 2 + prior.n_covariates
    ranges = [
        bayes.dof_range(size),
        *bayes.precision_ranges(columns, learning.loc_ceiling),
        bayes.SLOPE_PRECISION_RANGE,
    ]
    s, common = statistics, prior.shared_slopes
    inputs = prior.mean, prior.noise, s.origin, s.gram, s.cross, s.scatter, active
    learned = [np.array(as_array(x)) for x in (prior.row_precision, prior.dof, prior.scale)]
    learned.append(NOTHING if common is None else np.array(as_array(common)))
    of_posterior = (), (k, columns), (k, k), (), matrix, (), ()
    outputs = [np.zeros(shape + each) for each in (*of_posterior, matrix, (columns,), (), (), ())]
    kl = np.zeros(shape[:-1])
    kernel.update(
        kernel.LANES,
        learning.scale,
        learning.dof and tune_dof,
        learning.loc_precision,
        learning.drift_precision,
        learning.slopes,
        learning.diagonal_scale,
        kl.size,
        shape[-1],
        blocks,
        size,
        k,
        prior.concentration,
        prior.tail_loc,
        prior.tail_precision,
        prior.outlier_rate,
        (np.array(ranges), *map(as_array, inputs), *learned, *outputs, kl),
    )
    row_precision, dof, scale, slopes, *found = map(torch.from_numpy, (*learned, *outputs))
    loc = torch.from_numpy(outputs[1][..., 0, :].copy())
    concentration, mean, covariance, own_dof, tril, tail_loc, tail_precision = found[:7]
    whitening, drift, offset, rate, constant = found[7:]
    gram = regression = None
    if k > 2:
        common = None if common is None else slopes
        gram = statistics.gram
        regression = Regression(mean[..., 2:, :], columns * covariance[..., 2:, :])
    terms = whitening, drift, offset, rate, constant
    return Step(
        replace(prior, row_precision=row_precision, dof=dof, scale=scale, shared_slopes=common),
        Posterior(concentration, mean, covariance, own_dof, tril, tail_loc, tail_precision, gram),
        Expectations(loc, *terms, prior.outlier_rate, prior.noise, regression=regression),
        torch.from_numpy(kl),
    )


def _with_sticks(step: Step) -> Step:
    """The kernel's step, with stick-breaking in place of its Dirichlet."""
    prior, before = step.prior, step.posterior
    assert isinstance(before, Posterior)
    after = replace(before, stick_concentration=float(prior.concentration))
    change = (after.log_weights - before.log_weights).where(before.active, 0)
    expectations = replace(step.expectations, constant=step.expectations.constant + change)
    kl = step.kl + after.weights_kl(prior) - before.weights_kl(prior)
    return Step(prior, after, expectations, kl)


def extrapolate(
    first: Statistics, second: Statistics, third: Statistics, reach: Tensor
) -> Statistics:
    """See `extrapolation.extrapolate`."""
    if select.choose(SUPPORT, (third,), (reach,)) is not Backend.KERNEL:
        return extrapolation.extrapolate(first, second, third, reach)
    inputs = [
        as_array(tensor)
        for s in (first, second, third)
        for tensor in (s.origin, s.gram, s.cross, s.scatter)
    ]
    ahead = [array.copy() for array in inputs[-4:]]
    sizes = reach.numel(), *third.origin.shape[-2:], third.scatter.shape[-1], third.gram.shape[-1]
    kernel.extrapolate(*sizes, (as_array(reach), *inputs, *ahead))
    origin, gram, cross, scatter = map(torch.from_numpy, ahead)
    return Statistics(origin, gram, cross, scatter, third.by_group)
