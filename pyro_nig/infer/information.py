"""Fisher information about a fitted mixture, from rows simulated under it.

The mean field is as sure as if each row's component, mixing variable and missing values were
observed. The same rows, scored with and without those, show how much of that certainty the data do
not give. Only the fit is needed, so a saved model has it too.

A component moves in its log weight, its log tail, and three things that hardly depend on the tail:
its mean, its skew β / γ and the factor of Σ / γ. Lengths are in units of that factor.
Under a factor scale that is Ψ's, and the loadings move to (I + A) L for a triangular A. Slopes of
covariates are lengths too.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from pyro_nig._vi import blocks
from pyro_nig._vi.backends import fused, local
from pyro_nig._vi.backends.low_rank import Factors
from pyro_nig._vi.empirical_bayes import LEAST_DRIFT_PRECISION, Learning
from pyro_nig._vi.expectations import Expectations
from pyro_nig._vi.multivariate import Posterior
from pyro_nig._vi.scaler import Scaler
from pyro_nig._vi.state import State
from pyro_nig._vi.statistics import TINY
from pyro_nig.models.conjugate_families import from_blocks
from pyro_nig.models.missing import Completion, find_missing

MOST_DIRECTIONS = 1500  # of all components; the work grows with their cube
MOST_SLOPES = 3000  # which are never left out
ROWS, ROWS_A_DIRECTION = 2048, 12  # simulated for each component
CELLS = 2**22
NEAR = 2e-4  # the fraction of another component's rows from which a component overlaps it
WEIGHT, TAIL = 0, 1  # the first two directions


class Moves(NamedTuple):
    weight: Tensor
    tail: Tensor
    mean: Tensor
    skew: Tensor
    scale: Tensor  # at `Information.entries`
    loadings: Tensor  # A, at `Information.turns`
    slopes: Tensor  # of each standardised covariate in turn


class Sample(NamedTuple):
    """Rows of one component, as each component `near` it sees them."""

    source: int
    near: Tensor  # (m,)
    responsibilities: Tensor  # (n, m)
    scores: Tensor  # (n, m, k), each given that the row is this component's
    complete: (
        Tensor  # (n, k): the source's, given the mixing variable, factors and missing values too
    )


class Information:
    """Precisions in `width` directions of each component.

    These are all that there are, if few enough. Otherwise correlations are left out; and then all
    but the overall scale, the line of the drift and the span of the loadings.
    """

    def __init__(self, state: State, learned: Learning) -> None:
        prior = state.prior
        posterior = _principal(state.posterior) if prior.n_factors else state.posterior
        self.state = replace(state, posterior=posterior)
        self.prior, self.missing_rate, self.learned = prior, state.scaler.missing_rate, learned
        self.point = posterior.point()
        self.counts = (posterior.concentration - prior.concentration).clamp(min=0)
        exact = self.point.expectations()
        self.whitened_drift = exact.drift * ~prior.symmetric
        #: (G, q, d), whitened; q may be 0.
        self.loadings = exact.loadings.directions if exact.loadings else posterior.mean[:, :0]
        self.n_slopes = prior.n_covariates * len(prior.noise)  # of one component
        self.entries, self.turns, self.basis = self._directions()
        self.count, self.width, _ = self.basis.shape
        self.tangents = self._tangents()

    def split(self, values: Tensor) -> Moves:
        columns = self.point.loc.shape[-1]
        sizes = [1, 1, columns, columns, self.entries.shape[-1], self.turns.shape[-1]]
        return Moves(*values.split([*sizes, self.n_slopes], -1))

    def whitening(self, precision: Tensor) -> Tensor:
        """R for which RᵀR is the covariance that a `precision` ``(G k, G k)`` gives.

        Shared slopes move alike in all components. Their rows of R then come last.
        """
        if self.prior.shared_slopes is None:
            return blocks.invert_factor(torch.linalg.cholesky(precision))
        own = torch.diag(precision.new_ones(self.width))[:, : -self.n_slopes]
        inverse = blocks.to_dense(blocks.invert_factor(self.point.scale_tril))
        inverse = inverse * self.point.tail.sqrt()[:, None, None]
        common = torch.stack([torch.block_diag(*[a] * self.prior.n_covariates) for a in inverse])
        common = pad(common, (0, 0, self.width - self.n_slopes, 0)).flatten(0, 1)
        ties = torch.cat([torch.block_diag(*[own] * self.count), common], -1)
        return blocks.invert_factor(torch.linalg.cholesky(ties.T @ precision @ ties)) @ ties.T

    def samples(self) -> Iterator[Sample]:
        point, rng = self.point, np.random.default_rng(0)
        expectations, scaler = point.expectations(), self._recording()
        columns = point.loc.shape[-1]
        count = max(min(ROWS, CELLS // columns), ROWS_A_DIRECTION * self.width)
        for source in range(self.count):
            own = point[source]
            mixing = own.loc.new_tensor(rng.wald(1 / float(own.tail), 1.0, (count, 1)))
            noise = own.loc.new_tensor(rng.standard_normal((count, columns))) * mixing.sqrt()
            rows = own.loc + own.drift * mixing + blocks.apply(own.scale_tril, noise)
            covariates = self._draw_covariates(source, count, rng)
            if covariates is not None:
                rows += covariates @ own.slopes
            if own.loadings is None:
                complete = self._scores(source, rows, covariates, mixing, 1 / mixing)
            else:
                factors = rows.new_tensor(rng.standard_normal((count, len(own.loadings))))
                rows += (factors := factors * mixing.sqrt()) @ own.loadings
                pieces = (each.split(CELLS // columns) for each in (noise, mixing, factors))
                complete = torch.cat(
                    [self._given_factors(source, *piece) for piece in zip(*pieces, strict=True)]
                )
            if has_missing := self.missing_rate is not None:
                rows[rows.new_tensor(rng.random(rows.shape)) < self.missing_rate] = torch.nan
            found = fused.assign(expectations, scaler, rows, has_missing, covariates=covariates)
            overlap = found.responsibilities.mean(-1)
            overlap[source] = 1
            near = (overlap > NEAR).nonzero().flatten()
            seen = (
                self._seen(
                    expectations,
                    near,
                    rows[at],
                    covariates if covariates is None else covariates[at],
                )
                for at in local.chunk_slices(expectations[near], count, has_missing)
            )
            responsibilities, scores = map(torch.cat, zip(*seen, strict=True))
            yield Sample(source, near, responsibilities, scores, complete)

    def _recording(self) -> Scaler:
        """The scaler of simulated rows, which are standardised already."""
        scaler, count = Scaler.identity(self.point.loc), self.prior.n_covariates
        zeros = scaler.scale.new_zeros(count)
        return (
            replace(scaler, covariate_centre=zeros, covariate_scale=zeros + 1) if count else scaler
        )

    def _draw_covariates(self, at: int, count: int, rng: np.random.Generator) -> Tensor | None:
        """Normal ones, with exactly the mean and covariance that the component's own rows have."""
        if (gram := self.state.posterior.covariate_gram) is None:
            return None
        moments = gram[at] / gram[at, 0, 0].clamp(min=TINY)
        mean = moments[0, 2:]
        values, axes = torch.linalg.eigh(moments[2:, 2:] - mean.outer(mean))
        noise = mean.new_tensor(rng.standard_normal((count, len(mean))))
        noise = torch.linalg.qr(noise - noise.mean(0)).Q * count**0.5
        return mean + noise * values.clamp(min=0).sqrt() @ axes.T

    def of_prior(self, as_fitted: bool) -> Tensor:
        """The prior's precision ``(G, k, G, k)``, which the rows' is to be added to.

        What it learned from the same rows must not count twice, unless `as_fitted`: its scale
        matrix then only ties the components together, and it holds the drift as loosely as it may.
        One unit is added in every direction, to keep a flat one in bounds.
        """
        prior, moves = self.prior, self.split(self.tangents)
        on_diagonal = self.entries[0] == self.entries[1]
        drift = moves.skew - moves.scale[..., on_diagonal] * self.whitened_drift.unsqueeze(-2)
        loc_root, drift_root = prior.row_precision[0].diagonal()[:2].sqrt()
        if self.learned.drift_precision and not (as_fitted or prior.symmetric):
            drift_root = drift_root.clamp(max=LEAST_DRIFT_PRECISION**0.5)
        scale = moves.scale * (prior.dof * (1 + on_diagonal)).sqrt()
        tail = moves.tail * self.point.tail[:, None, None] * prior.tail_precision**0.5
        pseudo_counts = torch.ones_like(self.counts) * prior.concentration
        if prior.stick_breaking:  # to the same accuracy: the diagonal of its curvature
            pseudo_counts = (pseudo_counts + self.count - 1) * self.point.weights
        weight = moves.weight * pseudo_counts.sqrt()[:, None, None]
        parts = [weight, tail, moves.mean * loc_root, drift * drift_root, scale]
        if prior.n_covariates and prior.shared_slopes is None:
            roots = prior.row_precision[0].diagonal()[2:].sqrt()
            parts.append(moves.slopes * roots.repeat_interleave(len(prior.noise)))
        root = torch.cat(parts, -1)
        precision = torch.block_diag(*(root @ root.mT))
        precision.diagonal().add_(1)
        if self.learned.scale and not as_fitted:
            precision -= scale.flatten(0, 1) @ scale.flatten(0, 1).T / self.count
        return precision.view(self.count, self.width, self.count, self.width)

    def _seen(
        self, expectations: Expectations, near: Tensor, rows: Tensor, covariates: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """By Fisher's identity, a row's score is the mean of the complete one given the row."""
        step = local.local_step(expectations[near], self._recording(), rows, covariates=covariates)
        each = [near.tolist(), step.mixing.unsqueeze(-1), step.inverse_mixing.unsqueeze(-1)]
        if isinstance(given := step.conditional, Factors):
            each += [given.level, given.slope, given.covariance]
            scores = [self._over_factors(at, rows, *own) for at, *own in zip(*each, strict=True)]
        else:
            scores = [
                self._scores(at, rows, covariates, *own) for at, *own in zip(*each, strict=True)
            ]
        return step.responsibilities.T, torch.stack(scores, 1)

    def _scores(
        self,
        at: int,
        rows: Tensor,
        covariates: Tensor | None,
        mixing: Tensor,
        inverse_mixing: Tensor,
    ) -> Tensor:
        own, drift, (i, j) = self.point[at], self.whitened_drift[at], self.entries
        whitening, residual = blocks.invert_factor(own.scale_tril), rows - own.loc
        if covariates is not None:
            residual = residual - covariates @ own.slopes
        expected = (i == j).double()
        if (missing := find_missing(rows)) is not None:
            completion = Completion(whitening, missing)
            residual = completion.fill(residual)
            drift = blocks.apply(whitening, completion.fill(own.drift))
            root = completion.root * missing.unflatten(-1, (len(whitening), 1, -1))
            root = blocks.product(root, whitening.mT)
            unseen = from_blocks(blocks.product(root.mT, root))  # whitened covariance
            expected = expected - (unseen if unseen.ndim == 2 else unseen[:, i, j])
        residual = blocks.apply(whitening, residual)
        return self._project(
            at, residual, drift, expected, mixing, inverse_mixing, covariates=covariates
        )

    def _given_factors(self, at: int, noise: Tensor, mixing: Tensor, factors: Tensor) -> Tensor:
        """The scores of rows whose whitened `noise` is known."""
        (i, j), zero = self.turns, torch.zeros_like(noise[0])
        of_turns = factors[:, i] * (noise @ self.loadings[at].T)[:, j] / mixing
        return self._project(at, noise, zero, zero + 1, mixing, 1 / mixing, of_turns)

    def _over_factors(
        self,
        at: int,
        rows: Tensor,
        mixing: Tensor,
        inverse_mixing: Tensor,
        level: Tensor,
        slope: Tensor,
        covariance: Tensor,
    ) -> Tensor:
        """Their mean over f ~ N(level + u · slope, u · covariance), and over missing values."""
        own, loadings, seen, (i, j) = self.point[at], self.loadings[at], ~rows.isnan(), self.turns
        residual = ((rows - own.loc) / own.scale_tril.flatten() - level @ loadings).where(seen, 0)
        drift = (self.whitened_drift[at] + slope @ loadings) * seen
        absorbed = covariance.flatten(1) @ (loadings.unsqueeze(1) * loadings).flatten(0, 1)
        # To turn the loadings is to turn the factors, whose own score is f fᵀ / u − I.
        of_turns = (inverse_mixing * level + slope)[:, i] * level[:, j] + covariance[:, i, j]
        of_turns += (level + mixing * slope)[:, i] * slope[:, j] - (i == j).double()
        expected = (1 - absorbed) * seen
        return self._project(at, residual, drift, expected, mixing, inverse_mixing, of_turns)

    def _project(
        self,
        at: int,
        residual: Tensor,
        drift: Tensor,
        expected: Tensor,
        mixing: Tensor,
        inverse_mixing: Tensor,
        *of_turns: Tensor,
        covariates: Tensor | None = None,
    ) -> Tensor:
        """The scores along the basis, where the whitened noise has mean residual − u · drift."""
        own, (i, j) = self.point[at], self.entries
        of_loc, of_drift = inverse_mixing * residual - drift, residual - mixing * drift
        of_scale = of_loc[:, i] * residual[:, j] - of_drift[:, i] * drift[..., j] - expected
        of_tail = own.tail * (1 - own.tail * mixing)
        scores = [torch.ones_like(mixing), of_tail, of_loc, of_drift, of_scale, *of_turns]
        if covariates is not None:
            scores.append((covariates.unsqueeze(-1) * of_loc.unsqueeze(-2)).flatten(1))
        return torch.cat(scores, -1) @ self.tangents[at].T

    def _directions(self) -> tuple[Tensor, Tensor, Tensor]:
        """The entries ``(2, e)`` of the factor and of A that move, and each component's basis."""
        drift, size = self.whitened_drift, self.prior.block_size
        (count, columns), skewed = drift.shape, not self.prior.symmetric
        rank, room = self.loadings.shape[-2], MOST_DIRECTIONS // count - 2 - self.n_slopes
        if count * self.n_slopes > MOST_SLOPES:
            raise ValueError(
                f"the components have {count * self.n_slopes:,} slopes, and at most "
                f"{MOST_SLOPES:,} can be calibrated; fit fewer columns or covariates"
            )
        # A factor takes from weaker ones only: no row could tell how much a void one took.
        turns = torch.triu_indices(rank, rank, device=drift.device)
        if turns.shape[-1] + rank * (1 + skewed) > room:
            turns = turns[:, turns[0] == turns[1]]
        room -= turns.shape[-1] + columns * (1 + skewed)
        lengths = self.loadings.norm(dim=-1, keepdim=True)
        axes = self.loadings / lengths.clamp(min=TINY)
        if size > 1 and size * (size + 1) // 2 <= room:
            entries = torch.tril_indices(size, size, device=drift.device)
        else:
            entries = torch.arange(columns, device=drift.device).expand(2, -1)
        if columns <= room:
            scale = torch.diag(drift.new_ones(entries.shape[-1]))
            lines = torch.diag_embed(torch.ones_like(drift))
        else:
            scale = drift.new_ones(1, columns)
            across = drift.unsqueeze(-2) - drift.unsqueeze(-2) @ axes.mT @ axes
            lines = torch.cat([torch.nn.functional.normalize(across, dim=-1), axes], -2)
        lines = lines + lines @ axes.mT @ (axes * ((1 + lengths.square()).sqrt() - 1))
        first, last = (
            torch.diag(drift.new_ones(each)) for each in (2, turns.shape[-1] + self.n_slopes)
        )
        bases = [torch.block_diag(first, each, each * skewed, scale, last) for each in lines]
        basis = torch.stack(bases)
        return entries, turns, basis[:, basis.any(-1).any(0)]

    def _tangents(self) -> Tensor:
        """The basis as changes of log π, log γ, and whitened μ, β, factor of Σ, A and slopes."""
        weight, tail, mean, skew, scale, turns, slopes = self.split(self.basis)
        root = self.point.tail.sqrt()[:, None, None]
        drift = skew * root + tail * self.whitened_drift.unsqueeze(-2)
        scale = scale + tail / 2 * (self.entries[0] == self.entries[1])
        turns = turns + tail / 2 * (self.turns[0] == self.turns[1])
        return torch.cat(
            [weight, tail, (mean - skew) / root, drift, scale, turns, slopes / root], -1
        )


def _principal(posterior: Posterior) -> Posterior:
    """The same q(θ) with the factors rotated to orthogonal ones, the strongest first."""
    loadings = blocks.apply(posterior.whitening, posterior.mean[:, 2:])
    turn = torch.diag_embed(torch.ones_like(posterior.mean[..., 0]))
    turn[:, 2:, 2:] = torch.linalg.eigh(loadings @ loadings.mT).eigenvectors.flip(-1).mT
    covariance = turn @ posterior.row_covariance @ turn.mT
    return replace(posterior, mean=turn @ posterior.mean, row_covariance=covariance)


def add_rows(precision: Tensor, sample: Sample, pairs: Tensor) -> None:
    """Add the scores' outer products, each pair of components weighted by `pairs` ``(n, m, m)``."""
    for position, at in enumerate(sample.near.tolist()):
        others = (sample.scores * pairs[:, position, :, None]).flatten(1)
        block = sample.scores[:, position].T @ others
        precision[at].index_add_(1, sample.near, block.unflatten(-1, sample.scores.shape[1:]))


def as_matrix(precision: Tensor) -> Tensor:
    return precision.flatten(2).flatten(0, 1)
