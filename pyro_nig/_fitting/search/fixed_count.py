"""Fits with a given number of clusters, or with one component for each cluster."""

from dataclasses import replace

from pyro_nig._fitting.loop import Fit
from pyro_nig._fitting.search import stages
from pyro_nig._fitting.search.merging import ComponentMerging
from pyro_nig._fitting.search.plan import Clustering, Search
from pyro_nig._vi.state import State


def adjusted(search: Search, found: Clustering, merging: ComponentMerging) -> Clustering:
    """`found`, refitted if the options ask for more clusters or fewer components than it has."""
    wanted, tree = search.options.n_components, merging.tree
    count = wanted or found.count
    if not tree.can_give(count):
        return replace(found, fit=one_component_each(search, count).fit, clusters=None)
    merged = count < found.fit.count and (wanted or not search.options.unions)
    if merged and (fit := _united(search, merging, count)) is not None:
        return replace(found, fit=fit, clusters=None)
    return found


def one_component_each(search: Search, count: int | None, warm: State | None = None) -> Clustering:
    """One component a cluster: `count` of them, or as many as the ELBO alone asks for."""
    limit = search.specification.max_components
    most = count or (limit and limit + 1)  # one more shows whether the limit binds
    first, *larger = (search.split_merge(sample, most, bool(count)) for sample in search.samples)
    fit = stages.choose_components(search, first, warm).fit
    for split_merge in [] if count else larger:
        fit = split_merge.run(split_merge.adopt(fit.prior, fit.posterior)).fit
    if not count and limit and fit.count > limit:
        return replace(one_component_each(search, limit), limited=True)
    return Clustering(search.refit(fit))


def _united(search: Search, merging: ComponentMerging, count: int) -> Fit | None:
    """One component for each cluster, if that is required or divides the rows just as well."""
    split_merge = search.split_merge(merging.moves.sample, count, fixed=True)
    clusters, agreement = merging.tree.cut(count), search.options.separation.agreement

    def will_do(fit: Fit) -> bool:
        return not search.options.unions or (
            not merging.background
            and split_merge.moves(fit).agree(merging.moves, clusters, agreement)
        )

    if not will_do(fit := split_merge.unite(merging.moves, clusters)):
        return None
    fit = search.refit(fit)  # in which a small component may wander off
    return fit if will_do(split_merge.loop.evaluate(*fit.estimate)) else None
