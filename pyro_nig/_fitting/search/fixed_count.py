"""Fits with a given number of clusters, or with one component for each cluster."""

from dataclasses import replace

import torch

from pyro_nig._fitting.loop import Fit
from pyro_nig._fitting.search import stages
from pyro_nig._fitting.search.merging import ComponentMerging
from pyro_nig._fitting.search.moves import Move, Moves
from pyro_nig._fitting.search.plan import Clustering, Search
from pyro_nig._vi.state import BACKGROUND, State


def adjusted(
    search: Search, found: Clustering, evidence: stages.Evidence, merging: ComponentMerging
) -> Clustering:
    """`found`, refitted if the options ask for more clusters or fewer components than it has."""
    wanted = search.options.n_components
    count = wanted or found.count
    if count > merging.tree.count and search.plan.coarsens:
        if (plain := _confirmed(evidence, found.fit, count)) is not None:
            return replace(found, fit=plain, clusters=None)
        # What is missing must lie inside a dominant cluster, so its components are used first.
        clusters = torch.tensor(found.clusters) if merging.has_dominant_cluster else merging.owners
        if larger := _with_small_clusters(evidence, merging.moves, clusters.tolist(), count):
            return replace(found, fit=larger[0], clusters=larger[1])
    if count > merging.tree.leaves:
        # Among few rows, clusters of any size may have lacked the evidence to be found.
        return replace(found, fit=one_component_each(search, count).fit, clusters=None)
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


def _confirmed(evidence: stages.Evidence, found: Fit, count: int) -> Fit | None:
    """One component for each cluster, if the ELBO itself would choose that many.

    The clusters then have the model's shape, and only overlap too much for the separation test.
    """
    search, split_merge = evidence.search, evidence.split_merge
    if len(search.loop.scaler.scale) > search.options.budget.narrow_columns:
        return None  # such a fit is slow, and clusters seldom overlap in so many columns
    fit = one_component_each(search, count).fit
    moves = split_merge.moves(split_merge.loop.evaluate(*fit.estimate))
    least = search.options.separation.min_gain
    if fit.elbo < found.elbo - least or any(move.gain > least for move in moves.splits()):
        return None
    return None if any(move.gain > least for move in moves.merges()) else fit


def _with_small_clusters(
    evidence: stages.Evidence, moves: Moves, clusters: list[int], count: int
) -> tuple[Fit, list[int]] | None:
    """Add clusters up to `count`, by the splits that gain most for each pair of rows divided.

    The ELBO gains most from halving the largest clusters, since none is exactly NIG. But the
    separation test would have seen a large cluster, so those that are missing are small.
    """
    loop, config, start = evidence.split_merge.loop, evidence.split_merge.separation, moves

    def merit(move: Move) -> float:
        pairs = float(move.added.count.clamp(min=config.rows_per_cluster).prod())
        return (move.gain + move.cost) / pairs  # the rise in the likelihood

    while (missing := count - len(set(clusters) - {BACKGROUND})) > 0:
        splits = [
            move
            for move in moves.splits()
            if move.added.count.min() >= config.min_component_rows
            and clusters[move.removed[0]] != BACKGROUND
        ]
        best = {move.removed: move for move in sorted(splits, key=merit)}
        # Only the best third are made at once, so that small components may be split again.
        chosen = sorted(best.values(), key=merit, reverse=True)[: min(missing, -(-len(best) // 3))]
        if not chosen:
            return None
        names = clusters.copy()
        clusters = [
            name for at, name in enumerate(names) if (at,) not in [m.removed for m in chosen]
        ]
        for new, move in enumerate(chosen, max(names) + 1):  # the smaller half is the new cluster
            clusters += [names[move.removed[0]], new][:: 1 if move.added.count.argmin() else -1]
        fit = loop.sweep(*moves.applied(chosen).build(slice(1)))[0]
        if not fit.elbo.isfinite():
            return None
        moves = evidence.split_merge.moves(fit, moves)
    return None if moves is start else (evidence.search.refit(moves.fit), clusters)


def _united(search: Search, merging: ComponentMerging, count: int) -> Fit | None:
    """One component for each cluster, if that is required or divides the rows just as well."""
    split_merge = search.split_merge(merging.moves.sample, count, fixed=True)
    clusters, agreement = merging.cut(count), search.options.separation.agreement

    def will_do(fit: Fit) -> bool:
        return not search.options.unions or (
            not merging.background
            and split_merge.moves(fit).agree(merging.moves, clusters, agreement)
        )

    if not will_do(fit := split_merge.unite(merging.moves, clusters)):
        return None
    fit = search.refit(fit)  # in which a small component may wander off
    return fit if will_do(split_merge.loop.evaluate(*fit.estimate)) else None
