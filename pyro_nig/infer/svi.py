"""A whole fit by Pyro's stock SVI: the engine of ``NIGMixture(inference="svi")``."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyro
import torch
from pyro.infer import SVI, TraceEnum_ELBO
from pyro.optim import PyroOptim
from sklearn.exceptions import ConvergenceWarning
from tqdm import tqdm

from pyro_nig import _checks as checks
from pyro_nig import _devices as devices
from pyro_nig._data.source import Chunk
from pyro_nig._fitting import driver
from pyro_nig._fitting.options import Options
from pyro_nig._fitting.start import START_TAIL, partition_start
from pyro_nig._vi.backends import fused
from pyro_nig._vi.backends.imputation import impute
from pyro_nig._vi.multivariate import Prior
from pyro_nig._vi.progress import BAR_DELAY, Progress
from pyro_nig._vi.state import Run, State
from pyro_nig.guides import MeanFieldGuide
from pyro_nig.guides.store import private_store
from pyro_nig.infer.cavi import CAVI
from pyro_nig.infer.randomness import PROCESS_STATE, seeded
from pyro_nig.models import NIGMixtureModel
from pyro_nig.models.batch import START_ROWS, check_cells

BATCH_ROWS = 2048
PARTICLE_ROWS = 4000  # of all particles together
PATIENCE = 30  # steps without a gain, after which the learning rate falls
DECAY, STAGES = 0.4, 5
NOISE = 0.02  # nats; smaller gains are luck


@dataclass(frozen=True)
class Tuning:
    """The settings of SVI that ``benchmarks/svi.py`` varies."""

    learning_rate: float = 0.05  # Adam's, at the start
    max_particles: int = 32  # nearly free on few rows, where a step is mostly overhead
    check_every: int = 10  # steps between exact evaluations of the ELBO


class Reading(NamedTuple):
    """The exact ELBO after some steps, and the CPU time of those steps alone."""

    step: int
    seconds: float
    elbo: float


class Trajectory(NamedTuple):
    state: State  # at the best reading
    readings: list[Reading]
    converged: bool

    @property
    def elbo(self) -> float:
        return max(reading.elbo for reading in self.readings)


def fit_svi(
    model: NIGMixtureModel,
    found: State,
    rows: Chunk,
    options: Options,
    seed: int,
    progress_bar: bool,
) -> tuple[State, Run]:
    """Fit q(θ) by at most `options.max_iter` steps of SVI.

    Gradients cannot add or remove a component, so the closed-form search has `found` the
    components, their form and the empirical priors. Its q(θ) is discarded, and SVI starts from
    unskewed components on its partition of the rows.
    """
    steps, tol = options.max_iter, options.tolerance()
    with seeded(seed, rows.device):
        trajectory = optimise(model, restart(found, rows), rows, steps, tol, progress_bar)
    if not trajectory.converged:
        message = f"SVI did not converge in {steps} steps; raise max_iter or tol"
        checks.warn(message, ConvergenceWarning)
    history = [Progress(step, elbo, len(found.owners)) for step, _, elbo in trajectory.readings]
    trace = np.maximum.accumulate([progress.elbo for progress in history]).tolist()
    return trajectory.state.ordered(), Run(
        found.n_clusters, trajectory.elbo, trace, trajectory.converged, history
    )


def require_plain(rows: Any) -> None:
    if not isinstance(rows, Chunk):
        raise ValueError("SVI needs all rows in one array; CAVI fits streamed and distributed data")
    devices.require_float64(rows.device)
    check_cells(rows.values)


def new_pair(model: NIGMixtureModel) -> CAVI:
    """An unfitted model with the options of `model`, and its guide."""
    fresh = NIGMixtureModel.from_specification(model.specification)
    return CAVI(fresh, MeanFieldGuide(fresh))


def restart(state: State, rows: Chunk) -> State:
    """Forget all of q(θ) but its hard partition of the rows."""
    sample = rows.sample(START_ROWS, np.random.default_rng(0))
    expectations = state.posterior.expectations(state.prior)
    assigned = fused.assign(expectations, state.scaler, sample.values)
    responsibilities = assigned.responsibilities
    members = (responsibilities == responsibilities.amax(0)).double()
    # A component that wins too few rows for a scale matrix keeps its soft ones.
    few = (members @ sample.weight <= state.prior.block_size + 1).unsqueeze(-1)
    weight = sample.weight * ~assigned.outlying * (rows.total_weight / sample.total_weight)
    members = torch.where(few, responsibilities, members) * weight
    values = (
        impute(expectations, state.scaler, sample.values) if sample.has_missing else sample.values
    )
    working = state.scaler.observe(values)[0]
    # The learned prior on Σ presumes tails of this order.
    tail = (
        float(state.posterior.point().tail.median())
        if isinstance(state.prior, Prior) and state.prior.proper
        else START_TAIL
    )
    return replace(state, posterior=partition_start(state.prior, working, members, tail))


def optimise(
    model: NIGMixtureModel,
    start: State,
    rows: Chunk,
    max_iter: int,
    tol: float,
    progress_bar: bool = False,
    tuning: Tuning = Tuning(),
) -> Trajectory:
    """Run Adam from `start`, and lower its rate each time the exact ELBO stalls."""
    pair, rows = new_pair(model), rows if rows.weights is None else rows[rows.weights > 0]
    rows, home, start = rows.to(rows.device), start.scaler.scale.device, start.to(rows.device)
    pair.guide.set_state(start)
    data = rows.values.detach().double()
    batch = {"sample_weight": rows.weights, "subsample_size": BATCH_ROWS}
    gain = max(NOISE, tol * rows.total_weight * PATIENCE)
    exact, prior = driver.make_loop(model.specification, rows, start.scaler), start.prior
    best = Reading(0, 0.0, -pair.evaluate_loss(rows))
    readings, state, stage, stalled = [best], start, 0, 0
    particles = min(tuning.max_particles, max(1, PARTICLE_ROWS // min(len(data), BATCH_ROWS)))
    svi = _new_svi(pair, tuning.learning_rate, particles)
    with (
        _isolated(),
        tqdm(unit=" steps", delay=BAR_DELAY, leave=False, disable=not progress_bar) as bar,
    ):
        while stage < STAGES and readings[-1].step < max_iter:
            done, seconds, _ = readings[-1]
            steps, began = min(tuning.check_every, max_iter - done), time.process_time()
            mean = _mean_of_steps(svi, steps, data, batch)
            seconds += time.process_time() - began
            elbo = -math.inf if mean is None else float(exact.evaluate(prior, mean).elbo)
            diverged = elbo == -math.inf
            readings.append(Reading(done + steps, seconds, best.elbo if diverged else elbo))
            bar.update(steps)
            stalled = 0 if elbo > best.elbo + gain else stalled + steps
            if elbo > best.elbo:
                best, state = readings[-1], replace(start, posterior=mean)
            if diverged or stalled >= PATIENCE:
                pair.guide.set_state(state)
                stage, stalled = stage + 1, 0
                svi = _new_svi(pair, tuning.learning_rate * DECAY**stage, particles)
    return Trajectory(state.to(home), readings, stage == STAGES)


Climb = Trajectory  # until their users have switched
ascend = optimise


def _mean_of_steps(svi: SVI, steps: int, data: torch.Tensor, batch: dict[str, Any]) -> Any:
    """Step on; return q(θ) at the mean of the steps, or None if they diverged.

    Any one step is so far up a ridge's sides that the progress along it would not show.
    """
    mean: dict[str, Any] = {}
    for _ in range(steps):
        if not math.isfinite(svi.step(data, **batch)):
            return None
        for name, value in svi.guide.named_parameters(recurse=False):
            mean[name] = mean.get(name, 0) + value.detach() / steps
    return svi.guide.decode(mean)


def _new_svi(pair: CAVI, learning_rate: float, particles: int) -> SVI:
    optimiser = PyroOptim(torch.optim.Adam, {"lr": learning_rate, "betas": (0.8, 0.95)})
    loss = TraceEnum_ELBO(particles, max_plate_nesting=1, vectorize_particles=True)
    return SVI(pair.model, pair.guide, optimiser, loss)


@contextmanager
def _isolated() -> Iterator[None]:
    """A param store of its own, out of sight of the caller's handlers, with gradients on."""
    with (
        PROCESS_STATE,
        private_store(),
        pyro.settings.context(module_local_params=False),
        pyro.poutine.block(),
        pyro.validation_enabled(False),
        torch.enable_grad(),
    ):
        yield
