"""A mixture's closed-form part in a larger model: its term of the ELBO, steps and search."""

from dataclasses import replace
from typing import Any, cast

import pyro
import torch
from pyro import poutine
from torch import Tensor

from pyro_nig import _checks as checks
from pyro_nig._data.source import Chunk
from pyro_nig._fitting.clusters import divergence
from pyro_nig._fitting.options import Options
from pyro_nig._vi.state import Run, State
from pyro_nig.guides import MeanFieldGuide
from pyro_nig.guides.rows import LocalStep, local_steps, stack, under_groups, unstack
from pyro_nig.guides.start import typical_errors
from pyro_nig.infer import natural
from pyro_nig.infer.cavi import CAVI, whole_fit
from pyro_nig.infer.conjugacy import check_unhandled
from pyro_nig.models import defaults, empirical
from pyro_nig.models.batch import Batch, Drawn
from pyro_nig.models.plates import is_plated
from pyro_nig.models.program import generate
from pyro_nig.models.state import AnyPrior, ModelState

#: A search's candidates take full steps until one gains less than this many nats a row.
REFINED_GAIN, MOST_REFINEMENTS = 1e-5, 50


class ClosedForm:
    """One mixture, or a plate of them, and the rows seen in this step."""

    def __init__(self, guide: MeanFieldGuide) -> None:
        self.cavi = CAVI(guide.model, guide)
        #: For each call of the model, the rows of each mixture.
        self.seen: list[list[Drawn]] = []

    @property
    def guide(self) -> MeanFieldGuide:
        return self.cavi.guide

    def observe(self, batch: Batch) -> Tensor:
        """Stand in for the mixture's sites, and keep its rows for `update`."""
        if batch.data is None:
            raise ValueError("under HybridSVI a mixture must be given data")
        rows, own = self._add_factors(batch)
        self.seen.append([each.map(lambda value, _: value.detach()) for each in own])
        return rows

    def stand_in(self, batch: Batch) -> Tensor:
        """Stand in for the mixture's sites outside a step, where it may have to draw its rows."""
        if batch.data is not None:
            return self._add_factors(batch)[0]
        with poutine.block():
            return self.draw(batch)

    def draw(self, batch: Batch) -> Tensor:
        """Run the guide's sites, and return the rows that the model would then give."""
        with poutine.trace() as tracer:
            self.guide.draw(batch)
        if batch.data is not None:
            if batch.subsample_size is None:
                return batch.data
            rows = tracer.trace.nodes[self.guide.model.site_name("rows")]["value"]
            return batch.data[..., rows, :]
        with poutine.block(), poutine.replay(trace=tracer.trace):
            return generate(*self.guide.model.prepare(batch), batch)

    @torch.no_grad()
    def update(self, step_size: float) -> None:
        """A natural-gradient step on the rows seen."""
        own, rows = self.guide.model.get_state(), self._pooled()
        self.guide.set_state(self._step(self.guide.active_state(), own, rows, step_size), like=own)

    @torch.no_grad()
    def search(self) -> tuple[State, Run]:
        """The better of the present fit and a new one, each refined on all rows seen."""
        if all(_same(self.seen[0][0], later[0]) for later in self.seen[1:]):
            del self.seen[1:]  # the rows are not random
        own, (rows, *others) = self.guide.model.get_state(), self._pooled()
        _check_searchable(rows, in_plate=bool(others))
        found, run = self._new_fit(own, self.seen[0][0])
        state, trace = self._refine(self.guide.active_state(), own, rows)
        found, found_trace = self._refine(found, own, rows)
        if found_trace[-1] >= trace[-1]:
            state, trace = found, found_trace
        else:
            run = replace(run, n_components=state.n_clusters, rivals=())
        return state, replace(run, elbo=trace[-1], elbo_trace=trace)

    def _add_factors(self, batch: Batch) -> tuple[Tensor, list[Drawn]]:
        """State the mixture's term of the ELBO; return its rows, and those of each mixture."""
        if torch.jit.is_tracing():
            raise ValueError(
                "a jitted ELBO would freeze the mixture; give HybridSVI a plain one, such as "
                "Trace_ELBO"
            )
        guide = self.guide
        check_unhandled(guide.model)
        sites, own = guide.prepare(batch, composed=batch.has_gradient)
        guide.enter_store()
        if not is_plated(batch.shape[:-1]):
            raise ValueError(
                f"the mixture's rows have batch shape {tuple(batch.shape)}, with an axis that is "
                "in no plate; closed-form updates cannot follow enumerated sites"
            )
        state = guide.active_state()
        with sites.rows(batch) as rows:
            weighted = under_groups(rows, state.groups, state.posterior)
            layout, steps = local_steps(state.posterior, own, weighted)
            pyro.factor(sites.name("obs"), layout.join([s.bound() for s in steps]).to(sites.dtype))
        kl = _divergence(state, rows).to(sites.dtype)
        pyro.factor(sites.name("parameters"), -(kl.unsqueeze(-1) if kl.ndim else kl))
        particles = len(steps[0].rows.values) // layout.shape[-1]
        return rows.values, rows._replace(weight=rows.weight / particles).split(layout)

    def _pooled(self) -> list[Drawn]:
        """Each mixture's rows, averaged over the loss's particles."""
        return [Drawn.pool(calls) for calls in zip(*self.seen, strict=True)]

    def _step(self, state: State, own: ModelState, sets: list[Drawn], step_size: float) -> State:
        prior, olds = state.prior, unstack(state.posterior)
        groups = None if sets[0].groups is None else state.groups
        sums = [
            _statistics(replace(state, posterior=old, groups=groups), own, rows)
            for old, rows in zip(olds, sets, strict=True)
        ]
        if prior.shared_slopes is not None:
            prior, olds = natural.move_shared_slopes(prior, olds, sums, step_size)
        stepped = [
            natural.interpolate(old, prior.update(statistics, old.active), step_size)
            for old, statistics in zip(olds, sums, strict=True)
        ]
        if groups is not None:
            target = groups.update(sums[0].by_group).concentration
            moved = groups.concentration.lerp(target, step_size)
            groups = replace(groups, concentration=moved).learned()
        learning = defaults.learning(
            self.guide.model.specification, own, float(sets[0].weight.sum())
        )
        if learning is not None:
            prior = empirical.best_prior(prior, stepped, learning)
        posterior = stack(stepped, state.posterior.concentration.shape[:-1])
        if not posterior.kl(prior).isfinite().all():
            raise ValueError(
                "a component has too few rows for flat priors, or has collapsed onto tied ones; "
                "use preset='auto' with resolution='auto', or fewer components"
            )
        return replace(state, prior=prior, posterior=posterior, groups=groups)

    def _new_fit(self, own: ModelState, rows: Drawn) -> tuple[State, Run]:
        """The estimator's whole fit to one draw of the rows, under priors like the present ones."""
        specification = self.guide.model.specification
        sample = Chunk(typical_errors(own, rows), rows.weight, None, rows.groups, rows.covariates)
        n_groups = 0 if rows.groups is None or own.groups is None else own.groups.size
        options = specification
        if own.recording is not None:  # a stated step or limit is the outcome's, not the errors'
            options = replace(specification, resolution="auto", censoring="auto")
        state, run = whole_fit(options, sample, Options(), n_groups=n_groups)
        if own.composed:
            found = defaults.composed_state(specification, _own(own, state))
            if own.recording is not None:
                found = defaults.likelihood_state(found, own.recording)
            state = replace(state, scaler=found.scaler, prior=found.prior)
        return state, run

    def _refine(self, state: State, own: ModelState, rows: Drawn) -> tuple[State, list[float]]:
        """Take full steps while they pay; return the best state, and the ELBO up to it."""
        trace, least = [_elbo(state, own, rows)], REFINED_GAIN * float(rows.weight.sum())
        for _ in range(MOST_REFINEMENTS):
            following = self._step(state, own, [rows], 1.0)
            gain = (elbo := _elbo(following, own, rows)) - trace[-1]
            if gain > 0:
                state, trace = following, [*trace, elbo]
            if not gain > least:
                break
        return state, trace


def _same(first: Drawn, second: Drawn) -> bool:
    pairs = zip(first, second, strict=True)
    return all(a is None or b is None or a.nan_to_num().equal(b.nan_to_num()) for a, b in pairs)


def _own(own: ModelState, state: State) -> ModelState:
    return replace(own, scaler=state.scaler, prior=cast(AnyPrior, state.prior))


def _local_step(state: State, own: ModelState, rows: Drawn) -> LocalStep:
    weighted = under_groups(rows, state.groups, state.posterior)
    return LocalStep(state.posterior, _own(own, state), weighted)


def _statistics(state: State, own: ModelState, rows: Drawn) -> Any:
    if rows.log_weights is None and rows.loc is None and rows.scale is None:  # the compiled sweep
        chunk = Chunk(rows.values, rows.weight, None, rows.groups, rows.covariates)
        return chunk.summarise(state.expectations(), state.scaler).statistics
    return _local_step(state, own, rows).statistics(state.groups.size if state.groups else 0)


def _divergence(state: State, rows: Drawn) -> Tensor:
    """KL(q(θ) ‖ p(θ)) of the sites that these rows need."""
    posterior = state.posterior
    if rows.log_weights is not None:  # no q(π), so no KL of it
        unmoved = torch.zeros_like(posterior.concentration) + state.prior.concentration
        posterior = replace(posterior, concentration=unmoved)
    groups = None if rows.groups is None else state.groups
    return divergence(replace(state, posterior=posterior, groups=groups))


def _elbo(state: State, own: ModelState, rows: Drawn) -> float:
    return float(_local_step(state, own, rows).bound() @ rows.weight - _divergence(state, rows))


def _check_searchable(rows: Drawn, in_plate: bool) -> None:
    for fixed, cause in (
        (in_plate, "an outer plate"),
        (rows.log_weights is not None, "the weights you give it"),
        (rows.loc is not None and rows.loc.shape[-2] > 1, "a loc for each"),
    ):
        if fixed:
            raise ValueError(
                f"search chooses a mixture's components anew, but {cause} would need them to "
                "stay; set max_components to their number, and take steps only"
            )


def warn_of_minibatch(batch: Batch) -> None:
    if batch.repeats > 1:
        checks.warn(
            f"search was given {batch.length:,} of the {batch.n_rows:,} rows, and takes them for "
            "all, so it may overfit; call it with every row"
        )
