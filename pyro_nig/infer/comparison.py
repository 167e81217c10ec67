"""CAVI beside SVI and NUTS: one model, one start, the same measures."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from pyro.optim import PyroOptim
from scipy.optimize import linear_sum_assignment
from sklearn.metrics import adjusted_rand_score
from torch import Tensor

from pyro_nig import _checks as checks
from pyro_nig import _devices as devices
from pyro_nig._data.source import Chunk
from pyro_nig._fitting.loop import CaviLoop, Fit
from pyro_nig._fitting.options import MAX_ITER, TOL
from pyro_nig._vi.backends.update import Step
from pyro_nig._vi.empirical_bayes import PLAIN, Learning
from pyro_nig._vi.multivariate import Parameters
from pyro_nig._vi.progress import Monitor, Progress
from pyro_nig._vi.state import State
from pyro_nig.guides import MeanFieldGuide
from pyro_nig.infer import baselines, pointwise, svi
from pyro_nig.infer.baselines import Approximation
from pyro_nig.infer.conjugacy import check_pair
from pyro_nig.infer.inputs import as_table
from pyro_nig.infer.outcomes import DIFFERENCE_UNITS, WIDTHS, Comparison, Outcome, Trial
from pyro_nig.infer.posterior import MixturePosterior, describe
from pyro_nig.infer.randomness import seeded
from pyro_nig.infer.training import Reading, Trajectory, Tuning
from pyro_nig.models import NIGMixtureModel
from pyro_nig.models.plug_in import column_margins

METHODS = ("svi", *baselines.AUTOGUIDES, "nuts")
HELD_OUT = 0.2
#: The responsibilities are averaged over this many draws, or fewer if the rows are many.
LABEL_DRAWS, LABEL_CELLS = 50, 2**20


@devices.ignores_default
def compare(
    data: Any,
    model: NIGMixtureModel | None = None,
    *,
    n_components: int | None = None,
    seed: int | None = None,
    max_iter: int = MAX_ITER,
    progress_bar: bool = False,
    methods: Sequence[str] | None = None,
    n_seeds: int = 1,
    held_out: float | None = None,
    optim: PyroOptim | None = None,
    num_particles: int | None = None,
    subsample_size: int | None = None,
    num_samples: int = 500,
) -> Comparison:
    """Fit the same mixture by CAVI and by Pyro's own methods, and report how they differ.

    The closed-form search first settles the number of components, their form and the priors. All
    methods then start from unskewed components on its partition, and keep those priors fixed.

    Parameters
    ----------
    data : array, data frame or tensor of shape (n, d)
        NaN marks a missing value.
    model : NIGMixtureModel, optional
        Supplies the options; it is not changed.
    n_components : int, optional
        Fix the number of components.
    seed : int, optional
        Makes all but the times repeatable, and leaves torch's generator alone.
    max_iter : int
        The most steps of CAVI and of each kind of SVI.
    progress_bar : bool, default=False
    methods : sequence of {"svi", "mean_field", "full_rank", "nuts"}, optional
        What to run beside CAVI; by default "svi", which trains CAVI's own guide. The others work
        on `CollapsedMixtureModel`: `AutoNormal`, `AutoMultivariateNormal` and NUTS.
    n_seeds : int, default=1
        Run each method this often, with seeds from `seed` on. The rows and the start are shared.
    held_out : float, optional
        The fraction of the rows, chosen at random, that is kept out of the fit to score it. By
        default 0.2 if `methods` is given, and otherwise 0.
    optim : pyro.optim.PyroOptim, optional
        Each run of SVI gets a copy. By default Adam, whose rate falls when the ELBO stalls.
    num_particles : int, optional
        By default as many as are cheap, up to 32.
    subsample_size : int, optional
        The rows of a minibatch in SVI; by default 2,048.
    num_samples : int, default=500
        The draws from each posterior, which for NUTS follow its warm-up.

    Returns
    -------
    Comparison

    References
    ----------
    .. [1] Kucukelbir, A., Tran, D., Ranganath, R., Gelman, A. and Blei, D. M. (2017). Automatic
       differentiation variational inference. Journal of Machine Learning Research, 18.
    .. [2] Hoffman, M. D. and Gelman, A. (2014). The No-U-Turn sampler. Journal of Machine Learning
       Research, 15, 1593–1623.
    """
    model = NIGMixtureModel() if model is None else model
    check_pair(model, MeanFieldGuide(model))
    checks.check_count("max_iter", max_iter)
    checks.check_count("n_seeds", n_seeds)
    checks.check_count("num_samples", num_samples, low=20)
    chosen, tuning = _checked_methods(methods), _tuning(optim, num_particles, subsample_size)
    fraction = HELD_OUT * (methods is not None) if held_out is None else held_out
    values, pair = as_table(data), svi.new_pair(model)
    svi.require_plain(Chunk(values))
    with seeded(seed, values.device):
        fitted, rows, unseen = _split(values, fraction)
        began = time.process_time()
        pair.run(rows, n_components=n_components, seed=seed, progress_bar=progress_bar)
        seconds = time.process_time() - began
    start = svi.restart(pair.guide.get_state().to(devices.HOST), rows)
    bench = _Bench(model, start, rows, unseen, max_iter, tuning, num_samples, progress_bar)
    trials = []
    for number in range(seed or 0, (seed or 0) + n_seeds):
        trials += bench.run(chosen, number, repeatable=seed is not None)
    first = bench.trajectories
    outcomes = matched_outcomes(first["cavi"], first.get("svi", first["cavi"]), rows)
    by_svi = outcomes[1] if "svi" in chosen else None
    return Comparison(outcomes[0], by_svi, seconds, tuple(trials), fitted)


@dataclass(frozen=True)
class _Bench:
    """Runs the methods from one start, and measures them alike."""

    model: NIGMixtureModel
    start: State
    rows: Chunk
    unseen: Chunk | None
    max_iter: int
    tuning: Tuning
    n_samples: int
    progress_bar: bool
    #: The first run of CAVI and of SVI.
    trajectories: dict[str, Trajectory] = field(default_factory=dict)

    def run(self, methods: Sequence[str], seed: int, repeatable: bool) -> list[Trial]:
        found = {}
        for method in (*methods, "cavi", "calibrated"):
            with seeded(seed if repeatable else None, self.rows.device):
                found[method] = self._fit(method)
        order = "cavi", "calibrated", *methods
        return [self._measure(method, seed, found) for method in order]

    def _fit(self, method: str) -> Approximation:
        if method in ("cavi", "calibrated", "svi"):
            return self._fit_mean_field(method)
        guide = svi.new_pair(self.model).guide
        guide.set_state(self.start.to(self.rows.device))
        if method == "nuts":
            return baselines.run_nuts(guide, self.rows, self.n_samples)
        settings = self.max_iter, self.tuning, self.n_samples, self.progress_bar
        return baselines.fit_autoguide(method, guide, self.rows, *settings)

    def _fit_mean_field(self, method: str) -> Approximation:
        problem = self.model, self.start, self.rows, self.max_iter
        if method == "svi":
            trajectory = svi.optimise(*problem, TOL, self.progress_bar, self.tuning)
        else:
            trajectory = run_cavi(*problem)
        self.trajectories.setdefault(method, trajectory)
        posterior = MixturePosterior(trajectory.state, torch.float64, self.model.specification)
        posterior._learned = Learning()  # every method holds the priors fixed
        began, calibrated = time.process_time(), method == "calibrated"
        draws = Parameters.concatenate(list(posterior._parameters(self.n_samples, calibrated)))
        (steps, seconds, _), converged = trajectory.readings[-1], trajectory.converged
        if calibrated:
            seconds += time.process_time() - began
            return Approximation(draws, None, seconds, steps, converged, [])
        return Approximation(draws, trajectory.elbo, seconds, steps, converged, trajectory.readings)

    def _measure(self, method: str, seed: int, found: dict[str, Approximation]) -> Trial:
        draws, elbo, seconds, n_iter, converged, readings = found[method]
        draws = draws.to(devices.HOST)
        ours, theirs = (self._responsibilities(each) for each in (found["cavi"].draws, draws))
        order = _matches(ours, theirs)
        labels, reference = (each.argmax(0).cpu().numpy() for each in (theirs[order], ours))
        own, calibrated = describe(draws[:, order]), describe(found["calibrated"].draws)
        # The weight of a single component has no width.
        ratios = {name: (_width(own[name]) / _width(calibrated[name])) for name in WIDTHS}
        widths = {name: float(each.nan_to_num(1.0).quantile(0.5)) for name, each in ratios.items()}
        held_out = None
        if self.unseen is not None:
            logs = pointwise.log_likelihood(self.start, draws, self.unseen)
            held_out = float(logs.logsumexp(0).mean()) - math.log(len(logs))
        times, elbos = np.array(readings, float).reshape(-1, 3).T[1:]
        ari = float(adjusted_rand_score(reference, labels))
        figures = seconds, n_iter, converged, elbo, held_out, ari, widths
        return Trial(method, seed, *figures, labels, times, elbos)

    def _responsibilities(self, draws: Parameters) -> Tensor:
        count = min(LABEL_DRAWS, 1 + LABEL_CELLS // len(self.rows.values))
        few = draws[:: max(1, self.n_samples // count)]
        batches = pointwise.memberships(self.start, few, self.rows)
        return torch.stack([each.responsibilities.sum(0) for each in batches]).sum(0)


def _width(draws: Tensor) -> Tensor:
    """Of the central 90% intervals."""
    outside, ordered = round((len(draws) - 1) / 20), draws.sort(0).values
    return ordered[-1 - outside] - ordered[outside]


def _checked_methods(methods: Any) -> list[str]:
    given = ["svi"] if methods is None else [methods] if isinstance(methods, str) else methods
    for method in given:
        checks.check_choice("each of methods", method, ("cavi", *METHODS))
    return [method for method in METHODS if method in given]


def _tuning(optim: Any, num_particles: int | None, subsample_size: int | None) -> Tuning:
    if not (optim is None or isinstance(optim, PyroOptim)):
        raise TypeError(f"optim must be one of pyro.optim's optimisers; got {type(optim).__name__}")
    for name, value in (("num_particles", num_particles), ("subsample_size", subsample_size)):
        if value is not None:
            checks.check_count(name, value)
    rows = subsample_size or Tuning.batch_rows
    return Tuning(batch_rows=rows, particles=num_particles, optim=optim)


def _split(values: Tensor, fraction: float) -> tuple[np.ndarray | None, Chunk, Chunk | None]:
    """The positions of the rows to fit, if they are not all; those rows; and the others."""
    checks.check_number("held_out", fraction)
    if not fraction:
        return None, Chunk(values), None
    count = max(1, round(fraction * len(values)))
    if count > len(values) - 2:
        raise ValueError(
            f"held_out must be a fraction that leaves rows to fit; got {fraction!r} for "
            f"{len(values):,} rows"
        )
    unseen, fitted = torch.randperm(len(values)).tensor_split([count])
    fitted = fitted.sort().values
    return fitted.numpy(), Chunk(values[fitted]), Chunk(values[unseen])


@dataclass(frozen=True)
class _TimedLoop(CaviLoop):
    #: The CPU time at which each q(θ) came to be evaluated.
    ready: list[float] = field(default_factory=list)

    def _local_step(self, step: Step) -> Fit:
        self.ready.append(time.process_time())
        return super()._local_step(step)


@torch.no_grad()
def run_cavi(model: NIGMixtureModel, start: State, rows: Chunk, max_iter: int) -> Trajectory:
    """CAVI's sweeps with the prior held fixed, as it is for SVI.

    As for SVI, a reading has the time at which its q(θ) was ready. The local step that measures
    it is the first half of the next sweep, and is charged to that.
    """

    def read(progress: Progress) -> None:
        readings.append(Reading(len(readings), loop.ready[-1] - began, progress.elbo))

    learning = PLAIN if model.specification.preset == "paper" else Learning()
    loop = _TimedLoop(rows, start.scaler, learning, Monitor(rows.total_weight, read))
    readings = [Reading(0, 0.0, float(loop.evaluate(start.prior, start.posterior).elbo))]
    began = time.process_time()
    # A copy, so that nothing cached by the first reading comes free.
    fit = loop.evaluate(start.prior, replace(start.posterior))
    result = loop.converge(fit, TOL, max_iter)
    return Trajectory(replace(start, posterior=result.posterior), readings, result.converged)


def matched_outcomes(
    by_cavi: Trajectory, by_svi: Trajectory, rows: Chunk
) -> tuple[Outcome, Outcome]:
    """Describe both, with SVI's components paired to CAVI's by the rows they share."""
    ours, theirs = (
        rows.assign(state.posterior.expectations(state.prior), state.scaler, rows.has_missing)
        for state in (by_cavi.state, by_svi.state)
    )
    order = _matches(ours.responsibilities, theirs.responsibilities)
    return (
        _outcome(by_cavi, ours.responsibilities, sorted(order)),
        _outcome(by_svi, theirs.responsibilities, order),
    )


def _matches(ours: Tensor, theirs: Tensor) -> list[int]:
    """For each of our components, the one of theirs that has its rows; from responsibilities."""
    return linear_sum_assignment((ours @ theirs.T).cpu().numpy(), maximize=True)[1].tolist()


def _outcome(trajectory: Trajectory, responsibilities: Tensor, order: list[int]) -> Outcome:
    scaler = trajectory.state.scaler
    point = trajectory.state.posterior[order].point().transformed(scaler.centre, scaler.scale)
    columns = column_margins(point)
    moments = (point.weights, columns.mean, columns.stddev, columns.skewness, point.tail)
    steps, times, elbos = map(np.array, zip(*trajectory.readings, strict=True))
    labels = responsibilities[order].argmax(0).cpu().numpy()
    parameters = {
        name: value.cpu().numpy() for name, value in zip(DIFFERENCE_UNITS, moments, strict=True)
    }
    return Outcome(
        trajectory.elbo, trajectory.converged, int(steps[-1]), labels, times, elbos, parameters
    )
