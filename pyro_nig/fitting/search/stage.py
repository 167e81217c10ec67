"""Hill climbing over structures, on one set of rows."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from pyro_nig.conjugate.multivariate import Posterior, Prior
from pyro_nig.fitting.ascent import Ascent, Fit
from pyro_nig.fitting.search import moves
from pyro_nig.fitting.search.moves import Candidates, Moves
from pyro_nig.fitting.search.peaks import count_peaks
from pyro_nig.fitting.search.race import Race
from pyro_nig.rows.source import Chunk

if TYPE_CHECKING:
    from pyro_nig.fitting.search.climb import Search

STRAY_ROWS = 0.01  # expected in a data set, before it is seen
FEWEST_ROWS = 3.0  # among so few, none can be called stray
UNEXPLAINED_ROWS = 256
FIXED_STARTS = 4
MINOR_SHARE = 0.2  # of the largest component
#: Up to this many rows, every move is tried with and without skew.
SMALL_ROWS = 1000
#: Up to this many columns, the clusters of full matrices are start enough for diagonal ones.
FEW_COLUMNS = 8

# In nats:
MIN_GAIN = 0.1  # as the score is bounded, this also ends the search
CLEAR_GAIN = 1.0
PEAK_GAIN = 5.0
PATCH_CHARGE = 1.5  # a row
#: One very skewed component can pass for two classes, so skew must win by this much to do so.
SKEW_CHARGE = 15.0
#: The other form of scale matrix, when this close, may win once it has made moves of its own.
CLOSE = 25.0

#: The charge for overlap is halved at this many rows. It answers a gain that grows with the rows,
#: and on few of them the ELBO is strict enough.
HALF_PENALTY_ROWS = 200.0


def stray_rate(weight: float) -> float:
    """The prior probability that a row is stray, among rows of this total `weight`."""
    return STRAY_ROWS / max(weight, 1.0)


@dataclass(frozen=True)
class Stage:
    """The search on `ascent`'s rows. Moves are proposed from `sample`, which may be all of them."""

    search: "Search"
    ascent: Ascent
    sample: Chunk

    @property
    def free(self) -> bool:
        """Whether the number of components is to be found."""
        return self.search.options.n_components is None

    @property
    def in_memory(self) -> bool:
        return self.ascent.rows is self.sample

    @property
    def race(self) -> Race:
        weight, first = self.ascent.weight, not self.ascent.monitor.history
        if not self.free:
            return Race(self.ascent, prune=False, reported=first)
        penalty = self.search.options.overlap_penalty
        return Race(
            self.ascent,
            prune=True,
            overlap_penalty=penalty * weight / (weight + HALF_PENALTY_ROWS),
            skew_charge=SKEW_CHARGE * self.search.choose_skew,
            patch_charge=PATCH_CHARGE * (penalty > 0),
            reported=first,
        )

    @property
    def lenient_race(self) -> Race:
        return replace(self.race, overlap_penalty=0.0, skew_charge=0.0)

    def moves(self, fit: Fit) -> Moves:
        return Moves(fit, self.sample, self.ascent.units)

    def start(self, prior: Prior) -> Fit:
        search, fixed = self.search, self.search.options.n_components
        counts = [fixed] * FIXED_STARTS if fixed else moves.starting_counts(search.max_components)
        prior = self._with_strays(prior)
        starts = moves.starts(self.sample, self.ascent.units, prior, counts, search.rng)
        if fixed:
            starts = starts.padded(fixed)
        return self._required(starts + starts.toggled() if search.choose_skew else starts)

    def adopt(self, prior: Prior, posterior: Posterior) -> Fit:
        """Carry on from a fit to other rows."""
        fit = self.ascent.evaluate(self._with_strays(prior), posterior)
        return self._required(self.moves(fit).unchanged())

    def take_over(self, other: Moves, priors: list[Prior]) -> Fit:
        """The best fit that starts from the memberships of a fit to other columns."""
        fits = (self._required(self._reformed(other, prior)) for prior in priors)
        return max(fits, key=self.merit)

    def climb(self, fit: Fit, restart: bool = False) -> Fit:
        """Move until nothing gains, then give the other form of scale matrix its chance.

        With `restart`, that form may also start afresh, as the first one's clusters can mislead.
        """
        fit, wide = self._climb(fit), len(fit.prior.noise) > FEW_COLUMNS
        for prior in self.search.priors if self.in_memory else ():
            if prior.block_size == fit.prior.block_size:
                continue
            rival = self.race.winner(self._reformed(self.moves(fit), prior))
            if rival is None:
                continue
            close = self.merit(fit) - CLOSE
            if restart and (self.merit(rival) > close if prior.block_size > 1 else wide):
                rival = max(rival, self.start(prior), key=self.merit)
            if self.merit(rival) > close:
                return max(fit, self._climb(rival), key=self.merit)
        return fit

    def waive_charges(self, fit: Fit) -> Fit:
        """Take what the ELBO prefers and the charges need not forbid.

        That is skew which removes no sizeable cluster, and splits which show another peak.
        """
        if self.race.skew_charge and fit.prior.symmetric:
            fit = self._absorb_tails(self.release_skew(fit))
        race = self.lenient_race
        while self.race.overlap_penalty and fit.count < self.search.max_components:
            splits = self._with_toggles(self.moves(fit).splits())
            larger = race.winner(splits, float(race.score(fit)) + PEAK_GAIN)
            if not larger or larger.count <= fit.count or count_peaks(larger) <= count_peaks(fit):
                break
            fit = self.release_skew(larger)
        return fit

    def release_skew(self, fit: Fit) -> Fit:
        if not (self.search.choose_skew and fit.prior.symmetric):
            return fit
        race = self.lenient_race
        to_beat = float(race.score(fit)) + CLEAR_GAIN
        skewed = race.winner(self.moves(fit).unchanged().toggled(), to_beat)
        return skewed if skewed is not None and skewed.count == fit.count else fit

    def merit(self, fit: Fit) -> float:
        """The score, less Occam's factor for the correlations that the shared scale has learned.

        It makes the two forms comparable. Each component tells about the shared scale as much as
        the smaller of its rows and the prior's degrees of freedom allow.
        """
        learning, size = self.ascent.learning, fit.prior.block_size
        charge = 0.0
        if learning is not None and learning.scale and not learning.diagonal_scale:
            rows = float((1 / (1 / fit.prior.dof + 1 / fit.statistics.count)).sum())
            charge = size * (size - 1) / 4 * (1 + math.log1p(rows / size))
        return float(self.race.score(fit)) - charge

    def wants_more(self, fit: Fit) -> bool:
        to_beat = float(self.race.score(fit)) + CLEAR_GAIN
        larger = self.race.winner(self._larger(self.moves(fit)), to_beat)
        return larger is not None and larger.count > fit.count

    def _climb(self, fit: Fit) -> Fit:
        while True:
            self.ascent.monitor.report(float(fit.elbo), fit.count, self.ascent.weight)
            to_beat = float(self.race.score(fit)) + MIN_GAIN + 1e-5 * self.ascent.weight
            better = self._step(fit, to_beat) if self.free else self._swap(fit, to_beat)
            if better is None:
                return fit
            fit = better

    def _absorb_tails(self, fit: Fit) -> Fit:
        """Remove the minor components that stood in for the long tails of symmetric ones."""
        race = replace(self.race, skew_charge=0.0)
        while True:
            count = fit.statistics.count
            minor = (count < MINOR_SHARE * count.max()).nonzero().flatten().tolist()
            if not minor:
                return fit
            fewer = self.moves(fit).deletions(minor)
            fewer = fewer.toggled() if fit.prior.symmetric else fewer
            if (better := race.winner(fewer, float(race.score(fit)))) is None:
                return fit
            fit = better

    def _step(self, fit: Fit, to_beat: float) -> Fit | None:
        proposals = self.moves(fit)
        candidates = proposals.unchanged()
        if fit.count > 1 and self.in_memory:
            candidates += proposals.smaller()
        if fit.count < self.search.max_components:
            candidates += self._larger(proposals)
        better = self.race.winner(self._with_toggles(candidates), to_beat)
        if better is None and fit.count >= self.search.max_components:
            return self._swap(fit, to_beat)
        return better

    def _swap(self, fit: Fit, to_beat: float) -> Fit | None:
        """Keep the count: add the most useful component, then remove the least useful."""
        proposals = self.moves(fit)
        candidates = proposals.unchanged()
        larger = self.race.winner(self._larger(proposals)) if fit.count > 1 else None
        if larger is not None and larger.count > fit.count:
            candidates += self.moves(larger).smaller()
        return self.race.winner(self._with_toggles(candidates), to_beat)

    def _larger(self, proposals: Moves) -> Candidates:
        rows = self.ascent.rows
        size = min(UNEXPLAINED_ROWS, max(8, rows.size[0] // 10))
        births = proposals.births(rows.worst(proposals.expectations, self.ascent.units, size))
        return births + proposals.splits() if self.in_memory else births

    def _with_toggles(self, candidates: Candidates) -> Candidates:
        if not (self.search.choose_skew and self.in_memory):
            return candidates
        small = self.ascent.rows.size[0] <= SMALL_ROWS
        return candidates + (candidates if small else candidates.first()).toggled()

    def _reformed(self, other: Moves, prior: Prior) -> Candidates:
        own = other.sample is self.sample
        rows = other.rows if own else moves.filled(self.sample, self.ascent.units)
        return other.reformed(self._with_strays(prior), rows)

    def _with_strays(self, prior: Prior) -> Prior:
        weight = self.ascent.weight
        return replace(prior, outlier_rate=stray_rate(weight) if weight > FEWEST_ROWS else 0.0)

    def _required(self, candidates: Candidates) -> Fit:
        fit = self.race.winner(candidates)
        if fit is None:
            raise ValueError(
                "no fit has a finite ELBO: the data leave some direction without spread, or the "
                "priors are too extreme for float64; resolution='auto' and default priors "
                "avoid both"
            )
        return fit
