"""Repeat a search whose answer is a close call, and keep the most typical answer.

The ELBO cannot choose among the answers: it judges components, and they differ in their clusters.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyro_nig._fitting.search.merging import ComponentMerging
from pyro_nig._fitting.search.plan import Clustering, Search
from pyro_nig._fitting.search.stages import Evidence

FEWEST_SEARCHES = 3  # of two that disagree, neither is the more typical


class Outcome(NamedTuple):
    clustering: Clustering
    evidence: Evidence
    merging: ComponentMerging


def most_typical(search: Search, run: Callable[[Search], Outcome]) -> Outcome:
    """The medoid, by the adjusted Rand index, of the outcomes on fresh samples and starts."""
    outcomes, budget = [run(search)], search.options.budget
    most = min(search.plan.searches, budget.repeated_components // outcomes[0].clustering.fit.count)
    if most < FEWEST_SEARCHES or _is_decisive(outcomes[0], budget.decisive_margin):
        return outcomes[0]
    from sklearn.metrics import adjusted_rand_score  # slow to import

    labels, agreement = [_labels(outcomes[0])], np.eye(most)
    for at in range(1, most):
        outcomes.append(run(replace(search)))  # a copy draws its own sample
        labels.append(_labels(outcomes[-1]))
        found = [adjusted_rand_score(labels[-1], each) for each in labels[:-1]]
        agreement[at, :at] = agreement[:at, at] = found
        if _has_majority(agreement[: at + 1, : at + 1] >= budget.same_clustering):
            break
    typicality = agreement.sum(0).round(9)
    ranks = [(typicality[at], each.clustering.fit.elbo) for at, each in enumerate(outcomes)]
    return outcomes[ranks.index(max(ranks))]


def _has_majority(same: np.ndarray) -> bool:
    """Whether most outcomes are the `same` as one of them, and two more than as any rival."""
    votes = same.sum(1)
    others = ~same[votes.argmax()]
    rival = same[others][:, others].sum(1).max(initial=0)
    return bool(votes.max() > len(same) / 2 and votes.max() >= rival + 2)


def _is_decisive(outcome: Outcome, margin: float) -> bool:
    """Whether each cluster is one component, and no other count came close."""
    tree, margins = (
        outcome.merging.tree,
        sorted(each.margin for each in outcome.clustering.alternatives),
    )
    return tree.leaves == tree.count and min(margins[1:], default=margin) >= margin


def _labels(outcome: Outcome) -> np.ndarray:
    assert outcome.clustering.clusters is not None
    return outcome.merging.labels(outcome.clustering.clusters).numpy()
