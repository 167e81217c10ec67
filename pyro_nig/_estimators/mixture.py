"""The scikit-learn estimator of NIG mixtures."""

import os
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from pyro_nig import _checks as checks
from pyro_nig import _devices as devices
from pyro_nig._data.groups import encode
from pyro_nig._data.source import Rows
from pyro_nig._estimators import covariates as coding
from pyro_nig._estimators import inputs
from pyro_nig._estimators.distributed import fit_shards
from pyro_nig._estimators.fitted import FittedMixture
from pyro_nig._estimators.inference import Inference
from pyro_nig._estimators.stability import Stability, assess
from pyro_nig._estimators.streaming import add_batch
from pyro_nig._fitting.large_data.link import Link
from pyro_nig._fitting.large_data.stream import Stream
from pyro_nig._fitting.options import MAX_ITER, OVERLAP_PENALTY
from pyro_nig._fitting.priors import Priors

#: Attributes that only some fits have, and that a new fit must therefore clear.
_OPTIONAL: tuple[str, ...] = (
    "_stream",
    "_arrivals",
    "feature_names_in_",
    "groups_",
    "group_weights_",
)
_OPTIONAL += ("_coding", "coef_", "intercept_", "covariate_names_", "covariate_names_in_")
_OPTIONAL += ("covariate_categories_",)


class NIGMixture(FittedMixture):
    """Clusters with skew and heavy tails, whose number is found from the data.

    A mixture of multivariate normal inverse Gaussian components, fitted by variational Bayes. A
    split-merge search finds the components. They are then merged into clusters, unless a
    separation test finds a dip or a shoulder in a kernel density estimate between them.

    Columns need no scaling, and every result is in the data's own units. Methods take arrays,
    lists, tensors and data frames, with NaN for a missing value; those that return a value for
    each row give a tensor for a tensor, and otherwise an array.

    Parameters
    ----------
    max_components : int, optional
        The most clusters that the search may find. A warning says if the data want more. By
        default there is no limit, and ``preset="paper"`` starts from ten.
    n_components : int, optional
        Fixes the number of clusters, whatever `max_components` is.
    preset : {"auto", "paper"}, default="auto"
        "auto" has robust scaling, proper priors and a search for the count. "paper" is Subedi and
        McNicholas's algorithm: raw data, flat priors, and components dropped as they empty.
    n_init : int, default=1
        The number of searches from different starts, of which the best is kept.
    max_iter : int, default=2000
        The most sweeps of the final fit, which follows the search.
    tol : float, optional
        The final fit ends when a sweep raises the ELBO by less than this for each row: by default
        1e-7 for 1,000 rows, and more for fits that are much smaller or larger.
    random_state : int, Generator or RandomState, optional
        Makes fits and `sample` repeatable. No global generator is read or changed.
    device : str or torch.device, optional
        Where the passes over all rows run, and where `distribution_` and the other torch objects
        are put. By default, where the data are.
    verbose : bool, default=False
        Show a progress bar on standard error during long fits.
    covariance_type : {"auto", "full", "diag", "factor"}, default="auto"
        The form of the components' scale matrices; "auto" lets the search choose. "factor" is a
        diagonal matrix plus one of low rank, for many correlated columns.
    n_factors : int, optional
        Fixes that rank, and implies "factor". By default it is found from the data.
    skew : "auto" or bool, default="auto"
        False makes every component symmetric; "auto" lets the search choose.
    overlap_penalty : float, default=0.75
        The multiplier of the separation test's threshold; larger values give fewer clusters. With
        0 each component is a cluster and the ELBO alone counts them, which suits a density.
    resolution : "auto", float, array of shape (n_features,) or dict by column, default="auto"
        The step to which each column was rounded. A value counts as spread over its step, which
        keeps ties and collinear columns from collapsing a component. 0 turns this off, and also
        the detection of censored values.
    censoring : "auto", False or dict, default="auto"
        A censored value says only that the true one lies at or beyond a limit. "auto" takes a
        column's lowest or highest value as a limit if far more rows have it than its neighbours,
        and False censors nothing. A dict gives some columns, by name or position, their
        ``(lower, upper)`` limits, with None for an open side, or False; the rest stay "auto".
    slopes : {"each", "shared"}, default="each"
        With covariates, "each" gives every component its own slopes, which is a mixture of
        regressions. "shared" adjusts all of them alike, as for age or a batch.
    priors : Priors, optional
        Priors in the data's own units. By default they are learned.
    flat_prior : float, default=1e-8
        The value of every hyperparameter under ``preset="paper"``.
    init : {"kmeans", "random"}, default="kmeans"
        The starting partition under ``preset="paper"``.
    inference : {"cavi", "svi"}, default="cavi"
        Closed-form coordinate ascent, or Pyro's SVI as a much slower cross-check, which holds all
        rows in memory.

    Attributes
    ----------
    n_components_ : int
        The number of clusters. They are ordered by falling weight.
    labels_ : ndarray of shape (n_samples,)
        The most probable cluster of each row that was fitted.
    outliers_ : ndarray of shape (n_samples,)
        True for a row that no cluster explains: an outlier, or a row of the background.
    weights_ : ndarray of shape (n_components_,)
        The clusters' proportions.
    means_ : ndarray of shape (n_components_, n_features_in_)
        The clusters' means, at the mean of any covariates. In a censored column they are those of
        the recorded values, which stay within the limits.
    covariances_ : ndarray of shape (n_components_, n_features_in_, n_features_in_)
        The clusters' covariance matrices, of the recorded values too.
    resolution_ : ndarray of shape (n_features_in_,)
        The step to which each column was taken as rounded, or 0.
    censoring_ : ndarray of shape (n_features_in_, 2)
        The lower and upper limit at which each column was taken as censored, or −inf and inf.
    coef_ : ndarray of shape (n_components_, n_coded_covariates, n_features_in_)
        After a fit with `covariates`, the slopes: before censoring, cluster k has the mean
        ``intercept_[k] + z @ coef_[k]``.
    intercept_ : ndarray of shape (n_components_, n_features_in_)
        That mean where every coded covariate is zero.
    covariate_names_ : ndarray of shape (n_coded_covariates,)
        The entries of z, such as "age" and "batch[b]".
    covariate_names_in_ : ndarray of shape (n_covariates,)
        The names of the covariates as they were given.
    covariate_categories_ : dict
        The levels of each categorical covariate; the first is the baseline.
    component_clusters_ : ndarray of shape (n_density_components,)
        The cluster of each component of `distribution_`, or −1 for the background.
    groups_ : ndarray of shape (n_groups,)
        After a fit with `groups`, their sorted labels.
    group_weights_ : ndarray of shape (n_groups, n_components_)
        Each group's proportions of the clusters.
    covariance_type_ : {"full", "diag", "factor"}
        The form of the scale matrices.
    n_factors_ : int
        The rank of a factor scale, or 0 for the other forms.
    skew_ : bool
        Whether the components are skewed.
    n_parameters_ : int
        The number of free parameters, as `bic` and `aic` count them.
    distribution_ : MixtureOfNIG
        The mixture at the posterior means of its parameters, as a Pyro distribution. It
        describes the uncensored variable, at the mean of any covariates.
    posterior_ : MixturePosterior
        The posterior over the parameters, with calibrated draws and intervals. It too describes
        the uncensored variable.
    model_ : NIGMixtureModel
        The Pyro model, with the priors that the fit learned.
    guide_ : MeanFieldGuide
        Its fitted guide.
    elbo_ : float
        The evidence lower bound, with every constant.
    elbo_trace_ : ndarray of shape (n_iter_,)
        The ELBO after each sweep of the final fit.
    n_iter_ : int
        The number of sweeps of the final fit.
    converged_ : bool
        Whether the final fit met `tol`.
    history_ : list of (sweep, elbo, n_components)
        The leading candidate throughout the fit, search included.
    n_features_in_ : int
        The number of columns.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Set if `X` had column names.

    References
    ----------
    Subedi, S. and McNicholas, P. D. (2014). Variational Bayes approximations for clustering via
    mixtures of normal inverse Gaussian distributions. Advances in Data Analysis and
    Classification 8, 167–193.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> X = np.concatenate([rng.normal(0, 1, (200, 2)), rng.normal(8, 1, (100, 2))])
    >>> model = NIGMixture(random_state=0).fit(X)
    >>> model.n_components_
    2
    >>> model.predict([[0.5, 0.0], [7.0, np.nan]]).tolist()
    [0, 1]
    """

    __module__ = "pyro_nig"  # the name that pickles hold
    _kind = "NIGMixture"
    n_factors: int | None = None  # for the pickles of the first release
    slopes, censoring = "each", "auto"  # and of the second
    _stream: Stream
    _arrivals: np.ndarray  # a stream's groups, in the order in which they came

    def __init__(
        self,
        max_components: int | None = None,
        *,
        n_components: int | None = None,
        preset: str = "auto",
        n_init: int = 1,
        max_iter: int = MAX_ITER,
        tol: float | None = None,
        random_state: Any = None,
        device: Any = None,
        verbose: bool = False,
        covariance_type: str = "auto",
        skew: bool | str = "auto",
        overlap_penalty: float = OVERLAP_PENALTY,
        resolution: Any = "auto",
        priors: Priors | None = None,
        flat_prior: float = 1e-8,
        init: str = "kmeans",
        inference: str = "cavi",
        n_factors: int | None = None,
        slopes: str = "each",
        censoring: Any = "auto",
    ) -> None:
        self.max_components = max_components
        self.n_components = n_components
        self.preset = preset
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.device = device
        self.verbose = verbose
        self.covariance_type = covariance_type
        self.skew = skew
        self.overlap_penalty = overlap_penalty
        self.resolution = resolution
        self.priors = priors
        self.flat_prior = flat_prior
        self.init = init
        self.inference = inference
        self.n_factors = n_factors
        self.slopes = slopes
        self.censoring = censoring

    @devices.ignores_default
    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        groups: Any = None,
        covariates: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
        distributed: Any = False,
    ) -> Self:
        """Find the clusters. If the fit fails or is interrupted, an earlier one is kept.

        Parameters
        ----------
        X : array, tensor or data frame of shape (n_samples, n_features), or a source of them
            A memory-mapped array is never copied whole. A source is a list of batches, an iterable
            such as a data loader, or a function that returns an iterator; it is read many times.
        y : ignored
        sample_weight : array-like of shape (n_samples,), optional
            Weights count as rows: an integer weight equals repeating the row.
        groups : array-like of shape (n_samples,), optional
            Each row's patient, batch or regime. The groups share the clusters, but each has its
            own weights of them.
        covariates : array, series or data frame of n_samples rows, optional
            Each component's location is linear in them. A column of text, booleans or categories
            becomes a 0/1 column for each level but the first. None may be missing.
        checkpoint : path, optional
            A file that records the fit as it goes. The same call resumes from it.
        distributed : bool or torch.distributed.ProcessGroup, default=False
            Fit one mixture to the `X` of every rank, all of which must make this call. Each gets
            the same model, and the `labels_` of its own rows.

        Returns
        -------
        self
        """
        with inputs.all_or_nothing(self):
            for name in _OPTIONAL:
                self.__dict__.pop(name, None)
            if distributed is not None and checks.plain(distributed) is not False:
                link = Link(checks.plain(distributed))
                rows = fit_shards(self, link, X, sample_weight, groups, covariates, checkpoint)
                self._label(rows, complete=False)
                return self
            inference = Inference.of(self)
            if checkpoint is not None:
                inference.require_cavi("checkpoints")
            if covariates is not None:
                self._coding = coding.describe(covariates)
            rows = self._load(inference, X, sample_weight, groups, covariates)
            inputs.check_not_empty(rows.n_samples)
            self._check_rank(rows)
            self._device = rows.device
            state, run = inference.fit(rows, len(getattr(self, "groups_", ())), checkpoint)
            self._adopt(state, run, rows.head.dtype)
            self._label(rows, complete=True)
        return self

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None, **options: Any) -> Any:
        """Find the clusters, and return the most probable one for each row.

        Parameters
        ----------
        X, y, sample_weight, **options
            As for `fit`.

        Returns
        -------
        array or tensor of shape (n_samples,)
        """
        labels = self.fit(X, y, sample_weight, **options).labels_
        return torch.tensor(labels, device=X.device) if isinstance(X, Tensor) else labels

    @devices.ignores_default
    def partial_fit(
        self, X: Any, y: Any = None, sample_weight: Any = None, *, groups: Any = None
    ) -> Self:
        """Add one batch of a stream that can be read only once, in bounded memory.

        The model then describes every row so far, those of an earlier `fit` included, and
        `labels_` and `outliers_` this batch. Clusters may appear at any time, so their numbering
        can change. The estimator stays unfitted until it has two rows and a value in each column.

        Parameters
        ----------
        X : array, tensor or data frame of shape (n_samples, n_features)
        y : ignored
        sample_weight : array-like of shape (n_samples,), optional
        groups : array-like of shape (n_samples,), optional
            As for `fit`, in every batch or in none. New groups may appear at any time.

        Returns
        -------
        self
        """
        with inputs.all_or_nothing(self), torch.no_grad():
            add_batch(self, X, sample_weight, groups)
        return self

    @devices.ignores_default
    def stability(
        self,
        X: Any,
        n_resamples: int = 20,
        *,
        sample_weight: Any = None,
        groups: Any = None,
        covariates: Any = None,
    ) -> Stability:
        """Measure how well each cluster, and their number, survive resampling of the rows.

        Each resample holds the distinct rows of a bootstrap sample, about 63% of all. It is fitted
        from a new seed with this estimator's parameters, so the call takes about `n_resamples`
        times as long as `fit`. With fewer rows, a resample tends to find fewer clusters.

        Parameters
        ----------
        X : array, tensor or data frame of shape (n_samples, n_features), or a source of them
            The rows that were fitted. They are all held in memory.
        n_resamples : int, default=20
        sample_weight, groups, covariates : optional
            As they were given to `fit`.

        Returns
        -------
        Stability
            It prints as a table, and `summary` takes it. ``jaccard`` is each cluster's mean
            Jaccard similarity to its closest match, and 0.75 or more counts as stable.
            ``dissolved`` and ``recovered`` are the proportions of resamples in which that was at
            most 0.5, and above 0.75. ``counts`` says how often each number of clusters occurred.

        References
        ----------
        Hennig, C. (2007). Cluster-wise assessment of cluster stability. Computational Statistics
        and Data Analysis 52, 258–271.
        """
        check_is_fitted(self)
        checks.check_count("n_resamples", n_resamples)
        rows = self._rows(X, sample_weight, covariates=covariates).gathered()
        values = inputs.named(rows.values.numpy(), self._names)
        labels = self.predict(values, groups, covariates=covariates)
        codes = None if groups is None else encode(groups)[1].numpy()
        rng = np.random.default_rng(inputs.as_seed(self.random_state))

        def refit(at: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, int]:
            model = clone(self).set_params(random_state=int(rng.integers(2**31)))
            model.fit(
                inputs.named(rows.values.numpy()[at], self._names),
                sample_weight=None if (weights == 1).all() else weights,
                groups=None if codes is None else codes[at],
                covariates=None
                if rows.covariates is None
                else coding.full_rank(rows.covariates[at]),
            )
            return model.labels_, model.n_components_

        return assess(labels, rows.row_weights.numpy(), self.n_components_, refit, n_resamples, rng)

    def _load(
        self,
        inference: Inference,
        X: Any,
        sample_weight: Any,
        groups: Any,
        covariates: Any,
        known_groups: np.ndarray | None = None,
    ) -> Rows:
        """Check the rows that are to be fitted, and record their columns and groups."""
        codes = None
        if groups is not None:
            inference.check_groups()
            self.groups_, codes = encode(groups, known_groups)
        if self._coding:
            inference.check_covariates()
        design = self._design(covariates)
        inputs.warn_of_other_order(
            X, sample_weight=sample_weight, groups=groups, covariates=covariates
        )
        rows = inputs.as_source(self, X, sample_weight, reset=True, groups=codes, covariates=design)
        inputs.warn_of_low_weights(rows)
        return rows

    def _check_rank(self, rows: Rows) -> None:
        if self._coding and rows.total_weight:
            coding.check_levels(self._coding)
            coding.check_rank(rows, coding.coded_names(self._coding))
