"""A whole fit by Pyro's stock SVI: the engine of ``NIGMixture(inference="svi")``."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from pyro.infer import SVI, TraceEnum_ELBO
from pyro.optim import PyroOptim
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from pyro_nig import _checks as checks
from pyro_nig import _devices as devices
from pyro_nig._data.source import Chunk
from pyro_nig._fitting import driver
from pyro_nig._fitting.options import Options
from pyro_nig._fitting.start import START_TAIL, partition_start
from pyro_nig._vi.backends import fused
from pyro_nig._vi.backends.imputation import impute
from pyro_nig._vi.multivariate import Prior
from pyro_nig._vi.progress import Progress
from pyro_nig._vi.state import Run, State
from pyro_nig.guides import MeanFieldGuide
from pyro_nig.infer.cavi import CAVI
from pyro_nig.infer.randomness import seeded
from pyro_nig.infer.training import Trajectory, Tuning, isolated, train
from pyro_nig.models import NIGMixtureModel
from pyro_nig.models.batch import START_ROWS, check_cells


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
    run = Run(found.n_clusters, trajectory.elbo, trace, trajectory.converged, history)
    return trajectory.state.ordered(), run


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
    few = (members @ sample.row_weights <= state.prior.block_size + 1).unsqueeze(-1)
    weight = sample.row_weights * ~assigned.outlying * (rows.total_weight / sample.total_weight)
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
    tuning: Tuning | None = None,
) -> Trajectory:
    """Train a `MeanFieldGuide` from `start`, and read its exact ELBO on the way."""
    rows = rows if rows.weights is None else rows[rows.weights > 0]
    rows, home, start = rows.to(rows.device), start.scaler.scale.device, start.to(rows.device)
    objective = _MeanField(model, start, rows)
    first = -objective.pair.evaluate_loss(rows), start
    with isolated():
        found = train(objective, first, rows, max_iter, tol, tuning or Tuning(), progress_bar)
    return found._replace(state=found.state.to(home))


class _MeanField:
    """The `Objective` of the mixture's own model and guide."""

    def __init__(self, model: NIGMixtureModel, start: State, rows: Chunk) -> None:
        self.pair, self.start = new_pair(model), start
        self.exact = driver.make_loop(model.specification, rows, start.scaler)
        self.restore(start)

    def new_svi(self, optim: PyroOptim, particles: int) -> SVI:
        loss = TraceEnum_ELBO(particles, max_plate_nesting=1, vectorize_particles=True)
        return SVI(self.pair.model, self.pair.guide, optim, loss)

    def parameters(self) -> dict[str, Tensor]:
        return dict(self.pair.guide.named_parameters(recurse=False))

    def evaluate(self, parameters: dict[str, Tensor]) -> tuple[float, State]:
        state = replace(self.start, posterior=self.pair.guide.decode(parameters))
        return float(self.exact.evaluate(state.prior, state.posterior).elbo), state

    def restore(self, state: State) -> None:
        self.pair.guide.set_state(state)
