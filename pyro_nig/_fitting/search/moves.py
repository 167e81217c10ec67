"""The neighbours of a fit: splits, births, merges and deletions.

Each changes a few components, so it is tried on those components' rows alone. With the other
components held still, a gain there is a gain of the whole ELBO.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_nig._data.source import Chunk, Rows
from pyro_nig._fitting import partitions
from pyro_nig._fitting.loop import CaviLoop, Fit
from pyro_nig._fitting.search.candidates import Candidates, fresh_components, repeat, scattered
from pyro_nig._fitting.search.config import SearchBudget
from pyro_nig._fitting.search.separation import MIN_RESPONSIBILITY
from pyro_nig._vi import blocks
from pyro_nig._vi.backends import fused
from pyro_nig._vi.backends.imputation import impute
from pyro_nig._vi.backends.local import Memberships
from pyro_nig._vi.empirical_bayes import Learning
from pyro_nig._vi.expectations import Expectations
from pyro_nig._vi.multivariate import Posterior, Prior
from pyro_nig._vi.scaler import WILD, Scaler
from pyro_nig._vi.state import BACKGROUND
from pyro_nig._vi.statistics import TINY, Statistics, Summary

Components = tuple[int, ...]


class Move(NamedTuple):
    gain: float
    removed: Components
    added: Statistics
    #: For a move that was run: q(θ) of the added components, the rise in the KL, and the entropy
    #: of their assignments for each row of the smallest.
    posterior: Posterior | None = None
    cost: float = 0.0
    overlap: float = 0.0


@dataclass(frozen=True, eq=False)
class _Segments(Rows):
    """Rows of which each candidate sees its own span."""

    rows: Chunk
    spans: Sequence[slice]

    def summarise(self, expectations: Expectations, scaler: Scaler) -> Summary:
        rows = self.rows
        return fused.summarise(
            expectations, scaler, rows.values, rows.weights, rows.has_missing, self.spans
        )


class Moves:
    """The neighbours of one fit, worked out on the loop's rows, which are in memory.

    Splits and merges that were tried on an `earlier` fit are not run again on the same components.
    """

    def __init__(
        self, fit: Fit, loop: CaviLoop, budget: SearchBudget, earlier: "Moves | None" = None
    ) -> None:
        assert isinstance(loop.rows, Chunk)
        self.fit, self.sample, self.loop, self.scaler = fit, loop.rows, loop, loop.scaler
        self.budget = budget
        self.components = list(range(len(fit.active)))
        self.expectations = fit.posterior.expectations(fit.prior)
        statistics, count = fit.statistics, fit.statistics.count + TINY
        self.mixing = statistics.mixing / count
        self._signatures = torch.cat(
            [count[:, None], statistics.origin + statistics.cross[:, 1] / count[:, None]], -1
        )
        self._known: dict[Components, list[Move]] = {}
        self._own: dict[Components, tuple[Tensor, Tensor]] = {}
        if earlier is not None:
            self._inherit(earlier)

    @cached_property
    def observed(self) -> tuple[Tensor, Tensor | None]:
        """See `Scaler.observe`. Missing values are at their conditional means."""
        values = self.sample.values
        if self.sample.has_missing:
            values = impute(self.expectations, self.scaler, values)
        return self.scaler.observe(values)

    @cached_property
    def rows(self) -> Tensor:
        return scattered(*self.observed)

    @cached_property
    def memberships(self) -> Memberships:
        sample = self.sample
        found = fused.assign(self.expectations, self.scaler, sample.values, sample.has_missing)
        return replace(found, responsibilities=found.responsibilities.contiguous())

    @cached_property
    def responsibilities(self) -> Tensor:
        """The responsibilities ``(G, n)``, with none for the outlying rows."""
        responsibilities, outlying = self.memberships.responsibilities, self.memberships.outlying
        return responsibilities * ~outlying if outlying.any() else responsibilities

    @cached_property
    def log_density(self) -> Tensor:
        """Of the standardised rows, so that those with different missing values are comparable."""
        seen = ~self.sample.values.isnan() if self.sample.has_missing else 1
        return self.memberships.log_mixture + (self.scaler.scale.log() * seen).sum(-1)

    @cached_property
    def costs(self) -> Tensor:
        """Each component's part of the KL."""
        return self.fit.posterior[:, None].kl(self.fit.prior)

    def halves(self, split: Move) -> tuple[Tensor, Tensor]:
        """A split component's rows, and their ``(2, m)`` responsibilities in its halves."""
        assert split.posterior is not None
        responsibility = self.memberships.responsibilities[split.removed]
        near = (responsibility > MIN_RESPONSIBILITY).nonzero().squeeze(-1)
        expectations, sample = split.posterior.expectations(self.fit.prior), self.sample
        found = fused.assign(expectations, self.scaler, sample.values[near], sample.has_missing)
        return near, found.responsibilities * (responsibility[near] * ~found.outlying)

    def reassigned(self, index: int) -> Tensor:
        """The proportion of a component's rows that each of the others would take from it."""
        near, weight = self._own_rows((index,))
        constant = self.expectations.constant.index_fill(0, near.new_tensor(index), -torch.inf)
        others = replace(self.expectations, constant=constant)
        found = fused.assign(others, self.scaler, self.sample.values[near], self.sample.has_missing)
        return found.responsibilities @ weight / (weight.sum() + TINY)

    def applied(self, *choices: Sequence[Move]) -> Candidates:
        """One candidate for each choice of moves."""
        pool, members, size = [self.fit.statistics], [], len(self.components)
        for choice in choices:
            removed, first = {index for move in choice for index in move.removed}, size
            pool += [move.added for move in choice]
            size += sum(len(move.added.gram) for move in choice)
            kept = [index for index in self.components if index not in removed]
            members.append([*kept, *range(first, size)])
        prior = repeat(self.fit.prior, len(members))
        return Candidates(Statistics.concatenate(pool), members, prior)

    def reformed(self, prior: Prior) -> Candidates:
        """The same memberships under a prior with another form of scale."""
        parts = []
        for index in self.components:
            near, weight = self._own_rows((index,))
            rows, mixing = self.rows[near], self.mixing[index]
            parts.append(fresh_components(rows, weight[None], mixing, prior.block_size))
        prior = replace(prior, row_precision=self.fit.prior.row_precision)
        return Candidates(Statistics.concatenate(parts), [self.components], repeat(prior, 1))

    def members(self, clusters: Sequence[int]) -> Tensor:
        """The weight of each row in each cluster, given the cluster of each component."""
        names = self.mixing.new_tensor(sorted(set(clusters) - {BACKGROUND})).unsqueeze(-1)
        return (
            (names == names.new_tensor(clusters)).to(names)
            @ self.responsibilities
            * self.sample.row_weights
        )

    def united(self, clusters: Sequence[int]) -> Candidates:
        """One component for each cluster. A background's rows are left to the clusters' tails."""
        pool = self._fresh(self.rows, self.members(clusters), self.mixing.median())
        return Candidates(pool, [list(range(len(pool.gram)))], repeat(self.fit.prior, 1))

    def restarted(self, members: Tensor, prior: Prior) -> Candidates:
        """New components on rows with these ``(G, n)`` weights, under a prior not yet learned."""
        mixing = self.mixing.median().clamp(max=1 / 2)
        pool = fresh_components(self.rows, members, mixing, prior.block_size)
        return Candidates(pool, [list(range(len(members)))], repeat(prior, 1))

    def agree(self, other: "Moves", clusters: Sequence[int], agreement: float) -> bool:
        """Whether these components divide the rows as the `clusters` of the other's do."""
        theirs = other.members(clusters)
        same = (
            self.responsibilities.max(0).indices == self.mixing.new_tensor(self.components)[:, None]
        )
        table = theirs @ same.to(theirs).T
        most, match = table.max(-1)
        return bool((most >= agreement * table.sum(-1)).all()) and len(match.unique()) == len(table)

    def splits(self, new: bool = False) -> list[Move]:
        """Several cuts of each component, or of each that is `new` since the earlier fit."""
        prior = self.fit.prior
        typical = blocks.invert_factor(blocks.cholesky(prior.scale[0]))

        def halves(parent: Components) -> Statistics | None:
            near, weight = self._own_rows(parent)
            if len(near) < 2:
                return None
            rows = self.rows[near]
            sides = partitions.cuts(rows, weight, prior.noise, blocks.apply(typical, rows))
            both = torch.stack([sides, ~sides], 1).flatten(0, 1)
            # Under a shared scale a component covers two clusters by its mixing variable alone.
            return self._fresh(
                rows, both * weight, self.mixing[parent].minimum(self.mixing.median())
            )

        every = ((index,) for index in self.components)
        return self._recalled([one for one in every if not (new and one in self._known)], halves, 2)

    def births(self) -> list[Move]:
        """Splits that take a tight clump of badly explained rows from their component."""
        worst, weight = self._unexplained, self.sample.row_weights[self._unexplained]
        members = partitions.clumps(self.rows[worst], weight, self.budget.births) * weight
        responsibilities = self.memberships.responsibilities[:, worst]
        parents = (members @ responsibilities.T).argmax(-1)
        born = self._fresh(self.rows[worst], members, self.mixing.median())
        added = self.fit.statistics[parents].map(lambda *both: torch.stack(both, 1), born)
        return self._tried([(parent,) for parent in parents.tolist()], added)

    def merges(self) -> list[Move]:
        """Each component with the one that it overlaps most."""
        if len(self.components) < 2:
            return []
        responsibilities = self.responsibilities * self.sample.row_weights.sqrt()
        responsibilities = responsibilities / (responsibilities.norm(dim=-1, keepdim=True) + TINY)
        partners = (responsibilities @ responsibilities.T).fill_diagonal_(-1).argmax(-1).tolist()

        def merged(pair: Components) -> Statistics:
            near, weight = self._own_rows(pair)
            return self._fresh(self.rows[near], weight[None], self.mixing[[*pair]].mean())

        return self._recalled(
            sorted({tuple(sorted(two)) for two in enumerate(partners)}), merged, 1
        )

    def deletions(self) -> list[Move]:
        """Each component's rows go to the others, which for now stay as they are."""
        if len(self.components) < 2:
            return []
        fit = self.fit
        counts = fit.statistics.count
        gains = (
            (1 - self.responsibilities).clamp(min=TINY).log() @ self.sample.row_weights
            - counts.sum() * (1 - counts / counts.sum()).clamp(min=TINY).log()
            + self.costs
        )
        nothing = fit.statistics[:0]
        return [Move(gain, (index,), nothing) for index, gain in enumerate(gains.tolist())]

    def background_birth(self) -> Move:
        """One wide component on all badly explained rows."""
        rows = self.rows[self._unexplained]
        weight = self.sample.row_weights[self._unexplained] * (rows.abs().amax(-1) < WILD)
        return Move(0.0, (), self._fresh(rows, weight[None], self.mixing.median()))

    @cached_property
    def _unexplained(self) -> Tensor:
        rows = len(self.log_density)
        return self.log_density.topk(
            min(self.budget.birth_rows, rows, max(8, rows // 10)), 0, False
        )[1]

    def _inherit(self, earlier: "Moves") -> None:
        old, whitening = earlier._signatures, self.expectations.whitening
        shifts = (
            blocks.apply(whitening, old[:, 1:] - self._signatures[:, None, 1:]).square().mean(-1)
        )
        change = (shifts / self.mixing[:, None]).sqrt() + (
            old[:, 0] / self._signatures[:, :1]
        ).log().abs()
        least, source = change.min(-1)
        same = least < self.budget.unchanged
        # The old signatures stay, so that small changes add up.
        self._signatures = torch.where(same[:, None], old[source], self._signatures)
        now = dict(zip(source[same].tolist(), same.nonzero().flatten().tolist(), strict=True))
        for components, moves in earlier._known.items():
            if all(index in now for index in components):
                renamed = tuple(sorted(now[index] for index in components))
                self._known[renamed] = [move._replace(removed=renamed) for move in moves]

    def _recalled(
        self,
        targets: list[Components],
        propose: Callable[[Components], Statistics | None],
        size: int,
    ) -> list[Move]:
        """The moves on `targets`, for each of which `propose` gives sets of `size` components."""
        proposed = {each: propose(each) for each in targets if each not in self._known}
        self._known |= {each: [] for each in proposed}
        if new := {each: added for each, added in proposed.items() if added is not None}:
            removed = [each for each, added in new.items() for _ in range(len(added.gram) // size)]
            added = Statistics.concatenate([*new.values()]).map(
                lambda v: v.unflatten(0, (-1, size))
            )
            for move in self._tried(removed, added):
                self._known[move.removed].append(move)
        return [move for each in targets for move in self._known[each]]

    def _tried(self, removed: Sequence[Components], added: Statistics) -> list[Move]:
        """Run each replacement on the rows of what it replaces, all in one batch."""
        own = {each: self._own_rows(each, outliers=True) for each in dict.fromkeys(removed)}
        near, weights = map(torch.cat, zip(*own.values(), strict=True))
        ends = pairwise(accumulate((len(weight) for _, weight in own.values()), initial=0))
        spans = {each: slice(*span) for each, span in zip(own, ends, strict=True)}
        rows = _Segments(Chunk(self.sample.values[near], weights), [spans[key] for key in removed])
        loop = replace(self.loop, rows=rows, learning=Learning())
        prior = repeat(self.fit.prior, len(removed))
        before = loop.evaluate(prior, self.fit.posterior[near.new_tensor(removed)])
        if (
            added.gram.shape[1] > before.active.shape[1]
        ):  # for fairness, fit the parent to these very rows
            before = loop.sweep(prior, before.statistics, before.active)
        after = loop.sweep(prior, added, torch.ones_like(added.count, dtype=torch.bool))
        for _ in range(self.budget.local_cycles):
            *_, after = loop.cycle(after, after.active)
        gains = after.elbo - before.elbo
        costs = after.summary.log_normaliser - before.summary.log_normaliser - gains
        overlaps = after.summary.entropy / (after.statistics.count.amin(-1) + TINY)
        figures = torch.stack([gains, costs, overlaps], -1).tolist()
        return [
            Move(gain, each, after.statistics[at], after.posterior[at], cost, overlap)
            for at, (each, (gain, cost, overlap)) in enumerate(zip(removed, figures, strict=True))
            if abs(gain) < torch.inf
        ]

    def _own_rows(self, components: Components, outliers: bool = False) -> tuple[Tensor, Tensor]:
        """The positions of these components' rows, and the weight that they hold of each.

        Many rows are thinned, but never the badly explained ones.
        """
        if components not in self._own:
            responsibility = self.memberships.responsibilities[[*components]].sum(0)
            near = (responsibility > MIN_RESPONSIBILITY).nonzero().squeeze(-1)
            weight = responsibility[near] * self.sample.row_weights[near]
            if len(near) > (most := max(self.budget.local_rows, 8 * self.fit.prior.block_size)):
                rare = self.log_density[near] <= self.log_density[self._unexplained[-1]]
                each = weight.sum() / most
                draws = ((weight * ~rare).cumsum(0) / each).floor().diff(prepend=each.new_zeros(1))
                weight = torch.where(rare, weight, draws * each)
                near, weight = near[weight > 0], weight[weight > 0]
            self._own[components] = near, weight
        near, weight = self._own[components]
        if outliers:
            return near, weight
        kept = ~self.memberships.outlying[near]
        return near[kept], weight[kept]

    def _fresh(self, rows: Tensor, members: Tensor, mixing: Tensor) -> Statistics:
        return fresh_components(rows, members, mixing.clamp(max=1 / 2), self.fit.prior.block_size)


def compatible(moves: Sequence[Move], least_gain: float) -> list[Move]:
    """Of the moves that gain, the best that touch no component twice."""
    chosen: list[Move] = []
    for move in sorted(moves, key=lambda move: -move.gain):
        # Two deletions may each count on the other's component to take its rows.
        deleting = not len(move.added.gram) and any(not len(m.added.gram) for m in chosen)
        clash = deleting or any(set(move.removed) & set(other.removed) for other in chosen)
        if move.gain > least_gain and not clash:
            chosen.append(move)
    return chosen
