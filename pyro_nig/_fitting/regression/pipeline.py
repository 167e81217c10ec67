"""From rows with covariates to clusters. ``docs/regression.md`` describes the stages."""

from dataclasses import replace
from typing import cast

import torch

from pyro_nig._fitting.loop import Fit
from pyro_nig._fitting.options import OVERLAP_PENALTY
from pyro_nig._fitting.regression import merging, parallel
from pyro_nig._fitting.regression.components import Components
from pyro_nig._fitting.search.candidates import Candidates, repeat
from pyro_nig._fitting.search.plan import Clustering, Search
from pyro_nig._vi.multivariate import Prior
from pyro_nig._vi.posterior import Posterior

#: Each number of lines gets this many random starts, in each of `n_init` searches.
START_COUNTS, FIXED_STARTS = (1, 2, 2, 3, 3, 3, 4, 4, 6), 6
#: If lines start this many nats a row above shared slopes, parallel clusters are not sought.
CLEAR_LEAD = 0.1


def find_clusters(search: Search) -> Clustering:
    """The clusters of rows that have covariates."""
    wanted, limit = search.options.n_components, search.specification.max_components
    if search.specification.slopes == "shared" and search.warm is None:
        found = parallel.find_clusters(search, parallel.start(search))
        return replace(found, fit=search.refit(found.fit))
    fit = search.refit(_choose_components(search, wanted))
    if wanted or fit.count == 1:
        return Clustering(fit)
    if search.options.overlap_penalty:
        threshold = search.options.overlap_penalty / OVERLAP_PENALTY
        tree = merging.merge(_components(search, -1), fit, threshold)
        count = min(tree.count, limit or tree.count)
        found = Clustering(fit, tree.cut(count), tree.alternatives(count, None), count < tree.count)
    else:
        count = min(fit.count, limit or fit.count)
        found = Clustering(fit, limited=count < fit.count)
    if count < fit.count and not (search.options.unions and found.clusters):
        fit = search.refit(_components(search, 0, count).with_count(fit, count))
        return replace(found, fit=fit, clusters=None)
    return found


def _choose_components(search: Search, count: int | None) -> Fit:
    """`count` components, or as many as the ELBO asks for. Lines and parallel clusters start."""
    first, large = _components(search, 0, count), _components(search, -1, count)

    def finished(components: Components, fit: Fit) -> Fit:
        fit = components.best_form(fit, search.priors)
        return components.with_count(fit, count) if count else components.improved(fit)

    if search.warm is not None:
        warm = cast(Prior, search.warm.prior), cast(Posterior, search.warm.posterior)
        return finished(first, first.split_merge.adopt(*warm))
    if count == 1:
        return finished(first, first.start(search.priors[0], [1], search.rng))
    shared = _with_shared_slopes(search)
    shifted, lines = parallel.start(shared), None
    # Between categories there are no lines to follow. Random starts would match one category's
    # clusters with another's by chance, so they keep the shifts that the shared slopes give.
    if first.numeric.any():
        counts = ((count,) * FIXED_STARTS if count else START_COUNTS) * search.options.n_init
        lines = first.start(search.priors[0], counts, search.rng, parallel.slopes(shifted))
        lead = float(lines.elbo - shifted.elbo) / first.sample.total_weight
        lines = finished(first, lines)
        if lead > CLEAR_LEAD:
            return lines
    # The usual search finds many clusters, or rare ones, far better than random lines do.
    fit = parallel.find_clusters(shared, shifted, rounds=1).fit
    prior = parallel.like(fit.prior, search.priors, large, torch.ones_like(fit.prior.noise))
    clusters = large.best(Candidates(fit.statistics, [[*range(fit.count)]], repeat(prior, 1)))
    if lines is not None:
        lines = large.split_merge.adopt(*lines.estimate)
        if large.split_merge.evidence(lines) > large.split_merge.evidence(clusters):
            return lines
    return finished(large, clusters)


def _with_shared_slopes(search: Search) -> Search:
    shared, sample = replace(search.specification, slopes="shared"), search.sample
    _, priors = shared.prepare(sample.values, sample.row_weights, sample.covariates)
    return replace(search, specification=shared, priors=priors)


def _components(search: Search, sample: int, count: int | None = None) -> Components:
    """Lines overlap wherever they cross, so a given `count` pays no penalty for overlap."""
    split_merge = search.split_merge(search.samples[sample], count, fixed=bool(count))
    return Components(replace(split_merge, overlap_penalty=0.0))
