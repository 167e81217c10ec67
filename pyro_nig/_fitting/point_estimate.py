"""The mixture at the posterior means of its parameters."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from pyro_nig._data.source import Chunk
from pyro_nig._vi import blocks
from pyro_nig._vi.backends import fused, imputation
from pyro_nig._vi.multivariate import Parameters
from pyro_nig._vi.scaler import Scaler
from pyro_nig._vi.state import State

REFERENCE_ROWS, REFERENCE_CELLS = 2**16, 2**23
#: Half of the reference rows come from the mixture, and the rest from ever wider copies of it.
WIDER_COPIES = 5
RELIABLE_ROWS = 50  # a tail probability is not estimated from fewer reference rows


class PointEstimate:
    """Form, size, draws and tail probabilities of a fit's mixture."""

    def __init__(self, state: State) -> None:
        self.scaler, self.parameters = state.scaler.exact, state.posterior.point()
        self.columns, self.block_size = len(state.scaler.scale), state.prior.block_size
        self.n_factors = factors = state.prior.n_factors
        self.form = "factor" if factors else "full" if self.block_size == self.columns else "diag"
        self.skewed = not state.prior.symmetric

    @property
    def n_parameters(self) -> int:
        """Each component has a weight, a tail, a location, a scale matrix and perhaps a drift."""
        each = 2 + self.columns * (1 + self.skewed) + self.columns * (self.block_size + 1) // 2
        each += self.n_factors * (2 * self.columns - self.n_factors + 1) // 2
        return len(self.parameters.weights) * each - 1

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """Rows in the user's units, and their components."""
        rows, labels = _draw(self.parameters, count, rng)
        return self.scaler.restore(rows), labels

    def rarity(self, chunk: Chunk) -> Tensor:
        """−log₁₀ of the probability that a draw has a lower density than each row.

        Gaps are first filled from the likeliest component, which can only flatter a row.
        """
        expectations, scaler = self.parameters.expectations(), self.scaler
        if chunk.has_missing:
            values = chunk.values.cpu().double().clone()
            labels = fused.assign(expectations, scaler, values).responsibilities.argmax(0)
            for label in labels.unique().tolist():
                own, at = expectations[label : label + 1], labels == label
                values[at] = imputation.impute(own, scaler, values[at])
            chunk = Chunk(values, worker=chunk.device)
        depth = -chunk.log_density(expectations, scaler).cpu().numpy()
        depths, rarities = self._reference
        # Far out the tails are exponential: the probability falls in step with the density.
        nats = np.interp(depth, depths, rarities) + np.maximum(depth - depths[-1], 0)
        return torch.from_numpy(nats / np.log(10))

    @cached_property
    def _reference(self) -> tuple[np.ndarray, np.ndarray]:
        """Rising values of −log density, and −log P(beyond each), by importance sampling."""
        point, growth = self.parameters, np.exp(min(0.4, 0.7 / np.sqrt(self.columns)))
        shares = [0.5] + [0.5 / WIDER_COPIES] * WIDER_COPIES
        proposal = Parameters.concatenate(
            [_widened(point, growth**index, share) for index, share in enumerate(shares)]
        )
        count = min(REFERENCE_ROWS, REFERENCE_CELLS // self.columns)
        rows = Chunk(_draw(proposal, count, np.random.default_rng(0))[0])
        scaler = Scaler.identity(rows.values)
        own, proposed = (rows.log_density(law.expectations(), scaler) for law in (point, proposal))
        own, order = own.sort()
        below = (own - proposed[order]).logcumsumexp(0)
        table = torch.stack([-own, below[-1] - below])[:, RELIABLE_ROWS:].flip(1).cpu().numpy()
        return table[0], table[1]


def _widened(point: Parameters, factor: float, share: float) -> Parameters:
    return Parameters(
        point.weights * share,
        point.loc,
        point.drift * factor,
        point.tail,
        point.scale_tril * factor,
        None if point.loadings is None else point.loadings * factor,
    )


def _draw(point: Parameters, count: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """NumPy supplies the noise, because torch's distributions draw from the global generator."""
    weights, tails = point.weights.cpu().numpy(), point.tail.cpu().numpy()
    chosen = rng.choice(len(weights), count, p=weights)
    mixing = point.loc.new_tensor(rng.wald(1 / tails[chosen], 1.0)).unsqueeze(-1)
    rows = point.loc.new_tensor(rng.standard_normal((count, point.loc.shape[-1]))) * mixing.sqrt()
    labels = torch.as_tensor(chosen, device=rows.device)
    for label in range(len(weights)):
        own, at = point[label], labels == label
        rows[at] = own.loc + own.drift * mixing[at] + blocks.apply(own.scale_tril, rows[at])
        if own.loadings is not None:
            factors = rows.new_tensor(rng.standard_normal((int(at.sum()), len(own.loadings))))
            rows[at] += (factors * mixing[at].sqrt()) @ own.loadings
    return rows, labels
