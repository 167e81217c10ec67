"""Fisher information about a fitted mixture, from rows simulated under it.

The mean field is as sure as if each row's component, mixing variable and gaps were seen. The same
rows, scored with and without those, show how much of that certainty the data do not give. Only the
fit is needed, so a saved model has it too.

A component moves in its log weight, its log tail, and three things that hardly depend on the tail:
its mean, its skew β / γ and the factor of Σ / γ. Lengths are in units of that factor.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_nig.conjugate import blocks
from pyro_nig.conjugate.expectations import Expectations
from pyro_nig.conjugate.learning import LEAST_DRIFT_PRECISION, Learning
from pyro_nig.conjugate.units import Units
from pyro_nig.fitting.state import State
from pyro_nig.models.gaps import Completion, find_gaps
from pyro_nig.models.laws import from_blocks
from pyro_nig.sweep import fused, local

MOST_DIRECTIONS = 1500  # of all components; the work grows with their cube
ROWS, ROWS_A_DIRECTION = 2048, 12  # simulated for each component
CELLS = 2**22
NEAR = 2e-4  # the share of another component's rows from which a component overlaps it
WEIGHT, TAIL = 0, 1  # the first two directions


class Moves(NamedTuple):
    weight: Tensor
    tail: Tensor
    mean: Tensor
    skew: Tensor
    scale: Tensor  # at `Information.entries`


class Sample(NamedTuple):
    """Rows of one component, as each component `near` it sees them."""

    source: int
    near: Tensor  # (m,)
    chances: Tensor  # (n, m)
    scores: Tensor  # (n, m, k), each given that the row is this component's
    complete: Tensor  # (n, k): the source's, given the mixing variable and the gaps too


class Information:
    """Precisions in `width` directions of each component.

    These are all that there are, if few enough. Otherwise correlations are left out; and then all
    but the overall scale and the line of the drift.
    """

    def __init__(self, state: State, learned: Learning) -> None:
        prior, posterior = state.prior, state.posterior
        self.prior, self.gaps, self.learned = prior, state.units.gaps, learned
        self.point = posterior.point()
        self.counts = (posterior.concentration - prior.concentration).clamp(min=0)
        self.whitened_drift = self.point.expectations().drift * ~prior.symmetric
        self.entries, self.basis = self._directions()
        self.count, self.width, _ = self.basis.shape
        self.tangents = self._tangents()

    def split(self, values: Tensor) -> Moves:
        columns = self.point.loc.shape[-1]
        return Moves(*values.split([1, 1, columns, columns, self.entries.shape[-1]], -1))

    def samples(self) -> Iterator[Sample]:
        point, rng = self.point, np.random.default_rng(0)
        expectations, units = point.expectations(), Units.identity(point.loc)
        columns = point.loc.shape[-1]
        count = max(min(ROWS, CELLS // columns), ROWS_A_DIRECTION * self.width)
        for source in range(self.count):
            own = point[source]
            mixing = own.loc.new_tensor(rng.wald(1 / float(own.tail), 1.0, (count, 1)))
            noise = own.loc.new_tensor(rng.standard_normal((count, columns))) * mixing.sqrt()
            rows = own.loc + own.drift * mixing + blocks.apply(own.scale_tril, noise)
            complete = self._scores(source, rows, mixing, 1 / mixing)
            if gaps := self.gaps is not None:
                rows[rows.new_tensor(rng.random(rows.shape)) < self.gaps] = torch.nan
            overlap = fused.assign(expectations, units, rows, gaps).responsibilities.mean(-1)
            overlap[source] = 1
            near = (overlap > NEAR).nonzero().flatten()
            parts = local.chunk_slices(expectations[near], count, gaps)
            seen = zip(*(self._seen(expectations, near, rows[at]) for at in parts), strict=True)
            chances, scores = map(torch.cat, seen)
            yield Sample(source, near, chances, scores, complete)

    def of_prior(self, as_fitted: bool) -> Tensor:
        """The prior's precision ``(G, k, G, k)``, which the rows' is to be added to.

        What it learned from the same rows must not count twice, unless `as_fitted`: its scale
        matrix then only ties the components together, and it holds the drift as loosely as it may.
        One unit is added in every direction, to keep a flat one in bounds.
        """
        prior, moves = self.prior, self.split(self.tangents)
        on_diagonal = self.entries[0] == self.entries[1]
        drift = moves.skew - moves.scale[..., on_diagonal] * self.whitened_drift.unsqueeze(-2)
        loc_root, drift_root = prior.row_precision[0].diagonal().sqrt()
        if self.learned.drift_precision and not (as_fitted or prior.symmetric):
            drift_root = drift_root.clamp(max=LEAST_DRIFT_PRECISION**0.5)
        scale = moves.scale * (prior.dof * (1 + on_diagonal)).sqrt()
        tail = moves.tail * self.point.tail[:, None, None] * prior.tail_precision**0.5
        weight = moves.weight * prior.concentration**0.5
        root = torch.cat([weight, tail, moves.mean * loc_root, drift * drift_root, scale], -1)
        precision = torch.block_diag(*(root @ root.mT))
        precision.diagonal().add_(1)
        if self.learned.scale and not as_fitted:
            precision -= scale.flatten(0, 1) @ scale.flatten(0, 1).T / self.count
        return precision.view(self.count, self.width, self.count, self.width)

    def _seen(
        self, expectations: Expectations, near: Tensor, rows: Tensor
    ) -> tuple[Tensor, Tensor]:
        """By Fisher's identity, a row's score is the mean of the complete one given the row."""
        step = local.local_step(expectations[near], Units.identity(rows), rows)
        each = zip(near.tolist(), step.mixing, step.inverse_mixing, strict=True)
        scores = [self._scores(at, rows, u[:, None], w[:, None]) for at, u, w in each]
        return step.responsibilities.T, torch.stack(scores, 1)

    def _scores(self, at: int, rows: Tensor, mixing: Tensor, inverse_mixing: Tensor) -> Tensor:
        own, drift, (i, j) = self.point[at], self.whitened_drift[at], self.entries
        whitening, residual = blocks.invert_factor(own.scale_tril), rows - own.loc
        expected = (i == j).double()
        if (missing := find_gaps(rows)) is not None:
            completion = Completion(whitening, missing)
            residual = completion.fill(residual)
            drift = blocks.apply(whitening, completion.fill(own.drift))
            root = completion.root * missing.unflatten(-1, (len(whitening), 1, -1))
            root = blocks.product(root, whitening.mT)
            unseen = from_blocks(blocks.product(root.mT, root))  # the gaps' whitened covariance
            expected = expected - (unseen if unseen.ndim == 2 else unseen[:, i, j])
        residual = blocks.apply(whitening, residual)
        of_loc, of_drift = inverse_mixing * residual - drift, residual - mixing * drift
        of_scale = of_loc[:, i] * residual[:, j] - of_drift[:, i] * drift[..., j] - expected
        of_tail = own.tail * (1 - own.tail * mixing)
        scores = torch.cat([torch.ones_like(mixing), of_tail, of_loc, of_drift, of_scale], -1)
        return scores @ self.tangents[at].T

    def _directions(self) -> tuple[Tensor, Tensor]:
        """The entries ``(2, e)`` of the factor that move, and each component's basis."""
        drift, size = self.whitened_drift, self.prior.block_size
        (count, columns), skewed = drift.shape, not self.prior.symmetric
        room = MOST_DIRECTIONS // count - 2 - columns * (1 + skewed)
        if size > 1 and size * (size + 1) // 2 <= room:
            entries = torch.tril_indices(size, size, device=drift.device)
        else:
            entries = torch.arange(columns, device=drift.device).expand(2, -1)
        if columns <= room:
            scale = torch.diag(drift.new_ones(entries.shape[-1]))
            lines = torch.diag_embed(torch.ones_like(drift))
        else:
            scale = drift.new_ones(1, columns)
            lines = torch.nn.functional.normalize(drift, dim=-1).unsqueeze(-2)
        first = torch.diag(drift.new_ones(2))
        bases = [torch.block_diag(first, each, each * skewed, scale) for each in lines]
        basis = torch.stack(bases)
        return entries, basis[:, basis.any(-1).any(0)]

    def _tangents(self) -> Tensor:
        """The basis as changes of log π, log γ, and whitened μ, β and factor of Σ."""
        weight, tail, mean, skew, scale = self.split(self.basis)
        root = self.point.tail.sqrt()[:, None, None]
        drift = skew * root + tail * self.whitened_drift.unsqueeze(-2)
        scale = scale + tail / 2 * (self.entries[0] == self.entries[1])
        return torch.cat([weight, tail, (mean - skew) / root, drift, scale], -1)


def add_rows(precision: Tensor, sample: Sample, pairs: Tensor) -> None:
    """Add the scores' outer products, each pair of components weighted by `pairs` ``(n, m, m)``."""
    for position, at in enumerate(sample.near.tolist()):
        others = (sample.scores * pairs[:, position, :, None]).flatten(1)
        block = sample.scores[:, position].T @ others
        precision[at].index_add_(1, sample.near, block.unflatten(-1, sample.scores.shape[1:]))


def as_matrix(precision: Tensor) -> Tensor:
    return precision.flatten(2).flatten(0, 1)
