"""A fitted mixture's clusters as a table for people and as numbers for programs."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from pyro_nig.fitting.clusters import ownership
from pyro_nig.fitting.state import Rival

__all__ = ["MixtureSummary"]

SHOWN_COLUMNS = 12
SHOWN_RIVALS = 4  # on each side of the chosen count
NAME_WIDTH = 32
MOMENTS = ("mean", "std", "skewness", "kurtosis")
TAIL_LEGEND = "(tail weight is the excess kurtosis apart from skew: 0 is Gaussian, 3 is heavy)"
RIVAL_LEGEND = "(a count with a margin near 1 was a close call; n_components asks for it)"


@dataclass(frozen=True, eq=False, repr=False)
class MixtureSummary:
    """The clusters of a fitted mixture. Print it, or read its attributes.

    Moments are those of the fitted density of each cluster, in the data's own units.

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
        `kurtosis` is the excess over a Gaussian.
    covariance_type : {"full", "diag"}
        The form of the scale matrices.
    skew : bool
        False if the components are symmetric.
    elbo, converged, n_iter
        As on the estimator.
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
    rivals: Sequence[Rival] = ()

    def to_dict(self) -> dict[str, Any]:
        """Every attribute, as plain numbers and lists."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        values["rivals"] = [rival._asdict() for rival in self.rivals]
        return {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in values.items()}

    def to_frame(self) -> pd.DataFrame:
        """The moments, with one row for each cluster and column."""
        index = pd.MultiIndex.from_product(
            [range(self.n_components), self.columns], names=["cluster", "column"]
        )
        return pd.DataFrame({name: getattr(self, name).ravel() for name in MOMENTS}, index=index)

    def to_string(self, max_columns: int | None = SHOWN_COLUMNS) -> str:
        """The table, for the `max_columns` columns that separate the clusters best, or all."""
        shown = np.sort(by_separation(self.weights, self.mean, self.std)[:max_columns])
        clusters = f"{_table(self._clusters(), 1)}\n{TAIL_LEGEND}"
        parts = [self._headline(), clusters, _table(self._moments(shown), 2)]
        if len(shown) < len(self.columns):
            which = "first" if self.n_components == 1 else "most separating"
            parts.append(f"Showing the {len(shown)} {which} of {len(self.columns):,} columns.")
        if len(self.rivals) > 1:
            parts.append(f"{_table(self._rivals(), 1)}\n{RIVAL_LEGEND}")
        return "\n\n".join(parts)

    def __repr__(self) -> str:
        return self.to_string()

    def _headline(self) -> str:
        shape = "Skewed" if self.skew else "Symmetric"
        if len(self.columns) > 1:
            form = "full" if self.covariance_type == "full" else "diagonal"
            shape += f" components with {form} scale matrices"
        else:
            shape += " components"
        ending = "converged" if self.converged else "NOT converged"
        lines = [
            f"{counted(self.n_components, 'cluster')} in {counted(self.n_rows, 'row')} "
            f"and {counted(len(self.columns), 'column')}",
            f"{shape}; ELBO {self.elbo:,.2f}, {ending} after {counted(self.n_iter, 'sweep')}",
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
        yield ["margin", *("chosen" if rival.chosen else f"{rival.margin:.2f}" for rival in near)]

    def _moments(self, shown: np.ndarray) -> Iterator[list[str]]:
        yield ["column", "cluster", "mean", "std", "skewness", "excess kurtosis"]
        for column in shown:
            mean, std = self.mean[:, column], self.std[:, column]
            style = _number_style(mean, std)
            for index in range(self.n_components):
                yield [
                    "" if index else printable(self.columns[column]),
                    str(index),
                    f"{mean[index]:{style}}",
                    f"{std[index]:{style}}",
                    f"{self.skewness[index, column]:z.2f}",
                    f"{self.kurtosis[index, column]:z.2f}",
                ]


def summarise(estimator: Any) -> MixtureSummary:
    """Describe a fitted `NIGMixture`."""
    check_is_fitted(estimator)
    sizes = _sizes(estimator)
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
        **estimator._views.moments.by_column(),
    )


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


def by_separation(weights: np.ndarray, mean: np.ndarray, std: np.ndarray) -> np.ndarray:
    """The columns in falling order of the variance between clusters over that within them."""
    unit = std.max(0)
    between = weights @ ((mean - weights @ mean) / unit) ** 2
    return np.argsort(-np.round(between / (weights @ (std / unit) ** 2), 12), kind="stable")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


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
