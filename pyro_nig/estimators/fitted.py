"""What a fitted mixture offers: attributes, predictions, scores and draws."""

import math
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.base import DensityMixin
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from pyro_nig import checks
from pyro_nig.conjugate.expectations import Expectations
from pyro_nig.distributions import MixtureOfNIG
from pyro_nig.estimators.base import NIGEstimator
from pyro_nig.estimators.inputs import as_seed, as_source, check_not_empty, like_input
from pyro_nig.estimators.summary import MixtureSummary, summarise
from pyro_nig.fitting.point_estimate import PointEstimate
from pyro_nig.fitting.state import Run, State
from pyro_nig.guides import MeanFieldGuide
from pyro_nig.infer.cavi import CAVI
from pyro_nig.infer.posterior import MixturePosterior
from pyro_nig.models import NIGMixtureModel
from pyro_nig.models.plug_in import as_distribution
from pyro_nig.rows.source import Chunk, Rows
from pyro_nig.sweep import missing
from pyro_nig.sweep.local import Memberships


class _Views:
    """A fit's larger objects, built when first used: wide data make dense matrices huge."""

    def __init__(self, state: State, dtype: torch.dtype, model_options: dict[str, Any]) -> None:
        self.state, self.dtype, self.model_options = state, dtype, model_options

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.state, self.dtype, self.model_options)

    @cached_property
    def point(self) -> PointEstimate:
        return PointEstimate(self.state)

    @cached_property
    def distribution(self) -> MixtureOfNIG:
        units = self.state.units
        return as_distribution(
            self.point.parameters.transformed(units.centre, units.scale), self.dtype
        )

    @cached_property
    def covariances(self) -> np.ndarray:
        return self.distribution.components.covariance_matrix.cpu().numpy()

    @cached_property
    def posterior(self) -> MixturePosterior:
        return MixturePosterior(self.state, self.dtype)

    @cached_property
    def cavi(self) -> CAVI:
        cavi = new_cavi(self.model_options)
        cavi._store(self.state, self.dtype)
        return cavi


def new_cavi(model_options: dict[str, Any]) -> CAVI:
    model = NIGMixtureModel(**model_options)
    return CAVI(model, MeanFieldGuide(model))


class FittedMixture(DensityMixin, NIGEstimator):
    """The half of `NIGMixture` that follows from a fit, however that was made."""

    random_state: Any

    def predict(self, X: Any) -> Any:
        """The most probable component of each row, of shape (n_samples,)."""
        return self._per_row(X, lambda _, memberships: _labels(memberships))

    def predict_proba(self, X: Any) -> Any:
        """The probability of each component, of shape (n_samples, n_components_)."""
        return self._per_row(X, lambda _, memberships: memberships.responsibilities.T)

    def score_samples(self, X: Any) -> Any:
        """The log density of each row's observed cells under `distribution_`."""
        return self._per_row(X, lambda _, memberships: memberships.log_mixture, plug_in=True)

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

    def outlier_score(self, X: Any) -> Any:
        """How rare each row is; higher is more outlying.

        Returns
        -------
        array or tensor of shape (n_samples,)
            −log₁₀ of the probability that a row drawn from `distribution_` has a lower density.
            On any data that the model fits, one row in 100 scores above 2 and one in 1,000 above
            3. A row's gaps are filled from its own component, which lowers its score.
        """
        return self._per_row(
            X, lambda chunk, memberships: self._views.point.rarity(chunk, _labels(memberships))
        )

    def impute(self, X: Any) -> Any:
        """A copy of `X` with each NaN replaced by its mean given the rest of its row.

        A pandas data frame keeps its index and columns.
        """

        def filled(chunk: Chunk, _: Memberships) -> Tensor:
            if not chunk.has_gaps:
                return chunk.values
            device = chunk.values.device
            fit = self._expectations(plug_in=True).to(device), self._state.units.to(device)
            return missing.impute(*fit, chunk.values)

        values = self._per_row(X, filled)
        return pd.DataFrame(values, X.index, X.columns) if isinstance(X, pd.DataFrame) else values

    def sample(self, n_samples: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Draw rows from `distribution_`, seeded by `random_state`.

        Returns
        -------
        X : ndarray of shape (n_samples, n_features_in_)
        labels : ndarray of shape (n_samples,)
            The component that each row came from.
        """
        check_is_fitted(self)
        checks.check_count("n_samples", n_samples)
        rng = np.random.default_rng(as_seed(self.random_state))
        rows, labels = self._views.point.draw(n_samples, rng)
        return rows.to(self._dtype).cpu().numpy(), labels.cpu().numpy()

    def summary(self) -> MixtureSummary:
        """Each cluster's size, mean, spread, skewness and tail weight; it prints as a table."""
        return summarise(self)

    @property
    def covariances_(self) -> np.ndarray:
        """The components' covariance matrices, of shape (n_components_, d, d)."""
        return self._fitted_views().covariances

    @property
    def distribution_(self) -> MixtureOfNIG:
        """The mixture at the posterior means of its parameters, as a Pyro distribution."""
        return self._fitted_views().distribution

    @property
    def posterior_(self) -> MixturePosterior:
        """The variational posterior over the parameters."""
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

    def _adopt(self, state: State, run: Run, dtype: torch.dtype) -> None:
        super()._adopt(state, run, dtype)
        self._views = _Views(state, dtype, self._model_options())
        point = self._views.point
        own = point.parameters
        means = state.units.restore(own.loc + own.drift / own.tail.unsqueeze(-1))
        self.weights_, self.means_ = (v.to(dtype).cpu().numpy() for v in (own.weights, means))
        self.n_features_in_, self.n_parameters_ = point.columns, point.n_parameters
        self.covariance_type_ = "full" if point.block_size == point.columns else "diag"
        self.skew_ = point.skewed
        self.n_components_, self.history_ = run.n_components, run.history

    def _label(self, rows: Rows) -> None:
        count, start = rows.size[0], 0
        self.labels_, self.outliers_ = np.empty(count, np.int64), np.empty(count, bool)
        pieces = rows.memberships(self._expectations(), self._state.units) if count else ()
        for piece, memberships in pieces:
            at = slice(start, start := start + len(piece.values))
            self.labels_[at] = _labels(memberships).cpu().numpy()
            self.outliers_[at] = memberships.outlying.cpu().numpy()

    def _fitted_views(self) -> _Views:
        check_is_fitted(self)
        return self._views

    def _expectations(self, plug_in: bool = False) -> Expectations:
        if plug_in:
            return self._views.point.parameters.expectations()
        return self._state.posterior.expectations(self._state.prior)

    def _memberships(
        self, X: Any, sample_weight: Any, plug_in: bool
    ) -> Iterable[tuple[Chunk, Memberships]]:
        check_is_fitted(self)
        rows, count = as_source(self, X, sample_weight, reset=False), 0
        if isinstance(rows, Chunk):
            check_not_empty(len(rows.values))
        for piece, memberships in rows.memberships(self._expectations(plug_in), self._state.units):
            count += len(piece.values)
            yield piece, memberships
        check_not_empty(count)

    def _per_row(
        self, X: Any, pick: Callable[[Chunk, Memberships], Tensor], plug_in: bool = False
    ) -> Any:
        parts = (
            like_input(pick(piece, memberships), X, piece.values.dtype)
            for piece, memberships in self._memberships(X, None, plug_in)
        )
        if not hasattr(X, "shape"):
            return np.concatenate(list(parts))
        # Filled in place, because joining the parts would hold the result twice.
        result, start = None, 0
        for part in parts:
            if result is None:
                shape = (X.shape[0], *part.shape[1:])
                result = (
                    part.new_empty(shape)
                    if isinstance(part, Tensor)
                    else np.empty(shape, part.dtype)
                )
            result[start : (start := start + len(part))] = part
        return result

    def _log_likelihood(self, X: Any, sample_weight: Any) -> tuple[float, float]:
        total = weight = 0.0
        for piece, memberships in self._memberships(X, sample_weight, plug_in=True):
            total += float(piece.weight @ memberships.log_mixture)
            weight += float(piece.weight.sum())
        if not weight:
            raise ValueError(checks.NO_WEIGHT)
        return total, weight


def _labels(memberships: Memberships) -> Tensor:
    return memberships.responsibilities.max(-2).indices  # several times quicker than argmax
