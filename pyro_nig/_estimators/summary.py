"""A fitted mixture's clusters as a table for people and as numbers for programs."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from pyro_nig._estimators.categories import CrossTable, cross_tables
from pyro_nig._estimators.separation import ranked_columns
from pyro_nig._estimators.stability import Stability
from pyro_nig._estimators.text import LISTED, counted, listing, paragraph, printable, table
from pyro_nig._fitting.clusters import ownership
from pyro_nig._fitting.search.merge_tree import WIDEST_MARGIN
from pyro_nig._vi.state import AlternativeCount

if TYPE_CHECKING:
    from pyro_nig._estimators.fitted import FittedMixture

__all__ = ["MixtureSummary"]

SHOWN_COLUMNS, SHOWN_COVARIATES, SHOWN_CATEGORIES, SHOWN_CLUSTERS = 12, 6, 6, 25
SHOWN_COUNTS = 4  # on each side of the chosen number of clusters
UNCERTAIN = 0.8  # a row is uncertain if no cluster has this probability
FORMS = {"full": "full", "diag": "diagonal", "factor": "factor"}
MOMENTS = ("mean", "std", "skewness", "kurtosis")
ROW_FIGURES = ("row_mean", "row_std", "row_min", "row_max")
MISFIT = 2.0  # a fitted standard deviation is pointed out beyond this ratio to the rows' own
SMALL_CLUSTER, HEAVY_KURTOSIS = 50, 10.0
TAIL_LEGEND = "Tail weight is the excess kurtosis apart from skew: 0 is Gaussian, and 3 is heavy."
UNCERTAIN_LEGEND = f"A row is uncertain if this fit gives its cluster less than {UNCERTAIN:.0%}."
MARGIN_LEGEND = (
    "The margin is the factor by which the separation test's threshold would have to change to "
    "give that number of clusters."
)
ONE_SEARCH = "It comes from one search of these rows: another seed or sample may give another."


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
    rounded : dict
        The step of each column that was taken as rounded.
    censored : dict
        The lower and upper limit of each column that was taken as censored; None for an open side.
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
        order, count = self._ranking
        return [self.columns[position] for position in order[:count]]

    @property
    def rounded(self) -> dict[str, float]:
        return {self.columns[at]: step for at, step in self._steps}

    @property
    def censored(self) -> dict[str, tuple[float | None, float | None]]:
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

    def to_string(self, max_columns: int | None = SHOWN_COLUMNS, *, warnings: bool = True) -> str:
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
        shown = np.sort(self._ranking[0][:max_columns])
        parts = [self._headline()]
        parts += [paragraph(f"Warning: {each}", "  ") for each in self.warnings if warnings]
        parts += ["\n".join(paragraph(each, "  ") for each in self._assumptions())]
        parts += [self._clusters(), paragraph(self._separation(), "  "), self._figures(shown)]
        parts.append(self._coefficients(shown, SHOWN_COVARIATES if max_columns else None))
        if len(shown) < len(self.columns):
            which = "first" if self.n_components == 1 else "most separating"
            parts.append(f"Showing the {len(shown)} {which} of {len(self.columns):,} columns.")
        parts += self._cross_tables(everything=max_columns is None)
        parts.append(self._alternatives())
        if self.stability is not None:
            parts.append(str(self.stability))
        return "\n\n".join(filter(None, parts))

    def __repr__(self) -> str:
        return self.to_string()

    def _headline(self) -> str:
        which = "the same rows and columns" if self.log_jacobian else "exactly the same values"
        lines = [
            f"{counted(self.n_components, 'cluster')} in {counted(self.n_rows, 'row')} "
            f"and {counted(len(self.columns), 'column')}",
            self._form(),
            course(self.n_search_iter, self.n_iter, self.converged),
            paragraph(
                f"Evidence lower bound (ELBO): {self.elbo:,.2f}"
                f"{', with the Jacobian of the transformation' * bool(self.log_jacobian)}. It "
                f"compares the densities of fits to {which}, with the same rounding and censoring. "
                "It does not compare numbers of clusters.",
                "  ",
            ),
        ]
        if self.n_outliers:
            lines.append(f"{counted(self.n_outliers, 'outlying row')}, explained by no cluster")
        return "\n".join(lines)

    def _form(self) -> str:
        text = f"{'Skewed' if self.skew else 'Symmetric'} components"
        if self.n_density_components > self.n_components:
            text += f" ({self.n_density_components} in all)"
        if len(self.columns) > 1:
            text += f" with {FORMS[self.covariance_type]} scale matrices"
        return text + f" of {counted(self.n_factors, 'factor')}" * bool(self.n_factors)

    def _assumptions(self) -> Iterator[str]:
        if self.covariates:
            whose = "that all clusters share" if self.slopes == "shared" else "for each cluster"
            names = listing(list(map(printable, self.covariates)))
            yield (
                f"Covariates, with slopes {whose}: {names}. "
                "The rows and the clusters are described as they would be at the covariates' mean."
            )
        if self._steps:
            steps = {name: f"to {step:.4g}" for name, step in self.rounded.items()}
            yield f"Taken as rounded: {_by_phrase(steps)}."
        if self._limits:
            limits = {name: _limits_text(*both) for name, both in self.censored.items()}
            yield (
                f"Taken as censored: {_by_phrase(limits)}. A value at a limit stands for one that "
                "may lie beyond it. The figures describe the values as they are recorded."
            )
        if self._limits and self._censored_by_column:
            remedy = "" if self.n_factors else " Stating the limits avoids this, but is slower."
            yield (
                "Censored values were filled in from their whole column, not from their cluster, "
                f"so the fitted figures of a heavily censored cluster are biased.{remedy}"
            )

    def _clusters(self) -> str:
        columns = {
            "cluster": map(str, range(self.n_components)),
            "size": map("{:,}".format, self.sizes),
            "weight": map("{:.3f}".format, self.weights),
            "tail weight": map("{:.2f}".format, 3 / self.tails),
        }
        legends = [TAIL_LEGEND]
        if self.n_uncertain is not None and self.n_components > 1:
            columns["uncertain"] = map("{:,}".format, self.n_uncertain)
            legends.append(UNCERTAIN_LEGEND)
        return "\n".join(
            [table([list(columns), *zip(*columns.values(), strict=True)], 1), *legends]
        )

    def _coefficients(self, shown: np.ndarray, most: int | None) -> str:
        if self.coef is None:
            return ""
        header = ["column", "cluster", "intercept", *map(printable, self.covariates[:most])]
        rows = [
            [
                "" if cluster else printable(self.columns[column]),
                str(cluster),
                *figures[: len(header) - 2],
            ]
            for column in shown
            for cluster, figures in enumerate(self._regressions(column))
        ]
        rest = len(self.covariates) - len(self.covariates[:most])
        more = f"\nand {counted(rest, 'more covariate')}" * bool(rest)
        return f"The regression of each cluster's mean\n{table([header, *rows], 2)}{more}"

    def _regressions(self, column: int) -> list[list[str]]:
        """For each cluster, the intercept and then the slopes."""
        assert self.coef is not None
        assert self.intercept is not None
        both = np.column_stack([self.intercept[:, column], self.coef[..., column]])
        return [[f"{value:z.4g}" for value in own] for own in both]

    def _alternatives(self) -> str:
        near = [r for r in self.rivals if abs(r.n_components - self.n_components) <= SHOWN_COUNTS]
        if len(near) < 2:
            return ""
        rows = [
            ["clusters", *(str(each.n_components) for each in near)],
            ["margin", *("chosen" if each.chosen else margin_text(each.margin) for each in near)],
        ]
        legend = paragraph(f"{MARGIN_LEGEND} {ONE_SEARCH}")
        return f"Alternative numbers of clusters\n{table(rows, 1)}\n{legend}"

    def _cross_tables(self, everything: bool) -> Iterator[str]:
        most = SHOWN_CATEGORIES if self.n_components <= SHOWN_CLUSTERS else 0
        if self.n_components > 1:
            yield from map(str, self.categories if everything else self.categories[:most])
            if not everything and (rest := self.categories[most:]):
                found = [f"{printable(each.column)} {each.cramers_v:.2f}" for each in rest]
                yield paragraph(f"Cramér's V with the clusters: {listing(found)}", "  ")

    def _separation(self) -> str:
        if self.n_components == 1 or len(self.columns) == 1:
            return ""
        order, count = self._ranking
        names = [
            printable(self.columns[at]) + " (only in combination)" * (at in self._joint)
            for at in order[:count]
        ]
        if not names:
            where = " at the covariates' mean" * bool(self.covariates)
            return f"No column sets a cluster's mean clearly apart from the others'{where}."
        return f"Columns that separate the clusters, best first: {listing(names)}"

    def _figures(self, shown: np.ndarray) -> str:
        if self.row_std is None:
            return f"The fitted density of each cluster\n{table(self._moments(shown), 2)}"
        lines = table(self._moments(shown), 2).splitlines()
        start = lines[0].index("cluster") + len("cluster  ")
        middle, end = lines[0].index("max") + len("max"), len(lines[0])
        titles = (
            f"{' ' * start}{' its rows ':-^{middle - start}}  {' fitted ':-^{end - middle - 2}}"
        )
        return "\n".join(filter(None, [titles, *lines, paragraph(self._misfit(shown))]))

    def _misfit(self, shown: np.ndarray) -> str:
        """The worst disagreement of a fitted standard deviation with the rows', and its cause."""
        assert self.row_std is not None
        ratios = np.divide(self.std, self.row_std, np.ones_like(self.std), where=self.row_std > 0)
        errors = np.abs(np.log(ratios[:, shown].clip(1e-300)))
        cluster, at = np.unravel_index(errors.argmax(), errors.shape)
        if errors[cluster, at] <= math.log(MISFIT):
            return ""
        column, size = shown[at], self.sizes[cluster]
        ratio, step = ratios[cluster, column], dict(self._steps).get(column, 0)
        if ratio < 1:
            cause = "a few extreme rows, or a shape that the components cannot take, may explain it"
        elif step > self.std[cluster, column]:
            cause = f"the fit spreads each value over its rounding step of {step:.4g}"
        elif size < SMALL_CLUSTER:
            cause = f"a cluster of {counted(size, 'row')} borrows spread from the others"
        elif self.kurtosis[cluster, column] > HEAVY_KURTOSIS:
            cause = "its fitted tails are heavy, and reach beyond the rows"
        else:
            cause = "the components describe this column poorly, so trust the rows' figures"
        return (
            f"In cluster {cluster} the fitted std of {printable(self.columns[column])} is "
            f"{ratio:,.{1 if ratio > 1 else 2}f} times its rows': {cause}."
        )

    def _moments(self, shown: np.ndarray) -> Iterator[list[str]]:
        own = ROW_FIGURES * (self.row_mean is not None)
        headings = [name.removeprefix("row_") for name in own]
        yield ["column", "cluster", *headings, "mean", "std", "skew", "kurtosis"]
        for column in shown:
            style = _number_style(
                self.mean[:, column], self.std[:, column], self.columns[column] in self.censored
            )
            for index in range(self.n_components):
                figures = (getattr(self, name)[index, column] for name in (*own, "mean", "std"))
                yield [
                    "" if index else printable(self.columns[column]),
                    str(index),
                    *("-" if np.isnan(value) else f"{value:{style}}" for value in figures),
                    f"{self.skewness[index, column]:z.2f}",
                    f"{self.kurtosis[index, column]:z.2f}",
                ]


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


def course(searched: int, refined: int, converged: bool) -> str:
    """How a fit went, as the summary and the picture of its history both tell it."""
    ending = "converged" if converged else "had NOT converged"
    if not searched:
        return f"The fit {ending} after {counted(refined, 'step')}"
    search = f"The search took {counted(searched, 'step')}"
    return f"{search}, and the final fit {ending} after {refined:,} more"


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


def margin_text(margin: float) -> str:
    """The search does not tell margins apart beyond `WIDEST_MARGIN`."""
    return f"{margin:.2f}" if margin < WIDEST_MARGIN else f"{WIDEST_MARGIN:g}+"


def _limits_text(lower: float | None, upper: float | None) -> str:
    sides = [("at or below", lower), ("at or above", upper)]
    return " and ".join(f"{side} {limit:z.6g}" for side, limit in sides if limit is not None)


def _by_phrase(phrases: dict[str, str]) -> str:
    """Each phrase once, after the columns of which it is true."""
    columns: dict[str, list[str]] = {}
    for name, phrase in phrases.items():
        columns.setdefault(phrase, []).append(printable(name))
    parts = [f"{listing(names)} {phrase}" for phrase, names in columns.items()]
    rest = sum(map(len, list(columns.values())[LISTED:]))
    return "; ".join(parts[:LISTED]) + f"; and {counted(rest, 'more column')}" * bool(rest)


def _number_style(mean: np.ndarray, std: np.ndarray, censored: bool) -> str:
    """One format for a column, which resolves three digits of its narrowest cluster.

    In a censored column, a cluster that lies wholly beyond a limit has no width to resolve.
    """
    finest = math.floor(math.log10(std[std > 1e-6 * std.max() * censored].min())) - 2
    largest = math.floor(math.log10(max(np.abs(mean).max(), std.max())))
    if finest >= -8 and largest < 15:
        return f"z,.{max(0, -finest)}f"
    return f".{min(largest - finest, 15)}e"
