"""The hidden Markov model with NIG emissions, as a Pyro model."""

from collections.abc import Sequence
from typing import Any, Self

import pyro
import torch
from pyro.distributions import Dirichlet, TorchDistribution, constraints
from torch import Tensor

from pyro_nig import _checks as checks
from pyro_nig._data.sequences import first_rows
from pyro_nig._fitting.markov import check_options
from pyro_nig._fitting.priors import Priors
from pyro_nig._vi.backends import markov
from pyro_nig._vi.markov import sticky_prior
from pyro_nig.models.batch import check_table, working_dtype
from pyro_nig.models.mixture import NIGMixtureModel

UNLEARNED_STICKINESS = 10.0


class NIGHMMModel(torch.nn.Module):
    """A hidden Markov model with normal inverse Gaussian emissions, as a Pyro model.

    It draws ``initial`` of shape (G,), ``transitions`` of shape (G, G) and the whole path
    ``states`` of shape (n,). The other sites are those of `NIGMixtureModel`, which is then called
    with each row's state as its component. `MarkovGuide` is its guide.

    Parameters
    ----------
    n_components : int
        The number of states. `NIGHMM` finds it, and offers the result as ``model_``.
    stickiness : float, optional
        The extra Dirichlet concentration of staying in a state. By default the guide learns it
        from the first data that it sees, and until then it is 10.
    resolution, covariance_type, skew, priors
        As for `NIGHMM`.
    name : str, optional
        A prefix for the sites, as in ``"noise.states"``.

    Attributes
    ----------
    emissions : NIGMixtureModel
        The states' distributions and their priors.

    Examples
    --------
    >>> model = NIGHMMModel(2, priors=Priors(loc=0.0, scale_matrix=1.0))
    >>> model(n_rows=50).shape
    torch.Size([50, 1])
    """

    __module__ = "pyro_nig.models"  # the name that pickles hold

    #: (G, G + 1), as in `Transitions`.
    transition_prior: Tensor

    def __init__(
        self,
        n_components: int,
        *,
        stickiness: float | None = None,
        resolution: Any = "auto",
        covariance_type: str = "auto",
        skew: bool | str = "auto",
        priors: Priors | None = None,
        name: str = "",
    ) -> None:
        checks.check_count("n_components", n_components, high=checks.MAX_COMPONENTS)
        check_options(covariance_type, priors, stickiness)
        super().__init__()
        self.n_components, self.stickiness = n_components, stickiness
        self.emissions = NIGMixtureModel(
            n_components,
            resolution=resolution,
            covariance_type=covariance_type,
            skew=skew,
            priors=priors,
            name=name,
        )
        like = torch.empty(0, dtype=torch.float64)
        extra = UNLEARNED_STICKINESS if stickiness is None else stickiness
        self.register_buffer("transition_prior", sticky_prior(n_components, extra, like))

    def forward(
        self, data: Tensor | None = None, lengths: Any = None, *, n_rows: int | None = None
    ) -> Tensor:
        """Observe `data`, or draw `n_rows` new rows.

        Parameters
        ----------
        data : Tensor of shape (n, d), optional
            The rows in order of time. They may depend on other parameters. NaN marks a missing
            value.
        lengths : sequence of int, optional
            The rows of each sequence, if there are several end to end.
        n_rows : int, optional
            The number of rows to draw, if there is no `data`.

        Returns
        -------
        Tensor of shape (n, d)
            The rows.
        """
        first = checked_first_rows(data, lengths, n_rows)
        like = self.transition_prior if data is None else data
        concentration = self.transition_prior.to(like.device, working_dtype(like))
        table = draw_transitions(self.emissions, concentration)
        path = MarkovPath(table, first.to(like.device))
        states = pyro.sample(self.emissions.site_name("states"), path)
        return self.emissions(data, n_rows=n_rows, logits=as_logits(states, self.n_components))


class MarkovPath(TorchDistribution):
    """A path of states, with probability in proportion to its transitions and emissions.

    The arguments are those of `Chain`, but `transition` may have batch axes. Without `emission`,
    its rows must sum to one.
    """

    arg_constraints: dict[str, constraints.Constraint] = {}

    def __init__(self, transition: Tensor, first: Tensor, emission: Tensor | None = None) -> None:
        self.transition, self.first, self.emission = transition, first, emission
        super().__init__(transition.shape[:-2], first.shape, validate_args=False)

    @constraints.dependent_property(is_discrete=True, event_dim=1)
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.integer_interval(0, self._count - 1), 1)

    def expand(self, batch_shape: Sequence[int], _instance: Self | None = None) -> Self:
        return type(self)(self.transition.expand(*batch_shape, -1, -1), self.first, self.emission)

    @torch.no_grad()
    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        shape = self._extended_shape(torch.Size(sample_shape))
        paths = [
            markov.draw_path(chain, torch.rand_like(chain.emission[:, 0]))
            for chain in self._chains(shape[:-1])
        ]
        return torch.stack(paths).reshape(shape)

    def log_prob(self, value: Tensor) -> Tensor:
        shape = torch.broadcast_shapes(value.shape[:-1], self.batch_shape)
        steps = value.roll(1, -1).masked_fill(self.first, self._count) * self._count + value
        table = self.transition.flatten(-2).expand(*shape, -1)
        log_weight = table.gather(-1, steps.expand(*shape, -1)).log().sum(-1)
        if self.emission is None:
            return log_weight
        rows = torch.arange(len(self.first), device=value.device)
        totals = [markov.forward(chain)[1].log().sum() for chain in self._chains(self.batch_shape)]
        log_normaliser = torch.stack(totals).reshape(self.batch_shape)
        return log_weight + self.emission[rows, value].log().sum(-1) - log_normaliser

    @property
    def _count(self) -> int:
        return self.transition.shape[-1]

    def _chains(self, shape: Sequence[int]) -> list[markov.Chain]:
        emission = self.emission
        if emission is None:
            emission = self.transition.new_ones(len(self.first), self._count)
        tables = self.transition.expand(*shape, -1, -1).reshape(-1, self._count + 1, self._count)
        return [markov.Chain(emission, table, self.first) for table in tables]


def checked_first_rows(data: Tensor | None, lengths: Any, n_rows: int | None) -> Tensor:
    """Where each sequence of a program's arguments begins."""
    if data is None:
        if n_rows is None:
            raise ValueError("pass data, or n_rows to draw that many new rows")
        checks.check_count("n_rows", n_rows)
        return first_rows(lengths, n_rows)
    check_table(data, batched=True)
    if n_rows is not None:
        raise ValueError("a series has no minibatches: give data or n_rows, not both")
    return first_rows(lengths, data.shape[-2])


def draw_transitions(emissions: NIGMixtureModel, concentration: Tensor) -> Tensor:
    """The two sites, from ``(G, G + 1)`` concentrations, as one table ``(..., G + 1, G)``."""
    later, first = concentration.T[:-1], concentration.T[-1]
    initial = pyro.sample(emissions.site_name("initial"), Dirichlet(first))
    transitions = pyro.sample(emissions.site_name("transitions"), Dirichlet(later).to_event(1))
    shape = torch.broadcast_shapes(initial.shape[:-1], transitions.shape[:-2])
    parts = transitions, initial.unsqueeze(-2)
    return torch.cat([part.expand(*shape, -1, -1) for part in parts], -2)


def as_logits(states: Tensor, count: int) -> Tensor:
    """Mixture weights that give each row wholly to its state."""
    if states.ndim > 1:  # the rows move from the path's event to the plate at dimension −1
        states = states.squeeze(-2)
    return torch.nn.functional.one_hot(states, count).double().log()
