"""The structured guide of the hidden Markov model."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyro
import torch
from torch import Tensor

from pyro_nig._data.sequences import Sequences
from pyro_nig._data.source import Chunk
from pyro_nig._devices import fork_safe
from pyro_nig._fitting import markov as fitting
from pyro_nig._fitting.options import Options
from pyro_nig._vi.markov import Transitions
from pyro_nig._vi.progress import Monitor
from pyro_nig._vi.state import State
from pyro_nig.guides.mean_field import MeanFieldGuide
from pyro_nig.guides.store import Lease
from pyro_nig.models.batch import check_cells, working_dtype
from pyro_nig.models.markov import (
    MarkovPath,
    NIGHMMModel,
    as_logits,
    checked_first_rows,
    draw_transitions,
)


class MarkovGuide(torch.nn.Module):
    """q(initial) q(transitions) q(emissions' parameters) q(states) Π q(u | state), for `SVI`.

    Its parameters describe the global factors alone. The path keeps its Markov structure, and is
    the best one given those factors, so the guide serves new series too. An untrained guide starts
    from the closed-form fit to the first data that it sees, which also sets the model's priors.

    Parameters
    ----------
    model : NIGHMMModel
        The model itself, without effect handlers.

    Attributes
    ----------
    emissions : MeanFieldGuide
        The guide of ``model.emissions``.

    Examples
    --------
    >>> from pyro.infer import SVI, Trace_ELBO
    >>> data = torch.cat([torch.randn(60, 1), 5 * torch.randn(60, 1)])
    >>> model = NIGHMMModel(2)
    >>> guide = MarkovGuide(model)
    >>> loss = SVI(model, guide, pyro.optim.Adam({"lr": 0.01}), Trace_ELBO()).step(data)
    """

    __module__ = "pyro_nig.guides"  # the name that pickles hold

    def __init__(self, model: NIGHMMModel) -> None:
        if not isinstance(model, NIGHMMModel):
            raise TypeError(f"MarkovGuide needs a NIGHMMModel; got {type(model).__name__}")
        super().__init__()
        self.model, self.emissions = model, MeanFieldGuide(model.emissions)
        # Each Dirichlet's log mean and log total: a gradient method moves these more easily apart.
        self.centre = torch.nn.Parameter(torch.zeros_like(model.transition_prior))
        self.log_total = torch.nn.Parameter(torch.zeros_like(model.transition_prior[0]))
        self._lease = Lease()

    def forward(
        self, data: Tensor | None = None, lengths: Any = None, *, n_rows: int | None = None
    ) -> None:
        """Draw the latent sites for the model's arguments; without `data`, the global ones.

        Parameters
        ----------
        data, lengths, n_rows
            As for `NIGHMMModel.forward`.
        """
        first, count = checked_first_rows(data, lengths, n_rows), self.model.n_components
        self._follow_store()
        if data is None:
            draw_transitions(self.model.emissions, self._trainable_concentration())
            return self.emissions(n_rows=n_rows, logits=self.centre.new_zeros(len(first), count))
        if data.ndim > 2:
            raise ValueError(
                f"the guide takes one table of rows; got shape {tuple(data.shape)}. Put sequences "
                "end to end and give their lengths, and do not vectorise particles of latent rows"
            )
        check_cells(data)
        sequences = Sequences(Chunk(data.detach().double()), first)
        if not self.emissions.is_fitted:
            self._start(sequences, working_dtype(data))
        concentration = self._trainable_concentration()
        draw_transitions(self.model.emissions, concentration.to(working_dtype(data)))
        transitions = Transitions.of(self.model.transition_prior, concentration.detach())
        state = replace(self.emissions.get_state(), groups=transitions)
        chain, _ = sequences.chain(state.expectations(), state.scaler)
        path = _OptimalPath(chain.transition, chain.first, chain.emission)
        states = pyro.sample(self.model.emissions.site_name("states"), path)
        self.emissions(data, logits=as_logits(states, count))

    @fork_safe
    @torch.no_grad()
    def _start(self, sequences: Sequences, dtype: torch.dtype) -> None:
        model, rng = self.model, np.random.default_rng(int(torch.randint(2**31, ())))
        settings = Options(model.n_components), model.stickiness, rng, Monitor()
        state, _ = fitting.fit(model.emissions.specification, sequences, *settings)
        self._set_state(state.to(sequences.device), dtype)

    def _set_state(self, state: State, dtype: torch.dtype) -> None:
        assert state.groups is not None
        self.emissions.set_state(replace(state, groups=None), dtype)
        self.model.transition_prior = state.groups.prior.clone()
        total = state.groups.concentration.sum(0)
        self.centre.data = (state.groups.concentration / total).log()
        self.log_total.data = total.log()

    def _follow_store(self) -> None:
        """Take up values that were put into the param store, as `MeanFieldGuide` does."""
        if self._lease.prefix is None and not self.log_total.any():  # an untrained guide
            self._lease.acquire(self.model.emissions.site_name("transitions"), adopt=True)
        if (stored := self._lease.changes()) is not None:
            self.centre.data, self.log_total.data = stored["centre"], stored["log_total"]
            self.model.transition_prior = stored["prior"]

    def _trainable_concentration(self) -> Tensor:
        if not pyro.settings.get("module_local_params"):
            free: dict[str, Tensor] = dict(self.named_parameters(recurse=False))
            self._lease.acquire(self.model.emissions.site_name("transitions"), adopt=False)
            self._lease.track(free, {"prior": self.model.transition_prior})
            self._lease.publish()
            for name in free:
                pyro.param(f"{self._lease.prefix}.{name}")
        return self.centre.softmax(0) * self.log_total.exp()


class _OptimalPath(MarkovPath):
    """q(states) at its optimum, where the score function would add only noise to the gradient."""

    has_rsample = True

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return self.sample(sample_shape)


def fitted_guide(state: State, dtype: torch.dtype, options: dict[str, Any]) -> MarkovGuide:
    """A new guide and its model, which hold a closed-form fit."""
    guide = MarkovGuide(NIGHMMModel(len(state.posterior.concentration), **options))
    guide._set_state(state, dtype)
    return guide
