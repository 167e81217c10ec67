"""Discriminant analysis and semi-supervised classification with NIG components."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from sklearn.base import ClassifierMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_consistent_length, check_is_fitted
from torch import Tensor

from pyro_nig import _checks as checks
from pyro_nig import _devices as devices
from pyro_nig._data.source import Chunk
from pyro_nig._estimators import inputs, targets
from pyro_nig._estimators.base import NIGEstimator, mend_far_rows
from pyro_nig._estimators.columns import by_position, check_by_column, is_labelled
from pyro_nig._estimators.derived import plug_in_distribution
from pyro_nig._estimators.outliers import checked_rows
from pyro_nig._fitting import driver, supervised
from pyro_nig._fitting.options import MAX_ITER, Options
from pyro_nig._fitting.priors import Priors
from pyro_nig._fitting.specification import Specification
from pyro_nig._vi.parameters import Parameters
from pyro_nig._vi.state import Run, State
from pyro_nig.storage.snapshot import Snapshot

if TYPE_CHECKING:  # a fit does not load Pyro
    from pyro_nig.distributions import MixtureOfNIG

__all__ = ["NIGClassifier"]

MODEL_OPTIONS = (
    "max_components",
    "resolution",
    "covariance_type",
    "skew",
    "priors",
    "n_factors",
    "censoring",
)


class NIGClassifier(ClassifierMixin, NIGEstimator):
    """Discriminant analysis in which each class is a mixture of skewed, heavy-tailed components.

    The components' scale matrices share a learned prior, so the fit slides between linear and
    quadratic discriminant analysis as the data allow. Rows labelled −1 have an unknown class and
    still inform the components. Missing values (NaN) are integrated out.

    Parameters
    ----------
    max_components : int, default=5
        The most components that one class may get.
    n_components : int, sequence of int or dict by class, optional
        Fixes the number of components: for every class, or for each in the order of `classes_`.
        By default it is chosen from the data.
    max_iter : int, default=2000
        The most sweeps of the final fit.
    tol : float, default=1e-6
        The fit has converged when a sweep gains less ELBO than this for each row; or for each
        cell, beyond 32 columns or under a factor scale.
    random_state : int, Generator or RandomState, optional
        Seeds the search.
    device : str or torch.device, optional
        Where to compute. By default, where the data are.
    covariance_type, skew, resolution, censoring, priors, n_factors
        As in `NIGMixture`.
    class_prior : array-like of shape (n_classes,) or dict by class, optional
        The classes' prior probabilities for new rows, in the order of `classes_`; scikit-learn's
        discriminant analysis calls them ``priors``. They leave the fit of each class alone. By
        default they are the classes' estimated proportions.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The sorted labels. −1 is among them only if the labels are −1 and +1 alone.
    n_components_ : ndarray of shape (n_classes,)
        The number of components of each class.
    class_prior_ : ndarray of shape (n_classes,)
        The prior probability of each class, as `predict` uses it.
    transduction_ : ndarray of shape (n_samples,)
        The class of each fitted row: its label, or the most probable class if it had none.
    n_factors_ : int
        The rank of a factor scale, or 0 for the other forms.
    resolution_, censoring_ : ndarray
        As in `NIGMixture`.
    distribution_ : MixtureOfNIG
        All components, class by class.
    elbo_ : float
        The lower bound on the log probability of the rows and the known labels.
    elbo_trace_ : ndarray of shape (n_iter_,)
        The bound after each sweep of the final fit.
    n_iter_ : int
        The number of sweeps of the final fit.
    converged_ : bool
        Whether the final fit met `tol`.
    n_features_in_ : int
        The number of columns.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Set if `X` had column names.

    References
    ----------
    Hastie, T. and Tibshirani, R. (1996). Discriminant analysis by Gaussian mixtures. Journal of
    the Royal Statistical Society B 58, 155–176.

    Examples
    --------
    >>> X = [[0.1], [0.3], [0.2], [0.4], [5.0], [5.2], [5.5], [5.1]]
    >>> y = ["low", -1, -1, -1, "high", -1, -1, -1]
    >>> NIGClassifier().fit(X, y).predict([[0.25], [5.3]]).tolist()
    ['low', 'high']
    """

    __module__ = "pyro_nig"  # the name that pickles hold
    _kind = "NIGClassifier"
    n_factors: int | None = None  # for the pickles of the first release
    class_prior: Any = None  # and of the second
    censoring: Any = "auto"
    _given_prior: np.ndarray | None = None

    def __init__(
        self,
        max_components: int = 5,
        *,
        n_components: int | Sequence[int] | None = None,
        max_iter: int = MAX_ITER,
        tol: float = 1e-6,
        random_state: Any = None,
        device: Any = None,
        covariance_type: str = "auto",
        skew: bool | str = "auto",
        resolution: Any = "auto",
        priors: Priors | None = None,
        n_factors: int | None = None,
        class_prior: Any = None,
        censoring: Any = "auto",
    ) -> None:
        self.max_components = max_components
        self.n_components = n_components
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.device = device
        self.covariance_type = covariance_type
        self.skew = skew
        self.resolution = resolution
        self.priors = priors
        self.n_factors = n_factors
        self.class_prior = class_prior
        self.censoring = censoring

    @devices.ignores_default
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the classes' components.

        Parameters
        ----------
        X : array, tensor or data frame of shape (n_samples, n_features)
            NaN is a missing value.
        y : array-like of shape (n_samples,)
            Numbers or strings; −1 is an unknown class.
        sample_weight : array-like of shape (n_samples,), optional
            An integer weight equals repeating the row.

        Returns
        -------
        self
        """
        with inputs.all_or_nothing(self):
            self._fit(X, y, sample_weight)
        return self

    @devices.ignores_default
    def predict(self, X: Any) -> np.ndarray:
        """The most probable class of each row. It warns as `NIGMixture.predict_proba` does.

        Parameters
        ----------
        X : array, tensor or data frame of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        log_joint = self._log_joint(self._new_rows(X))
        return self.classes_[log_joint.argmax(-1).cpu().numpy()]

    @devices.ignores_default
    def predict_proba(self, X: Any) -> Any:
        """The probability of each class, by Bayes' rule with `class_prior_`.

        Parameters
        ----------
        X : array, tensor or data frame of shape (n_samples, n_features)

        Returns
        -------
        array or tensor of shape (n_samples, n_classes)
        """
        rows = self._new_rows(X)
        return inputs.like_input(self._log_joint(rows).softmax(-1), X, rows.values.dtype)

    @devices.ignores_default
    def predict_log_proba(self, X: Any) -> Any:
        """The log of `predict_proba`, which stays finite where that rounds to zero.

        Parameters
        ----------
        X : array, tensor or data frame of shape (n_samples, n_features)

        Returns
        -------
        array or tensor of shape (n_samples, n_classes)
        """
        rows = self._new_rows(X)
        return inputs.like_input(self._log_joint(rows).log_softmax(-1), X, rows.values.dtype)

    @devices.ignores_default
    def score_samples(self, X: Any) -> Any:
        """The log density of each row under `distribution_`; it is low for a row unlike any class.

        Parameters
        ----------
        X : array, tensor or data frame of shape (n_samples, n_features)

        Returns
        -------
        array or tensor of shape (n_samples,)
        """
        rows = self._rows(X)
        fit = self._parameters().expectations(), self._point.scaler
        found = torch.cat([part.log_mixture for _, part in rows.memberships(*fit)])
        return inputs.like_input(mend_far_rows(found, rows.values, *fit), X, rows.values.dtype)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy on the rows whose class is known.

        Parameters
        ----------
        X, y, sample_weight
            As for `fit`.

        Returns
        -------
        float
        """
        predicted, labels = self.predict(X), targets.as_labels(y)
        check_consistent_length(predicted, labels, sample_weight)
        known = ~targets.is_unknown(labels) | targets.is_unknown(self.classes_).any()
        if not known.any():
            raise ValueError("no row has a known class to score against")
        weights = None if sample_weight is None else np.asarray(sample_weight)[known]
        return float(np.average(predicted[known] == labels[known], weights=weights))

    @property
    def distribution_(self) -> "MixtureOfNIG":
        """All components, class by class and weighted by `class_prior_`, as a Pyro distribution."""
        check_is_fitted(self)
        scaler, names = self._point.scaler, self._names
        return plug_in_distribution(self._parameters(), scaler, self._dtype, names, self._device)

    def _fit(self, X: Any, y: Any, sample_weight: Any) -> None:
        model_options = {name: getattr(self, name) for name in MODEL_OPTIONS}
        priors = Specification(**check_by_column(model_options)).priors or Priors()
        if priors.n_components is not None or priors.weight_prior != "dirichlet":
            raise ValueError(
                "a classifier gives all components one prior and Dirichlet weights; for the "
                "classes' probabilities, use class_prior"
            )
        options = Options(max_iter=self.max_iter, tol=self.tol)
        rng = np.random.default_rng(inputs.as_seed(self.random_state))
        rows, labels = inputs.as_rows(self, X, sample_weight, reset=True), targets.as_labels(y)
        check_consistent_length(rows.values, labels)
        inputs.warn_of_other_order(X, y=y, sample_weight=sample_weight)
        inputs.warn_of_low_weights(rows)
        specification = Specification(**by_position(model_options, rows.names, rows.head.shape[1]))
        present = (rows.row_weights > 0).cpu().numpy()
        classes, codes = targets.encode(labels, present)
        self._given_prior = targets.class_prior(self.class_prior, classes)
        targets.warn_if_a_class(rows.values, classes, codes, present)
        *by_class, unlabelled = (
            rows[torch.from_numpy(np.flatnonzero((codes == code) & present))]
            for code in (*range(len(classes)), targets.UNKNOWN)
        )
        fixed = self._fixed_counts(classes, [max(part.size) for part in by_class])
        grouped = supervised.LabelledRows(by_class, unlabelled, rows.names)
        state, result, counts = supervised.fit(specification, grouped, fixed, options, rng)
        if not result.converged:
            message = f"the fit did not converge in {self.max_iter} sweeps; raise max_iter or tol"
            checks.warn(message, ConvergenceWarning)
        driver.warn_of_outliers(float(result.summary.outlying))
        run = Run(sum(counts), result.trace[-1], list(result.trace), result.converged, [])
        self.classes_, self.n_components_ = classes, np.array(counts)
        self._device = rows.device
        self._adopt(state, run, rows.values.dtype)
        if len(unknown := np.flatnonzero(codes == targets.UNKNOWN)):
            # These rows belong to the fitted sample, so its own proportions apply to them.
            log_joint = supervised.log_joint(state, counts, rows[torch.from_numpy(unknown)])
            codes[unknown] = log_joint.argmax(-1).cpu().numpy()
        self.transduction_ = classes[codes]
        self._row_surprisals = self._outlier_scores.quantiles(map(checked_rows, rows.chunks()))

    def _fixed_counts(self, classes: np.ndarray, sizes: list[float]) -> list[int] | None:
        if self.n_components is None:
            return None
        counts: list[Any] = [self.n_components] * len(classes)
        if is_labelled(self.n_components) or np.ndim(self.n_components):
            counts = targets.per_class("n_components", self.n_components, classes)
        for label, count, size in zip(classes.tolist(), counts, sizes, strict=True):
            checks.check_count("n_components", count, high=checks.MAX_COMPONENTS)
            if count > size:
                raise ValueError(
                    f"n_components={count} exceeds the {size:g} labelled rows of class {label!r}"
                )
        return counts

    def _adopt(self, state: State, run: Run, dtype: torch.dtype) -> None:
        """Set the fitted attributes that follow from the fit and `n_components_`."""
        super()._adopt(state, run, dtype)
        by_class = self._point.parameters.weights.split(self.n_components_.tolist())
        self._proportions = np.array([float(weights.sum()) for weights in by_class])
        self.class_prior_ = self._proportions if self._given_prior is None else self._given_prior
        self.n_factors_ = state.prior.n_factors

    def _snapshot(self) -> Snapshot:
        snapshot = super()._snapshot()
        return replace(
            snapshot,
            parameters=snapshot.parameters | {"class_prior": self._given_prior},
            classes=self.classes_,
            class_components=self.n_components_,
            labels=np.searchsorted(self.classes_, self.transduction_),
        )

    def _restore(self, snapshot: Snapshot) -> None:
        assert snapshot.classes is not None
        assert snapshot.class_components is not None
        self.classes_, self.n_components_ = snapshot.classes, snapshot.class_components
        self.transduction_ = self.classes_[snapshot.labels]
        self._given_prior = targets.class_prior(self.class_prior, self.classes_)
        super()._restore(snapshot)

    def _rows(self, X: Any) -> Chunk:
        check_is_fitted(self)
        return inputs.as_rows(self, X, reset=False)

    def _new_rows(self, X: Any) -> Chunk:
        rows = self._rows(X)
        self._warn_if_unlike(map(checked_rows, rows.chunks()))
        return rows

    def _parameters(self) -> Parameters:
        """Those at the posterior means, with the classes weighted by `class_prior_`."""
        point = self._point.parameters
        ratios = (self.class_prior_ / self._proportions).repeat(self.n_components_)
        return replace(point, weights=point.weights * torch.from_numpy(ratios))

    def _log_joint(self, rows: Chunk) -> Tensor:
        found = supervised.log_joint(self._state, self.n_components_.tolist(), rows)
        if self._given_prior is None:
            return found
        return found + found.new_tensor(self._given_prior / self._proportions).log()
