"""Fisher information about a fitted mixture, from rows simulated under it.

The mean field is as narrow as if each row's component, mixing variable and missing or censored
values were observed. The same rows, scored with and without those, show how much of that certainty
the data do not give. Only the fit is needed, so a saved model has it too.

A component moves in its log weight, its log tail, and three things that hardly depend on the tail:
its mean, its skew β / γ and the factor of Σ / γ. Lengths are relative to that factor.
Under a factor scale that is Ψ's, and the loadings move to (I + A) L for a triangular A. Slopes of
covariates are lengths too.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from pyro_nig._vi import blocks
from pyro_nig._vi.backends import fused, local
from pyro_nig._vi.backends.low_rank import Factors
from pyro_nig._vi.empirical_bayes import LEAST_DRIFT_PRECISION, Learning
from pyro_nig._vi.expectations import Expectations
from pyro_nig._vi.multivariate import Posterior, Prior
from pyro_nig._vi.scaler import Scaler
from pyro_nig._vi.state import State
from pyro_nig._vi.statistics import TINY
from pyro_nig.infer.scores import Scorer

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
    complete: Tensor  # (n, k): the source's, had nothing been hidden


class Information:
    """Precisions in `width` directions of each component.

    These are all that there are, if few enough. Otherwise correlations are left out; and then all
    but the overall scale, the line of the drift and the span of the loadings.
    """

    def __init__(self, state: State, learned: Learning) -> None:
        prior, posterior = cast(Prior, state.prior), cast(Posterior, state.posterior)
        posterior = _principal(posterior) if prior.n_factors else posterior
        self.state, self.posterior = replace(state, posterior=posterior), posterior
        self.prior, self.missing_rate, self.learned = prior, state.scaler.missing_rate, learned
        self.point, self.recording = posterior.point(), _standardised(state.scaler)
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
        expectations, scaler, rng = (
            self.point.expectations(),
            self.recording,
            np.random.default_rng(0),
        )
        for source in range(self.count):
            rows, covariates, complete = self._simulate(source, rng)
            if has_missing := self.missing_rate is not None:
                rows[rows.new_tensor(rng.random(rows.shape)) < self.missing_rate] = torch.nan
            found = fused.assign(expectations, scaler, rows, has_missing, covariates=covariates)
            overlap = found.responsibilities.mean(-1)
            overlap[source] = 1
            near, parts = (overlap > NEAR).nonzero().flatten(), []
            costs = has_missing, scaler.by_component
            for at in local.chunk_slices(expectations[near], len(rows), *costs):
                own = None if covariates is None else covariates[at]
                parts.append(self._observed(expectations, near, rows[at], own))
            responsibilities, scores = map(torch.cat, zip(*parts, strict=True))
            yield Sample(source, near, responsibilities, scores, complete)

    def _simulate(self, at: int, rng: np.random.Generator) -> tuple[Tensor, Tensor | None, Tensor]:
        """Rows of one component, their covariates, and their scores with nothing hidden."""
        own, scorer, columns = self.point[at], self._scorer(at), self.point.loc.shape[-1]
        count = max(min(ROWS, CELLS // columns), ROWS_A_DIRECTION * self.width)
        mixing = own.loc.new_tensor(rng.wald(1 / float(own.tail), 1.0, (count, 1)))
        noise = own.loc.new_tensor(rng.standard_normal((count, columns))) * mixing.sqrt()
        rows = own.loc + own.drift * mixing + blocks.apply(own.scale_tril, noise)
        covariates = self._draw_covariates(at, count, rng)
        if covariates is not None and own.slopes is not None:
            rows += covariates @ own.slopes
        if own.loadings is None:
            return rows, covariates, scorer.of_rows(rows, covariates, mixing, 1 / mixing)
        factors = rows.new_tensor(rng.standard_normal((count, len(own.loadings)))) * mixing.sqrt()
        pieces = (each.split(CELLS // columns) for each in (noise, mixing, factors))
        complete = [scorer.given_factors(*piece) for piece in zip(*pieces, strict=True)]
        return rows + factors @ own.loadings, None, torch.cat(complete)

    def _draw_covariates(self, at: int, count: int, rng: np.random.Generator) -> Tensor | None:
        """Normal ones, with exactly the mean and covariance that the component's own rows have."""
        if (gram := self.posterior.covariate_gram) is None:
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

    def _observed(
        self, expectations: Expectations, near: Tensor, rows: Tensor, covariates: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """The responsibilities and scores of the components `near`, from the rows as recorded."""
        step = local.local_step(expectations[near], self.recording, rows, covariates=covariates)
        given, scores = step.conditional, []
        for position, scorer in enumerate(map(self._scorer, near.tolist())):
            moments = step.mixing[position, :, None], step.inverse_mixing[position, :, None]
            if isinstance(given, Factors):
                own = (each[position] for each in (given.level, given.slope, given.covariance))
                scores.append(scorer.over_factors(rows, *moments, *own))
            else:
                hidden = None if given is None else given[position]
                scores.append(scorer.of_rows(rows, covariates, *moments, hidden))
        return step.responsibilities.T, torch.stack(scores, 1)

    def _scorer(self, at: int) -> Scorer:
        own = self.point[at], self.whitened_drift[at], self.loadings[at]
        return Scorer(*own, self.entries, self.turns, self.tangents[at])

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


def _standardised(scaler: Scaler) -> Scaler:
    """The scaler of simulated rows, which are standardised already but not yet censored."""
    plain = Scaler.identity(scaler.scale)
    if scaler.by_component:
        plain = replace(plain, limits=scaler.bounds, bounds=scaler.bounds, by_component=True)
    if scaler.covariate_scale is None:
        return plain
    zeros = torch.zeros_like(scaler.covariate_scale)
    return replace(plain, covariate_centre=zeros, covariate_scale=zeros + 1)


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
