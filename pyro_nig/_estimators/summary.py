"""A fitted mixture's clusters as a table for people and as numbers for programs."""

import math
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from pyro_nig._estimators.separation import ranked_columns
from pyro_nig._fitting.clusters import ownership
from pyro_nig._fitting.search.grouping import WIDEST_MARGIN
from pyro_nig._vi.state import AlternativeCount

__all__ = ["MixtureSummary"]

SHOWN_COLUMNS, NAMED_COLUMNS = 12, 20
SHOWN_RIVALS = 4  # on each side of the chosen count
NAME_WIDTH, WIDTH = 32, 100
FORMS = {"full": "full", "diag": "diagonal", "factor": "factor"}
MOMENTS = ("mean", "std", "skewness", "kurtosis")
ROW_FIGURES = ("row_mean", "row_std", "row_min", "row_max")
MISFIT = 2.0  # a fitted spread this many times the rows' is pointed out
TAIL_LEGEND = "(tail weight is the excess kurtosis apart from skew: 0 is Gaussian, 3 is heavy)"
RIVAL_LEGEND = "(other counts that were weighed: a margin near 1 was a close call)"


@dataclass(frozen=True, eq=False, repr=False)
class MixtureSummary:
    """The clusters of a fitted mixture. Print it, or read its attributes.

    All figures are in the data's own units.

    Attributes
    ----------
    columns : list of str
        The columns' names.
    n_rows, n_components, n_outliers : int
        The numbers of rows fitted, of clusters, and of rows that no cluster explains.
    sizes : ndarray of shape (n_components,)
        The rows that belong most probably to each cluster, outliers included. Where `labels_`
        does not cover the fit (weighted rows, a stream, a shard), the expected rows.
    weights, tails : ndarray of shape (n_components,)
        The mixing weights, and the tail parameters: heavy near 0, Gaussian above about 10. The
        printed tail weight is 3 / tail.
    mean, std, skewness, kurtosis : ndarray of shape (n_components, n_columns)
        The moments of each cluster's fitted density. `kurtosis` is the excess over a Gaussian.
    row_mean, row_std, row_min, row_max : ndarray of shape (n_components, n_columns), or None
        The figures of each cluster's own rows, without outliers; NaN where it has too few values.
        None if `labels_` does not cover the fit (a stream, a shard).
    separating_columns : list of str
        The columns that set a cluster's mean clearly apart from the others', alone or together
        with other columns. The most telling comes first.
    covariance_type : {"full", "diag", "factor"}
        The form of the scale matrices.
    skew : bool
        False if the components are symmetric.
    elbo, converged, n_iter
        As on the estimator.
    n_search_iter : int
        The sweeps that the search took, apart from those `n_iter`.
    rivals : tuple of (n_components, margin, chosen)
        The counts that the search weighed. `margin` is the factor by which the clearness that a
        boundary needs would have to change for that count to win, so the best count has 1.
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

    @property
    def separating_columns(self) -> list[str]:
        order, count = self._ranking
        return [self.columns[position] for position in order[:count]]

    def to_dict(self) -> dict[str, Any]:
        """Every attribute, as plain numbers and lists, with None for NaN."""
        names = [each.name for each in fields(self) if not each.name.startswith("_")]
        values = {name: getattr(self, name) for name in [*names, "separating_columns"]}
        values["rivals"] = [rival._asdict() for rival in self.rivals]
        for name, value in values.items():
            if isinstance(value, np.ndarray):
                values[name] = np.where(np.isnan(value), np.array(None), value).tolist()
        return values

    def to_frame(self) -> pd.DataFrame:
        """The fitted moments and the rows' own figures, a row for each cluster and column."""
        index = pd.MultiIndex.from_product(
            [range(self.n_components), self.columns], names=["cluster", "column"]
        )
        names = MOMENTS + ROW_FIGURES * (self.row_mean is not None)
        return pd.DataFrame({name: getattr(self, name).ravel() for name in names}, index=index)

    def to_string(self, max_columns: int | None = SHOWN_COLUMNS) -> str:
        """The table, for the `max_columns` columns that separate the clusters best, or all."""
        shown = np.sort(self._ranking[0][:max_columns])
        clusters = f"{_table(self._clusters(), 1)}\n{TAIL_LEGEND}"
        parts = [self._headline(), clusters, self._separation(), self._figures(shown)]
        if len(shown) < len(self.columns):
            which = "first" if self.n_components == 1 else "most separating"
            parts.append(f"Showing the {len(shown)} {which} of {len(self.columns):,} columns.")
        if len(self.rivals) > 1:
            parts.append(f"{_table(self._rivals(), 1)}\n{RIVAL_LEGEND}")
        return "\n\n".join(filter(None, parts))

    def __repr__(self) -> str:
        return self.to_string()

    def _headline(self) -> str:
        shape = "Skewed" if self.skew else "Symmetric"
        if len(self.columns) > 1:
            shape += f" components with {FORMS[self.covariance_type]} scale matrices"
        else:
            shape += " components"
        lines = [
            f"{counted(self.n_components, 'cluster')} in {counted(self.n_rows, 'row')} "
            f"and {counted(len(self.columns), 'column')}",
            shape,
            course(self.n_search_iter, self.n_iter, self.converged),
            f"Score {self.elbo:,.2f} (to compare fits of the same rows: higher is better)",
        ]
        if self.n_outliers:
            lines.append(f"{counted(self.n_outliers, 'outlying row')}, explained by no cluster")
        return "\n".join(lines)

    def _clusters(self) -> Iterator[list[str]]:
        yield ["cluster", "size", "weight", "tail weight"]
        for index, (size, weight, tail) in enumerate(
            zip(self.sizes, self.weights, self.tails, strict=True)
        ):
            yield [str(index), f"{size:,}", f"{weight:.3f}", f"{3 / tail:.2f}"]

    def _rivals(self) -> Iterator[list[str]]:
        near = [r for r in self.rivals if abs(r.n_components - self.n_components) <= SHOWN_RIVALS]
        yield ["clusters", *(str(rival.n_components) for rival in near)]
        yield [
            "margin",
            *("chosen" if rival.chosen else margin_text(rival.margin) for rival in near),
        ]

    def _separation(self) -> str:
        if self.n_components == 1 or len(self.columns) == 1:
            return ""
        names = list(map(printable, self.separating_columns))
        if not names:
            return "No column sets a cluster's mean clearly apart from the others'."
        more = f" and {len(names) - NAMED_COLUMNS:,} more" * (len(names) > NAMED_COLUMNS)
        text = f"Columns that separate the clusters, best first: {', '.join(names[:NAMED_COLUMNS])}"
        return textwrap.fill(text + more, WIDTH, subsequent_indent="  ", break_on_hyphens=False)

    def _figures(self, shown: np.ndarray) -> str:
        if self.row_std is None:
            return f"The fitted density of each cluster\n{_table(self._moments(shown), 2)}"
        lines = _table(self._moments(shown), 2).splitlines()
        start = lines[0].index("cluster") + len("cluster  ")
        middle, end = lines[0].index("max") + len("max"), len(lines[0])
        titles = (
            f"{' ' * start}{' its rows ':-^{middle - start}}  {' fitted ':-^{end - middle - 2}}"
        )
        ratios = np.divide(self.std, self.row_std, np.zeros_like(self.std), where=self.row_std > 0)
        cluster, at = np.unravel_index(ratios[:, shown].argmax(), (self.n_components, len(shown)))
        if (ratio := ratios[cluster, shown[at]]) > MISFIT:
            note = (
                f"(cluster {cluster}'s fitted std of {printable(self.columns[shown[at]])} is "
                f"{ratio:,.1f} times its rows': a small cluster borrows spread from the others, "
                "and rounding and heavy tails add to it)"
            )
            lines.append(textwrap.fill(note, WIDTH))
        return "\n".join([titles, *lines])

    def _moments(self, shown: np.ndarray) -> Iterator[list[str]]:
        own = ROW_FIGURES * (self.row_mean is not None)
        headings = [name.removeprefix("row_") for name in own]
        yield ["column", "cluster", *headings, "mean", "std", "skew", "kurtosis"]
        for column in shown:
            style = _number_style(self.mean[:, column], self.std[:, column])
            for index in range(self.n_components):
                figures = (getattr(self, name)[index, column] for name in (*own, "mean", "std"))
                yield [
                    "" if index else printable(self.columns[column]),
                    str(index),
                    *("-" if np.isnan(value) else f"{value:{style}}" for value in figures),
                    f"{self.skewness[index, column]:z.2f}",
                    f"{self.kurtosis[index, column]:z.2f}",
                ]


def summarise(estimator: Any) -> MixtureSummary:
    """Describe a fitted `NIGMixture`."""
    check_is_fitted(estimator)
    sizes = _sizes(estimator)
    order, count = ranked_columns(estimator._views.moments, sizes)
    return MixtureSummary(
        columns=column_names(estimator),
        n_rows=int(sizes.sum()),
        n_components=estimator.n_components_,
        n_outliers=int(estimator.outliers_.sum()),
        sizes=sizes,
        covariance_type=estimator.covariance_type_,
        skew=bool(estimator.skew_),
        elbo=float(estimator.elbo_),
        converged=bool(estimator.converged_),
        n_iter=estimator.n_iter_,
        rivals=tuple(estimator._run.rivals),
        n_search_iter=search_steps(estimator),
        _ranking=(order.tolist(), count),
        **estimator._views.moments.by_column(),
        **_row_figures(estimator),
    )


def search_steps(estimator: Any) -> int:
    if not estimator.history_ or estimator.inference == "svi":  # whose history holds no search
        return 0
    return max(0, int(estimator.history_[-1][0]) - estimator.n_iter_ - 1)


def course(searched: int, refined: int, converged: bool) -> str:
    """How a fit went, as the summary and the picture of its history both tell it."""
    ending = "settled" if converged else "had NOT settled"
    if not searched:
        return f"The fit {ending} after {counted(refined, 'step')}"
    return (
        f"The search took {counted(searched, 'step')}, and its fit {ending} after {refined:,} more"
    )


def _row_figures(estimator: Any) -> dict[str, Any]:
    if getattr(estimator, "_row_figures", None) is None:
        return {}
    weight, *figures = estimator._row_figures
    least = (0, 1, 0, 0)  # a spread needs two rows
    return {
        name: np.where(weight > fewest, values, np.nan)
        for name, values, fewest in zip(ROW_FIGURES, figures, least, strict=True)
    }


def _sizes(estimator: Any) -> np.ndarray:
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


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def margin_text(margin: float) -> str:
    """The search does not tell margins apart beyond `WIDEST_MARGIN`."""
    return f"{margin:.2f}" if margin < WIDEST_MARGIN else f"{WIDEST_MARGIN:g}+"


def printable(name: str) -> str:
    """A name on one short line, without control characters."""
    name = "".join(char if char.isprintable() else " " for char in name)
    half = NAME_WIDTH // 2
    return name if len(name) <= NAME_WIDTH else f"{name[: half - 1]}...{name[2 - half :]}"


def _number_style(mean: np.ndarray, std: np.ndarray) -> str:
    """One format for a column, which resolves three digits of its narrowest cluster."""
    finest = math.floor(math.log10(std.min())) - 2
    largest = math.floor(math.log10(max(np.abs(mean).max(), std.max())))
    if finest >= -8 and largest < 15:
        return f"z,.{max(0, -finest)}f"
    return f".{min(largest - finest, 15)}e"


def _table(rows: Iterator[Sequence[str]], left_aligned: int) -> str:
    cells = list(rows)
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if index < left_aligned else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        for row in cells
    )
