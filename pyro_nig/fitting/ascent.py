"""Coordinate ascent on a batch of candidate fits, with the set of components held fixed."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from pyro_nig.conjugate.extrapolation import extrapolate
from pyro_nig.conjugate.learning import Learning, global_step, learn_row_precision
from pyro_nig.conjugate.record import Record
from pyro_nig.conjugate.statistics import Statistics, Summary
from pyro_nig.conjugate.units import Units
from pyro_nig.fitting.progress import Monitor
from pyro_nig.rows.source import Rows

FIRST_REACH, MAX_REACH = 4.0, 1024.0
QUIET_SWEEPS = 6  # two cycles, because one extrapolation may fail far from the optimum


@dataclass(frozen=True, eq=False)
class Fit(Record):
    """q(θ), the local step that followed it, and the ELBO of the two."""

    prior: Any  # a Prior or a UnivariatePrior
    posterior: Any  # the matching posterior
    summary: Summary
    elbo: Tensor  # (...): −inf where the arithmetic broke down
    reach: Tensor  # (...): how far the next extrapolation may go

    @property
    def statistics(self) -> Statistics:
        return self.summary.statistics

    @property
    def active(self) -> Tensor:
        return self.posterior.active

    @property
    def count(self) -> int:
        """The number of components of a single fit, once it is `ordered`."""
        return len(self.active)

    def ordered(self) -> Self:
        """A single fit without its switched-off components, the largest first."""
        concentration = self.posterior.concentration
        order = concentration.argsort(descending=True, stable=True)[: int(self.active.sum())]
        summary = Summary(self.statistics[order], self.summary.totals)
        return replace(self, posterior=self.posterior[order], summary=summary)


@dataclass(frozen=True)
class Result:
    """A fit, and the ELBO after each sweep of the ascent that ended in it."""

    fit: Fit
    trace: list[float]
    converged: bool
    #: Whether one more component would have been accepted, had the limit allowed it.
    limited: bool = False


@dataclass(frozen=True)
class Ascent:
    """Sweeps over some rows. Without `learning` they are the paper's plain updates."""

    rows: Rows
    units: Units
    learning: Learning | None
    monitor: Monitor

    @property
    def weight(self) -> float:
        return self.rows.size[1]

    def evaluate(self, prior: Any, posterior: Any, scored: bool = True) -> Fit:
        """The local step. Unless `scored`, the KL is skipped and the ELBO left at −inf."""
        summary = self.rows.summarise(posterior.expectations(prior), self.units)
        self.monitor.count_sweep()
        if scored:
            elbo = summary.log_normaliser - posterior.kl(prior)
            elbo = elbo.nan_to_num(-math.inf, -math.inf, -math.inf)
        else:
            elbo = torch.full_like(summary.entropy, -math.inf)
        return Fit(prior, posterior, summary, elbo, torch.full_like(elbo, FIRST_REACH))

    def update(
        self, prior: Any, statistics: Statistics, active: Tensor, tune_dof: bool = False
    ) -> tuple[Any, Any]:
        """The global step."""
        if self.learning is None:
            return prior, prior.update(statistics, active)
        return global_step(prior, statistics, active, self.learning, tune_dof)

    def advance(self, fit: Fit, active: Tensor) -> tuple[Any, Any]:
        """The global step after `fit`, in which every learned hyperparameter moves too."""
        prior = fit.prior
        if self.learning is not None:
            prior = learn_row_precision(prior, fit.posterior, self.learning)
        return self.update(prior, fit.statistics.scaled(active), active, tune_dof=True)

    def cycle(self, fit: Fit, active: Tensor, score_all: bool = False) -> Iterator[Fit]:
        """Two sweeps, then one from extrapolated statistics that is kept where it is better."""
        yield (first := self.evaluate(*self.advance(fit, active), score_all))
        yield (second := self.evaluate(*self.update(first.prior, first.statistics, active)))
        ahead = extrapolate(fit.statistics, first.statistics, second.statistics, fit.reach)
        third = self.evaluate(*self.update(second.prior, ahead, active))
        better = third.elbo >= second.elbo
        reach = torch.where(better, fit.reach * 2, fit.reach / 4).clamp(2, MAX_REACH)
        yield replace(third.where(better, second), reach=reach)

    def converge(self, fit: Fit, tol: float, max_iter: int) -> Result:
        """Raise a single fit until its last few sweeps gain under `tol` a row, on average."""
        trace: list[float] = []
        while True:
            for following in self.cycle(fit, fit.active, score_all=True):
                elbo = float(following.elbo)
                if elbo == -math.inf:
                    return Result(fit, trace or [float(fit.elbo)], False)
                fit = following
                trace.append(elbo)
                self.monitor.report(elbo, fit.count, self.weight)
                converged = is_quiet(trace, tol * self.weight)
                if converged or len(trace) == max_iter:
                    return Result(fit, trace, converged)


def is_quiet(trace: list[float], gain: float) -> bool:
    recent = trace[-QUIET_SWEEPS - 1 :]
    return len(recent) > QUIET_SWEEPS and max(recent) - min(recent) < gain * QUIET_SWEEPS
