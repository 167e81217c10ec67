"""The weights: one Dirichlet for all rows, or one for each group of rows."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from torch import Tensor

from pyro_nig._vi.record import Record

#: Of a cluster in the groups' prior. With less, a group that lacks it could never gain a row of it.
LEAST_CONCENTRATION = 0.1


def expected_log_weights(concentration: Tensor) -> Tensor:
    """E log π under a Dirichlet; a concentration of zero gives −inf."""
    logs = concentration.digamma() - concentration.sum(-1, keepdim=True).digamma()
    return logs.masked_fill(concentration == 0, -math.inf)


def dirichlet_kl(concentration: Tensor, prior: float) -> Tensor:
    """KL from a symmetric Dirichlet, over the components whose concentration is not zero."""
    off = concentration == 0
    total = concentration.sum(-1)
    filled = concentration.masked_fill(off, prior)
    log_weights = filled.digamma() - total.digamma().unsqueeze(-1)
    each = math.lgamma(prior) - filled.lgamma() + (filled - prior) * log_weights
    return each.sum(-1) + total.lgamma() - ((~off).sum(-1, dtype=total.dtype) * prior).lgamma()


@dataclass(frozen=True, eq=False)
class GroupWeights(Record):
    """Group j weighs the clusters by π_j ~ Dir(prior), and q(π_j) = Dir(concentration[:, j]).

    All groups divide a cluster among its components alike, by the pooled concentrations. The
    tensors have a row for each component, so the components of one cluster repeat its row.
    """

    owners: Tensor  # (G,): each component's cluster
    prior: Tensor  # (G,)
    concentration: Tensor  # (G, groups)

    @classmethod
    def even(cls, owners: Tensor, pooled: Tensor, groups: int) -> Self:
        """Every group with the shared weights, whose concentrations are `pooled`."""
        totals = _same(owners).to(pooled.dtype) @ pooled
        return cls(owners, totals, totals.unsqueeze(-1).expand(-1, groups))

    @property
    def size(self) -> int:
        return self.concentration.shape[-1]

    @property
    def counts(self) -> Tensor:
        """The rows of each component's cluster in each group."""
        return self.concentration - self.prior.unsqueeze(-1)

    @property
    def totals(self) -> Tensor:
        """Each group's concentration over all clusters."""
        return self._once @ self.concentration

    @property
    def membership(self) -> Tensor:
        """``(clusters, G)``: one where the cluster owns the component. A background comes last."""
        return _same(self.owners)[self.firsts].to(self.prior.dtype)

    @property
    def firsts(self) -> list[int]:
        """The first component of each cluster."""
        owners = self.owners.tolist()
        return [owners.index(each) for each in sorted(set(owners), key=lambda o: (o < 0, o))]

    def update(self, by_group: Tensor) -> Self:
        """The global step, from the ``(G, groups)`` counts of the components."""
        counts = _same(self.owners).to(by_group.dtype) @ by_group
        return replace(self, concentration=self.prior.unsqueeze(-1) + counts)

    def learned(self) -> Self:
        """With the prior under which these counts are likeliest (empirical Bayes)."""
        _, first, own = np.unique(self.owners.numpy(force=True), True, True)
        counts = self.counts.clamp(min=0)  # gradient steps may leave less than the prior
        prior = self.prior.new_tensor(_likeliest_prior(counts.numpy(force=True)[first])[own])
        return type(self)(self.owners, prior, prior.unsqueeze(-1) + counts)

    def log_ratios(self, pooled: Tensor) -> Tensor:
        """E log of each group's weights, less that of the shared ones: ``(G, groups)``."""
        shared = (_same(self.owners).to(pooled.dtype) @ pooled).digamma() - pooled.sum().digamma()
        return self.concentration.digamma() - self.totals.digamma() - shared.unsqueeze(-1)

    def expected_logs(self, pooled: Tensor) -> Tensor:
        """E log of each group's weights of the components: ``(G, groups)``."""
        within = pooled.digamma() - (_same(self.owners).to(pooled.dtype) @ pooled).digamma()
        return self.concentration.digamma() - self.totals.digamma() + within.unsqueeze(-1)

    def excess_kl(self, pooled: Tensor, pooled_prior: float) -> Tensor:
        """The KL of all groups' weights, less that of the shared weights that they replace.

        A Dirichlet factors into one over the clusters and one within each. The latter stay.
        """
        same, once = _same(self.owners).to(pooled.dtype), self._once
        shared = _kl((same @ pooled).unsqueeze(-1), same.sum(-1) * pooled_prior, once)
        return _kl(self.concentration, self.prior, once) - shared

    @property
    def _once(self) -> Tensor:
        """Weights of the components under which each cluster counts once."""
        return 1 / _same(self.owners).sum(-1, dtype=self.prior.dtype)


def _same(owners: Tensor) -> Tensor:
    return owners.unsqueeze(-1) == owners


def _kl(concentration: Tensor, prior: Tensor, once: Tensor) -> Tensor:
    total, prior = once @ concentration, prior.unsqueeze(-1)
    logs = concentration.digamma() - total.digamma()
    each = prior.lgamma() - concentration.lgamma() + (concentration - prior) * logs
    return (once @ each + total.lgamma() - (once @ prior).lgamma()).sum()


def _likeliest_prior(counts: np.ndarray) -> np.ndarray:
    """Maximise the Dirichlet-multinomial likelihood of `counts` ``(clusters, groups)``."""
    from scipy.optimize import minimize
    from scipy.special import digamma, gammaln

    sizes = counts.sum(0)

    def loss(logs: np.ndarray) -> tuple[float, np.ndarray]:
        prior = np.exp(logs)[:, None]
        total = prior.sum()
        value = (gammaln(prior + counts) - gammaln(prior)).sum(0)
        slope = digamma(prior + counts) - digamma(prior) + digamma(total) - digamma(total + sizes)
        value += gammaln(total) - gammaln(total + sizes)
        return -value.sum(), -(slope * prior).sum(-1)

    # The prior cannot tell one group more than all the other groups know.
    most = 1 + counts.sum(-1) * (1 - sizes.max() / sizes.sum())
    bounds = np.log(np.c_[np.full(len(counts), LEAST_CONCENTRATION), most])
    return np.exp(minimize(loss, np.zeros(len(counts)), jac=True, bounds=bounds).x)
