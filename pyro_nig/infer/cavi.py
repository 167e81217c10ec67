"""Coordinate ascent with the habits of `pyro.infer.SVI`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from pyro_nig import checks
from pyro_nig.guides import MeanFieldGuide
from pyro_nig.infer import fitting, paper
from pyro_nig.infer.ascent import Ascent, Fit
from pyro_nig.infer.fitting import State
from pyro_nig.infer.options import MAX_ITER, OVERLAP_PENALTY, TOL, Options
from pyro_nig.infer.progress import Monitor, Progress
from pyro_nig.infer.rows import Chunk, Rows
from pyro_nig.models import NIGMixtureModel

BAR_DELAY = 1.0  # seconds; a quick fit shows no bar


@dataclass(frozen=True)
class Run:
    """What `CAVI.run` reports. The fit itself is left in the model and the guide."""

    n_components: int
    elbo: float
    #: The ELBO after each sweep of the last ascent.
    elbo_trace: list[float]
    converged: bool
    #: The leading candidate throughout the run, search included.
    history: list[Progress]


class CAVI:
    """Closed-form coordinate ascent on the ELBO of a `NIGMixtureModel` and its guide."""

    def __init__(self, model: NIGMixtureModel, guide: MeanFieldGuide) -> None:
        self.model, self.guide = model, guide

    @torch.no_grad()
    def step(self, data: Tensor) -> float:
        """Take one sweep, and return the loss (−ELBO) from before it."""
        ascent, fit = self._evaluate(data)
        loss, active = _loss(fit), fit.active
        if ascent.learning is None:
            active = active & paper.survivors(fit.statistics)
        self._store(State(ascent.units, *ascent.advance(fit, active)))
        return loss

    @torch.no_grad()
    def evaluate_loss(self, data: Tensor) -> float:
        """Return −ELBO without changing the fit."""
        return _loss(self._evaluate(data)[1])

    def run(
        self,
        data: Tensor | Rows,
        *,
        n_components: int | None = None,
        n_init: int = 1,
        max_iter: int = MAX_ITER,
        tol: float = TOL,
        overlap_penalty: float = OVERLAP_PENALTY,
        init: str = "kmeans",
        seed: int | None = None,
        warm_start: bool = False,
        progress_bar: bool = False,
        callback: Callable[[Progress], object] | None = None,
    ) -> Run:
        """Do the whole fit, search included, and leave it in the model and the guide."""
        options = Options(n_components, n_init, max_iter, tol, overlap_penalty, init)
        rows, warm = _as_rows(data), self._state() if warm_start else None
        with tqdm(unit=" sweeps", delay=BAR_DELAY, leave=False, disable=not progress_bar) as bar:
            monitor = Monitor(rows.size[1], callback, bar)
            state, result = fitting.fit(
                self.model._specification, rows, options, _generator(seed), monitor, warm
            )
        self._store(state)
        trace = result.trace
        return Run(result.fit.count, trace[-1], trace, result.converged, monitor.history)

    def _evaluate(self, data: Tensor) -> tuple[Ascent, Fit]:
        rows, specification = _as_rows(data), self.model._specification
        if (state := self._state()) is None:
            self._store(state := fitting.initial_state(specification, rows, _generator(None)))
        ascent = fitting.make_ascent(specification, rows, state.units)
        return ascent, ascent.evaluate(state.prior, state.posterior)

    def _state(self) -> State | None:
        if self.model._units is None or self.guide._posterior is None:
            return None
        return State(self.model._units, self.model._prior, self.guide._posterior)

    def _store(self, state: State) -> None:
        self.model._set_state(state.units, state.prior, len(state.posterior.active))
        self.guide._set_posterior(state.posterior)


def _as_rows(data: Any) -> Rows:
    if isinstance(data, Rows):
        return data
    if not isinstance(data, Tensor) or data.ndim != 2 or not data.shape[1]:
        found = f"shape {tuple(data.shape)}" if isinstance(data, Tensor) else type(data).__name__
        raise ValueError(f"data must be a tensor of shape (rows, columns); got {found}")
    checks.check_values(data)
    return Chunk(data.detach())


def _generator(seed: int | None) -> np.random.Generator:
    """Without a seed, follow torch's generator, as everything in Pyro does."""
    return np.random.default_rng(int(torch.randint(2**62, ())) if seed is None else seed)


def _loss(fit: Fit) -> float:
    loss = -float(fit.elbo)
    if loss == float("inf"):
        raise ValueError(
            "the ELBO is not finite: a component has collapsed onto tied or collinear rows; "
            "preset='auto' with resolution='auto' prevents that"
        )
    return loss
