"""The stages of `pipeline.cluster`."""

from dataclasses import dataclass, replace

from torch import Tensor

from pyro_nig._fitting.loop import Fit
from pyro_nig._fitting.search import form, samples
from pyro_nig._fitting.search.merge_tree import Tree
from pyro_nig._fitting.search.merging import ComponentMerging
from pyro_nig._fitting.search.moves import Moves
from pyro_nig._fitting.search.plan import Clustering, Search
from pyro_nig._fitting.search.split_merge import SplitMerge
from pyro_nig._vi.state import State


@dataclass(frozen=True)
class Evidence:
    """The largest sample, on which separation is tested."""

    search: Search
    split_merge: SplitMerge
    unit_weight: Tensor | None  # see `separation.Sample`

    def merging(self, fit: Fit) -> ComponentMerging:
        """The clusters of a fit to other rows."""
        moves = self.split_merge.moves(self.split_merge.loop.evaluate(*fit.estimate))
        return self.search.merging(moves, self.unit_weight)


def choose_components(search: Search, split_merge: SplitMerge, warm: State | None) -> Moves:
    """The best of `n_init` greedy split-merge searches, or one from a `warm` start."""
    if warm is not None:
        return split_merge.run(split_merge.adopt(warm.prior, warm.posterior))
    found = (
        form.search_forms(split_merge, search.priors, search.rng)
        for _ in range(search.options.n_init)
    )
    return max(found, key=lambda moves: split_merge.evidence(moves.fit))


def select_form(search: Search, fit: Fit) -> Fit:
    """With the cap on the evidence lifted, choose skew, the scale's form and a background."""
    split_merge = search.split_merge(search.samples[0])
    fit = form.best_form(split_merge, split_merge.adopt(*fit.estimate), search.priors)
    if not search.merging(moves := split_merge.moves(fit)).background:
        wider = split_merge.better(moves, [moves.background_birth()])
        if wider and search.merging(split_merge.moves(wider)).background:
            return wider
    return fit


def gather_evidence(search: Search, fit: Fit) -> Evidence:
    """The largest sample. Beyond it, a rare cluster shows only among the least explained rows."""
    rows, sample = search.loop.rows, search.samples[-1]
    if search.plan.exhaustive:
        return Evidence(search, search.split_merge(sample), None)
    fraction = search.sample.total_weight / rows.total_weight
    expectations, size = (
        fit.posterior.expectations(fit.prior),
        search.options.budget.unexplained_rows,
    )
    sample, unit_weight = samples.enriched(
        sample, fraction, rows, expectations, search.loop.scaler, size
    )
    return Evidence(search, search.split_merge(sample), unit_weight)


def split_separated(evidence: Evidence, fit: Fit) -> Fit:
    """Split components for as long as their halves pass the separation test."""
    search, split_merge, moves = evidence.search, evidence.split_merge, None
    fit, min_gain = split_merge.carried(*fit.estimate), search.options.separation.min_gain
    while True:
        moves = split_merge.moves(fit, moves)
        gaining = [move for move in moves.splits(new=True) + moves.births() if move.gain > min_gain]
        if not (separated := search.merging(moves, evidence.unit_weight).separated(gaining)):
            return fit
        larger = split_merge.after_one_cycle(moves.applied(separated))
        if larger is None or larger.count <= fit.count or larger.elbo <= fit.elbo + min_gain:
            return fit
        fit = larger


def refit(evidence: Evidence, fit: Fit) -> tuple[Fit, ComponentMerging]:
    """Fit all rows, without the components that only cover the tails of several clusters."""
    merging = evidence.merging(fit := evidence.search.refit(fit))
    if len(kept := merging.without_tail_components()) < fit.count:
        fit = evidence.search.refit(replace(fit, posterior=fit.posterior[kept]))
        merging = evidence.merging(fit)
    return fit, merging


def cut_tree(search: Search, fit: Fit, tree: Tree, next_split: float | None) -> Clustering:
    """The clusters at the count that was asked for, or else where every pair is separated."""
    wanted, limit = search.options.n_components, search.specification.max_components
    count = wanted or min(tree.count, limit or tree.count)
    limited = not wanted and count < tree.count
    return Clustering(fit, tree.cut(count), tree.alternatives(count, next_split), limited)
