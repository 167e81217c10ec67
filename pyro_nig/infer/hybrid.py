"""SVI on a larger model, whose mixtures keep their closed-form updates."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.infer import SVI
from torch import Tensor

from pyro_nig import checks
from pyro_nig.fitting.state import Run, State
from pyro_nig.guides import MeanFieldGuide
from pyro_nig.infer import natural
from pyro_nig.infer.cavi import CAVI
from pyro_nig.infer.conjugacy import check_unhandled
from pyro_nig.models.batch import Batch
from pyro_nig.rows.source import Chunk
from pyro_nig.sweep import local


class HybridSVI:
    """`pyro.infer.SVI` for a model that calls mixtures on data that depend on its other parts.

    In one `step`, each mixture's sites give way to their exact contribution to the ELBO, which is
    differentiable in the mixture's data. `optim` then trains the rest of the model, and each
    mixture takes a natural-gradient step on the rows it was given.

    Parameters
    ----------
    model, guide, optim, loss
        As for `SVI`. The guide need cover the model's other sites only, and may be an autoguide;
        calls of the mixtures' guides in it do nothing.
    mixtures : MeanFieldGuide, or a sequence of them
        The guides of the mixtures that `model` calls.
    step_size : float or callable, default=0.1
        The natural-gradient step, above 0 and at most 1; or a function of the number of steps
        taken so far that gives it. On all rows, 1 is a plain CAVI update.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        guide: Callable[..., Any],
        optim: Any,
        loss: Any,
        *,
        mixtures: MeanFieldGuide | Sequence[MeanFieldGuide],
        step_size: float | Callable[[int], float] = 0.1,
    ) -> None:
        guides = list(mixtures) if isinstance(mixtures, Sequence) else [mixtures]
        if not guides or not all(isinstance(each, MeanFieldGuide) for each in guides):
            raise TypeError("mixtures must be the MeanFieldGuide of each mixture in the model")
        if len({id(each.model) for each in guides}) < len(guides):
            raise ValueError("mixtures holds two guides of one model")
        self.model, self.guide, self.step_size = model, guide, step_size
        self._blocks = [_Block(each) for each in guides]
        self._svi, self._steps = SVI(model, guide, optim, loss), 0
        self._next_step_size()

    def step(self, *args: Any, **kwargs: Any) -> float:
        """Update everything once, and return the estimate of −ELBO from before."""
        step_size = self._next_step_size()
        with self._closed_form():
            loss = self._svi.step(*args, **kwargs)
        for block in self._blocks:
            block.update(step_size)
        self._steps += 1
        return loss

    def evaluate_loss(self, *args: Any, **kwargs: Any) -> float:
        """Estimate −ELBO without changing anything."""
        with self._closed_form():
            return self._svi.evaluate_loss(*args, **kwargs)

    @torch.no_grad()
    def search(self, *args: Any, **kwargs: Any) -> list[Run]:
        """Refit each mixture by `CAVI.run`, on its data under one draw from the guide.

        Steps keep the number of components, so call this once the rest of the model has settled,
        with the model's arguments for as many rows as you can.
        """
        with self._closed_form():
            trace = poutine.trace(self.guide).get_trace(*args, **kwargs)
            for block in self._blocks:
                block.seen.clear()  # an autoguide runs the model when first called
            poutine.replay(self.model, trace=trace)(*args, **kwargs)
        return [block.search() for block in self._blocks]

    @contextmanager
    def _closed_form(self) -> Iterator[None]:
        with ExitStack() as stack:
            for block in self._blocks:
                block.seen.clear()
                block.cavi.model._delegate = block.observe
                stack.callback(setattr, block.cavi.model, "_delegate", None)
            yield
        if not all(block.seen for block in self._blocks):
            raise ValueError("the model never called one of the mixtures; check `mixtures`")

    def _next_step_size(self) -> float:
        size = self.step_size(self._steps) if callable(self.step_size) else self.step_size
        checks.check_number("step_size", size, positive=True)
        if size > 1:
            raise ValueError(f"step_size must be at most 1; got {size!r}")
        return size


class _Block:
    """One mixture, and the rows it has seen in this step."""

    def __init__(self, guide: MeanFieldGuide) -> None:
        self.cavi = CAVI(guide.model, guide)
        self.seen: list[Chunk] = []

    def observe(self, batch: Batch) -> Tensor:
        """Stand in for the mixture's sites."""
        if batch.data is None:
            raise ValueError("under HybridSVI a mixture must be given data")
        if torch.jit.is_tracing():
            raise ValueError(
                "a jitted ELBO would freeze the mixture; give HybridSVI a plain one, such as "
                "Trace_ELBO"
            )
        check_unhandled(self.cavi.model)
        sites, state = self.cavi.guide._start(batch), self._state()
        expectations = state.posterior.expectations(state.prior)
        with sites.rows(batch) as (rows, weight):
            assert rows is not None
            values = rows.flatten(0, -2)
            assigned = local.assign(expectations, state.units, values, gaps=False)
            bound = torch.maximum(assigned.log_mixture, assigned.log_background)
            pyro.factor(sites.name("obs"), bound.view(rows.shape[:-1]).to(sites.dtype))
        pyro.factor(sites.name("parameters"), -state.posterior.kl(state.prior).to(sites.dtype))
        weights = torch.ones_like(bound).view(-1, rows.shape[-2]) * weight
        self.seen.append(Chunk(values.detach(), weights.flatten() / len(weights)))
        return rows

    @torch.no_grad()
    def update(self, step_size: float) -> None:
        state, rows = self._state(), self._rows()
        prior, posterior = state.prior, state.posterior
        statistics = rows.summarise(posterior.expectations(prior), state.units).statistics
        posterior = natural.interpolate(
            posterior, prior.update(statistics, posterior.active), step_size
        )
        learning = self.cavi.model._specification.learning(rows.size[1], len(state.units.scale))
        if learning is not None:
            prior = natural.follow(prior, posterior, learning)
        if not posterior.kl(prior).isfinite():
            raise ValueError(
                "a component has too few rows for flat priors, or has collapsed onto tied ones; "
                "use preset='auto' with resolution='auto', or fewer components"
            )
        self.cavi._store(State(state.units, prior, posterior))

    def search(self) -> Run:
        return self.cavi.run(self._rows())

    def _state(self) -> State:
        state = self.cavi._state()
        assert state is not None
        return replace(state, posterior=state.posterior[state.posterior.active])

    def _rows(self) -> Chunk:
        """The average over the loss's particles."""
        rows = Chunk.join(self.seen)
        return Chunk(rows.values, rows.weight / len(self.seen))
