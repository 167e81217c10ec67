"""Choosing regression components by the ELBO: starts, and then greedy splits and deletions."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from pyro_nig._data.source import Chunk
from pyro_nig._fitting.factor_analysis import START_TAIL
from pyro_nig._fitting.loop import Fit
from pyro_nig._fitting.regression import lines
from pyro_nig._fitting.search import candidates
from pyro_nig._fitting.search.candidates import Candidates, repeat
from pyro_nig._fitting.search.split_merge import COLLAPSED, SplitMerge
from pyro_nig._vi.backends.local import Memberships
from pyro_nig._vi.multivariate import Prior
from pyro_nig._vi.statistics import TINY, Statistics, accumulate

FEWEST_SPLIT_ROWS = 6


@dataclass(frozen=True)
class Components:
    """Moves among sets of components on the sample of `split_merge`, which runs and ranks them."""

    split_merge: SplitMerge

    @property
    def sample(self) -> Chunk:
        return self.split_merge.sample

    @cached_property
    def covariates(self) -> Tensor:
        assert self.sample.covariates is not None
        return self.split_merge.loop.scaler.standardise_covariates(self.sample.covariates)

    @cached_property
    def numeric(self) -> Tensor:
        """Which covariates take over two values. The others stand for categories."""
        low, high = self.covariates.aminmax(dim=0)
        return ((self.covariates > low) & (self.covariates < high)).any(0)

    def start(
        self,
        prior: Prior,
        counts: Sequence[int],
        rng: np.random.Generator,
        shifts: Tensor | None = None,
    ) -> Fit:
        """The best of some partitions into each of these numbers of parts.

        Given the ``(m, d)`` `shifts` of all rows, the parts differ only in their numeric slopes.
        """
        scaler, weight = self.split_merge.loop.scaler, self.sample.row_weights
        rows = candidates.filled(self.sample, scaler)
        if self.sample.has_missing:  # the median would lie off every line
            seen = ~self.sample.values.isnan()
            for column, own in zip(rows.T, seen.T, strict=True):
                ends = lines.least_squares(column[:, None], self.covariates, (weight * own)[None])
                column[~own] = (ends[0] + self.covariates[~own] @ ends[1]).flatten()
        given = rows, self.covariates
        if shifts is not None:
            given = rows - (self.covariates * ~self.numeric) @ shifts, given[1][:, self.numeric]
        partitions = lines.starts(*given, weight, counts, _has_shared_slopes(prior), rng)
        sets = [
            self._fresh(rows, labels == labels.unique().unsqueeze(-1), prior)
            for labels in partitions
        ]
        return self.best(self._candidates(sets, self.split_merge.with_outliers(prior)))

    def best(self, choices: Candidates) -> Fit:
        fit = self.split_merge.halving.best(choices)
        if fit is None:
            raise ValueError(COLLAPSED)
        return fit

    def improved(self, fit: Fit) -> Fit:
        """Split and delete components for as long as that gains."""
        while True:
            self.split_merge.loop.monitor.report(
                float(fit.elbo), fit.count, self.sample.total_weight
            )
            # With categories alone a split gains wherever their proportions differ, and leads to
            # matching one category's clusters with the wrong ones of another.
            room = fit.count < self.split_merge.limit and self.numeric.any()
            sets = [*self._deletions(fit), *(self._splits(fit) if room else ())]
            if not (better := self._gaining(fit, sets)):
                return fit
            fit = better

    def with_count(self, fit: Fit, count: int) -> Fit:
        """Split or delete until there are `count`, and then swap components while that gains."""
        while fit.count != count:
            sets = [*(self._deletions(fit) if fit.count > count else self._splits(fit))]
            sets = sets or [
                Statistics.concatenate([fit.statistics, fit.statistics[:1].scaled(0.0)])
            ]
            fit = self.best(self._candidates(sets, fit.prior))
        while count > 1 and self.numeric.any() and (splits := [*self._splits(fit)]):
            larger = self.best(self._candidates(splits, fit.prior))
            if not (better := self._gaining(fit, [*self._deletions(larger)])):
                break
            fit = better
        return fit

    def best_form(self, fit: Fit, priors: Sequence[Prior]) -> Fit:
        """The same components with the best form of scale matrix, and the best answer on skew."""
        split_merge, fits = self.split_merge, []
        for prior in priors:
            choice = Candidates.of(fit)
            if prior.block_size != fit.prior.block_size:
                members = self.memberships(fit).responsibilities
                sums = self._fresh(self.completed(fit), members, prior)
                choice = self._candidates([sums], split_merge.with_outliers(prior))
            fits.append(split_merge.halving.best(self._with_toggles(choice)))
        return max([fit, *filter(None, fits)], key=split_merge.evidence)

    def memberships(self, fit: Fit) -> Memberships:
        """Those of the sample, with no responsibility for an outlying row."""
        expectations, scaler = fit.posterior.expectations(fit.prior), self.split_merge.loop.scaler
        found = self.sample.assign(expectations, scaler, self.sample.has_missing)
        return replace(found, responsibilities=found.responsibilities * ~found.outlying)

    def observed(self, fit: Fit) -> tuple[Tensor, Tensor | None]:
        """See `Scaler.observe`. Missing values are at their means in the likeliest component."""
        scaler, values = self.split_merge.loop.scaler, self.sample.values
        if self.sample.has_missing:
            # A mean over all components would lie between the lines, on none of them.
            expectations, values = fit.posterior.expectations(fit.prior), values.clone()
            labels = self.memberships(fit).responsibilities.max(0).indices
            for label in labels.unique().tolist():
                own = labels == label
                values[own] = self.sample[own].imputed(expectations[label : label + 1], scaler)
        return scaler.observe(values)

    def completed(self, fit: Fit) -> Tensor:
        return candidates.scattered(*self.observed(fit))

    def _gaining(self, fit: Fit, sets: Sequence[Statistics]) -> Fit | None:
        """The best of these sets of components, or of `fit` with the other skew, if it gains."""
        choices = self._with_toggles(self._candidates([fit.statistics, *sets], fit.prior))
        return self.split_merge.best_gaining(fit, choices)

    def _deletions(self, fit: Fit) -> Iterator[Statistics]:
        for index in range(fit.count if fit.count > 1 else 0):
            yield _without(fit.statistics, index)

    def _splits(self, fit: Fit) -> Iterator[Statistics]:
        rows, responsibilities = self.completed(fit), self.memberships(fit).responsibilities
        strongest, labels = responsibilities.max(0)
        for index in range(fit.count):
            own = (labels == index) & (strongest > 0)
            if own.sum() < FEWEST_SPLIT_ROWS:
                continue
            cut = rows[own], self.covariates[own], self.sample.row_weights[own]
            for side in lines.cuts(*cut, _has_shared_slopes(fit.prior)):
                halves = torch.zeros(2, len(rows), dtype=torch.bool)
                halves[:, own] = torch.stack([side, ~side])
                added = self._fresh(rows, halves, fit.prior)
                yield Statistics.concatenate([_without(fit.statistics, index), added])

    def _fresh(self, rows: Tensor, members: Tensor, prior: Prior) -> Statistics:
        """Statistics of unskewed components on the rows that each has in ``(K, n)`` `members`."""
        each = []
        for weight in members * self.sample.row_weights:
            (at,) = weight.nonzero(as_tuple=True)
            own, covariates = weight[None, at], self.covariates[at]
            origin = own @ rows[at] / (own.sum() + TINY)
            moments = own, 1 / START_TAIL, 1 + START_TAIL
            each.append(accumulate(rows[at], origin, *moments, prior.block_size, covariates))
        return Statistics.concatenate(each)

    def _candidates(self, sets: Iterable[Statistics], prior: Prior) -> Candidates:
        sets = list(sets)
        sizes = [len(each.gram) for each in sets]
        members = [part.tolist() for part in torch.arange(sum(sizes)).split(sizes)]
        return Candidates(Statistics.concatenate(sets), members, repeat(prior, len(sets)))

    def _with_toggles(self, choices: Candidates) -> Candidates:
        return choices + choices.toggled(1) if self.split_merge.choose_skew else choices


def _has_shared_slopes(prior: Prior) -> bool:
    return prior.shared_slopes is not None


def _without(statistics: Statistics, index: int) -> Statistics:
    return statistics[torch.arange(len(statistics.gram)) != index]
