"""Successive halving: all candidates run briefly in one batch, and the best few run longer."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_nig._fitting.loop import CaviLoop, Fit
from pyro_nig._fitting.search.candidates import Candidates
from pyro_nig._fitting.search.config import SearchBudget

BATCH_CELLS = 2**20  # of scatter matrices, in one batch
LOOK_AHEAD = 5  # cycles, over which a candidate might keep up its last gain


@dataclass(frozen=True)
class SuccessiveHalving:
    loop: CaviLoop
    budget: SearchBudget
    rounds: tuple[tuple[int, int], ...]  # see `SearchBudget`
    #: Components with fewer rows are switched off.
    min_rows: float
    overlap_penalty: float = 0.0  # see `SplitMerge`
    #: Whether the leader is reported after each cycle, as it is until there is a fit to report.
    reported: bool = False

    def score(self, fit: Fit) -> Tensor:
        evidence = self.loop.evidence(fit)
        if not self.overlap_penalty:
            return evidence
        return evidence - self.overlap_penalty * fit.summary.entropy.nan_to_num()

    def best(self, candidates: Candidates, to_beat: float = -math.inf) -> Fit | None:
        """The best candidate, if it scores above `to_beat`."""
        step = max(1, BATCH_CELLS // candidates.cells)
        best = None
        for start in range(0, len(candidates.members), step):
            fit = self._run(candidates, slice(start, start + step), to_beat)
            if (score := float(self.score(fit))) > to_beat:
                best, to_beat = fit.ordered(), score
        return best

    def _run(self, candidates: Candidates, at: slice, to_beat: float) -> Fit:
        loop, (least, per_row) = self.loop, self.budget.converged_gain
        fit = loop.sweep(*candidates.build(at))
        for cycles, places in self.rounds:
            for _ in range(cycles):
                fit, score, gain = self._cycle(fit)
            # Slow starters, such as components that must find their skew, are given credit.
            fit = fit[(score + gain).topk(min(places, len(score))).indices]
        for _ in range(self.budget.final_cycles):
            fit, score, gain = self._cycle(fit)
            pruning = (self.kept(fit) != fit.active).any(-1)
            rising = (gain > least + per_row * loop.weight) | pruning
            promising = score + LOOK_AHEAD * gain >= score.max().clamp(min=to_beat)
            going = (rising & promising) | (score == score.max())
            if not (rising & promising).any():
                break
            fit, score = fit[going], score[going]
        return fit[score.argmax()]

    def kept(self, fit: Fit) -> Tensor:
        if not self.min_rows:
            return fit.active
        count = fit.statistics.count
        return fit.active & (count >= count.amax(-1, keepdim=True).clamp(max=self.min_rows))

    def _cycle(self, fit: Fit) -> tuple[Fit, Tensor, Tensor]:
        """Advance each candidate; return it with its score and the size of its last gain."""
        *_, after = self.loop.cycle(fit, self.kept(fit))
        score = self.score(after)
        if self.reported and (leader := after[score.argmax()]).elbo.isfinite():
            count = int(leader.active.sum())
            self.loop.monitor.report(float(leader.elbo), count, self.loop.weight)
        gain = torch.maximum(score - self.score(fit), after.elbo - fit.elbo)
        return after, score, gain.nan_to_num(0.0, 0.0, 0.0).clamp(min=0)
