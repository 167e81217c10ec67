"""Repeat a search whose answer is a close call, and keep an answer that can be found again.

The ELBO alone cannot choose among the answers: it judges components, and among many local optima
the highest has no better clusters than the others.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyro_nig._fitting.search.merging import ComponentMerging
from pyro_nig._fitting.search.plan import Clustering, Search
from pyro_nig._fitting.search.stages import Evidence

FEWEST_SEARCHES = 3  # two can agree by chance, and of two that differ neither is typical


class Outcome(NamedTuple):
    clustering: Clustering
    evidence: Evidence
    merging: ComponentMerging


def repeated(search: Search, run: Callable[[Search], Outcome]) -> Outcome:
    """Of the outcomes on fresh samples and starts, the one with the highest ELBO.

    If no other has its clusters, it is their medoid by the adjusted Rand index instead.
    """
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
        elbos = [float(each.clustering.fit.elbo) for each in outcomes]
        best = int(np.argmax(elbos))
        replicates = (agreement[best] >= budget.same_clustering).sum()
        if replicates >= FEWEST_SEARCHES and replicates > len(outcomes) / 2:
            break
    return outcomes[best if replicates > 1 else np.lexsort((elbos, agreement.sum(0).round(9)))[-1]]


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
