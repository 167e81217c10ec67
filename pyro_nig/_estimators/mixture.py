"""The scikit-learn estimator of NIG mixtures."""

import os
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from pyro_nig import _checks as checks
from pyro_nig import _devices as devices
from pyro_nig._data.groups import as_plain, encode, in_sorted_order, united
from pyro_nig._data.source import Chunk, Rows
from pyro_nig._estimators import inputs
from pyro_nig._estimators.fitted import FittedMixture
from pyro_nig._fitting import driver
from pyro_nig._fitting.large_data.checkpoint import Journal
from pyro_nig._fitting.large_data.link import Link
from pyro_nig._fitting.large_data.sharded import Shard, cooperate
from pyro_nig._fitting.large_data.stream import Stream
from pyro_nig._fitting.options import MAX_ITER, OVERLAP_PENALTY, Options
from pyro_nig._fitting.priors import Priors
from pyro_nig._fitting.specification import Specification
from pyro_nig._vi.progress import monitored
from pyro_nig._vi.state import Run, State

_MODEL_OPTIONS = (
    "resolution",
    "preset",
    "covariance_type",
    "skew",
    "priors",
    "flat_prior",
    "n_factors",
)
_RUN_OPTIONS = ("n_components", "n_init", "max_iter", "tol", "overlap_penalty", "init")


class NIGMixture(FittedMixture):
    """Clusters with skew and heavy tails, whose number is found from the data.

    A mixture of multivariate normal inverse Gaussian components, fitted by variational Bayes. A
    cluster is one component, or several between which the density of the rows has no dip.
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
        "auto" has robust units, proper priors and a search for the count. "paper" is Subedi and
        McNicholas's algorithm: raw data, flat priors, and components dropped as they empty.
    n_init : int, default=1
        The number of searches from different starts, of which the best is kept.
    max_iter : int, default=2000
        The most sweeps in the final ascent.
    tol : float, optional
        That ascent ends when a sweep raises the ELBO by less than this for each row: by default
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
        How clear the boundary between two clusters must be; larger values give fewer. With 0
        each component is a cluster and the ELBO alone counts them, which suits a density.
    resolution : "auto", float or array of shape (n_features,), default="auto"
        The step to which each column was rounded. A value counts as spread over its step, which
        keeps ties and collinear columns from collapsing a component. 0 turns this off, and also
        the reading of a pile at a column's end as censored values.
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
        True for a row that no cluster explains: a stray one, or one of a thin background.
    weights_ : ndarray of shape (n_components_,)
    means_ : ndarray of shape (n_components_, n_features_in_)
    covariances_ : ndarray of shape (n_components_, n_features_in_, n_features_in_)
        The clusters' weights and moments.
    component_clusters_ : ndarray of shape (n_density_components,)
        The cluster of each component of `distribution_`, or −1 for the background.
    groups_ : ndarray of shape (n_groups,)
    group_weights_ : ndarray of shape (n_groups, n_components_)
        After a fit with `groups`: their sorted labels, and each one's weights of the clusters.
    covariance_type_ : {"full", "diag", "factor"}
    n_factors_ : int
    skew_ : bool
        The form of the scale matrices, their factors (or 0), and whether the components are skewed.
    n_parameters_ : int
        The number of free parameters, as `bic` and `aic` count them.
    distribution_ : MixtureOfNIG
        The mixture at the posterior means of its parameters, as a Pyro distribution.
    posterior_ : MixturePosterior
        The posterior over the parameters, with calibrated draws and intervals.
    model_ : NIGMixtureModel
    guide_ : MeanFieldGuide
        The Pyro model and its fitted guide.
    elbo_ : float
        The evidence lower bound, with every constant.
    elbo_trace_ : ndarray of shape (n_iter_,)
    n_iter_ : int
    converged_ : bool
        The ELBO after each sweep of the final ascent, their number, and whether it met `tol`.
    history_ : list of (sweep, elbo, n_components)
        The leading candidate throughout the fit, search included.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Set if `X` had column names.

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

    @devices.ignores_default
    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        groups: Any = None,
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
        checkpoint : path, optional
            A file that records the fit as it goes. The same call resumes from it.
        distributed : bool or torch.distributed.ProcessGroup, default=False
            Fit one mixture to the `X` of every rank, all of which must make this call. Each gets
            the same model, and the `labels_` of its own rows.
        """
        with inputs.all_or_nothing(self):
            for name in ("_stream", "_arrivals", "feature_names_in_", "groups_", "group_weights_"):
                self.__dict__.pop(name, None)
            if distributed is None or checks.plain(distributed) is False:
                rows = self._load(X, sample_weight, groups, checkpoint is not None)
                inputs.check_not_empty(rows.n_samples)
                self._device = rows.device
                self._adopt(*self._solve(rows, checkpoint), rows.head.dtype)
            else:
                link = Link(checks.plain(distributed))
                rows = self._fit_shards(link, X, sample_weight, groups, checkpoint)
            self._label(rows, not distributed)
            driver.warn_of_outliers(int(self.outliers_.sum()), "; see outliers_")
        return self

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None, **options: Any) -> Any:
        """`fit`, and return the most probable cluster of each row."""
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
        """
        with inputs.all_or_nothing(self), torch.no_grad():
            self._check_options(needs_cavi=True)
            stream: Stream | None = getattr(self, "_stream", None)
            fitted = self.__sklearn_is_fitted__()
            first = stream is None and not fitted
            codes = self._admit(groups, first)
            batch = inputs.as_rows(self, X, sample_weight, reset=first, groups=codes)
            if not fitted or self.device is not None:
                self._device = batch.device
            batch = batch.to(devices.HOST).run_on(self._device)  # the stream keeps rows on the host
            if stream is None:
                seed = inputs.as_seed(self.random_state)
                stream = Stream.after(self._state, self._run, seed) if fitted else Stream(seed)

            def search(sample: Chunk, resolution: list[float] | None) -> tuple[State, Run]:
                if sample_weight is not None and resolution is None:
                    inputs.warn_of_low_weights(sample)
                return self._run_inference(sample.run_on(self._device), stream.seed, resolution)

            least_rows, count = max(2, self.n_components or 0), len(getattr(self, "groups_", ()))
            self._stream = stream.absorb(batch, search, least_rows, count)
            if (result := self._stream.result()) is not None:
                state, run = result
                if groups is not None:
                    state = in_sorted_order(self._arrivals, state)
                    codes = encode(groups, self.groups_)[1]
                self._adopt(state, run, self._dtype if fitted else batch.values.dtype)
                self._label(replace(batch, groups=codes))
                driver.warn_of_outliers(int(self.outliers_.sum()), "; see outliers_")
        return self

    def _admit(self, groups: Any, first: bool) -> Tensor | None:
        """The codes of a batch's groups in the stream, which numbers them as they arrive."""
        known = getattr(self, "_arrivals", getattr(self, "groups_", None))
        if not first and (groups is None) != (known is None):
            had = "no groups" if known is None else "groups"
            raise ValueError(f"the rows so far had {had}; give groups with every batch or none")
        if groups is None:
            return None
        Specification(**self._model_options()).check_groups()
        self._arrivals, codes = encode(groups, known)
        self.groups_ = encode(self._arrivals)[0]
        return codes

    def _fit_shards(
        self, link: Link, X: Any, sample_weight: Any, groups: Any, checkpoint: Any
    ) -> Rows:
        """Adopt the fit to every rank's rows, and return this rank's."""

        def labels() -> Any:
            return None if groups is None else list(as_plain(encode(groups)[0]).values())

        def load(parts: list[Any]) -> Rows:
            if not parts:
                return self._load(X, sample_weight, None, True)
            known = united(parts)
            rows = self._load(X, sample_weight, groups, True, known)
            if groups is None and rows.n_samples:
                raise ValueError("other ranks have groups, so these rows need them too")
            if groups is not None and len(self.groups_) > len(known):
                raise ValueError("across ranks, groups' labels must be text, numbers or times")
            self.groups_ = known
            return rows

        shard = Shard(labels, load, self._settings())
        state, run, head, names = cooperate(
            link, shard, lambda rows: (*self._solve(rows, checkpoint), rows.head, rows.names)
        )
        if names is not None:  # an empty shard has none of its own
            self.feature_names_in_ = np.array(names, dtype=object)
        self._device = shard.device
        self._adopt(state, run, head.dtype)
        return shard.rows

    def _load(
        self,
        X: Any,
        sample_weight: Any,
        groups: Any,
        needs_cavi: bool,
        known: np.ndarray | None = None,
    ) -> Rows:
        self._check_options(needs_cavi or groups is not None)
        codes = None
        if groups is not None:
            self.groups_, codes = encode(groups, known)
        rows = inputs.as_source(self, X, sample_weight, reset=True, groups=codes)
        inputs.warn_of_low_weights(rows)
        return rows

    def _solve(self, rows: Rows, checkpoint: Any) -> tuple[State, Run]:
        seed = inputs.as_seed(self.random_state)
        if checkpoint is not None:
            if not isinstance(checkpoint, str | os.PathLike):
                raise ValueError(f"checkpoint must be a path; got {checkpoint!r}")
            # Only an integer says which seed the earlier run must have had.
            chosen = self.random_state if isinstance(self.random_state, Integral) else None
            settings = self._settings() | {"random_state": str(chosen)}
            rows = Journal(rows, Path(checkpoint), settings, seed)
            seed = rows.seed
        return self._run_inference(rows, seed)

    def _run_inference(
        self, rows: Rows, seed: int, resolution: list[float] | None = None
    ) -> tuple[State, Run]:
        model_options = self._model_options()
        if resolution is not None:
            model_options["resolution"] = resolution
        options, verbose = Options(**self._options(_RUN_OPTIONS)), bool(self.verbose)
        if self.inference == "cavi":
            return self._search(Specification(**model_options), rows, options, seed)
        from pyro_nig.infer.svi import fit_svi, require_plain  # a plain fit does not load Pyro
        from pyro_nig.models import NIGMixtureModel

        require_plain(
            rows := rows if isinstance(rows, Chunk) else rows.gathered().run_on(rows.device)
        )
        patient = replace(options, max_iter=MAX_ITER)  # max_iter counts the steps of SVI
        found, search = self._search(Specification(**model_options), rows, patient, seed)
        state, run = fit_svi(NIGMixtureModel(**model_options), found, rows, options, seed, verbose)
        return state, replace(run, rivals=search.rivals)

    def _search(
        self, specification: Specification, rows: Rows, options: Options, seed: int
    ) -> tuple[State, Run]:
        rng, groups = np.random.default_rng(seed), len(getattr(self, "groups_", ()))
        with monitored(rows.total_weight, bool(self.verbose)) as monitor:
            return driver.fit(specification, rows, options, rng, monitor, groups=groups)

    def _check_options(self, needs_cavi: bool) -> None:
        """Refuse a bad option before any data are read."""
        Options(**self._options(_RUN_OPTIONS))
        Specification(**self._model_options())
        checks.check_choice("inference", self.inference, ("cavi", "svi"))
        if needs_cavi and self.inference == "svi":
            raise ValueError(
                "partial_fit, groups, checkpoint and distributed need inference='cavi'"
            )

    def _options(self, names: tuple[str, ...]) -> dict[str, Any]:
        return {name: getattr(self, name) for name in names}

    def _model_options(self) -> dict[str, Any]:
        limit = Specification(self.max_components).max_components
        limit = limit and max(limit, self.n_components or 0)
        return self._options(_MODEL_OPTIONS) | {"max_components": limit}

    def _settings(self) -> dict[str, str]:
        """The options that decide a fit, as text that two processes can compare."""
        options = self._options(("max_components", *_MODEL_OPTIONS, *_RUN_OPTIONS))
        return {
            name: repr(value.tolist() if hasattr(value, "tolist") else value)
            for name, value in options.items()
        }
