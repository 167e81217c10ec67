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

from pyro_nig import _checks as checks
from pyro_nig._data.source import Chunk
from pyro_nig._fitting.clusters import divergence
from pyro_nig._vi.state import Run, State
from pyro_nig.guides import MeanFieldGuide
from pyro_nig.guides.rows import LocalStep, local_steps, stack, under_groups, unstack
from pyro_nig.infer import natural
from pyro_nig.infer.cavi import CAVI
from pyro_nig.infer.conjugacy import check_unhandled
from pyro_nig.models.batch import Batch, Drawn
from pyro_nig.models.plates import is_plated


class HybridSVI:
    """`pyro.infer.SVI` for a model that calls mixtures on data that depend on its other parts.

    In one `step`, each mixture's sites give way to their exact contribution to the ELBO, which is
    differentiable in the mixture's data and weights. `optim` then trains the rest of the model, and
    each mixture takes a natural-gradient step on the rows it was given.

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
        rows = [block.searchable_rows() for block in self._blocks]
        return [block.cavi.run(own) for block, own in zip(self._blocks, rows, strict=True)]

    @contextmanager
    def _closed_form(self) -> Iterator[None]:
        with ExitStack() as stack:
            for block in self._blocks:
                block.seen.clear()
                stack.enter_context(block.cavi.model.substituted(block.observe))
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
    """One mixture, or a plate of them, and the rows seen in this step."""

    def __init__(self, guide: MeanFieldGuide) -> None:
        self.cavi = CAVI(guide.model, guide)
        #: For each call of the model, the rows of each mixture.
        self.seen: list[list[Drawn]] = []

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
        guide = self.cavi.guide
        sites, _ = guide.prepare(batch)
        guide.enter_store()
        if not is_plated(batch.shape[:-1]):
            raise ValueError(
                f"the mixture's rows have batch shape {tuple(batch.shape)}, with an axis that is "
                "in no plate; closed-form updates cannot follow enumerated sites"
            )
        state = guide.active_state()
        prior, posterior = state.prior, state.posterior
        groups = None if batch.groups is None else state.groups
        with sites.rows(batch) as rows:
            weighted = under_groups(rows, groups, posterior)
            layout, steps = local_steps(posterior, prior, sites.scaler, weighted)
            pyro.factor(sites.name("obs"), layout.join([s.bound() for s in steps]).to(sites.dtype))
        if rows.log_weights is not None:  # no q(π), so no KL of it
            unmoved = torch.full_like(posterior.concentration, prior.concentration)
            posterior = replace(posterior, concentration=unmoved)
        kl = divergence(State(sites.scaler, prior, posterior, groups=groups)).to(sites.dtype)
        pyro.factor(sites.name("parameters"), -(kl.unsqueeze(-1) if kl.ndim else kl))

        particles = len(steps[0].values) // layout.shape[-1]
        weight = sites.scaler.scale.new_ones(layout.shape[-1]) * rows.weight / particles
        with torch.no_grad():
            own = map(layout.split, rows._replace(weight=weight), (1, 0, 1, 0))
            self.seen.append([Drawn(*each) for each in zip(*own, strict=True)])
        assert rows.values is not None
        return rows.values

    @torch.no_grad()
    def update(self, step_size: float) -> None:
        guide, model = self.cavi.guide, self.cavi.model
        state, stepped = guide.active_state(), []
        prior, scaler = state.prior, state.scaler
        for old, (rows, logs) in zip(unstack(state.posterior), self._rows(), strict=True):
            groups = None if rows.groups is None else state.groups
            if logs is None:
                expectations = State(scaler, prior, old, groups=groups).expectations()
                statistics = rows.summarise(expectations, scaler).statistics
            else:
                statistics = LocalStep(old, prior, scaler, rows.values, logs).statistics(
                    rows.weight
                )
            stepped.append(
                natural.interpolate(old, prior.update(statistics, old.active), step_size)
            )
        if groups is not None and statistics.by_group is not None:
            target = groups.update(statistics.by_group).concentration
            moved = groups.concentration.lerp(target, step_size)
            groups = replace(groups, concentration=moved).learned()
        learning = model.specification.learning(rows.total_weight, len(scaler.scale))
        if learning is not None and model.specification.preset != "paper":
            prior = natural.follow(prior, old.concatenate(stepped), learning)
        posterior = stack(stepped, state.posterior.concentration.shape[:-1])
        if not posterior.kl(prior).isfinite().all():
            raise ValueError(
                "a component has too few rows for flat priors, or has collapsed onto tied ones; "
                "use preset='auto' with resolution='auto', or fewer components"
            )
        guide.set_state(replace(state, prior=prior, posterior=posterior, groups=groups))

    def searchable_rows(self) -> Chunk:
        (rows, log_weights), *others = self._rows()
        if others or log_weights is not None:
            fixed_by = "an outer plate" if others else "the weights you give it"
            raise ValueError(
                f"search chooses a mixture's components anew, but {fixed_by} would need them to "
                "stay; set max_components to their number, and take steps only"
            )
        return rows

    def _rows(self) -> Iterator[tuple[Chunk, Tensor | None]]:
        """Each mixture's rows and their log weights, averaged over the loss's particles."""
        for calls in zip(*self.seen, strict=True):
            values, weights, logs, groups = zip(*calls, strict=True)
            codes = None if groups[0] is None else torch.cat(groups)
            rows = Chunk(torch.cat(values).detach(), torch.cat(weights) / len(calls), None, codes)
            yield rows, None if logs[0] is None else torch.cat(logs).detach()
