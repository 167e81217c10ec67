"""The fit of many sets. Each step works on all of them at once, on the data's device."""

import math
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from pyro_nig import _checks as checks
from pyro_nig import _devices as devices
from pyro_nig._fitting.loop import CaviLoop, Fit
from pyro_nig._fitting.many.degenerate import Fault, component_faults, data_faults, listed, report
from pyro_nig._fitting.many.rows import Sets
from pyro_nig._fitting.many.starts import OUTLIER_RATE, Starts
from pyro_nig._fitting.many.state import SetsRun, SetsState
from pyro_nig._fitting.options import TOL, Options
from pyro_nig._fitting.priors import Priors, per_column
from pyro_nig._fitting.search.plan import LAST_RESORT
from pyro_nig._fitting.specification import Specification
from pyro_nig._vi.multivariate import Prior
from pyro_nig._vi.posterior import Posterior
from pyro_nig._vi.progress import Monitor
from pyro_nig._vi.record import transferred
from pyro_nig._vi.scaler import NOISE_FLOOR, Scaler
from pyro_nig._vi.statistics import Statistics


class Effort(NamedTuple):
    """How hard to look for the best optimum."""

    starts: int
    #: How many of the starts get `trial_sweeps` more after their first.
    finalists: int
    trial_sweeps: int
    #: Rounds in which a component of the best fit so far is seeded anew.
    swaps: int

    @classmethod
    def of(cls, count: int, columns: int, n_init: int) -> "Effort":
        """Local optima multiply beyond two components in a plane."""
        if count == 1:
            return cls(2, 1, 2, 0)
        if count == 2 and columns <= 2:
            return cls(8 * n_init, 2 * n_init, 2, 0)
        return cls(8 * n_init, 4 * n_init, 9, min(2 * (count - 1), 6))


SKEW_CYCLES = 2  # in which a skewed fit and a symmetric one compete
GAIN = 1e-3  # nats a sweep, below which a set has converged by default


@torch.no_grad()
def fit(
    specification: Specification,
    data: Tensor,
    weights: Tensor | None,
    options: Options,
    rng: np.random.Generator,
    monitor: Monitor,
    warm: SetsState | None = None,
) -> tuple[SetsState, SetsRun]:
    """Fit ``options.n_components`` components to each set, or carry on from `warm`."""
    count = options.n_components
    if warm is not None:
        held = warm.posterior.dof.shape[-1]
        if count not in (None, held):
            raise ValueError(
                f"a warm start from {held} components cannot give n_components={count}"
            )
        count = held
    if count is None:
        raise ValueError("many sets need n_components, which is the same for all of them")
    batch = _Batch(specification, Sets.of(data, weights), count, monitor, warm)
    first = batch.best_start(options.n_init, rng) if warm is None else batch.resume()
    last, converged = batch.converge(first, options)
    state, elbo, degenerate = batch.conclude(last, by_size=warm is None)
    converged &= elbo.isfinite()
    slow, wild = (
        (flag & elbo.isfinite()).nonzero().flatten().tolist()
        for flag in (~converged, last.summary.outlying[:, 0] > 0)
    )
    if slow:
        checks.warn(f"{listed(slow)} did not converge; raise max_iter or tol", ConvergenceWarning)
    if wild:
        checks.warn(f"in {listed(wild)}, rows far from every cluster were set aside as outlying")
    return state, SetsRun(count, elbo, converged, degenerate)


@torch.no_grad()
def step(
    specification: Specification,
    data: Tensor,
    weights: Tensor | None,
    state: SetsState | None,
    rng: np.random.Generator,
    advance: bool = True,
) -> tuple[SetsState, float]:
    """The state after one sweep if `advance`, and the loss before it, summed over the sets."""
    count = specification.start_count if state is None else state.posterior.dof.shape[-1]
    batch = _Batch(specification, Sets.of(data, weights), count, Monitor(), state)
    before = after = batch.best_start(1, rng) if state is None else batch.resume()
    if advance:
        moved = batch.loop.advance(before, before.active)
        prior, posterior = cast(Prior, moved.prior), cast(Posterior, moved.posterior)
        after = replace(before, prior=prior, posterior=posterior)
        after = after.where(moved.kl.isfinite(), before)
    state, elbo, _ = batch.conclude(after, by_size=False, finished=False)
    return state, -float(elbo.nansum())


class _Batch:
    """Standardised sets and their loop. Every fit has the leading axes (sets, candidates)."""

    def __init__(
        self,
        specification: Specification,
        sets: Sets,
        count: int,
        monitor: Monitor,
        warm: SetsState | None,
    ) -> None:
        number, _, columns = sets.values.shape
        _check(specification, count, columns)
        devices.require_float64(sets.values.device)
        self.specification, self.count = specification, count
        self.faults = data_faults(sets, count)
        self.warm = warm = warm and warm.to(sets.values.device)
        if warm is None:
            self._standardise(sets)
            size = specification.block_sizes(sets.typical_weight, columns)[0]
        elif warm.centre.shape != (number, columns):
            raise ValueError(
                f"the guide holds {len(warm.centre)} sets of {warm.centre.shape[1]} columns, but "
                f"the data have {number} of {columns}; make a new guide, or run without warm_start"
            )
        else:
            self.centre, self.scale, self.noise = warm.centre, warm.scale, warm.noise
            size = warm.prior_scale.shape[-1]
        self.log_jacobian = (sets.cell_weights.sum(-2) * self.scale.log()).sum(-1)
        self.sets = sets.standardised(self.centre, self.scale, self.noise)
        self.prior = _stated_prior(specification, size, self.centre)
        learning = specification.learning(sets.typical_weight, columns)
        self.loop = CaviLoop(self.sets, Scaler.identity(self.centre), learning, monitor)

    def _standardise(self, sets: Sets) -> None:
        """Priors in the data's units are the same for all sets, and so must be the scale then."""
        priors, resolution = self.specification.priors or Priors(), self.specification.resolution
        median, spread, noise = sets.describe()
        usable = (self.faults == 0).unsqueeze(-1)
        median, spread = median.where(usable, 0.0), spread.where(usable, 1.0)
        if resolution == "auto":
            noise = noise.where(usable, 0.0).maximum(NOISE_FLOOR * spread.square())
        else:
            like = torch.empty(noise.shape[-1], dtype=noise.dtype, device=devices.HOST)
            steps = per_column("resolution", resolution, like)
            noise = devices.send(steps.square() / 12, noise.device).expand_as(noise)
        stated = any(each is not None for each in (priors.loc, priors.drift, priors.scale_matrix))
        self.centre = median if priors.loc is None else torch.zeros_like(median)
        self.scale = torch.ones_like(spread) if stated else spread
        self.noise = noise / self.scale.square()
        self.median, self.spread = (median - self.centre) / self.scale, spread / self.scale

    def resume(self) -> Fit:
        assert self.warm is not None
        warm = self.warm[:, None]
        learned = warm.prior_row_precision, warm.prior_dof, warm.prior_scale
        prior = replace(self.prior, row_precision=learned[0], dof=learned[1], scale=learned[2])
        return self.loop.evaluate(prior, warm.posterior)

    def best_start(self, n_init: int, rng: np.random.Generator) -> Fit:
        """Each set's best of several starts and swaps, with skew or without."""
        loop, size = self.loop, self.prior.block_size
        effort = Effort.of(self.count, self.centre.shape[-1], n_init)
        starts = Starts(self.sets, self.median, self.spread, size, effort.starts, rng)
        prior = _repeated(
            self.prior.with_outlier_rate(OUTLIER_RATE), len(self.centre), effort.starts
        )
        if (learning := loop.learning) and learning.scale:
            covariance = starts.covariance
            covariance = covariance.tril().triu() if learning.diagonal_scale else covariance
            prior = replace(prior, scale=0.1 * covariance[:, None, None].expand_as(prior.scale))
        found = self._trial(prior, starts.fresh(self.count), effort)
        for _ in range(effort.swaps):
            other = self._trial(prior, starts.swapped(found.statistics), effort)
            found = found.where(found.elbo >= other.elbo, other)
        if self.specification.chooses_skew:
            pair = found.map(lambda value: torch.cat([value, value], 1))
            prior = found.prior.map(lambda *values: torch.cat(values, 1), found.prior.toggled())
            pair = replace(pair, prior=prior)
            for _ in range(SKEW_CYCLES):
                pair = _cycled(loop, pair)
            found = _best(pair)
        return loop.sweep(
            found.prior.with_outlier_rate(LAST_RESORT), found.statistics, found.active
        )

    def _trial(self, prior: Prior, sums: Statistics, effort: Effort) -> Fit:
        """One sweep from every start, and a few more from the best of them."""
        found = self.loop.sweep(prior, sums, torch.ones_like(sums.count, dtype=torch.bool))
        found = _best(found, effort.finalists)
        cycles, rest = divmod(effort.trial_sweeps, 3)
        for _ in range(cycles):
            found = _cycled(self.loop, found)
        for sweep in range(rest):
            found = self.loop.sweep(found.prior, found.statistics, found.active, tune=not sweep)
        return _best(found)

    def converge(self, current: Fit, options: Options) -> tuple[Fit, Tensor]:
        """Sweep each set until its ELBO settles. Those that are done leave the batch."""
        totals, monitor = self.sets.weights.sum(-1), self.loop.monitor
        least = (TOL * totals).clamp(min=GAIN) if options.tol is None else options.tol * totals
        result, converged = current.map(torch.clone), torch.zeros_like(totals, dtype=torch.bool)
        going, sets, sweeps = torch.arange(len(totals), device=totals.device), self.sets, 0
        while len(going) and sweeps < options.max_iter:
            before, taken = current, 0
            for current in replace(self.loop, rows=sets).cycle(before, before.active):  # noqa: B007
                taken += 1
                if sweeps + taken == options.max_iter:
                    break
            sweeps += taken
            sound = current.elbo.isfinite()
            current = current.where(sound, before)
            result.map(partial(_put, going), current)
            done = ~((current.elbo - before.elbo)[:, 0].abs() >= taken * least[going])
            converged.index_copy_(0, going, done & sound[:, 0])
            if monitor.callback is not None or not (monitor.bar is None or monitor.bar.disable):
                total = (result.elbo[:, 0] - self.log_jacobian).nan_to_num(0.0, 0.0, 0.0).sum()
                monitor.report(float(total), self.count, monitor.weight)
            rest = (~done).nonzero().squeeze(-1)
            going, sets, current = going[rest], sets[rest], current[rest]
        return result, converged

    def conclude(
        self, found: Fit, by_size: bool, finished: bool = True
    ) -> tuple[SetsState, Tensor, dict[int, str]]:
        """The state, each set's ELBO, and the degenerate sets, of which it warns."""
        found = found[:, 0]
        sums, posterior = found.statistics, found.posterior
        faults = self.faults.maximum(int(Fault.NOT_FINITE) * ~found.elbo.isfinite())
        if finished:
            faults = faults.maximum(component_faults(found, self.noise, self.spread))
        fitted = faults < int(Fault.NOT_FINITE)
        stated = _repeated(self.prior, len(faults))
        nothing = sums.map(torch.zeros_like)
        placeholder = stated.update(nothing, torch.ones_like(nothing.count, dtype=torch.bool))
        prior, posterior = found.prior.where(fitted, stated), posterior.where(fitted, placeholder)
        if by_size:
            order = posterior.concentration.argsort(dim=-1, descending=True, stable=True)
            posterior = _taken(posterior, order)
        learned = prior.row_precision, prior.dof, prior.scale
        state = SetsState(self.centre, self.scale, self.noise, *learned, posterior)
        return state, (found.elbo - self.log_jacobian).where(fitted, math.nan), report(faults)

    @cached_property
    def spread(self) -> Tensor:
        """The robust standard deviations of the standardised columns. A cold start sets them."""
        return self.sets.describe()[1]


def _check(specification: Specification, count: int, columns: int) -> None:
    priors = specification.priors or Priors()
    for refused, option in [
        (specification.preset == "paper", "preset='paper'"),
        (specification.covariance_type == "factor", "a factor scale"),
        (specification.censoring not in ("auto", False), "stated limits of censoring"),
        (priors.n_components is not None, "priors that differ among the components"),
        (priors.weight_prior != "dirichlet", "weight_prior='dirichlet_process'"),
    ]:
        if refused:
            raise ValueError(
                f"many sets cannot be fitted at once with {option}; fit them in a loop"
            )
    specification.check_columns(columns)


def _stated_prior(specification: Specification, size: int, like: Tensor) -> Prior:
    """The prior of one set whose columns are standardised already, on the device of `like`."""
    rows = torch.eye(like.shape[-1], dtype=like.dtype, device=devices.HOST)
    rows = torch.cat([rows, -rows]) * len(rows) ** 0.5  # their covariance is the identity
    prior = specification.starting_prior(
        Scaler.identity(rows), 0 * rows[0], rows, torch.ones_like(rows[:, 0]), size
    )
    return replace(transferred([prior], like.device)[0], outlier_rate=LAST_RESORT)


def _repeated(prior: Prior, *shape: int) -> Prior:
    return prior.map(lambda value: value.expand(*shape, *value.shape))


def _taken(record: Any, index: Tensor) -> Any:
    """Each set's own choice along the second axis."""
    sets = torch.arange(len(index), device=index.device).unsqueeze(-1)
    return record[sets, index]


def _cycled(loop: CaviLoop, current: Fit) -> Fit:
    *_, last = loop.cycle(current, current.active)
    return last


def _put(index: Tensor, whole: Tensor, part: Tensor) -> Tensor:
    return whole.index_copy_(0, index, part)


def _best(candidates: Fit, number: int = 1) -> Fit:
    return _taken(candidates, candidates.elbo.topk(number).indices)
