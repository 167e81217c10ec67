"""What a fitted mixture offers: attributes, predictions, scores and draws."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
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
from pyro_nig._estimators import covariates as coding
from pyro_nig._estimators import inputs
from pyro_nig._estimators.base import NIGEstimator, mend_far_rows
from pyro_nig._estimators.derived import Derived, plug_in_distribution
from pyro_nig._estimators.inference import model_options
from pyro_nig._estimators.moments import RowTally
from pyro_nig._estimators.outliers import checked_rows
from pyro_nig._estimators.stability import Stability
from pyro_nig._estimators.summary import MixtureSummary, summarise
from pyro_nig._estimators.text import listing
from pyro_nig._estimators.wording import UNCERTAIN
from pyro_nig._fitting import clusters, driver
from pyro_nig._vi.state import Run, State
from pyro_nig.storage.snapshot import Snapshot

if TYPE_CHECKING:  # a plain fit does not load Pyro
    from pyro_nig._vi.backends.local import Memberships
    from pyro_nig.distributions import MixtureOfNIG
    from pyro_nig.guides import MeanFieldGuide
    from pyro_nig.infer import MixturePosterior
    from pyro_nig.models import NIGMixtureModel

NO_GROUPS = "the model was fitted without groups; pass groups= to fit first"
NO_COVARIATES = "the model was fitted without covariates; pass covariates= to fit first"


class FittedMixture(DensityMixin, NIGEstimator):
    """The half of `NIGMixture` that follows from a fit, however that was made."""

    random_state: Any
    max_components: int | None
    n_components: int | None
    groups_: np.ndarray
    _coding: Sequence[coding.Covariate] = ()
    #: `RowTally.figures`, if `labels_` covers the fit.
    _row_figures: np.ndarray | None = None
    #: For each cluster, how many rows of `labels_` are uncertain. Older files do not say.
    _uncertain: np.ndarray | None = None

    @devices.ignores_default
    def predict(self, X: Any, groups: Any = None, *, covariates: Any = None) -> Any:
        """The most probable cluster of each row.

        Parameters
        ----------
        X, groups, covariates
            As for `predict_proba`, which also warns in the same way.

        Returns
        -------
        array or tensor of shape (n_samples,)
        """
        pieces = self._memberships(X, groups, covariates)
        return _per_row(X, ((piece, clusters.labels(found)) for piece, found in pieces))

    @devices.ignores_default
    def predict_proba(self, X: Any, groups: Any = None, *, covariates: Any = None) -> Any:
        """The probability of each cluster for each row.

        Parameters
        ----------
        X : array, tensor or data frame of shape (n_samples, n_features), or a source of them
        groups : array-like of shape (n_samples,), optional
            Each row is then judged under its group's weights. Those of a group that the fit did
            not see are inferred from its rows in `X`.
        covariates : array or data frame of n_samples rows, optional
            Needed if the fit had them. A data frame's columns are matched by name.

        Returns
        -------
        array or tensor of shape (n_samples, n_clusters)

        Warns
        -----
        UserWarning
            If far more of the rows are outlying under the model than of those it was fitted to.
        """
        pieces = self._memberships(X, groups, covariates)
        return _per_row(X, ((piece, found.responsibilities.T) for piece, found in pieces))

    @devices.ignores_default
    def score_samples(self, X: Any, *, covariates: Any = None) -> Any:
        """The log density of each row's observed cells under `distribution_`.

        Parameters
        ----------
        X : array, tensor or data frame of shape (n_samples, n_features), or a source of them
            Every value is taken as exact, in rounded and censored columns too.
        covariates : array or data frame of n_samples rows, optional
            Needed if the fit had them. A data frame's columns are matched by name.

        Returns
        -------
        array or tensor of shape (n_samples,)
        """
        return _per_row(X, self._log_densities(self._rows(X, covariates=covariates)))

    def score(
        self, X: Any, y: Any = None, sample_weight: Any = None, *, covariates: Any = None
    ) -> float:
        """The mean of `score_samples`; higher is better.

        Parameters
        ----------
        X : array, tensor or data frame of shape (n_samples, n_features), or a source of them
        y : ignored
        sample_weight : array-like of shape (n_samples,), optional
        covariates : array or data frame of n_samples rows, optional
            Needed if the fit had them. A data frame's columns are matched by name.

        Returns
        -------
        float
        """
        log_likelihood, weight = self._log_likelihood(
            self._rows(X, sample_weight, None, covariates)
        )
        return log_likelihood / weight

    def bic(self, X: Any, sample_weight: Any = None, *, covariates: Any = None) -> float:
        """The Bayesian information criterion of the fitted density; lower is better.

        It compares densities, and cannot choose the number of clusters: a cluster may have
        several components, so fits with different `n_components` can have the same density. With
        ``overlap_penalty=0`` each cluster is one component, as in mclust and scikit-learn.

        Parameters
        ----------
        X, sample_weight, covariates
            As for `score`.

        Returns
        -------
        float
            −2 log-likelihood + `n_parameters_` · log(rows). The likelihood of a censored value is
            the probability beyond its limit, if it was so in the fit; the summary says if not.
        """
        log_likelihood, weight = self._criterion("bic", X, sample_weight, covariates)
        return self.n_parameters_ * math.log(weight) - 2 * log_likelihood

    def aic(self, X: Any, sample_weight: Any = None, *, covariates: Any = None) -> float:
        """Akaike's information criterion, which has the same limits as `bic`; lower is better.

        Parameters
        ----------
        X, sample_weight, covariates
            As for `score`.

        Returns
        -------
        float
            −2 log-likelihood + 2 · `n_parameters_`.
        """
        log_likelihood, _ = self._criterion("aic", X, sample_weight, covariates)
        return 2 * self.n_parameters_ - 2 * log_likelihood

    @devices.ignores_default
    def outlier_score(self, X: Any, *, covariates: Any = None) -> Any:
        """How rare each row is; higher is more outlying.

        Parameters
        ----------
        X : array, tensor or data frame of shape (n_samples, n_features), or a source of them
            Missing cells are filled from the row's own component, which lowers its score.
        covariates : array or data frame of n_samples rows, optional
            Needed if the fit had them. A data frame's columns are matched by name.

        Returns
        -------
        array or tensor of shape (n_samples,)
            −log₁₀ of the probability that a row drawn from `distribution_` has a lower density.
            On any data that the model fits, one row in 100 scores above 2 and one in 1,000 above
            3.
        """
        chunks = _counted(self._rows(X, covariates=covariates).chunks())
        return _per_row(X, ((chunk, self._outlier_scores.score(chunk)) for chunk in chunks))

    @devices.ignores_default
    def impute(self, X: Any, *, covariates: Any = None) -> Any:
        """Replace each missing value by its mean given the rest of its row.

        In a censored column that is the mean of the recorded value, which lies within the limits.

        Parameters
        ----------
        X : array, tensor or data frame of shape (n_samples, n_features), or a source of them
        covariates : array or data frame of n_samples rows, optional
            Needed if the fit had them. A data frame's columns are matched by name.

        Returns
        -------
        array, tensor or data frame of shape (n_samples, n_features)
            A copy of `X`. A pandas data frame keeps its index and columns.
        """
        chunks = _counted(self._rows(X, covariates=covariates).chunks())
        values = _per_row(X, ((chunk, self._imputed(chunk).values) for chunk in chunks))
        return pd.DataFrame(values, X.index, X.columns) if isinstance(X, pd.DataFrame) else values

    @devices.ignores_default
    def sample(
        self, n_samples: int = 1, *, covariates: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw rows from the fitted mixture, seeded by `random_state`.

        A value beyond a limit of a censored column is put at the limit, as it would be recorded.

        Parameters
        ----------
        n_samples : int, default=1
        covariates : array or data frame, optional
            Needed if the fit had them. One row is drawn for each of theirs; if they have only
            one, `n_samples` are drawn at it.

        Returns
        -------
        X : ndarray of shape (n_samples, n_features)
        labels : ndarray of shape (n_samples,)
            The cluster that each row came from, or −1 for the background.
        """
        check_is_fitted(self)
        checks.check_count("n_samples", n_samples)
        rng = np.random.default_rng(inputs.as_seed(self.random_state))
        if (design := self._design(covariates)) is not None:
            if len(design) != 1 and n_samples not in (1, len(design)):
                raise ValueError(f"n_samples={n_samples}, but covariates has {len(design):,} rows")
            n_samples = n_samples if len(design) == 1 else len(design)
            design = design.expand(n_samples, -1)
        rows, labels = self._point.draw(n_samples, rng, design)
        rows = rows if self._limits is None else rows.clamp(*self._limits)
        return rows.to(self._dtype).cpu().numpy(), self.component_clusters_[labels.cpu().numpy()]

    @devices.ignores_default
    def conditional_distribution(self, covariates: Any) -> MixtureOfNIG:
        """The distribution of a row given its covariates, at the parameters' posterior means.

        Parameters
        ----------
        covariates : array or data frame of n_samples rows
            A data frame's columns are matched by name.

        Returns
        -------
        MixtureOfNIG
            Of batch shape (n_samples,). Like `distribution_`, it describes the uncensored variable.
        """
        check_is_fitted(self)
        if (design := self._design(covariates)) is None:
            raise ValueError(NO_COVARIATES)
        point, scaler = self._point.parameters, self._point.scaler
        return plug_in_distribution(point, scaler, self._dtype, self._names, self._device, design)

    @devices.ignores_default
    def to_arviz(
        self, X: Any, *, covariates: Any = None, n_samples: int = 1000, seed: int | None = 0
    ) -> Any:
        """Export calibrated posterior draws and each row's log-likelihood to ArviZ.

        Parameters
        ----------
        X : array, tensor or data frame of shape (n_rows, n_features)
            The rows that were fitted.
        covariates : array or data frame of n_rows rows, optional
            Needed if the fit had them.
        n_samples : int, default=1000
            The number of draws.
        seed : int or None, default=0

        Returns
        -------
        arviz.InferenceData
            As from `MixturePosterior.to_arviz`, ready for ``arviz.loo``.
        """
        rows = self._rows(X, covariates=covariates).gathered()
        given = {} if rows.covariates is None else {"covariates": rows.covariates}
        return self.posterior_.to_arviz(rows.values, n_samples, seed=seed, **given)

    @devices.ignores_default
    def summary(
        self,
        *,
        stability: Stability | None = None,
        categories: pd.DataFrame | None = None,
        log_jacobian: float = 0.0,
    ) -> MixtureSummary:
        """Describe the fit: each cluster's size, moments and tail weight, and what was assumed.

        Parameters
        ----------
        stability : Stability, optional
            The result of `stability`, to be shown with the clusters.
        categories : data frame of shape (n_samples, n_categorical), optional
            Further columns of the fitted rows, each of which is tabulated against `labels_`.
        log_jacobian : float, default=0
            If the fitted values are a transformation f(x), the sum of log |f′(x)| over their
            cells. It is added to the ELBO, which then compares with that of a fit to x itself.

        Returns
        -------
        MixtureSummary
            It prints as text, and has the methods ``to_dict`` and ``to_frame``.
        """
        return summarise(self, stability, categories, log_jacobian)

    @devices.ignores_default
    def group_intervals(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Equal-tailed credible intervals for `group_weights_`.

        Parameters
        ----------
        level : float, default=0.95

        Returns
        -------
        lower, upper : ndarray of shape (n_groups, n_clusters)
        """
        check_is_fitted(self)
        checks.check_level(level)
        if self._state.groups is None:
            raise ValueError(NO_GROUPS)
        own, others = np.moveaxis(self._derived.group_betas, -1, 0)
        lower, upper = (betaincinv(own, others, (1 + side * level) / 2) for side in (-1, 1))
        return lower, upper

    @property
    def covariances_(self) -> np.ndarray:
        """The clusters' covariance matrices, of shape (n_clusters, n_features, n_features)."""
        return self._fitted().covariances

    @property
    def distribution_(self) -> MixtureOfNIG:
        """The mixture at the posterior means of its parameters, as a Pyro distribution.

        It describes the uncensored variable, at the mean of any covariates.
        """
        return self._fitted().distribution

    @property
    def posterior_(self) -> MixturePosterior:
        """The posterior over the uncensored variable's parameters, with calibrated intervals."""
        return self._fitted().posterior

    @property
    def model_(self) -> NIGMixtureModel:
        """The Pyro model, with the priors that the fit learned."""
        return self._fitted().guide.model

    @property
    def guide_(self) -> MeanFieldGuide:
        """The fitted Pyro guide of `model_`. Training it further leaves this estimator alone."""
        return self._fitted().guide

    def _adopt(
        self, state: State, run: Run, dtype: torch.dtype, options: dict[str, Any] | None = None
    ) -> None:
        super()._adopt(state, run, dtype)
        options = options or model_options(self)
        self._derived = Derived(state, dtype, options, self._names, self._device)
        point, moments = self._point, self._derived.moments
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
        if self._coding:
            self._coding = [coding.Covariate(*each) for each in self._coding]  # files hold tuples
            self._adopt_slopes()

    def _adopt_slopes(self) -> None:
        point = self._state.scaler.restore_parameters(self._point.parameters)
        assert point.slopes is not None
        proportions = self._derived.moments.proportions
        slopes = torch.einsum("kg,gmd->kmd", proportions, point.slopes)
        intercepts = proportions @ (point.loc + point.drift / point.tail.unsqueeze(-1))
        self.coef_, self.intercept_ = (
            each.to(self._dtype).numpy() for each in (slopes, intercepts)
        )
        self.covariate_names_ = np.array(coding.coded_names(self._coding), dtype=object)
        self.covariate_names_in_ = np.array([each.title for each in self._coding], dtype=object)
        self.covariate_categories_ = {
            each.title: each.levels for each in self._coding if each.levels is not None
        }

    def _design(self, covariates: Any) -> Tensor | None:
        """The coded covariates, which must be given if and only if the fit has some."""
        if covariates is not None and not self._coding:
            raise ValueError(NO_COVARIATES)
        if covariates is None and self._coding:
            names = listing([repr(each.title) for each in self._coding])
            raise ValueError(f"the model was fitted with covariates, so it needs them too: {names}")
        return None if covariates is None else coding.encode(covariates, self._coding)

    def _label(self, rows: Rows, complete: bool, sample: Chunk | None = None) -> None:
        """Set the attributes that depend on the rows.

        `complete` says that these are all the rows of the fit. If not, a `sample` of all may be
        given.
        """
        count, start, tally = rows.n_samples, 0, RowTally(self._derived.moments)
        self.labels_, self.outliers_ = np.empty(count, np.int64), np.empty(count, bool)
        uncertain, checked = np.zeros(self.n_components_), list[Chunk]()
        for piece, found in clusters.memberships(self._state, rows) if count else ():
            at = slice(start, start := start + len(piece.values))
            best = found.responsibilities.max(-2)
            results = torch.stack([best.indices, found.outlying, best.values < UNCERTAIN])
            self.labels_[at], self.outliers_[at], doubtful = results.cpu().numpy()
            piece = piece.to(devices.HOST)
            uncertain += np.bincount(
                self.labels_[at], doubtful * piece.row_weights.numpy(), self.n_components_
            )
            checked.append(checked_rows(piece, len(checked)))
            if complete:
                tally.add(piece, self.labels_[at], self.outliers_[at])
        self._row_figures = tally.figures() if complete else None
        self._uncertain = uncertain if complete else None
        checked = checked if sample is None else [checked_rows(sample)]
        self._row_surprisals = self._outlier_scores.quantiles(checked)
        driver.warn_of_outliers(int(self.outliers_.sum()), "; see outliers_")

    def _snapshot(self) -> Snapshot:
        snapshot = super()._snapshot()
        # Parameters that were set since the fit must not contradict it.
        options = self._derived.model_options | {"max_components": self.max_components}
        return replace(
            snapshot,
            parameters=snapshot.parameters | options,
            groups=getattr(self, "groups_", None),
            covariates=self._coding or None,
            labels=self.labels_,
            outliers=self.outliers_,
            row_figures=self._row_figures,
            uncertain=self._uncertain,
        )

    def _restore(self, snapshot: Snapshot) -> None:
        assert snapshot.labels is not None
        assert snapshot.outliers is not None
        if snapshot.groups is not None:
            self.groups_ = snapshot.groups
        self._coding = snapshot.covariates or ()
        self.labels_, self.outliers_ = snapshot.labels, snapshot.outliers
        self._row_figures, self._uncertain = snapshot.row_figures, snapshot.uncertain
        super()._restore(snapshot)

    def _fitted(self) -> Derived:
        check_is_fitted(self)
        return self._derived

    @devices.ignores_default
    def _rows(
        self,
        X: Any,
        sample_weight: Any = None,
        groups: Tensor | None = None,
        covariates: Any = None,
    ) -> Rows:
        check_is_fitted(self)
        inputs.warn_of_other_order(X, sample_weight=sample_weight, covariates=covariates)
        design = self._design(covariates)
        rows = inputs.as_source(
            self, X, sample_weight, reset=False, groups=groups, covariates=design
        )
        if isinstance(rows, Chunk):
            inputs.check_not_empty(len(rows.values))
        return rows

    def _memberships(
        self, X: Any, groups: Any, covariates: Any
    ) -> Iterator[tuple[Chunk, Memberships]]:
        check_is_fitted(self)
        state, codes, new = self._state, None, 0
        if groups is not None:
            if state.groups is None:
                raise ValueError(NO_GROUPS)
            inputs.warn_of_other_order(X, groups=groups)
            names, codes = encode(groups, self.groups_)
            new = len(names) - len(self.groups_)
        rows, checked = self._rows(X, None, codes, covariates), list[Chunk]()
        if new:
            state = clusters.with_new_groups(state, rows, new)
        for piece, found in _counted(clusters.memberships(state, rows)):
            checked.append(checked_rows(piece, len(checked)))
            yield piece, found
        self._warn_if_unlike(checked)

    def _imputed(self, rows: Chunk) -> Chunk:
        found = rows.imputed(self._point.parameters.expectations(), self._state.scaler.without_ties)
        if self._limits is not None:  # for the models of format 2, whose scaler has no limits
            missing = rows.values.isnan().to(found.device)
            found = found.clamp(*self._limits.to(found)).where(missing, found)
        return replace(rows, values=found)

    def _criterion(
        self, name: str, X: Any, sample_weight: Any, covariates: Any
    ) -> tuple[float, float]:
        """The `_log_likelihood` of an information criterion."""
        rows = self._rows(X, sample_weight, None, covariates)
        # Whoever fixes the count and asks for a criterion is likely to compare counts.
        if self.n_components is not None and len(self.component_clusters_) > self.n_components_:
            checks.warn(
                f"{name} judges the density, whose {len(self.component_clusters_)} components are "
                f"merged into n_components={self.n_components} clusters, so it cannot compare "
                "numbers of clusters. For one component a cluster, set overlap_penalty=0"
            )
        return self._log_likelihood(rows, censored=self._state.scaler.by_component)

    def _log_densities(self, rows: Rows, censored: bool = False) -> Iterator[tuple[Chunk, Tensor]]:
        scaler = self._state.scaler.without_ties if censored else self._point.scaler
        fit = self._point.parameters.expectations(), scaler
        for piece, found in _counted(rows.memberships(*fit)):
            yield piece, mend_far_rows(found.log_mixture, piece.values, *fit, piece.covariates)

    @devices.ignores_default
    def _log_likelihood(self, rows: Rows, censored: bool = False) -> tuple[float, float]:
        """The weighted sum, and the total weight."""
        total = weight = 0.0
        for piece, log_density in self._log_densities(rows, censored):
            total += float(piece.row_weights @ log_density.cpu().double())
            weight += float(piece.row_weights.sum())
        if not weight:
            raise ValueError(checks.NO_WEIGHT)
        return total, weight


def _counted(pieces: Iterable[Any]) -> Iterator[Any]:
    """A source shows that it is empty only once it has been read."""
    count = 0
    for piece in pieces:
        count += 1
        yield piece
    inputs.check_not_empty(count)


def _per_row(X: Any, pieces: Iterable[tuple[Chunk, Tensor]]) -> Any:
    """One result for all rows, in the form of `X`."""
    parts = (inputs.like_input(values, X, piece.values.dtype) for piece, values in pieces)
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
