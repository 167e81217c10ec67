"""A fitted mixture's clusters as numbers. `wording` turns them into text."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from pyro_nig._estimators import wording
from pyro_nig._estimators.categories import CrossTable, cross_tables
from pyro_nig._estimators.separation import ranked_columns
from pyro_nig._estimators.stability import Stability
from pyro_nig._estimators.wording import ROW_FIGURES
from pyro_nig._fitting.clusters import ownership
from pyro_nig._vi.state import AlternativeCount

if TYPE_CHECKING:
    from pyro_nig._estimators.fitted import FittedMixture

__all__ = ["MixtureSummary"]

MOMENTS = ("mean", "std", "skewness", "kurtosis")


@dataclass(frozen=True, eq=False, repr=False)
class MixtureSummary:
    """The clusters of a fitted mixture. Print it, or read its attributes.

    All figures are in the data's own units. In a censored column they describe the values as
    they are recorded, with those beyond a limit put at the limit.

    Attributes
    ----------
    columns : list of str
        The columns' names.
    n_rows, n_components, n_outliers : int
        The numbers of rows fitted, of clusters, and of rows that no cluster explains.
    sizes : ndarray of shape (n_components,)
        The rows that belong most probably to each cluster, outliers included. Where `labels_`
        does not cover the fit (weighted rows, a stream, a shard), the expected rows.
    n_uncertain : ndarray of shape (n_components,), or None
        How many of those rows belong to their cluster with a probability below 0.8. None if
        `labels_` does not cover the fit.
    weights, tails : ndarray of shape (n_components,)
        The mixing weights, and the tail parameters: heavy near 0, Gaussian above about 10. The
        printed tail weight is 3 / tail.
    mean, std, skewness, kurtosis : ndarray of shape (n_components, n_columns)
        The moments of each cluster's fitted density. `kurtosis` is the excess over a Gaussian.
    row_mean, row_std, row_min, row_max : ndarray of shape (n_components, n_columns), or None
        The figures of each cluster's own rows, without outliers; NaN where it has too few values.
        None if `labels_` does not cover the fit (a stream, a shard).
    separating_columns : list of str
        The columns in which a cluster's mean is over half a standard deviation from the other
        clusters', and those that hold a tenth of its squared Mahalanobis distance from them. The
        column that separates best comes first.
    covariance_type : {"full", "diag", "factor"}
        The form of the scale matrices.
    n_factors, n_density_components : int
        The rank of a factor scale, and the number of components in all clusters together.
    skew : bool
        False if the components are symmetric.
    elbo : float
        `elbo_`, plus `log_jacobian`.
    log_jacobian : float
        As given to `NIGMixture.summary`.
    converged, n_iter
        As on the estimator.
    n_search_iter : int
        The sweeps that the search took, apart from those `n_iter`.
    rivals : tuple of (n_components, margin, chosen)
        The alternative numbers of clusters. `margin` is the factor by which the threshold of the
        separation test would have to change for this search to give that number. It is no
        probability, and another seed or sample may give other margins.
    stability : Stability or None
        As given to `NIGMixture.summary`.
    categories : list of (column, levels, counts, n_missing, ari, cramers_v)
        The cross table of each categorical column that was given, of shape (levels, clusters).
    covariates, slopes, coef, intercept
        The estimator's `covariate_names_`, `slopes`, `coef_` and `intercept_`. With covariates,
        the moments are at their mean, and each row is first moved there along its cluster's slopes.
    warnings : list of str
        What the fit warned of, such as a cluster that still holds several modes.
    """

    columns: list[str]
    n_rows: int
    n_components: int
    n_outliers: int
    sizes: np.ndarray
    weights: np.ndarray
    tails: np.ndarray
    mean: np.ndarray
    std: np.ndarray
    skewness: np.ndarray
    kurtosis: np.ndarray
    covariance_type: str
    skew: bool
    elbo: float
    converged: bool
    n_iter: int
    rivals: Sequence[AlternativeCount] = ()
    n_search_iter: int = 0
    row_mean: np.ndarray | None = None
    row_std: np.ndarray | None = None
    row_min: np.ndarray | None = None
    row_max: np.ndarray | None = None
    #: The columns' positions from the most separating, and how many of them do separate.
    _ranking: tuple[Sequence[int], int] = ((), 0)
    #: The positions of those that separate only in combination with others.
    _joint: Sequence[int] = ()
    #: By position: each rounded column's step, and each censored column's limits.
    _steps: Sequence[tuple[int, float]] = ()
    _limits: Sequence[tuple[int, float | None, float | None]] = ()
    _censored_by_column: bool = False
    n_uncertain: np.ndarray | None = None
    n_factors: int = 0
    n_density_components: int = 0
    log_jacobian: float = 0.0
    stability: Stability | None = None
    categories: Sequence[CrossTable] = ()
    warnings: Sequence[str] = ()
    covariates: Sequence[str] = ()
    slopes: str | None = None
    coef: np.ndarray | None = None
    intercept: np.ndarray | None = None

    @property
    def separating_columns(self) -> list[str]:
        """The names of the columns that separate the clusters, the best first."""
        order, count = self._ranking
        return [self.columns[position] for position in order[:count]]

    @property
    def rounded(self) -> dict[str, float]:
        """The step of each column that was taken as rounded."""
        return {self.columns[at]: step for at, step in self._steps}

    @property
    def censored(self) -> dict[str, tuple[float | None, float | None]]:
        """The lower and upper limit of each censored column; None for an open side."""
        return {self.columns[at]: (lower, upper) for at, lower, upper in self._limits}

    def to_dict(self) -> dict[str, Any]:
        """Every attribute, in the types of JSON.

        Returns
        -------
        dict
            Arrays become lists, and NaN becomes None.
        """
        names = [each.name for each in fields(self) if not each.name.startswith("_")]
        values = {name: getattr(self, name) for name in [*names, "separating_columns", "rounded"]}
        for name, value in values.items():
            if isinstance(value, np.ndarray):
                values[name] = np.where(np.isnan(value), np.array(None), value).tolist()
        return values | {
            "rivals": [each._asdict() for each in self.rivals],
            "stability": self.stability and self.stability.to_dict(),
            "categories": [each._asdict() for each in self.categories],
            "censored": {name: list(limits) for name, limits in self.censored.items()},
            "warnings": list(self.warnings),
            "covariates": list(self.covariates),
        }

    def to_frame(self) -> pd.DataFrame:
        """The fitted moments and the rows' own figures.

        Returns
        -------
        DataFrame
            A row for each cluster and column.
        """
        index = pd.MultiIndex.from_product(
            [range(self.n_components), self.columns], names=["cluster", "column"]
        )
        names = MOMENTS + ROW_FIGURES * (self.row_mean is not None)
        return pd.DataFrame({name: getattr(self, name).ravel() for name in names}, index=index)

    def to_string(
        self, max_columns: int | None = wording.SHOWN_COLUMNS, *, warnings: bool = True
    ) -> str:
        """The summary as text.

        Parameters
        ----------
        max_columns : int or None, default=12
            Show this many columns, those that separate the clusters best. None shows all.
        warnings : bool, default=True
            Whether to repeat the fit's warnings.

        Returns
        -------
        str
        """
        return wording.as_text(self, max_columns, warnings)

    def __repr__(self) -> str:
        return self.to_string()


def summarise(
    model: "FittedMixture", stability: Stability | None, categories: Any, log_jacobian: float
) -> MixtureSummary:
    check_is_fitted(model)
    count, sizes, moments = model.n_components_, cluster_sizes(model), model._derived.moments
    if not (stability is None or isinstance(stability, Stability)):
        raise TypeError(f"stability must come from NIGMixture.stability; got {stability!r}")
    if stability is not None and len(stability.jaccard) != count:
        raise ValueError(f"stability is of {len(stability.jaccard)} clusters; this fit has {count}")
    if not math.isfinite(log_jacobian):
        raise ValueError(f"log_jacobian must be finite; got {log_jacobian!r}")
    ranking, uncertain = ranked_columns(moments, sizes), model._uncertain
    figures: dict[str, Any] = moments.by_column() | _row_figures(model) | _covariates(model)
    return MixtureSummary(
        columns=column_names(model),
        n_rows=int(sizes.sum()),
        n_components=count,
        n_outliers=int(model.outliers_.sum()),
        sizes=sizes,
        n_uncertain=None if uncertain is None else uncertain.round().astype(np.int64),
        covariance_type=model.covariance_type_,
        n_factors=model.n_factors_,
        n_density_components=len(model.component_clusters_),
        skew=bool(model.skew_),
        elbo=float(model.elbo_ + log_jacobian),
        log_jacobian=float(log_jacobian),
        converged=bool(model.converged_),
        n_iter=model.n_iter_,
        rivals=tuple(model._run.rivals),
        n_search_iter=search_steps(model),
        stability=stability,
        categories=() if categories is None else cross_tables(categories, model.labels_, count),
        warnings=tuple(model._run.warnings),
        _ranking=(ranking.order, ranking.n_separating),
        _joint=ranking.joint,
        _censored_by_column=not model._state.scaler.by_component,
        _steps=[(at, step) for at, step in enumerate(model.resolution_.tolist()) if step],
        _limits=[
            (at, lower if lower > -math.inf else None, upper if upper < math.inf else None)
            for at, (lower, upper) in enumerate(model.censoring_.tolist())
            if lower > -math.inf or upper < math.inf
        ],
        **figures,
    )


def _covariates(model: "FittedMixture") -> dict[str, Any]:
    if not model._coding:
        return {}
    return {
        "covariates": model.covariate_names_.tolist(),
        "slopes": "shared" if model._point.shared_slopes else "each",
        "coef": model.coef_,
        "intercept": model.intercept_,
    }


def search_steps(estimator: Any) -> int:
    if not estimator.history_ or estimator.inference == "svi":  # whose history holds no search
        return 0
    return max(0, int(estimator.history_[-1][0]) - estimator.n_iter_ - 1)


def _row_figures(estimator: Any) -> dict[str, Any]:
    if estimator._row_figures is None:
        return {}
    weight, *figures = estimator._row_figures
    least = (0, 1, 0, 0)  # a spread needs two rows
    return {
        name: np.where(weight > fewest, values, np.nan)
        for name, values, fewest in zip(ROW_FIGURES, figures, least, strict=True)
    }


def cluster_sizes(estimator: Any) -> np.ndarray:
    state, labels = estimator._state, estimator.labels_
    rows = state.posterior.concentration - state.prior.concentration
    expected = (ownership(state) @ rows).cpu().numpy()
    explained = len(labels) - estimator.outliers_.sum()
    if estimator.inference == "cavi" and not math.isclose(expected.sum(), explained, rel_tol=0.02):
        return np.diff(expected.cumsum().round().astype(np.int64), prepend=0)
    return np.bincount(labels, minlength=estimator.n_components_)


def column_names(estimator: Any) -> list[str]:
    """The names seen in fitting, or else x0, x1, ... as in scikit-learn."""
    if hasattr(estimator, "feature_names_in_"):
        return list(map(str, estimator.feature_names_in_))
    return [f"x{index}" for index in range(estimator.n_features_in_)]
