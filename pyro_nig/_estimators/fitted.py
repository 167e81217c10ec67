"""What a fitted mixture offers: attributes, predictions, scores and draws."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from scipy.special import betaincinv
from sklearn.base import DensityMixin
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from pyro_nig import _checks as checks
from pyro_nig import _devices as devices
from pyro_nig._data.groups import encode
from pyro_nig._data.source import Chunk, Rows
from pyro_nig._estimators.base import NIGEstimator, mend_far_rows
from pyro_nig._estimators.inputs import as_seed, as_source, check_not_empty, like_input
from pyro_nig._estimators.moments import ClusterMoments, RowTally
from pyro_nig._estimators.summary import MixtureSummary, summarise
from pyro_nig._fitting import clusters
from pyro_nig._fitting.point_estimate import PointEstimate
from pyro_nig._fitting.specification import Specification
from pyro_nig._vi.backends.local import Memberships
from pyro_nig._vi.state import Run, State

if TYPE_CHECKING:  # a plain fit does not load Pyro
    from pyro_nig.distributions import MixtureOfNIG
    from pyro_nig.guides import MeanFieldGuide
    from pyro_nig.infer import CAVI, MixturePosterior
    from pyro_nig.models import NIGMixtureModel

NO_GROUPS = "the model was fitted without groups; pass groups= to fit first"


class _Views:
    """A fit's larger objects, built when first used: wide data make dense matrices huge."""

    def __init__(
        self,
        state: State,
        dtype: torch.dtype,
        model_options: dict[str, Any],
        device: torch.device = devices.HOST,
    ) -> None:
        self.device = device
        self.state, self.dtype, self.model_options = state, dtype, model_options

    @cached_property
    def point(self) -> PointEstimate:
        return PointEstimate(self.state)

    @cached_property
    def distribution(self) -> MixtureOfNIG:
        from pyro_nig.models.plug_in import as_distribution

        scaler = self.state.scaler
        return as_distribution(
            self.point.parameters.transformed(scaler.centre, scaler.scale), self.dtype, self.device
        )

    @cached_property
    @devices.ignores_default
    def covariances(self) -> np.ndarray:
        return self.moments.covariances().to(self.dtype).cpu().numpy()

    @cached_property
    def moments(self) -> ClusterMoments:
        return ClusterMoments(self.state)

    @cached_property
    @devices.ignores_default
    def posterior(self) -> MixturePosterior:
        from pyro_nig.infer import MixturePosterior

        options = Specification(**self.model_options)
        return MixturePosterior(self.state, self.dtype, options, self.device)

    @cached_property
    def group_betas(self) -> np.ndarray:
        from pyro_nig.infer.calibration import group_betas
        from pyro_nig.infer.posterior import learned

        learning = learned(Specification(**self.model_options))
        return group_betas(self.state, learning).cpu().numpy()

    @cached_property
    @devices.ignores_default
    def cavi(self) -> CAVI:
        cavi = new_cavi(self.model_options)
        cavi._store(self.state.to(devices.holder(self.device)), self.dtype)
        return cavi


def new_cavi(model_options: dict[str, Any]) -> CAVI:
    from pyro_nig.guides import MeanFieldGuide
    from pyro_nig.infer import CAVI
    from pyro_nig.models import NIGMixtureModel

    model = NIGMixtureModel(**model_options)
    return CAVI(model, MeanFieldGuide(model))


class FittedMixture(DensityMixin, NIGEstimator):
    """The half of `NIGMixture` that follows from a fit, however that was made."""

    random_state: Any
    groups_: np.ndarray

    @devices.ignores_default
    def predict(self, X: Any, groups: Any = None) -> Any:
        """The most probable cluster of each row, of shape (n_samples,); see `predict_proba`."""
        pieces = self._memberships(X, groups)
        return _per_row(X, ((piece, clusters.labels(found)) for piece, found in pieces))

    @devices.ignores_default
    def predict_proba(self, X: Any, groups: Any = None) -> Any:
        """The probability of each cluster, of shape (n_samples, n_components_).

        With `groups`, each row is judged under its group's weights. Those of a group that the fit
        did not see are inferred from its rows in `X`.
        """
        pieces = self._memberships(X, groups)
        return _per_row(X, ((piece, found.responsibilities.T) for piece, found in pieces))

    @devices.ignores_default
    def score_samples(self, X: Any) -> Any:
        """The log density of each row's observed cells under `distribution_`."""
        return _per_row(X, self._log_densities(X))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The weighted mean of `score_samples`; higher is better. `y` is ignored."""
        log_likelihood, weight = self._log_likelihood(X, sample_weight)
        return log_likelihood / weight

    def bic(self, X: Any, sample_weight: Any = None) -> float:
        """−2 log-likelihood + `n_parameters_` · log(rows); lower is better."""
        log_likelihood, weight = self._log_likelihood(X, sample_weight)
        return self.n_parameters_ * math.log(weight) - 2 * log_likelihood

    def aic(self, X: Any, sample_weight: Any = None) -> float:
        """−2 log-likelihood + 2 · `n_parameters_`; lower is better."""
        log_likelihood, _ = self._log_likelihood(X, sample_weight)
        return 2 * self.n_parameters_ - 2 * log_likelihood

    @devices.ignores_default
    def outlier_score(self, X: Any) -> Any:
        """How rare each row is; higher is more outlying.

        Returns
        -------
        array or tensor of shape (n_samples,)
            −log₁₀ of the probability that a row drawn from `distribution_` has a lower density.
            On any data that the model fits, one row in 100 scores above 2 and one in 1,000 above
            3. A row's gaps are filled from its own component, which lowers its score.
        """
        chunks = _counted(self._rows(X).chunks())
        return _per_row(X, ((chunk, self._views.point.rarity(chunk)) for chunk in chunks))

    @devices.ignores_default
    def impute(self, X: Any) -> Any:
        """A copy of `X` with each NaN replaced by its mean given the rest of its row.

        A pandas data frame keeps its index and columns.
        """

        def filled(chunk: Chunk) -> Tensor:
            point = self._views.point
            return chunk.imputed(point.parameters.expectations(), point.scaler)

        values = _per_row(X, ((chunk, filled(chunk)) for chunk in _counted(self._rows(X).chunks())))
        return pd.DataFrame(values, X.index, X.columns) if isinstance(X, pd.DataFrame) else values

    @devices.ignores_default
    def sample(self, n_samples: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Draw rows from `distribution_`, seeded by `random_state`.

        Returns
        -------
        X : ndarray of shape (n_samples, n_features_in_)
        labels : ndarray of shape (n_samples,)
            The cluster that each row came from, or −1 for the background.
        """
        check_is_fitted(self)
        checks.check_count("n_samples", n_samples)
        rng = np.random.default_rng(as_seed(self.random_state))
        rows, labels = self._views.point.draw(n_samples, rng)
        return rows.to(self._dtype).cpu().numpy(), self.component_clusters_[labels.cpu().numpy()]

    @devices.ignores_default
    def summary(self) -> MixtureSummary:
        """Each cluster's size, mean, spread, skewness and tail weight; it prints as a table."""
        return summarise(self)

    @devices.ignores_default
    def group_intervals(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends of credible intervals for `group_weights_`."""
        check_is_fitted(self)
        checks.check_level(level)
        if self._state.groups is None:
            raise ValueError(NO_GROUPS)
        own, others = np.moveaxis(self._views.group_betas, -1, 0)
        lower, upper = (betaincinv(own, others, (1 + side * level) / 2) for side in (-1, 1))
        return lower, upper

    @property
    def covariances_(self) -> np.ndarray:
        """The clusters' covariance matrices, of shape (n_components_, d, d)."""
        return self._fitted_views().covariances

    @property
    def distribution_(self) -> MixtureOfNIG:
        """The mixture at the posterior means of its parameters, as a Pyro distribution."""
        return self._fitted_views().distribution

    @property
    def posterior_(self) -> MixturePosterior:
        """The posterior over the parameters, with calibrated draws and intervals."""
        return self._fitted_views().posterior

    @property
    def model_(self) -> NIGMixtureModel:
        """The Pyro model, with the priors that the fit learned."""
        return self._fitted_views().cavi.model

    @property
    def guide_(self) -> MeanFieldGuide:
        """The fitted Pyro guide of `model_`. Training it further leaves this estimator alone."""
        return self._fitted_views().cavi.guide

    def _model_options(self) -> dict[str, Any]:
        raise NotImplementedError

    def _adopt(
        self, state: State, run: Run, dtype: torch.dtype, options: dict[str, Any] | None = None
    ) -> None:
        super()._adopt(state, run, dtype)
        self._views = _Views(state, dtype, options or self._model_options(), self._device)
        point, moments = self._views.point, self._views.moments
        self.weights_, self.means_ = (
            value.to(dtype).cpu().numpy() for value in (moments.weights, moments.means())
        )
        self.n_features_in_, self.n_parameters_ = point.columns, point.n_parameters
        self.covariance_type_ = point.form
        self.n_factors_ = point.n_factors
        self.skew_, self.component_clusters_ = point.skewed, np.array(state.owners)
        self.n_components_, self.history_ = run.n_components, run.history
        if (groups := state.groups) is not None:
            own = groups.concentration[groups.firsts[: state.n_clusters]].T.cpu().numpy()
            self.group_weights_ = (own / own.sum(-1, keepdims=True)).astype(self.weights_.dtype)

    def _label(self, rows: Rows, complete: bool = False) -> None:
        """`complete` says that these are all the rows of the fit."""
        count, start, tally = rows.n_samples, 0, RowTally(self._views.moments)
        self.labels_, self.outliers_ = np.empty(count, np.int64), np.empty(count, bool)
        for piece, found in clusters.memberships(self._state, rows) if count else ():
            at = slice(start, start := start + len(piece.values))
            self.labels_[at] = clusters.labels(found).cpu().numpy()
            self.outliers_[at] = found.outlying.cpu().numpy()
            if complete:
                tally.add(piece, self.labels_[at], self.outliers_[at])
        self._row_figures = tally.figures() if complete else None

    def _fitted_views(self) -> _Views:
        check_is_fitted(self)
        return self._views

    def _rows(self, X: Any, sample_weight: Any = None, groups: Tensor | None = None) -> Rows:
        check_is_fitted(self)
        rows = as_source(self, X, sample_weight, reset=False, groups=groups)
        if isinstance(rows, Chunk):
            check_not_empty(len(rows.values))
        return rows

    def _memberships(self, X: Any, groups: Any) -> Iterator[tuple[Chunk, Memberships]]:
        check_is_fitted(self)
        state, codes, new = self._state, None, 0
        if groups is not None:
            if state.groups is None:
                raise ValueError(NO_GROUPS)
            names, codes = encode(groups, self.groups_)
            new = len(names) - len(self.groups_)
        rows = self._rows(X, groups=codes)
        if new:
            state = clusters.with_new_groups(state, rows, new)
        return _counted(clusters.memberships(state, rows))

    def _log_densities(self, X: Any, sample_weight: Any = None) -> Iterator[tuple[Chunk, Tensor]]:
        rows, point = self._rows(X, sample_weight), self._views.point
        fit = point.parameters.expectations(), point.scaler
        for piece, found in _counted(rows.memberships(*fit)):
            yield piece, mend_far_rows(found.log_mixture, piece.values, *fit)

    @devices.ignores_default
    def _log_likelihood(self, X: Any, sample_weight: Any) -> tuple[float, float]:
        total = weight = 0.0
        for piece, log_density in self._log_densities(X, sample_weight):
            total += float(piece.weight @ log_density.cpu().double())
            weight += float(piece.weight.sum())
        if not weight:
            raise ValueError(checks.NO_WEIGHT)
        return total, weight


def _counted(pieces: Iterable[Any]) -> Iterator[Any]:
    """A source shows that it is empty only once it has been read."""
    count = 0
    for piece in pieces:
        count += 1
        yield piece
    check_not_empty(count)


def _per_row(X: Any, pieces: Iterable[tuple[Chunk, Tensor]]) -> Any:
    """One result for all rows, in the form of `X`."""
    parts = (like_input(values, X, piece.values.dtype) for piece, values in pieces)
    if not hasattr(X, "shape"):
        return np.concatenate(list(parts))
    # Filled in place, because joining the parts would hold the result twice.
    result, start = None, 0
    for part in parts:
        if result is None:
            shape = (X.shape[0], *part.shape[1:])
            is_tensor = isinstance(part, Tensor)
            result = part.new_empty(shape) if is_tensor else np.empty(shape, part.dtype)
        result[start : (start := start + len(part))] = part
    return result
