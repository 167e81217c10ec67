"""Stock SVI run to convergence: Adam's rate falls each time the ELBO stalls."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import pyro
import torch
from pyro.infer import SVI
from pyro.optim import PyroOptim
from torch import Tensor
from tqdm import tqdm

from pyro_nig._data.source import Chunk
from pyro_nig._vi.progress import BAR_DELAY
from pyro_nig.guides.store import private_store
from pyro_nig.infer.randomness import PROCESS_STATE

PARTICLE_ROWS = 4000  # of all particles together
PATIENCE = 30  # steps without a gain, after which the learning rate falls
DECAY, STAGES = 0.4, 5
NOISE = 0.02  # nats; smaller gains are luck


@dataclass(frozen=True)
class Tuning:
    """The settings of SVI."""

    learning_rate: float = 0.05  # Adam's, at the start
    max_particles: int = 32  # nearly free on few rows, where a step is mostly overhead
    check_every: int = 10  # steps between evaluations of the ELBO
    batch_rows: int = 2048
    #: Exactly this many particles, in place of as many as are cheap.
    particles: int | None = None
    #: In place of Adam and its falling rate.
    optim: PyroOptim | None = None


class Reading(NamedTuple):
    """The ELBO after some steps, and the CPU time of those steps alone."""

    step: int
    seconds: float
    elbo: float


class Trajectory(NamedTuple):
    """The course of one fit."""

    state: Any  # at the best reading
    readings: list[Reading]
    converged: bool

    @property
    def elbo(self) -> float:
        return max(reading.elbo for reading in self.readings)


class Objective(Protocol):
    """A model and a guide to train, and a precise way to read their ELBO."""

    def new_svi(self, optim: PyroOptim, particles: int) -> SVI: ...

    def parameters(self) -> dict[str, Tensor]:
        """The guide's unconstrained parameters."""

    def evaluate(self, parameters: dict[str, Tensor]) -> tuple[float, Any]:
        """The ELBO at these parameters, and a state that `restore` takes."""

    def restore(self, state: Any) -> None: ...


def train(
    objective: Objective,
    start: tuple[float, Any],
    rows: Chunk,
    max_iter: int,
    tol: float,
    tuning: Tuning,
    progress_bar: bool,
) -> Trajectory:
    """Step from `start`, an ELBO and its state, until the ELBO has stalled `STAGES` times."""
    data, gain = rows.values.detach().double(), max(NOISE, tol * rows.total_weight * PATIENCE)
    batch = {"sample_weight": rows.weights, "subsample_size": tuning.batch_rows}
    cheap = max(1, PARTICLE_ROWS // min(len(data), tuning.batch_rows))
    particles = tuning.particles or min(tuning.max_particles, cheap)

    def new_svi(stage: int) -> SVI:
        settings = {"lr": tuning.learning_rate * DECAY**stage, "betas": (0.8, 0.95)}
        optim = deepcopy(tuning.optim) or PyroOptim(torch.optim.Adam, settings)
        return objective.new_svi(optim, particles)

    torch.optim.Adam([torch.zeros(1)])  # torch's first optimiser takes a second, for its imports
    best, state = Reading(0, 0.0, start[0]), start[1]
    readings, svi, stage, stalled = [best], new_svi(0), 0, 0
    with tqdm(unit=" steps", delay=BAR_DELAY, leave=False, disable=not progress_bar) as bar:
        while stage < STAGES and readings[-1].step < max_iter:
            done, seconds, _ = readings[-1]
            steps, began = min(tuning.check_every, max_iter - done), time.process_time()
            mean = _mean_of_steps(objective, svi, steps, data, batch)
            seconds += time.process_time() - began
            elbo, reached = (-math.inf, None) if mean is None else objective.evaluate(mean)
            diverged = not math.isfinite(elbo)
            readings.append(Reading(done + steps, seconds, best.elbo if diverged else elbo))
            bar.update(steps)
            stalled = 0 if readings[-1].elbo > best.elbo + gain else stalled + steps
            if readings[-1].elbo > best.elbo:
                best, state = readings[-1], reached
            if diverged and tuning.optim is not None:
                break
            if diverged or stalled >= PATIENCE:
                stage, stalled = stage + 1, 0
                if tuning.optim is None:
                    objective.restore(state)
                    svi = new_svi(stage)
    return Trajectory(state, readings, stage == STAGES)


@contextmanager
def isolated() -> Iterator[None]:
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


def _mean_of_steps(
    objective: Objective, svi: SVI, steps: int, data: Tensor, batch: dict[str, Any]
) -> dict[str, Tensor] | None:
    """Take steps; return the mean of the parameters over them, or None if they diverged.

    The noise of any one step would hide the slow progress along a ridge of the ELBO.
    """
    mean: dict[str, Any] = {}
    for _ in range(steps):
        if not math.isfinite(svi.step(data, **batch)):
            return None
        for name, value in objective.parameters().items():
            mean[name] = mean.get(name, 0) + value.detach() / steps
    return mean
