"""What a finished fit leaves behind."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch

from pyro_nig._vi.expectations import Expectations
from pyro_nig._vi.family import BasePosterior, BasePrior
from pyro_nig._vi.progress import Progress
from pyro_nig._vi.scaler import Scaler
from pyro_nig._vi.weights import GroupWeights

BACKGROUND = -1  # the cluster of a component that belongs to no cluster and covers scattered rows


@dataclass(frozen=True, eq=False)
class State:
    """All that a fit has taken from the data."""

    scaler: Scaler
    prior: BasePrior
    posterior: BasePosterior
    #: The cluster of each component; None if each is its own.
    clusters: Sequence[int] | None = None
    groups: GroupWeights | None = None

    @property
    def owners(self) -> list[int]:
        return list(self.clusters or range(len(self.posterior.concentration)))

    @property
    def n_clusters(self) -> int:
        return len(set(self.owners) - {BACKGROUND})

    def expectations(self) -> Expectations:
        expectations = self.posterior.expectations(self.prior)
        if self.groups is None:
            return expectations
        return replace(expectations, by_group=self.groups.log_ratios(self.posterior.concentration))

    def to(self, device: torch.device) -> Self:
        records = self.scaler.to(device), self.prior.to(device), self.posterior.to(device)
        return type(self)(*records, self.clusters, self.groups and self.groups.to(device))

    def ordered(self) -> Self:
        """With components, and then clusters, numbered by falling weight."""
        if not self.prior.exchangeable:  # the priors name the components
            return replace(self, clusters=tuple(self.owners))
        mass, order = self.posterior.concentration.sort(descending=True, stable=True)
        before, totals = self.owners, dict[int, float]()
        owners = [before[at] for at in order.tolist()]
        for owner, each in zip(owners, mass.tolist(), strict=True):
            totals[owner] = totals.get(owner, 0.0) + each
        totals.pop(BACKGROUND, None)
        rank = {owner: at for at, owner in enumerate(sorted(totals, key=lambda o: -totals[o]))}
        clusters = tuple(rank.get(owner, BACKGROUND) for owner in owners)
        groups = self.groups and replace(self.groups[order], owners=order.new_tensor(clusters))
        return replace(self, posterior=self.posterior[order], clusters=clusters, groups=groups)


class AlternativeCount(NamedTuple):
    """A number of clusters that the search considered."""

    n_components: int
    #: The ratio by which the separation threshold would have to change for this count to win.
    margin: float
    chosen: bool


@dataclass(frozen=True)
class Run:
    """What `CAVI.run` reports. The fit itself is left in the model and the guide.

    Attributes
    ----------
    n_components : int
        The number of clusters, each of which may have several NIG components.
    elbo : float
        The final evidence lower bound.
    elbo_trace : list of float
        The ELBO after each sweep of the final CAVI loop.
    converged : bool
        Whether that loop met its tolerance.
    history : list of Progress
        The sweep, ELBO and number of components of the leading candidate, search included.
    rivals : sequence of AlternativeCount
        The numbers of clusters that the search considered, each with its margin.
    warnings : sequence of str
        The messages of the convergence warnings that the fit gave.
    """

    n_components: int
    elbo: float
    elbo_trace: list[float]
    converged: bool
    history: list[Progress]
    rivals: Sequence[AlternativeCount] = ()
    warnings: Sequence[str] = ()
