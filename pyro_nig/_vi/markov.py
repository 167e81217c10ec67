"""The weights of a hidden Markov model: one Dirichlet for each state that a row may follow."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import torch
from torch import Tensor

from pyro_nig._vi.weights import GroupWeights

BASE_CONCENTRATION = 1.0  # of every transition, which alone would make the prior uniform
#: A learned stickiness is one of 1, √2, 2, ..., 1024.
STICKINESS_STEPS = 21


@dataclass(frozen=True, eq=False)
class Transitions(GroupWeights):
    """Group weights in which a row's group is the state of the row before it.

    `prior` and `concentration` are ``(G, G + 1)``. Column j is the Dirichlet of the state that
    follows state j, and the last column is that of a sequence's first state. The prior is that of
    Fox et al. (2011): staying gets an extra concentration, the stickiness.
    """

    #: None lets each global step choose the stickiness that gives the highest ELBO.
    stickiness: float | None = None

    @classmethod
    def of(cls, prior: Tensor, concentration: Tensor, stickiness: float | None = None) -> Self:
        return cls(torch.arange(len(prior), device=prior.device), prior, concentration, stickiness)

    @classmethod
    def from_counts(cls, counts: Tensor, stickiness: float | None = None) -> Self:
        """The optimal factor, given the ``(G, G + 1)`` expected numbers of transitions."""
        chosen = _likeliest_stickiness(counts) if stickiness is None else stickiness
        prior = sticky_prior(len(counts), chosen, counts)
        return cls.of(prior, prior + counts, stickiness)

    @property
    def counts(self) -> Tensor:
        return self.concentration - self.prior

    @property
    def mean(self) -> Tensor:
        """The expected probabilities; each column sums to one."""
        return self.concentration / self.concentration.sum(0)

    def update(self, by_group: Tensor) -> Self:
        return self.from_counts(by_group, self.stickiness)

    def log_ratios(self, pooled: Tensor) -> Tensor:
        return _expected_logs(self.concentration) - _expected_logs(pooled).unsqueeze(-1)

    def excess_kl(self, pooled: Tensor, pooled_prior: float | Tensor) -> Tensor:
        replaced = _kl(pooled, torch.ones_like(pooled) * pooled_prior)
        return _kl(self.concentration, self.prior) - replaced

    def permuted(self, order: Tensor) -> Self:
        """With state ``order[g]`` renumbered as g."""
        prior, concentration = (permute(each, order) for each in (self.prior, self.concentration))
        return replace(self, prior=prior, concentration=concentration)


def sticky_prior(count: int, stickiness: Tensor | float, like: Tensor) -> Tensor:
    staying = torch.eye(count, count + 1, dtype=like.dtype, device=like.device)
    return BASE_CONCENTRATION + stickiness * staying


def permute(table: Tensor, order: Tensor) -> Tensor:
    """The states in `order` of a ``(G, G + 1)`` table of transitions."""
    return table[order][:, torch.cat([order, order.new_full((1,), len(table))])]


def _expected_logs(concentration: Tensor) -> Tensor:
    return concentration.digamma() - concentration.sum(0).digamma()


def _kl(concentration: Tensor, prior: Tensor) -> Tensor:
    """The KL between Dirichlets along the first axis, summed over any other."""
    each = prior.lgamma() - concentration.lgamma()
    each = each + (concentration - prior) * _expected_logs(concentration)
    return each.sum() + (concentration.sum(0).lgamma() - prior.sum(0).lgamma()).sum()


def _likeliest_stickiness(counts: Tensor) -> Tensor:
    """Maximise the Dirichlet-multinomial likelihood of the counts (empirical Bayes)."""
    choices = _stickiness_choices().to(counts)
    staying = choices.unsqueeze(-1) + BASE_CONCENTRATION
    total = staying + BASE_CONCENTRATION * (len(counts) - 1)
    evidence = (staying + counts.diagonal()).lgamma() - staying.lgamma()
    evidence += total.lgamma() - (total + counts.sum(0)[:-1]).lgamma()
    return choices[evidence.sum(-1).argmax()]


@cache
def _stickiness_choices() -> Tensor:
    return 2 ** (torch.arange(STICKINESS_STEPS, dtype=torch.float64, device="cpu") / 2)
