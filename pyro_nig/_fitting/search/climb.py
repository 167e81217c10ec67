"""Hill climbing over sets of components, on one set of rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyro_nig._data.source import Chunk
from pyro_nig._fitting.loop import CaviLoop, Fit
from pyro_nig._fitting.search import candidates
from pyro_nig._fitting.search.candidates import Candidates
from pyro_nig._fitting.search.moves import Move, Moves, compatible
from pyro_nig._fitting.search.race import Race
from pyro_nig._vi.empirical_bayes import MANY_COLUMNS
from pyro_nig._vi.multivariate import Posterior, Prior, prior_outlier_rate

FEWEST_ROWS = 3.0  # among so few, none can be called stray
FEW_ROWS, START_ROWS, START_ROWS_A_PART = 512, 1024, 32
FIXED_STARTS = 4
#: Each heat's cycles, and the candidates that go on from it.
HEATS, QUICK_HEATS = ((2, 12), (2, 4)), ((1, 4), (1, 2))
STARTS = ((1, 2, 3, 4, 6, 8), (12, 20), (40,))
ROWS_A_PART = 10
FINAL_COMPONENTS = 24  # in all the single moves that are tried on the whole fit
#: Nats that a move must gain. As the evidence is bounded, this also ends the search.
MIN_GAIN, GAIN_A_ROW = 1.0, 1e-3
#: Another form of scale, when this close, may win once it has made moves of its own.
CLOSE = 25.0
COLLAPSED = (
    "no fit has a finite ELBO: the data leave some direction without spread, or the priors are too "
    "extreme for float64; resolution='auto' and default priors avoid both"
)


@dataclass(frozen=True)
class Climb:
    """The search on `loop`'s rows, which are in memory."""

    loop: CaviLoop
    limit: int
    fixed: bool  # whether there must be `limit` components
    choose_skew: bool
    #: Paid for each nat of doubt about the rows' components. It decides among fits of one count.
    overlap_penalty: float = 0.0

    @property
    def race(self) -> Race:
        reported = not self.loop.monitor.history
        heats = HEATS if self.thorough else QUICK_HEATS
        return Race(self.loop, not self.fixed, heats, self.overlap_penalty, reported)

    @property
    def sample(self) -> Chunk:
        assert isinstance(self.loop.rows, Chunk)
        return self.loop.rows

    @property
    def thorough(self) -> bool:
        """Whether rows are so few that more candidates cost next to nothing."""
        return len(self.sample.values) <= FEW_ROWS

    def moves(self, fit: Fit, earlier: Moves | None = None) -> Moves:
        return Moves(fit, self.loop, earlier)

    def evidence(self, fit: Fit) -> float:
        return float(self.race.score(fit))

    def start(self, prior: Prior, rng: np.random.Generator) -> Fit:
        """The best of several k-means partitions, which are found and raced on fewer rows."""
        rows, weight = self.sample.size
        # Full matrices from too few rows would explain none of the others.
        parts = max(self.limit * self.fixed, prior.block_size)
        if rows > (most := max(START_ROWS, START_ROWS_A_PART * parts)):
            few = self.sample.sample(most, rng)
            loop = replace(self.loop, rows=few.scaled(weight / few.total_weight))
            return self.carried(*replace(self, loop=loop).start(prior, rng).estimate)
        prior, scaler, limit = self.with_strays(prior), self.loop.scaler, self.limit
        if self.fixed:
            starts = candidates.starts(self.sample, scaler, prior, [limit] * FIXED_STARTS, rng)
            return self._required(self._with_toggles(starts.padded(limit)))
        counts, *larger = (sorted({min(count, limit) for count in each}) for each in STARTS)
        starts = candidates.starts(self.sample, scaler, prior, counts, rng)
        best = self._required(self._with_toggles(starts))
        for counts in larger:
            if counts[0] <= min(limit - 1, self.loop.weight / ROWS_A_PART):
                starts = candidates.starts(self.sample, scaler, prior, counts, rng, sphere=False)
                best = self.race.winner(starts, self.evidence(best)) or best
        return best

    def adopt(self, prior: Prior, posterior: Posterior) -> Fit:
        """Carry on from a fit to other rows."""
        fit = self.loop.evaluate(self.with_strays(prior), posterior)
        unchanged = Candidates.of(fit)
        choices = self._with_toggles(unchanged) if fit.prior.symmetric else unchanged
        return self.race.winner(choices) or fit

    def carried(self, prior: Prior, posterior: Posterior) -> Fit:
        """The same, briefly, and with the same answer on skew."""
        fit = self.loop.evaluate(self.with_strays(prior), posterior)
        return self.settled(Candidates.of(fit)) or fit

    def unite(self, moves: Moves, clusters: Sequence[int]) -> Fit:
        return self._required(self._with_toggles(moves.united(clusters)))

    def reform(self, moves: Moves, prior: Prior) -> Fit | None:
        """The same components with another form of scale."""
        return self.race.winner(self._with_toggles(moves.reformed(self.with_strays(prior))))

    def search(self, priors: Sequence[Prior], rng: np.random.Generator) -> Moves:
        """Start and climb with the likeliest form of scale, and give the others their chance."""
        fit = self.start(priors[0], rng)
        if fit.count > 1 and fit.prior.block_size > 1:  # the cheaper form may do from the start
            fit = self.best_form(self.moves(fit), priors)
        best = self.run(fit)
        if not self.fixed and best.fit.count > 1 and fit.prior.block_size > MANY_COLUMNS:
            # One large matrix is slow to learn its prior, so it may have lost the start unfairly.
            single = self._better(best.fit, best.united([0] * best.fit.count))
            best = self.run(single) if single else best
        for prior in priors:
            close = self.evidence(best.fit) - CLOSE
            same = prior.block_size == best.fit.prior.block_size
            # A form that lost at the start is tried again when the cap on the evidence is lifted.
            capped = not self.thorough and self.loop.weight < len(self.sample.values)
            beaten = prior is priors[0] and capped
            if same or beaten or (rival := self.reform(best, prior)) is None:
                continue
            # One component's correlations may be no more than the gaps between clusters.
            hopeful = self.thorough or best.fit.count == 1 or self.evidence(rival) > close
            if prior is not priors[0] and hopeful:
                rival = max(rival, self.start(prior, rng), key=self.evidence)
            if self.evidence(rival) > close:
                best = max(best, self.run(rival), key=lambda moves: self.evidence(moves.fit))
        return best

    def best_form(self, moves: Moves, priors: Sequence[Prior]) -> Fit:
        size = moves.fit.prior.block_size
        rivals = (self.reform(moves, prior) for prior in priors if prior.block_size != size)
        return max([moves.fit, *filter(None, rivals)], key=self.evidence)

    def run(self, fit: Fit) -> Moves:
        """Move until nothing gains, and return the last fit with the moves that it refused."""
        moves = None
        while True:
            self.loop.monitor.report(float(fit.elbo), fit.count, self.loop.weight)
            moves = self.moves(fit, moves)
            if (better := self._swap(moves) if self.fixed else self._step(moves)) is None:
                return moves
            fit = better

    def settled(self, choice: Candidates) -> Fit | None:
        """The only candidate after one cycle, which is enough after moves that were run."""
        fit = self.loop.sweep(*choice.build(slice(1)))
        *_, fit = self.loop.cycle(fit, self.race.kept(fit))
        if not fit.elbo.isfinite():
            return None
        self.loop.monitor.report(float(fit.elbo), int(fit.active.sum()), self.loop.weight)
        return fit[0].ordered()

    def better(self, moves: Moves, *choices: Sequence[Move]) -> Fit | None:
        """The best fit after one of these choices of moves, if it gains."""
        return self._better(moves.fit, moves.applied(*choices))

    def _step(self, moves: Moves) -> Fit | None:
        """Make all moves that gain on their own rows, or else the best one on the whole fit."""
        fit, room = moves.fit, self.limit - moves.fit.count
        tried = moves.merges() + moves.deletions() + (moves.splits() if room > 0 else [])
        together = compatible(tried, MIN_GAIN)[: max(room, 1)]
        if together and (better := self.better(moves, together)):
            return better
        tried += moves.births() if room > 0 else []
        singles = ([move] for move in self._likeliest(tried, fit))
        return self._better(fit, self._with_toggles(moves.applied([], *singles)))

    def _swap(self, moves: Moves) -> Fit | None:
        """Keep the count: add the most useful component, then remove the least useful."""
        fit, choices = moves.fit, moves.applied([])
        if fit.count > 1:
            growth = self._likeliest(moves.splits() + moves.births(), fit)
            if fit.count == 2 and not any(move.gain > 0 for move in growth):
                return None  # neither holds two clusters, so no other pair would do better
            if larger := self.race.winner(moves.applied(*([move] for move in growth))):
                moves = self.moves(larger)
                fewer = self._likeliest(moves.merges() + moves.deletions(), fit)
                choices += moves.applied(*([move] for move in fewer))
        return self._better(fit, self._with_toggles(choices))

    def _better(self, fit: Fit, choices: Candidates) -> Fit | None:
        least_gain = MIN_GAIN + GAIN_A_ROW * self.loop.weight
        return self.race.winner(choices, self.evidence(fit) + least_gain)

    def _likeliest(self, tried: Sequence[Move], fit: Fit) -> list[Move]:
        return sorted(tried, key=lambda move: -move.gain)[: max(1, FINAL_COMPONENTS // fit.count)]

    def _with_toggles(self, choices: Candidates) -> Candidates:
        """Each choice also with the other answer on skew; on many rows, only the first."""
        if not self.choose_skew:
            return choices
        return choices + choices.toggled(None if self.thorough else 1)

    def with_strays(self, prior: Prior) -> Prior:
        weight = self.loop.weight
        return replace(
            prior, outlier_rate=prior_outlier_rate(weight) if weight > FEWEST_ROWS else 0.0
        )

    def _required(self, choices: Candidates) -> Fit:
        fit = self.race.winner(choices)
        if fit is None:
            raise ValueError(COLLAPSED)
        return fit
