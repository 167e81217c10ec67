"""The search for the number of components, their symmetry and the form of their scale matrices."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pyro_nig.conjugate.multivariate import Posterior, Prior
from pyro_nig.checks import MAX_FULL_COLUMNS
from pyro_nig.infer import moves, screening
from pyro_nig.infer.progress import Monitor
from pyro_nig.infer.ascent import Ascent, Fit, Result
from pyro_nig.infer.moves import Candidates, Moves
from pyro_nig.infer.options import Options
from pyro_nig.infer.race import Race
from pyro_nig.infer.rows import Chunk

#: Every kind of move is tried on samples of these sizes; beyond them, only what they could miss.
SAMPLE_ROWS = (4096, 32768)
UNEXPLAINED_ROWS = 256
MIN_GAIN = 0.1  # nats; as the score is bounded, this also ends the search
STRAY_ROWS = 0.01  # expected in a data set, before it is seen
#: A rival form or symmetry this close, in nats, may win once it has made moves of its own.
CLOSE = 25.0
SKEW_CHARGE = 15.0


@dataclass(frozen=True)
class Search:
    """Hill climbing over structures, on a growing sample and then on all rows."""

    ascent: Ascent  # on all rows
    priors: list[Prior]  # one for each form of scale matrix
    max_components: int
    choose_skew: bool
    options: Options
    rng: np.random.Generator

    def run(self, warm: tuple[Prior, Posterior] | None = None) -> Result:
        stages = list(self._stages())
        restarts = 1 if warm is not None else self.options.n_init
        fits = [self._climb_stages(stages, warm) for _ in range(restarts)]
        last = stages[-1]
        fit = max(fits, key=last.merit)
        if self.options.n_components is None:
            fit = last.without_artefacts(fit)
        full = self.options.n_components is None and fit.count >= self.max_components
        limited = full and last.wants_more(fit)
        if self.choose_skew and fit.prior.symmetric:
            fit = last.release_skew(fit)
        result = last.ascent.converge(fit, self.options.tol, self.options.max_iter)
        fit = result.fit
        if not fit.summary.outlying:  # leave the plain mixture, whose ELBO is a little higher
            fit = last.ascent.evaluate(replace(fit.prior, outlier_rate=0.0), fit.posterior)
        return Result(
            fit.ordered(), [*result.trace[:-1], float(fit.elbo)], result.converged, limited
        )

    def _stages(self) -> Iterator["Stage"]:
        rows = self.ascent.rows
        for size in SAMPLE_ROWS:
            sample = rows.sample(size, self.rng)
            yield Stage(self, replace(self.ascent, rows=sample), sample)
            if rows.size[0] <= size:
                return
        yield Stage(self, self.ascent, sample)

    def _climb_stages(self, stages: list["Stage"], warm: tuple[Prior, Posterior] | None) -> Fit:
        if warm is None:
            fit = stages[0].climb_forms(stages[0].start(self.priors[0]))
            warm, stages = (fit.prior, fit.posterior), stages[1:]
        else:  # a small sample would only undo what the earlier fit found
            stages = stages[-1:]
        for stage in stages:
            fit = stage.climb_forms(stage.adopt(*warm))
            warm = fit.prior, fit.posterior
        return fit


@dataclass(frozen=True)
class Stage:
    """The search on one set of rows. Moves are proposed from `sample`, which may be all of them."""

    search: Search
    ascent: Ascent
    sample: Chunk

    @property
    def race(self) -> Race:
        options = self.search.options
        free = options.n_components is None
        return Race(
            self.ascent,
            options.overlap_penalty if free else 0.0,
            free,
            SKEW_CHARGE * self.search.choose_skew,
        )

    @property
    def in_memory(self) -> bool:
        return self.ascent.rows is self.sample

    def start(self, prior: Prior) -> Fit:
        search, fixed = self.search, self.search.options.n_components
        counts = [fixed] * 4 if fixed else moves.starting_counts(search.max_components)
        starts = moves.starts(
            self.sample, self.ascent.units, self._with_strays(prior), counts, search.rng
        )
        if fixed:
            starts = starts.padded(fixed)
        return self._required(starts + starts.toggled() if search.choose_skew else starts)

    def adopt(self, prior: Prior, posterior: Posterior) -> Fit:
        """Carry on from a fit to other rows."""
        fit = self.ascent.evaluate(self._with_strays(prior), posterior)
        return self._required(self._moves(fit).unchanged())

    def climb_forms(self, fit: Fit) -> Fit:
        """Climb, then give the other form of scale matrix its chance."""
        fit = self.climb(fit)
        for prior in self.search.priors if self.in_memory else ():
            if prior.block_size == fit.prior.block_size:
                continue
            rival = self.race.winner(
                self._moves(fit).reformed(
                    self._with_strays(prior), moves.filled(self.sample, self.ascent.units)
                )
            )
            if rival is not None and self.merit(rival) > self.merit(fit) - CLOSE:
                return max(fit, self.climb(rival), key=self.merit)
        return fit

    def climb(self, fit: Fit) -> Fit:
        while True:
            self.ascent.monitor.report(float(fit.elbo), fit.count, self.ascent.weight)
            to_beat = float(self.race.score(fit)) + MIN_GAIN + 1e-5 * self.ascent.weight
            fixed = self.search.options.n_components is not None
            better = self._swap(fit, to_beat) if fixed else self._step(fit, to_beat)
            if better is None:
                return fit
            fit = better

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

    def without_artefacts(self, fit: Fit) -> Fit:
        """Count again without the uninformative columns, and take that count if it is smaller."""
        columns = len(fit.prior.noise)
        if fit.count == 1 or columns > MAX_FULL_COLUMNS:
            return fit
        found = self._moves(fit)
        kept = screening.informative_columns(found.rows, found.members, fit.prior.noise)
        if len(kept) in (0, columns):
            return fit
        sample = Chunk(self.sample.values[:, kept], self.sample.weights)
        ascent = replace(self.ascent, rows=sample, units=self.ascent.units[kept], monitor=Monitor())
        priors = [screening.restricted(prior, kept) for prior in self.search.priors]
        narrow = Stage(replace(self.search, ascent=ascent, priors=priors), ascent, sample)
        fewer = narrow.climb_forms(narrow.take_over(found, priors[:1]))
        if fewer.count >= fit.count:
            return fit
        return self.take_over(narrow._moves(fewer), self.search.priors)

    def take_over(self, other: Moves, priors: list[Prior]) -> Fit:
        """The best fit that starts from the memberships of a fit to other columns or priors."""
        rows = moves.filled(self.sample, self.ascent.units)
        return max(
            (self._required(other.reformed(self._with_strays(prior), rows)) for prior in priors),
            key=self.merit,
        )

    def release_skew(self, fit: Fit) -> Fit:
        race = Race(self.ascent, 0.0, self.race.prune)
        skewed = race.winner(self._moves(fit).unchanged().toggled(), float(fit.elbo) + 1)
        return skewed if skewed is not None and skewed.count == fit.count else fit

    def wants_more(self, fit: Fit) -> bool:
        larger = self.race.winner(self._larger(self._moves(fit)), float(self.race.score(fit)) + 1)
        return larger is not None and larger.count > fit.count

    def _step(self, fit: Fit, to_beat: float) -> Fit | None:
        proposals = self._moves(fit)
        if fit.count >= self.search.max_components:
            return self.race.winner(self._with_toggles(self._smaller(proposals)), to_beat) or (
                self._swap(fit, to_beat)
            )
        candidates = self._smaller(proposals) + self._larger(proposals)
        return self.race.winner(self._with_toggles(candidates), to_beat)

    def _swap(self, fit: Fit, to_beat: float) -> Fit | None:
        """Keep the count: add the most useful component, then remove the least useful."""
        proposals = self._moves(fit)
        candidates = proposals.unchanged()
        if fit.count > 1 and (larger := self.race.winner(self._larger(proposals))) is not None:
            if larger.count > fit.count:
                candidates += self._moves(larger).smaller()
        return self.race.winner(self._with_toggles(candidates), to_beat)

    def _smaller(self, proposals: Moves) -> Candidates:
        if proposals.fit.count == 1 or not self.in_memory:
            return proposals.unchanged()
        return proposals.unchanged() + proposals.smaller()

    def _larger(self, proposals: Moves) -> Candidates:
        rows = self.ascent.rows
        size = min(UNEXPLAINED_ROWS, max(8, rows.size[0] // 10))
        births = proposals.births(rows.worst(proposals.expectations, self.ascent.units, size))
        return births + proposals.splits() if self.in_memory else births

    def _with_toggles(self, candidates: Candidates) -> Candidates:
        if not (self.search.choose_skew and self.in_memory):
            return candidates
        return (
            candidates
            + (candidates if self.ascent.rows.size[0] <= 1000 else candidates.first()).toggled()
        )

    def _moves(self, fit: Fit) -> Moves:
        return Moves(fit, self.sample, self.ascent.units)

    def _with_strays(self, prior: Prior) -> Prior:
        return replace(prior, outlier_rate=STRAY_ROWS / max(self.ascent.weight, 1.0))

    def _required(self, candidates: Candidates) -> Fit:
        fit = self.race.winner(candidates)
        if fit is None:
            raise ValueError(
                "no fit has a finite ELBO: the data leave some direction without spread, or the "
                "priors are too extreme for float64; resolution='auto' and default priors avoid both"
            )
        return fit
