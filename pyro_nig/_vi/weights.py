"""The weights: a Dirichlet or a stick-breaking process, or a Dirichlet for each group of rows."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from pyro_nig._vi.record import Record

#: Of a cluster in the groups' prior. With less, a group that lacks it could never gain a row of it.
LEAST_CONCENTRATION = 0.1


def expected_log_weights(concentration: Tensor) -> Tensor:
    """E log π under a Dirichlet; a concentration of zero gives −inf."""
    logs = concentration.digamma() - concentration.sum(-1, keepdim=True).digamma()
    return logs.masked_fill(concentration == 0, -math.inf)


def dirichlet_kl(concentration: Tensor, prior: float | Tensor) -> Tensor:
    """KL between Dirichlets, over the components whose concentration is not zero."""
    off = concentration == 0
    if isinstance(prior, Tensor):
        filled, total = torch.where(off, prior, concentration), concentration.sum(-1, keepdim=True)
        each = prior.lgamma() - filled.lgamma()
        each = each + (filled - prior) * (filled.digamma() - total.digamma())
        return each.sum(-1) + total.squeeze(-1).lgamma() - (prior * ~off).sum(-1).lgamma()
    total = concentration.sum(-1)
    filled = concentration.masked_fill(off, prior)
    log_weights = filled.digamma() - total.digamma().unsqueeze(-1)
    each = math.lgamma(prior) - filled.lgamma() + (filled - prior) * log_weights
    return each.sum(-1) + total.lgamma() - ((~off).sum(-1, dtype=total.dtype) * prior).lgamma()


def sticks(concentration: Tensor, alpha: float) -> tuple[Tensor, Tensor]:
    """The parameters of q(v_g) = Beta(1 + N_g, α + Σ_(h>g) N_h), from `concentration` = α + N.

    The weights are π_g = v_g Π_(h<g) (1 − v_h), and the last active component has v = 1 (Blei and
    Jordan 2006).
    """
    counts = (concentration - alpha).clamp(min=0)
    return 1 + counts, alpha + _sum_after(counts)


def stick_log_weights(concentration: Tensor, alpha: float) -> Tensor:
    """E log π under stick-breaking; a concentration of zero gives −inf."""
    first, second = sticks(concentration, alpha)
    total = (first + second).digamma()
    return _broken(concentration, first.digamma() - total, second.digamma() - total)


def stick_mean_weights(concentration: Tensor, alpha: float) -> Tensor:
    """E π under stick-breaking."""
    first, second = sticks(concentration, alpha)
    total = first + second
    return _broken(concentration, (first / total).log(), (second / total).log()).exp()


def stick_kl(concentration: Tensor, alpha: float) -> Tensor:
    """The KL of the sticks from their prior, Beta(1, α)."""
    both = torch.stack(sticks(concentration, alpha), -1)
    prior = torch.stack([both.new_ones(()), both.new_full((), alpha)])
    return dirichlet_kl(both, prior).where(_has_stick(concentration), 0).sum(-1)


def stick_sorting_gain(concentration: Tensor, alpha: float) -> Tensor:
    """What the ELBO would gain if the components were in falling order of size."""

    def log_marginal(concentration: Tensor) -> Tensor:
        first, second = sticks(concentration, alpha)
        log_beta = first.lgamma() + second.lgamma() - (first + second).lgamma()
        return log_beta.where(_has_stick(concentration), 0).sum(-1)

    return log_marginal(concentration.sort(descending=True).values) - log_marginal(concentration)


def _broken(concentration: Tensor, log_taken: Tensor, log_left: Tensor) -> Tensor:
    random = _has_stick(concentration)
    left = pad(log_left.where(random, 0)[..., :-1], (1, 0)).cumsum(-1)
    return (log_taken.where(random, 0) + left).masked_fill(concentration == 0, -math.inf)


def _has_stick(concentration: Tensor) -> Tensor:
    """The active components before the last."""
    return (concentration > 0) & (_sum_after(concentration) > 0)


def _sum_after(values: Tensor) -> Tensor:
    return pad(values[..., 1:], (0, 1)).flip(-1).cumsum(-1).flip(-1)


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

    def excess_kl(self, pooled: Tensor, pooled_prior: float | Tensor) -> Tensor:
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
