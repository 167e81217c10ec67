"""Coordinate ascent on a batch of candidate fits, with the set of components held fixed."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self, cast

import torch
from torch import Tensor

from pyro_nig._data.source import Rows
from pyro_nig._devices import HOST
from pyro_nig._vi.backends.update import Step, extrapolate, global_step
from pyro_nig._vi.empirical_bayes import Learning
from pyro_nig._vi.family import BasePosterior, BasePrior
from pyro_nig._vi.multivariate import Posterior, Prior
from pyro_nig._vi.progress import Monitor
from pyro_nig._vi.record import Record
from pyro_nig._vi.scaler import Scaler
from pyro_nig._vi.statistics import Statistics, Summary
from pyro_nig._vi.weights import GroupWeights, stick_sorting_gain

FIRST_REACH, MAX_REACH = 4.0, 1024.0
QUIET_SWEEPS = 6  # two cycles, because one extrapolation may fail far from the optimum
SINGLE_ERROR = 1e-4


@dataclass(frozen=True, eq=False)
class Fit(Record):
    """q(θ), the local step that followed it, and the ELBO of the two."""

    #: The paper's loop on one column has the univariate pair here, and uses what both have.
    prior: Prior
    posterior: Posterior
    summary: Summary
    elbo: Tensor  # (...): −inf where the arithmetic broke down
    reach: Tensor  # (...): how far the next extrapolation may go
    groups: GroupWeights | None = None
    #: If a loop ended in this fit: the ELBO after each of its sweeps, and whether it converged.
    trace: Sequence[float] = ()
    converged: bool = False

    @property
    def statistics(self) -> Statistics:
        return self.summary.statistics

    @property
    def estimate(self) -> tuple[Prior, Posterior]:
        return self.prior, self.posterior

    @property
    def active(self) -> Tensor:
        return self.posterior.active

    @property
    def count(self) -> int:
        """The number of components of a single fit, once it is `ordered`."""
        return len(self.active)

    @property
    def parameters(self) -> int:
        """Roughly how many a single fit has."""
        return self.statistics.cross.numel() + self.statistics.scatter.numel() // 2

    def ordered(self) -> Self:
        """A single fit without its switched-off components, the largest first."""
        if not self.prior.exchangeable:  # the priors name the components
            return self
        concentration = self.posterior.concentration
        order = concentration.argsort(descending=True, stable=True)[: int(self.active.sum())]
        summary = Summary(self.statistics[order], self.summary.totals)
        return replace(self, posterior=self.posterior[order], summary=summary)


@dataclass(frozen=True)
class CaviLoop:
    """Sweeps over some rows: the steps of `cavi`, with what `learning` adds to them."""

    rows: Rows
    scaler: Scaler
    learning: Learning
    monitor: Monitor
    #: The groups' weights from which a single fit starts; None if all rows have the same.
    groups: GroupWeights | None = None

    @property
    def weight(self) -> float:
        return self.rows.total_weight

    def evaluate(self, prior: BasePrior, posterior: BasePosterior) -> Fit:
        """The local step."""
        step = Step.of(prior, posterior)
        return self._local_step(step if self.groups is None else step.grouped(self.groups))

    def sweep(
        self, prior: BasePrior, statistics: Statistics, active: Tensor, tune: bool = False
    ) -> Fit:
        """The global step and then the local one. With `tune`, the prior's dof move too."""
        return self._local_step(self.global_step(prior, statistics, active, tune))

    def advance(self, fit: Fit, active: Tensor) -> Step:
        """The global step after `fit`."""
        return self.global_step(fit.prior, fit.statistics, active, tune=True)

    def evidence(self, fit: Fit) -> Tensor:
        """The ELBO, less Occam's factor for the correlations that the shared scale has learned.

        Each component tells about the shared scale as much as the smaller of its rows and the
        prior's degrees of freedom allow. Stick-breaking is judged in its best order.
        """
        learning, size, elbo = self.learning, fit.prior.block_size, fit.elbo
        if fit.prior.stick_breaking:
            elbo = elbo + stick_sorting_gain(
                fit.posterior.concentration, float(fit.prior.concentration)
            )
        if not learning.scale or learning.diagonal_scale:
            return elbo.nan_to_num(-math.inf, -math.inf, -math.inf)
        rows = (1 / (1 / fit.prior.dof + 1 / fit.statistics.count)).sum(-1)
        occam = size * (size - 1) / 4 * (1 + (rows / size).log1p())
        return (elbo - occam).nan_to_num(-math.inf, -math.inf, -math.inf)

    def cycle(self, fit: Fit, active: Tensor) -> Iterator[Fit]:
        """Two sweeps, then one from extrapolated statistics that is kept where it is better."""
        yield (first := self.sweep(fit.prior, fit.statistics, active, tune=True))
        yield (second := self.sweep(first.prior, first.statistics, active))
        ahead = second.statistics
        if not fit.prior.n_factors:
            ahead = extrapolate(fit.statistics, first.statistics, ahead, fit.reach)
        third = self.sweep(second.prior, ahead, active)
        better = third.elbo >= second.elbo
        reach = torch.where(better, fit.reach * 2, fit.reach / 4).clamp(2, MAX_REACH)
        if not (better.is_cpu and better.all()):  # on the host, asking is cheaper than choosing
            third = third.where(better, second)
        yield replace(third, reach=reach)

    def converge(self, fit: Fit, tol: float, max_iter: int) -> Fit:
        """Raise a single fit until its last few sweeps gain under `tol` a row, on average."""
        trace: list[float] = []
        while True:
            for following in self.cycle(fit, fit.active):
                elbo = float(following.elbo)
                if elbo == -math.inf:
                    return replace(fit, trace=trace or [float(fit.elbo)], converged=False)
                fit = following
                trace.append(elbo)
                self.monitor.report(elbo, fit.count, self.weight)
                converged = is_quiet(trace, tol * self.weight, self._rounding(elbo) if tol else 0.0)
                if converged or len(trace) == max_iter:
                    return replace(fit, trace=trace, converged=converged)

    def _rounding(self, elbo: float) -> float:
        """A generous bound on the ELBO's rounding error, where rows are worked on in float32."""
        if self.rows.device == HOST:
            return 0.0
        return SINGLE_ERROR * (abs(elbo) + self.weight * len(self.scaler.scale))

    def global_step(
        self, prior: BasePrior, statistics: Statistics, active: Tensor, tune: bool
    ) -> Step:
        step = global_step(prior, statistics, active, self.learning, tune)
        if self.groups is None or statistics.by_group is None:
            return step
        return step.grouped(self.groups.update(statistics.by_group))

    def _local_step(self, step: Step) -> Fit:
        summary = self.rows.summarise(step.expectations, self.scaler)
        self.monitor.count_sweep()
        elbo = (summary.log_normaliser - step.kl).nan_to_num(-math.inf, -math.inf, -math.inf)
        reach = torch.full_like(elbo, FIRST_REACH)
        prior, posterior = cast(Prior, step.prior), cast(Posterior, step.posterior)
        return Fit(prior, posterior, summary, elbo, reach, step.groups)


def is_quiet(trace: list[float], gain: float, rounding: float = 0.0) -> bool:
    """Whether the last sweeps moved by under `gain` each, or gained less amid `rounding` error."""
    recent, least = trace[-QUIET_SWEEPS - 1 :], gain * QUIET_SWEEPS
    if len(recent) <= QUIET_SWEEPS:
        return False
    return max(recent) - min(recent) < least + rounding and recent[-1] - recent[0] < least
