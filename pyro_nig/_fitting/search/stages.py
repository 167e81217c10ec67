"""The stages of `pipeline.cluster`."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from pyro_nig._fitting.loop import Fit
from pyro_nig._fitting.search import form, modes, samples
from pyro_nig._fitting.search.merging import ComponentMerging
from pyro_nig._fitting.search.moves import Moves, compatible
from pyro_nig._fitting.search.plan import Clustering, Search
from pyro_nig._fitting.search.separation import MIN_RESPONSIBILITY
from pyro_nig._fitting.search.split_merge import SplitMerge
from pyro_nig._vi.multivariate import Prior
from pyro_nig._vi.posterior import Posterior
from pyro_nig._vi.state import State

CAP_GROWTH = 1.25  # less is not worth another search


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
        assert isinstance(warm.prior, Prior)
        assert isinstance(warm.posterior, Posterior)
        return split_merge.run(split_merge.adopt(warm.prior, warm.posterior))
    found = (
        form.search_forms(split_merge, search.priors, search.rng)
        for _ in range(search.options.n_init)
    )
    return max(found, key=lambda moves: split_merge.evidence(moves.fit))


def choose_coarse_components(search: Search) -> Moves:
    """Components under the coarsened posterior, whose cap grows with their number.

    A cap on the whole table would leave each of many clusters too few rows to pay for itself.
    """
    first, config = search.samples[0], search.options.separation
    moves = choose_components(
        search, search.split_merge(samples.coarsened(first, config)), search.warm
    )
    while True:
        sample = samples.coarsened(first, config, moves.fit.count)
        if sample.total_weight < CAP_GROWTH * moves.sample.total_weight:
            return moves
        split_merge = search.split_merge(sample)
        moves = split_merge.run(split_merge.carried(*moves.fit.estimate))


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


def split_modes(
    evidence: Evidence, fit: Fit, merging: ComponentMerging
) -> tuple[Fit, ComponentMerging, bool]:
    """Split the clusters at nearly empty space, for as long as that gives more of them.

    Also returns whether no such space is left.
    """
    moves = merging.moves
    used, rows = modes.testable(moves.sample, moves.scaler, fit.prior.noise)
    finder = evidence.search.mode_finder(len(used))
    for _ in range(evidence.search.options.budget.mode_rounds):
        labels = merging.labels(merging.owners.tolist()).numpy()[used]
        parts = finder.divide_each(rows, labels)
        members = {int(each): labels == each for each in np.unique(labels[parts > 0])}
        divided = {each: (used[own], parts[own]) for each, own in members.items()}
        if not divided:
            return fit, merging, True
        start = _with_modes(evidence, merging, divided)
        if start is None or start.tree.count <= merging.tree.count:
            break
        finer, finer_merging = refit(evidence, split_separated(evidence, start.moves.fit))
        if finer_merging.tree.count <= merging.tree.count:
            break
        fit, merging = finer, finer_merging
    return fit, merging, False


def _with_modes(
    evidence: Evidence, merging: ComponentMerging, divided: dict[int, tuple[np.ndarray, np.ndarray]]
) -> ComponentMerging | None:
    """A fit with a component for each part. `divided` has some clusters' rows and their parts."""
    search, split_merge, moves = evidence.search, evidence.split_merge, merging.moves
    owners, weight = merging.owners, moves.sample.row_weights
    whole = ~torch.isin(owners, torch.tensor([*divided]))
    kept, new = [moves.responsibilities[whole] * weight], []
    for cluster, (rows, parts) in divided.items():
        members = weight.new_zeros(parts.max() + 1, len(weight))
        members[parts, rows] = weight[rows]
        # A component that lies mostly in one part stays there, so that its shape is not lost.
        ours = moves.responsibilities[owners == cluster]
        table = ours @ members.T
        most, home = table.max(-1)
        stays = most > table.sum(-1) / 2
        kept.append(ours[stays] * members[home[stays]])
        left = members.index_add(0, home[stays], -kept[-1]).clamp(min=0)
        new.append(left[left.sum(-1) > members.sum(-1) / 2])
    if not sum(map(len, new)):
        return None
    members = torch.cat(kept + new)[: split_merge.limit]
    members *= members > MIN_RESPONSIBILITY * weight
    if sum(map(len, new)) < len(members) / 2:  # most of the fit stands, and so does its prior
        fit = split_merge.restart(moves, members, moves.fit.prior)
    else:
        priors = (prior.toggled() if split_merge.choose_skew else prior for prior in search.priors)
        fits = filter(None, (split_merge.restart(moves, members, prior) for prior in priors))
        fit = max(fits, key=split_merge.evidence, default=None)
        fit = fit and split_merge.adopt(*fit.estimate)
    return _merge_fragments(evidence, fit) if fit else None


def _merge_fragments(evidence: Evidence, fit: Fit) -> ComponentMerging:
    """Make the merges within clusters that raise the ELBO, since a cut may have clipped a mode."""
    split_merge, merging = evidence.split_merge, evidence.merging(fit)
    moves, owners = merging.moves, merging.owners
    while len(owners.unique()) < len(owners):
        merges = [each for each in moves.merges() if len(owners[[*each.removed]].unique()) == 1]
        chosen = compatible(merges, 0.0)
        if not chosen or (smaller := split_merge.after_one_cycle(moves.applied(chosen))) is None:
            break
        earlier, moves = moves, split_merge.moves(smaller, moves)
        owners = owners[(moves.responsibilities @ earlier.responsibilities.T).argmax(-1)]
    return (
        merging if moves is merging.moves else evidence.search.merging(moves, evidence.unit_weight)
    )


def cut_tree(
    search: Search, fit: Fit, merging: ComponentMerging, next_split: float | None
) -> Clustering:
    """The clusters at the count that was asked for, or else where every pair is separated."""
    wanted, limit = search.options.n_components, search.specification.max_components
    tree = merging.tree
    count = wanted or min(tree.count, limit or tree.count)
    limited = not wanted and count < tree.count
    return Clustering(fit, merging.cut(count), tree.alternatives(count, next_split), limited)
