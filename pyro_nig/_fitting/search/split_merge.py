"""Greedy split-merge search over sets of components, on one sample (after Ueda et al. 2000)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from torch import Tensor

from pyro_nig._data.source import Chunk
from pyro_nig._fitting.loop import CaviLoop, Fit
from pyro_nig._fitting.search import candidates
from pyro_nig._fitting.search.candidates import Candidates
from pyro_nig._fitting.search.config import SearchBudget, SeparationConfig
from pyro_nig._fitting.search.halving import SuccessiveHalving
from pyro_nig._fitting.search.moves import Move, Moves, compatible
from pyro_nig._vi.multivariate import Posterior, Prior, prior_outlier_rate

FEWEST_ROWS = 3.0  # among so few, none can be called an outlier
COLLAPSED = (
    "no fit has a finite ELBO: the data leave some direction without spread, or the priors are too "
    "extreme for float64; resolution='auto' and default priors avoid both"
)


@dataclass(frozen=True)
class SplitMerge:
    """The search on `loop`'s rows, which are in memory."""

    loop: CaviLoop
    separation: SeparationConfig
    budget: SearchBudget
    limit: int
    fixed: bool  # whether there must be `limit` components
    choose_skew: bool
    #: Paid for each nat of entropy in the assignments. It decides among fits of one count.
    overlap_penalty: float = 0.0

    @property
    def halving(self) -> SuccessiveHalving:
        reported = not self.loop.monitor.history
        budget = self.budget
        rounds = budget.thorough_rounds if self.thorough else budget.quick_rounds
        min_rows = 0.0 if self.fixed else self.separation.min_component_rows
        return SuccessiveHalving(
            self.loop, budget, rounds, min_rows, self.overlap_penalty, reported
        )

    @property
    def sample(self) -> Chunk:
        assert isinstance(self.loop.rows, Chunk)
        return self.loop.rows

    @property
    def thorough(self) -> bool:
        """Whether rows are so few that more candidates cost next to nothing."""
        return len(self.sample.values) <= self.budget.thorough_rows

    @property
    def coarsened(self) -> bool:
        return self.loop.weight < len(self.sample.values)

    def moves(self, fit: Fit, earlier: Moves | None = None) -> Moves:
        return Moves(fit, self.loop, self.budget, earlier)

    def evidence(self, fit: Fit) -> float:
        return float(self.halving.score(fit))

    def start(self, prior: Prior, rng: np.random.Generator) -> Fit:
        """The best of several k-means partitions, which are found and compared on fewer rows."""
        (rows, weight), budget = self.sample.size, self.budget
        fewest, plenty = budget.start_rows_per_centre
        # Full matrices from too few rows would explain none of the others.
        parts = max(self.limit * self.fixed, prior.block_size)
        if rows > (most := max(budget.start_rows, plenty * parts)):
            few = self.sample.sample(most, rng)
            loop = replace(self.loop, rows=few.scaled(weight / few.total_weight))
            return self.carried(*replace(self, loop=loop).start(prior, rng).estimate)
        prior, scaler, limit = self.with_outliers(prior), self.loop.scaler, self.limit
        if self.fixed:
            starts = candidates.starts(
                self.sample, scaler, prior, [limit] * budget.fixed_count_starts, rng
            )
            return self._required(self._with_toggles(starts.padded(limit)))
        counts, *larger = (
            sorted({min(count, limit) for count in each}) for each in budget.start_counts
        )
        starts = candidates.starts(self.sample, scaler, prior, counts, rng)
        best = self._required(self._with_toggles(starts))
        for counts in larger:
            if counts[0] <= min(limit - 1, self.loop.weight / fewest):
                starts = candidates.starts(self.sample, scaler, prior, counts, rng, sphere=False)
                best = self.halving.best(starts, self.evidence(best)) or best
        return best

    def adopt(self, prior: Prior, posterior: Posterior) -> Fit:
        """Warm-start on this sample and run until the ELBO converges, choosing skew afresh."""
        fit = self.loop.evaluate(self.with_outliers(prior), posterior)
        unchanged = Candidates.of(fit)
        choices = self._with_toggles(unchanged) if fit.prior.symmetric else unchanged
        return self.halving.best(choices) or fit

    def carried(self, prior: Prior, posterior: Posterior) -> Fit:
        """Warm-start on this sample and run one accelerated cycle, keeping the skew setting."""
        fit = self.loop.evaluate(self.with_outliers(prior), posterior)
        return self.after_one_cycle(Candidates.of(fit)) or fit

    def unite(self, moves: Moves, clusters: Sequence[int]) -> Fit:
        return self._required(self._with_toggles(moves.united(clusters)))

    def reform(self, moves: Moves, prior: Prior) -> Fit | None:
        """The same components with another form of scale."""
        return self.halving.best(self._with_toggles(moves.reformed(self.with_outliers(prior))))

    def restart(self, moves: Moves, members: Tensor, prior: Prior) -> Fit | None:
        """Components on rows with these ``(G, n)`` weights, which owe nothing to the old fit."""
        choice = moves.restarted(members, self.with_outliers(prior))
        prior, statistics, active = choice.build(slice(1))
        # Learn the prior from these components first. A broad one would blur them together again.
        for _ in range(self.budget.prior_steps):
            prior = cast(Prior, self.loop.global_step(prior, statistics, active, tune=True).prior)
        return self.after_one_cycle(replace(choice, prior=prior))

    def run(self, fit: Fit) -> Moves:
        """Move until nothing gains, and return the last fit with the moves that it refused."""
        moves = None
        while True:
            self.loop.monitor.report(float(fit.elbo), fit.count, self.loop.weight)
            moves = self.moves(fit, moves)
            if (better := self._swap(moves) if self.fixed else self._step(moves)) is None:
                return moves
            fit = better

    def after_one_cycle(self, choice: Candidates) -> Fit | None:
        """The only candidate after one cycle, which is enough after moves that were run."""
        fit = self.loop.sweep(*choice.build(slice(1)))
        *_, fit = self.loop.cycle(fit, self.halving.kept(fit))
        if not fit.elbo.isfinite():
            return None
        self.loop.monitor.report(float(fit.elbo), int(fit.active.sum()), self.loop.weight)
        return fit[0].ordered()

    def better(self, moves: Moves, *choices: Sequence[Move]) -> Fit | None:
        """The best fit after one of these choices of moves, if it gains."""
        return self.best_gaining(moves.fit, moves.applied(*choices))

    def _step(self, moves: Moves) -> Fit | None:
        """Make all moves that gain on their own rows, or else the best one on the whole fit."""
        fit, room = moves.fit, self.limit - moves.fit.count
        tried = moves.merges() + moves.deletions() + (moves.splits() if room > 0 else [])
        together = compatible(tried, self.separation.min_gain)[: max(room, 1)]
        if together and (better := self.better(moves, together)):
            return better
        tried += moves.births() if room > 0 else []
        singles = ([move] for move in self._likeliest(tried, fit))
        return self.best_gaining(fit, self._with_toggles(moves.applied([], *singles)))

    def _swap(self, moves: Moves) -> Fit | None:
        """Keep the count: add the most useful component, then remove the least useful."""
        fit, choices = moves.fit, moves.applied([])
        if fit.count > 1:
            growth = self._likeliest(moves.splits() + moves.births(), fit)
            if fit.count == 2 and not any(move.gain > 0 for move in growth):
                return None  # neither holds two clusters, so no other pair would do better
            if larger := self.halving.best(moves.applied(*([move] for move in growth))):
                moves = self.moves(larger)
                fewer = self._likeliest(moves.merges() + moves.deletions(), fit)
                choices += moves.applied(*([move] for move in fewer))
        return self.best_gaining(fit, self._with_toggles(choices))

    def best_gaining(self, fit: Fit, choices: Candidates) -> Fit | None:
        least_gain = self.separation.min_gain + self.separation.gain_per_row * self.loop.weight
        return self.halving.best(choices, self.evidence(fit) + least_gain)

    def _likeliest(self, tried: Sequence[Move], fit: Fit) -> list[Move]:
        return sorted(tried, key=lambda move: -move.gain)[
            : max(1, self.budget.final_components // fit.count)
        ]

    def _with_toggles(self, choices: Candidates) -> Candidates:
        """Each choice also with the other skew setting; on many rows, only the first."""
        if not self.choose_skew:
            return choices
        return choices + choices.toggled(None if self.thorough else 1)

    def with_outliers(self, prior: Prior) -> Prior:
        weight = self.loop.weight
        return replace(
            prior, outlier_rate=prior_outlier_rate(weight) if weight > FEWEST_ROWS else 0.0
        )

    def _required(self, choices: Candidates) -> Fit:
        fit = self.halving.best(choices)
        if fit is None:
            raise ValueError(COLLAPSED)
        return fit
