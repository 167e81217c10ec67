"""Fits with a given number of clusters, or with one component for each cluster."""

from dataclasses import replace

from pyro_nig._fitting.loop import Fit
from pyro_nig._fitting.search import stages
from pyro_nig._fitting.search.merging import ComponentMerging
from pyro_nig._fitting.search.moves import Move
from pyro_nig._fitting.search.plan import Clustering, Search
from pyro_nig._vi.state import State


def adjusted(
    search: Search, found: Clustering, evidence: stages.Evidence, merging: ComponentMerging
) -> Clustering:
    """`found`, refitted if the options ask for more clusters or fewer components than it has."""
    wanted = search.options.n_components
    count = wanted or found.count
    if count > merging.tree.leaves:
        # Among few rows, clusters of any size may have lacked the evidence to be found.
        larger = _with_small_components(evidence, merging, count) if search.plan.coarsens else None
        return replace(found, fit=larger or one_component_each(search, count).fit, clusters=None)
    if count < merging.tree.count == merging.tree.leaves and not search.plan.coarsens:
        # Few rows in plain clusters: the ELBO can be trusted to say which of them belong together.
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


def _with_small_components(
    evidence: stages.Evidence, merging: ComponentMerging, count: int
) -> Fit | None:
    """Add components up to `count`, by the splits with the most evidence for each pair of rows.

    The ELBO gains most from halving the largest clusters, since none is exactly NIG. But the
    separation test would have seen a large cluster, so those that are missing are small.
    """
    split_merge, moves = replace(evidence.split_merge, fixed=True), merging.moves

    def merit(move: Move) -> tuple[float, float]:
        pairs = float(move.added.count.clamp(min=split_merge.separation.rows_per_cluster).prod())
        return max(move.gain, 0.0) / pairs, move.gain

    while (missing := count - moves.fit.count) > 0:
        least = split_merge.separation.min_component_rows
        splits = [move for move in moves.splits() if move.added.count.min() >= least]
        best = {move.removed: move for move in sorted(splits, key=merit)}
        # Only the best third are made at once, so that small components may be split again.
        chosen = sorted(best.values(), key=merit, reverse=True)[: min(missing, -(-len(best) // 3))]
        if not chosen or (fit := split_merge.after_one_cycle(moves.applied(chosen))) is None:
            return None
        moves = split_merge.moves(fit, moves)
    return evidence.search.refit(moves.fit) if moves.fit.count == count else None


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
