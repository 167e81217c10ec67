"""The neighbours of a fit: splits, merges, deletions and births.

The first three change a few components, so they are tried on those components' rows alone. With
the other components held still, a gain there is a gain of the whole ELBO.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_nig.conjugate import blocks
from pyro_nig.conjugate.expectations import Expectations
from pyro_nig.conjugate.learning import Learning
from pyro_nig.conjugate.multivariate import Posterior, Prior
from pyro_nig.conjugate.statistics import TINY, Statistics, Summary
from pyro_nig.conjugate.units import WILD, Units
from pyro_nig.fitting import partitions
from pyro_nig.fitting.ascent import Ascent, Fit
from pyro_nig.fitting.search.candidates import Candidates, fresh_components, repeat
from pyro_nig.fitting.state import BACKGROUND
from pyro_nig.rows.source import Chunk, Rows
from pyro_nig.sweep import fused
from pyro_nig.sweep.local import Memberships
from pyro_nig.sweep.missing import impute

BIRTHS = 3
OWN_SHARE = 0.01  # a row with less of a component takes no part in its moves
LOCAL_CYCLES = 2


class Move(NamedTuple):
    gain: float
    removed: tuple[int, ...]
    added: Statistics
    #: For a move that was run: q(θ) of the added components, and the rise in the KL.
    posterior: Posterior | None = None
    cost: float = 0.0


@dataclass(frozen=True, eq=False)
class _Segments(Rows):
    """Rows of which each candidate sees its own span."""

    rows: Chunk
    spans: Sequence[slice]

    def summarise(self, expectations: Expectations, units: Units) -> Summary:
        rows = self.rows
        return fused.summarise(
            expectations, units, rows.values, rows.weights, rows.has_gaps, self.spans
        )


class Moves:
    """The neighbours of one fit, worked out on rows held in memory."""

    def __init__(self, fit: Fit, sample: Chunk, ascent: Ascent) -> None:
        self.fit, self.sample, self.ascent, self.units = fit, sample, ascent, ascent.units
        self.components = list(range(len(fit.active)))
        self.expectations = fit.posterior.expectations(fit.prior)
        self.mixing = fit.statistics.mixing / (fit.statistics.count + TINY)

    @cached_property
    def rows(self) -> Tensor:
        return self._filled(self.sample)

    @cached_property
    def memberships(self) -> Memberships:
        return fused.assign(self.expectations, self.units, self.sample.values, self.sample.has_gaps)

    @cached_property
    def shares(self) -> Tensor:
        """The responsibilities ``(G, n)``, with none for the outlying rows."""
        return (self.memberships.responsibilities * ~self.memberships.outlying).contiguous()

    @cached_property
    def costs(self) -> Tensor:
        """Each component's part of the KL."""
        return self.fit.posterior[:, None].kl(self.fit.prior)

    def shares_after(self, split: Move) -> Tensor:
        """The responsibilities ``(2, n)`` of a split's halves."""
        assert split.posterior is not None
        near, _ = self._own_rows(split.removed)
        expectations, sample = split.posterior.expectations(self.fit.prior), self.sample
        found = fused.assign(expectations, self.units, sample.values[near], sample.has_gaps)
        shares = self.shares.new_zeros(2, len(sample.values))
        return shares.index_copy_(1, near, found.responsibilities) * self.shares[split.removed]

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
        members = self.shares * self.sample.weight
        pool = fresh_components(self.rows, members, self.mixing[:, None], prior.block_size)
        prior = replace(prior, row_precision=self.fit.prior.row_precision)
        return Candidates(pool, [self.components], repeat(prior, 1))

    def united(self, clusters: Sequence[int]) -> Candidates:
        """One component for each cluster. A background's rows are left to the clusters' tails."""
        names = self.mixing.new_tensor(sorted(set(clusters) - {BACKGROUND})).unsqueeze(-1)
        members = (names == names.new_tensor(clusters)).to(names) @ self.shares
        pool = self._fresh(self.rows, members * self.sample.weight, self.mixing.median())
        return Candidates(pool, [list(range(len(names)))], repeat(self.fit.prior, 1))

    @cached_property
    def splits(self) -> list[Move]:
        """Several cuts of each component."""
        prior = self.fit.prior
        typical = blocks.apply(blocks.invert_factor(blocks.cholesky(prior.scale[0])), self.rows)
        removed: list[tuple[int, ...]] = []
        halves = []
        for index in self.components:
            near, weight = self._own_rows((index,))
            if len(near) < 2:
                continue
            rows = self.rows[near]
            sides = partitions.cuts(rows, weight, prior.noise, typical[near])
            both = torch.stack([sides, ~sides], 1).flatten(0, 1)
            halves.append(self._fresh(rows, both * weight, self.mixing[index]))
            removed += [(index,)] * len(sides)
        return self._tried(removed, halves)

    def merges(self) -> list[Move]:
        """Each component with the one that it overlaps most."""
        if len(self.components) < 2:
            return []
        shares = self.shares * self.sample.weight.sqrt()
        shares = shares / (shares.norm(dim=-1, keepdim=True) + TINY)
        partners = (shares @ shares.T).fill_diagonal_(-1).argmax(-1).tolist()
        pairs = sorted({tuple(sorted(pair)) for pair in enumerate(partners)})
        merged = []
        for pair in pairs:
            near, weight = self._own_rows(pair)
            merged.append(self._fresh(self.rows[near], weight[None], self.mixing[[*pair]].mean()))
        return self._tried(pairs, merged)

    def deletions(self) -> list[Move]:
        """Each component's rows go to the others, which for now stay as they are."""
        if len(self.components) < 2:
            return []
        fit = self.fit
        counts = fit.statistics.count
        gains = (
            (1 - self.shares).clamp(min=TINY).log() @ self.sample.weight
            - counts.sum() * (1 - counts / counts.sum()).clamp(min=TINY).log()
            + self.costs
        )
        nothing = fit.statistics[:0]
        return [Move(gain, (index,), nothing) for index, gain in enumerate(gains.tolist())]

    def births(self, unexplained: Chunk) -> list[Move]:
        """A component on each tight clump of badly explained rows, judged on these rows alone."""
        rows, weight = self._filled(unexplained), unexplained.weight
        members = partitions.clumps(rows, weight, BIRTHS) * weight
        born = self._fresh(rows, members, self.mixing.median())
        prior, units, counts = self.fit.prior, self.units, born.count
        alone = prior.update(born[:, None], counts[:, None] > 0)
        expectations = replace(alone.expectations(prior), outlier_rate=0.0)
        old = fused.assign(self.expectations, units, unexplained.values)
        gains = []
        for at, count in enumerate(counts):
            new = fused.assign(expectations[at], units, unexplained.values).log_mixture
            odds = (
                new
                + (count / self.ascent.weight).log()
                - old.log_mixture.maximum(old.log_background)
            )
            gains.append(odds.logaddexp(0 * odds) @ weight - count)
        found = (torch.stack(gains) - alone.kl(prior)).tolist()
        return [Move(gain, (), born[at : at + 1]) for at, gain in enumerate(found)]

    def backdrop(self, unexplained: Chunk) -> Move:
        """One wide component on all badly explained rows."""
        rows = self._filled(unexplained)
        weight = unexplained.weight * (rows.abs().amax(-1) < WILD)
        return Move(0.0, (), self._fresh(rows, weight[None], self.mixing.median()))

    def _tried(self, removed: Sequence[tuple[int, ...]], added: list[Statistics]) -> list[Move]:
        """Run each replacement on the rows of what it replaces, all in one batch."""
        if not removed:
            return []
        own = {each: self._own_rows(each) for each in removed}
        near, weights = map(torch.cat, zip(*own.values(), strict=True))
        ends = pairwise(accumulate((len(weight) for _, weight in own.values()), initial=0))
        spans = {each: slice(*span) for each, span in zip(own, ends, strict=True)}
        rows = _Segments(Chunk(self.sample.values[near], weights), [spans[key] for key in removed])
        ascent = replace(self.ascent, rows=rows, learning=Learning())
        prior = repeat(self.fit.prior, len(removed))
        before = ascent.evaluate(prior, self.fit.posterior[near.new_tensor(removed)])
        start = Statistics.concatenate(added).map(lambda v: v.unflatten(0, (len(removed), -1)))
        after = ascent.sweep(prior, start, torch.ones_like(start.count, dtype=torch.bool))
        for _ in range(LOCAL_CYCLES):
            *_, after = ascent.cycle(after, after.active)
        gains = (after.elbo - before.elbo).tolist()
        costs = (
            after.summary.log_normaliser
            - before.summary.log_normaliser
            - (after.elbo - before.elbo)
        ).tolist()
        return [
            Move(gain, each, after.statistics[at], after.posterior[at], costs[at])
            for at, (gain, each) in enumerate(zip(gains, removed, strict=True))
            if abs(gain) < torch.inf
        ]

    def _own_rows(self, components: tuple[int, ...]) -> tuple[Tensor, Tensor]:
        """The positions of these components' rows, and the weight that they hold of each."""
        share = self.shares[[*components]].sum(0)
        near = (share > OWN_SHARE).nonzero().squeeze(-1)
        return near, (share * self.sample.weight)[near]

    def _filled(self, chunk: Chunk) -> Tensor:
        """Working values with gaps at their conditional means, which keep a cluster's shape."""
        values = chunk.values
        if chunk.has_gaps:
            values = impute(self.expectations, self.units, values)
        return self.units.observe(values)[0]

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
