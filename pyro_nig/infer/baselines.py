"""What a Pyro user would run in place of CAVI: autoguides and NUTS on the collapsed model."""

import time
from functools import partial
from typing import Any, NamedTuple

import pyro
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoMultivariateNormal, AutoNormal, init_to_value
from pyro.optim import PyroOptim
from torch import Tensor

from pyro_nig._data.source import Chunk
from pyro_nig._fitting.options import TOL
from pyro_nig._vi.multivariate import Parameters
from pyro_nig.guides import MeanFieldGuide
from pyro_nig.infer import samplers
from pyro_nig.infer.randomness import seeded
from pyro_nig.infer.target import CollapsedMixture, Target, standing_in
from pyro_nig.infer.training import Reading, Tuning, isolated, train
from pyro_nig.models import CollapsedMixtureModel
from pyro_nig.models.conjugate_families import as_blocks

AUTOGUIDES = {"mean_field": AutoNormal, "full_rank": AutoMultivariateNormal}
#: Of the ELBO's estimate: at each reading, and at the end.
READING_PARTICLES, FINAL_PARTICLES = 64, 1024
START_WIDTH = 0.02  # Pyro's 0.1 would undo the shared start where columns are correlated
BATCH_CELLS = 2**18  # of all particles that are evaluated together


class Approximation(NamedTuple):
    """What a method found, and how it got there."""

    draws: Parameters  # in the data's units
    elbo: float | None
    seconds: float
    n_iter: int
    converged: bool
    readings: list[Reading]


def fit_autoguide(
    method: str,
    start: MeanFieldGuide,
    rows: Chunk,
    max_iter: int,
    tuning: Tuning,
    n_samples: int,
    progress_bar: bool,
) -> Approximation:
    """Train one of the `AUTOGUIDES` from the point estimate of `start`."""
    with isolated():
        objective = _Autoguide(method, start, rows.values)
        first = objective.evaluate(
            {k: v.detach().clone() for k, v in objective.parameters().items()}
        )
        state, readings, converged = train(
            objective, first, rows, max_iter, TOL, tuning, progress_bar
        )
        objective.restore(state)
        with torch.no_grad(), pyro.plate("particles", n_samples, dim=-2):
            sites = objective.guide(rows.values)
        sites["weights"] = sites["weights"].squeeze(-2)  # the axis of the plates
        # The best reading is biased upwards, so the result gets fresh particles.
        elbo, (steps, seconds, _) = objective.elbo(FINAL_PARTICLES), readings[-1]
    return Approximation(_parameters(sites), elbo, seconds, steps, converged, readings)


def run_nuts(start: MeanFieldGuide, rows: Chunk, n_samples: int) -> Approximation:
    """One chain from the mode nearest `start`. The time includes finding it, and the warm-up."""
    began, mixture = time.process_time(), CollapsedMixture(start)
    with isolated(), standing_in([start], [mixture]):
        target = Target(partial(start.model, rows.values), [mixture], {}, fixed_priors=True)
        normal = samplers.laplace(target.potential, target.start)
        chain = samplers.nuts(target.potential, target.start, normal, n_samples)
        draws = _parameters(target.sites(chain.draws))
    return Approximation(draws, None, time.process_time() - began, n_samples, chain.mixed, [])


class _Autoguide:
    """The `Objective` of an autoguide on the collapsed model."""

    def __init__(self, method: str, start: MeanFieldGuide, data: Tensor) -> None:
        self.model, self.data = CollapsedMixtureModel(start.model), data
        values = init_to_value(values=start.point_estimate())
        self.guide = AUTOGUIDES[method](self.model, init_loc_fn=values, init_scale=START_WIDTH)
        self.guide(data)

    def new_svi(self, optim: PyroOptim, particles: int) -> SVI:
        return SVI(self.model, self.guide, optim, _loss(particles))

    def parameters(self) -> dict[str, Tensor]:
        return dict(self.guide.named_parameters())

    def evaluate(self, parameters: dict[str, Tensor]) -> tuple[float, Any]:
        present = {name: value.detach().clone() for name, value in self.parameters().items()}
        self.restore(parameters)
        with seeded(0, self.data.device):  # with the same noise, readings differ by their gains
            elbo = self.elbo(READING_PARTICLES)
        self.restore(present)
        return elbo, parameters

    @torch.no_grad()
    def restore(self, state: dict[str, Tensor]) -> None:
        for name, value in self.parameters().items():
            value.copy_(state[name])

    @torch.no_grad()
    def elbo(self, particles: int) -> float:
        size = min(particles, max(1, BATCH_CELLS // self.data.numel()))
        losses = [
            _loss(size).loss(self.model, self.guide, self.data) for _ in range(particles // size)
        ]
        return -sum(losses) / len(losses)


def _loss(particles: int) -> Trace_ELBO:
    return Trace_ELBO(particles, max_plate_nesting=1, vectorize_particles=True)


def _parameters(sites: dict[str, Tensor]) -> Parameters:
    diagonal, loc = "scale" in sites, sites["loc"]
    factor = as_blocks(sites["scale" if diagonal else "scale_tril"], diagonal)
    drift = sites.get("drift", torch.zeros_like(loc))
    return Parameters(sites["weights"], loc, drift, sites["tail"], factor, sites.get("loadings"))
