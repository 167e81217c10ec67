"""How rare a row is under a fit, and whether new rows are too often rare to be of its kind.

A row's surprisal is minus its log density, in standardised columns.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from scipy.special import bdtrc
from torch import Tensor

from pyro_nig import _checks as checks
from pyro_nig._data.source import Chunk
from pyro_nig._devices import HOST
from pyro_nig._fitting.point_estimate import PointEstimate, draw_rows
from pyro_nig._vi.parameters import Parameters
from pyro_nig._vi.scaler import Scaler

REFERENCE_ROWS, REFERENCE_CELLS = 2**16, 2**23
REFERENCE_WORK, FEWEST_REFERENCE_ROWS = 2**26, 2**12  # the work is cells times components
#: Half of the simulated rows come from the mixture, and the rest from ever wider copies of it.
WIDER_COPIES = 5
RELIABLE_ROWS = 50  # a tail probability is not estimated from fewer simulated rows

#: `predict` checks at most this many rows of a chunk, against a smaller simulation.
CHECKED_ROWS, CHECKED_CELLS, FEWEST_CHECKED, CHECK_REFERENCE_ROWS = 1000, 2**16, 100, 1024
CHECK_REFERENCE_CELLS = 2**19
OUTLYING = 0.001  # a row is outlying if the model gives so high a surprisal less probability
#: "Far more" is this ratio of the odds of being outlying, from a rate of at least `LEAST_RATE`.
ODDS_RATIO, LEAST_RATE, FALSE_ALARM = 10.0, 0.005, 0.001
GOLDEN_RATIO = (1 + 5**0.5) / 2


class OutlierScores:
    """Tail probabilities of the surprisal under the mixture at its posterior means."""

    def __init__(self, point: PointEstimate, fitted_weight: float) -> None:
        self.point, self.fitted_weight = point, fitted_weight

    def surprisal(self, chunk: Chunk) -> np.ndarray:
        """Missing cells are first filled from the row's most probable component."""
        expectations, scaler = self.point.parameters.expectations(), self.point.scaler
        if chunk.has_missing:
            rows = chunk.to(HOST)
            rows = replace(rows, values=rows.values.double(), groups=None)
            labels = rows.assign(expectations, scaler, True).responsibilities.argmax(0)
            values = rows.values.clone()
            for label in labels.unique().tolist():
                own, at = expectations[label : label + 1], labels == label
                values[at] = rows[at].imputed(own, scaler)
            chunk = replace(rows, values=values).run_on(chunk.device)
        return -chunk.log_density(expectations, scaler).cpu().numpy()

    def score(self, chunk: Chunk) -> Tensor:
        """−log₁₀ of the probability that a draw has a lower density than each row."""
        found, (surprisals, rarities) = self.surprisal(chunk), self._reference
        # Far out the tails are exponential: the probability falls in step with the density.
        nats = np.interp(found, surprisals, rarities) + np.maximum(found - surprisals[-1], 0)
        return torch.from_numpy(nats / np.log(10))

    def quantiles(self, samples: Iterable[Chunk]) -> np.ndarray | None:
        """Evenly spaced quantiles of the surprisal of weighted rows; None if there are none."""
        parts = [
            (self.surprisal(each), each.row_weights.numpy()) for each in samples if each.n_samples
        ]
        if not parts:
            return None
        found, weights = map(np.concatenate, zip(*parts, strict=True))
        order, count = found.argsort(), min(CHECKED_ROWS, int(np.count_nonzero(weights)))
        levels = (np.arange(count) + 0.5) / max(count, 1) * weights.sum()
        chosen = found[order][np.searchsorted(weights[order].cumsum(), levels)]
        return np.nan_to_num(chosen) if count else None

    def warn_if_unlike(self, samples: Iterable[Chunk], fitted: np.ndarray | None) -> None:
        """Warn if far more of the rows are outlying than of the `fitted` ones' `quantiles`."""
        if (new := self.quantiles(samples)) is None or len(new) < 2:
            return
        # Akaike's correction: new rows have a lower density than those that set the parameters.
        optimism = self.point.n_parameters / self.fitted_weight
        count = int((new > self._threshold + optimism).sum())
        own = None if fitted is None else fitted > self._threshold
        usual = max(LEAST_RATE, 0 if own is None else (own.sum() + 1) / (len(own) + 2))
        rate = count / len(new)
        if rate * (1 - usual) < ODDS_RATIO * usual * (1 - rate):
            return
        if bdtrc(count - 1, len(new), usual) < FALSE_ALARM:
            before = f"{OUTLYING:.1%} expected"
            before = (
                before if own is None else f"{own.mean():.1%} of the rows that it was fitted to"
            )
            checks.warn(
                f"{rate:.0%} of these rows are outlying under the model, against {before}. Check "
                "that they have the same columns, units and transformation as the fitted rows"
            )

    @cached_property
    def _threshold(self) -> float:
        affordable = max(CHECK_REFERENCE_ROWS // 4, CHECK_REFERENCE_CELLS // self.point.columns)
        surprisals, rarities = self._simulate(min(CHECK_REFERENCE_ROWS, affordable))
        wanted = -np.log(OUTLYING)
        return float(np.interp(wanted, rarities, surprisals) + max(wanted - rarities[-1], 0))

    @cached_property
    def _reference(self) -> tuple[np.ndarray, np.ndarray]:
        affordable = REFERENCE_WORK // self.point.parameters.loc.numel()
        return self._simulate(min(REFERENCE_ROWS, max(FEWEST_REFERENCE_ROWS, affordable)))

    def _simulate(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Rising surprisals, and −log P(beyond each), by importance sampling."""
        point = replace(self.point.parameters, slopes=None)  # at the mean of any covariates
        columns = self.point.columns
        growth = np.exp(min(0.4, 0.7 / np.sqrt(columns)))
        proportions = [0.5] + [0.5 / WIDER_COPIES] * WIDER_COPIES
        proposal = Parameters.concatenate(
            [_widened(point, growth**index, each) for index, each in enumerate(proportions)]
        )
        count, rng = min(count, REFERENCE_CELLS // columns), np.random.default_rng(0)
        rows = Chunk(draw_rows(proposal, count, rng)[0])
        scaler = Scaler.identity(rows.values)
        own, proposed = (
            rows.log_density(each.expectations(), scaler) for each in (point, proposal)
        )
        own, order = own.sort()
        below = (own - proposed[order]).logcumsumexp(0)
        table = torch.stack([-own, below[-1] - below])[:, RELIABLE_ROWS:].flip(1).cpu().numpy()
        return table[0], table[1]


def checked_rows(chunk: Chunk, earlier: int = 0) -> Chunk:
    """A few rows from all over `chunk`, on the host, weighted to stand for the whole.

    The more chunks have come `earlier`, the fewer are taken, so that a large source needs little.
    """
    total, columns = chunk.values.shape
    most = min(CHECKED_ROWS, max(FEWEST_CHECKED, CHECKED_CELLS // columns))
    count = min(total, -(-most // (earlier + 1)))
    if chunk.values.is_meta or not count:
        return Chunk(torch.empty(0, columns, device=HOST))
    if count < total:  # an irregular place in each stretch, since rows may come in cycles
        steps = np.arange(count)
        chunk = chunk[torch.from_numpy((steps + steps * GOLDEN_RATIO % 1) * total / count).long()]
    return chunk.to(HOST).copy().scaled(total / count)


def _widened(point: Parameters, factor: float, proportion: float) -> Parameters:
    return replace(
        point,
        weights=point.weights * proportion,
        drift=point.drift * factor,
        scale_tril=point.scale_tril * factor,
        loadings=None if point.loadings is None else point.loadings * factor,
    )
