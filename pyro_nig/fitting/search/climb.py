"""The search for the number of components, their symmetry and the form of their scale matrices."""

from dataclasses import dataclass, replace

import numpy as np

from pyro_nig.checks import MAX_FULL_COLUMNS
from pyro_nig.conjugate.multivariate import Posterior, Prior
from pyro_nig.fitting.ascent import Ascent, Fit, Result
from pyro_nig.fitting.options import Options
from pyro_nig.fitting.progress import Monitor
from pyro_nig.fitting.search import screening
from pyro_nig.fitting.search.stage import Stage
from pyro_nig.rows.source import Chunk

#: Every kind of move is tried on samples of these sizes; beyond them, only what they could miss.
SAMPLE_ROWS = (4096, 32768)


@dataclass(frozen=True)
class Search:
    """Hill climbing on a growing sample, and then on all rows."""

    ascent: Ascent  # on all rows
    priors: list[Prior]  # one for each form of scale matrix
    max_components: int
    choose_skew: bool
    options: Options
    rng: np.random.Generator

    def run(self, warm: tuple[Prior, Posterior] | None = None) -> Result:
        stages = self._sample_stages()
        last = stages[-1]
        if self.ascent.rows.size[0] > SAMPLE_ROWS[-1]:
            if warm is None:  # a sample would only undo what an earlier fit found
                found = self._on_samples(stages, None)
                warm = found.prior, found.posterior
            last = Stage(self, self.ascent, last.sample)
            fit = last.climb(last.adopt(*warm))
        else:
            fit = self._on_samples(stages, warm)
        limited = last.free and fit.count >= self.max_components and last.wants_more(fit)
        result = last.ascent.converge(fit, self.options.tol, self.options.max_iter)
        fit = result.fit
        if not fit.summary.outlying:  # leave the plain mixture, whose ELBO is a little higher
            fit = last.ascent.evaluate(replace(fit.prior, outlier_rate=0.0), fit.posterior)
        trace = [*result.trace[:-1], float(fit.elbo)]
        return Result(fit.ordered(), trace, result.converged, limited)

    def _sample_stages(self) -> list[Stage]:
        rows, stages = self.ascent.rows, []
        for size in SAMPLE_ROWS:
            stages.append(self._stage(rows.sample(size, self.rng)))
            if rows.size[0] <= size:
                break
        return stages

    def _stage(self, sample: Chunk) -> Stage:
        return Stage(self, replace(self.ascent, rows=sample), sample)

    def _on_samples(self, stages: list[Stage], warm: tuple[Prior, Posterior] | None) -> Fit:
        last = stages[-1]
        if warm is None:
            fit = max((_climb_through(stages) for _ in range(self.options.n_init)), key=last.merit)
        else:
            fit = last.climb(last.adopt(*warm))
        return self._without_artefacts(last, last.waive_charges(fit))

    def _without_artefacts(self, stage: Stage, fit: Fit) -> Fit:
        """Count again without the uninformative columns, and take that count if it is smaller."""
        columns, found = len(fit.prior.noise), stage.moves(fit)
        if not stage.free or fit.count == 1 or columns > MAX_FULL_COLUMNS:
            return fit
        kept = screening.informative_columns(found.rows, found.members, fit.prior.noise)
        if len(kept) in (0, columns):
            return fit
        priors = [screening.restricted(prior, kept) for prior in self.priors]
        ascent = replace(self.ascent, units=self.ascent.units[kept], monitor=Monitor())
        sample = Chunk(stage.sample.values[:, kept], stage.sample.weights)
        narrow = replace(self, ascent=ascent, priors=priors)._stage(sample)
        fewer = narrow.waive_charges(narrow.climb(narrow.take_over(found, priors[:1])))
        if fewer.count >= fit.count:
            return fit
        return stage.release_skew(stage.take_over(narrow.moves(fewer), self.priors))


def _climb_through(stages: list[Stage]) -> Fit:
    first = stages[0]
    fit = first.climb(first.start(first.search.priors[0]), restart=True)
    for stage in stages[1:]:
        fit = stage.climb(stage.adopt(fit.prior, fit.posterior))
    return fit
