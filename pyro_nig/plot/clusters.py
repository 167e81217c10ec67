"""Rows and the clusters fitted to them."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from pyro_nig._estimators.mixture import NIGMixture
from pyro_nig._estimators.text import counted, printable
from pyro_nig.plot import style
from pyro_nig.plot.scene import CONTOUR_MASSES, Column, Names, Scene

SCATTER_ROWS, PAIRS_ROWS, CROWDED = 15_000, 4_000, 400
PAIRS_COLUMNS, MAX_PAIRS_COLUMNS = 5, 12
LEGEND_CLUSTERS = 22
RARE = 25  # a cluster of so few rows keeps its full marks among many
PANEL_LETTERS = 18
LEGEND: dict[str, Any] = {"frameon": False, "fontsize": "small", "labelspacing": 0.3}
BESIDE: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), **LEGEND}


def plot_histogram(
    model: NIGMixture,
    X: Any,
    column: Column | None = None,
    *,
    names: Names = None,
    groups: Any = None,
    covariates: Any = None,
    ax: Axes | None = None,
) -> Figure:
    """A histogram of one column, with the fitted density and its clusters.

    Parameters
    ----------
    model : NIGMixture
        A fitted mixture.
    X : array, tensor or data frame of shape (n_samples, n_features)
        Rows with all of the model's columns.
    column : int or str, optional
        A position or name. By default, the column that separates the clusters best.
    names : sequence of str or dict by column, optional
        Names for the columns, in place of the model's own.
    groups : array-like of shape (n_samples,), optional
        As for `NIGMixture.predict`. The fitted rows need none: they are coloured by `labels_`.
    covariates : array or data frame of n_samples rows, optional
        Needed if the fit had them. Each row is moved along its cluster's slopes to their mean.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure
    """
    return draw_histogram(Scene(model, X, names, groups, covariates), column, ax)


def draw_histogram(scene: Scene, column: Column | None, ax: Axes | None) -> Figure:
    index, *others = scene.choose(column, 1)
    if others:
        raise ValueError(f"a histogram shows one column; got {column!r}")
    ax = style.axes_or_new(ax)
    total = _histogram_panel(ax, scene, index)
    ax.set_xlabel(printable(scene.names[index]), **style.LITERAL)
    ax.set_ylabel("density")
    ax.legend(handles=[total, *_handles(scene, markers=False)], **BESIDE)
    ax.set_title(_omissions(scene, [index], len(scene.labels)), loc="left", fontsize="small")
    return style.figure_of(ax)


def plot_scatter(
    model: NIGMixture,
    X: Any,
    columns: Sequence[Column] | None = None,
    *,
    names: Names = None,
    groups: Any = None,
    covariates: Any = None,
    ax: Axes | None = None,
) -> Figure:
    """The rows by cluster, with contours around 50%, 80% and 95% of each cluster.

    Eight or more clusters get their numbers in place of contours, which would hide the rows.

    Parameters
    ----------
    model, X, names, groups, covariates, ax
        As in `plot_histogram`.
    columns : pair of int or str, optional
        With more than two columns, the default is the discriminant directions: the two linear
        combinations that separate the clusters best. Missing values are then filled by `impute`.
        If the first is one of `covariate_names_`, each cluster's regression line is drawn.

    Returns
    -------
    Figure
    """
    return draw_scatter(Scene(model, X, names, groups, covariates), columns, ax)


def draw_scatter(scene: Scene, columns: Sequence[Column] | None, ax: Axes | None) -> Figure:
    if isinstance(columns, list | tuple) and len(columns) == 2 and columns[0] in scene.covariates:
        return _draw_regression(scene, str(columns[0]), scene.choose(columns[1], 1)[0], ax)
    if combined := columns is None and len(scene.names) > 2 and len(scene.sizes) > 1:
        scene = scene.projected()
    pair = scene.choose(columns, 2)
    if len(pair) != 2:
        raise ValueError(f"a scatter needs two columns; got {len(pair)}. See plot_histogram")
    ax, rows = style.axes_or_new(ax), scene.sample(SCATTER_ROWS)
    _scatter_panel(ax, scene, pair, rows, CONTOUR_MASSES, area=16)
    x, y = (scene.names[index] if combined else printable(scene.names[index]) for index in pair)
    ax.set_xlabel(x, **style.LITERAL)
    ax.set_ylabel(y, **style.LITERAL)
    handles = _handles(scene)
    if scene.has_contours:
        handles.append(Line2D([], [], color=style.INK, linewidth=1, label="50, 80, 95%"))
    else:
        _number_clusters(ax, scene, pair, rows)
    ax.legend(handles=handles, **BESIDE)
    ax.set_title(_omissions(scene, pair, len(rows)), loc="left", fontsize="small")
    return style.figure_of(ax)


def _draw_regression(scene: Scene, covariate: str, index: int, ax: Axes | None) -> Figure:
    ax, rows = style.axes_or_new(ax), scene.sample(SCATTER_ROWS)
    x, y, lines = scene.regression(covariate, index)
    _points(ax, scene, x, y, rows, area=16)
    halo = [withStroke(linewidth=3, foreground="white")]
    for cluster in np.unique(scene.labels):
        own, (intercept, slope) = x[scene.labels == cluster], lines[cluster]
        ends = np.array([own.min(), own.max()])
        ax.plot(ends, intercept + slope * ends, color=style.colour(cluster), path_effects=halo)
    ax.set_xlabel(printable(covariate), **style.LITERAL)
    ax.set_ylabel(printable(scene.names[index]), **style.LITERAL)
    ax.legend(handles=_handles(scene), **BESIDE)
    notes = ["adjusted for the other covariates"] * (len(scene.covariates) > 1)
    notes += [f"a sample of {len(rows):,} of {scene.n_rows:,} rows"] * (len(rows) < scene.n_rows)
    ax.set_title("; ".join(notes), loc="left", fontsize="small")
    style.tidy(ax)
    return style.figure_of(ax)


def plot_pairs(
    model: NIGMixture,
    X: Any,
    columns: Sequence[Column] | None = None,
    *,
    names: Names = None,
    groups: Any = None,
    covariates: Any = None,
    figure: Figure | None = None,
) -> Figure:
    """Each pair of columns with the clusters' 80% contours, and histograms on the diagonal.

    Parameters
    ----------
    model, X, names, groups, covariates
        As in `plot_histogram`.
    columns : sequence of int or str, optional
        At most twelve. By default, five whose pairs separate the clusters best.
    figure : Figure, optional
        An empty figure to draw in.

    Returns
    -------
    Figure
    """
    return draw_pairs(Scene(model, X, names, groups, covariates), columns, figure)


def draw_pairs(scene: Scene, columns: Sequence[Column] | None, figure: Figure | None) -> Figure:
    chosen = scene.choose(columns, PAIRS_COLUMNS)
    if (count := len(chosen)) > MAX_PAIRS_COLUMNS:
        raise ValueError(f"a pairs plot shows at most {MAX_PAIRS_COLUMNS} columns; got {count}")
    figure, rows = style.figure_or_new(figure, pairs_size(count)), scene.sample(PAIRS_ROWS)
    grid = figure.add_gridspec(count, count)
    for row, y in enumerate(chosen):
        for column, x in enumerate(chosen[: row + 1]):
            ax = figure.add_subplot(grid[row, column])
            if x == y:
                _histogram_panel(ax, scene, x)
                ax.set_yticks([])
                ax.spines["left"].set_visible(False)
            else:
                _scatter_panel(ax, scene, [x, y], rows, (0.8,), area=8)
            ax.tick_params(labelleft=column == 0, labelbottom=row == count - 1, labelsize="small")
            if column == 0:
                ax.set_ylabel(_panel_label(scene.names[y]) if row else "density", **style.LITERAL)
            if row == count - 1:
                ax.set_xlabel(_panel_label(scene.names[x]), **style.LITERAL)
    figure.legend(handles=_handles(scene), loc="upper right", borderaxespad=2.5, **LEGEND)
    notes = [_omissions(scene, chosen, len(rows))]
    if count < len(scene.names):
        notes.insert(0, f"{count} of {len(scene.names):,} columns")
    figure.suptitle("; ".join(filter(None, notes)), fontsize="small")
    return figure


def pairs_size(columns: int) -> tuple[float, float]:
    side = 3.0 + 1.5 * columns
    return side, 0.92 * side


def _panel_label(name: str) -> str:
    """In lines short enough to stay beside one panel of a pairs plot."""
    return textwrap.fill(printable(name), PANEL_LETTERS)


def _histogram_panel(ax: Axes, scene: Scene, index: int) -> Line2D:
    ax.stairs(*scene.histogram(index), fill=True, color=style.GREY)
    x, densities = scene.curves(index)
    (total,) = ax.plot(x, densities.sum(-1), color=style.INK, linewidth=2, label="mixture")
    for cluster, density in enumerate(densities.T):
        ax.plot(x, density, color=style.colour(cluster), linewidth=1.5, linestyle="--")
    ax.set_xlim(*scene.limits(index))
    ax.set_ylim(bottom=0)
    style.tidy(ax)
    return total


def _points(
    ax: Axes, scene: Scene, x: np.ndarray, y: np.ndarray, rows: np.ndarray, area: float
) -> None:
    crowding = np.clip(CROWDED / len(rows), 0.1, 1) ** 0.7  # many rows get small, faint marks
    crowding = crowding if scene.has_contours else crowding**0.5  # nothing else shows the clusters
    for cluster in range(len(scene.sizes)):
        own = rows[scene.labels[rows] == cluster]
        strength = crowding if len(own) > RARE else 1.0
        ax.scatter(
            x[own],
            y[own],
            s=area * strength,
            color=style.colour(cluster),
            marker=style.marker(cluster),
            alpha=0.25 + 0.5 * strength,
            linewidths=0,
            rasterized=len(rows) > PAIRS_ROWS / 2,
        )


def _scatter_panel(
    ax: Axes, scene: Scene, pair: list[int], rows: np.ndarray, masses: Sequence[float], area: float
) -> None:
    _points(ax, scene, scene.column(pair[0]), scene.column(pair[1]), rows, area)
    contours = scene.contours(pair) if scene.has_contours else []
    for cluster, (points, inside) in enumerate(contours):
        colour = style.colour(cluster)
        lines = ax.contour(
            *np.moveaxis(points, -1, 0), inside, sorted(masses), colors=colour, linewidths=1
        )
        if len(rows) > CROWDED:  # a halo keeps the line visible on a solid mass of its own colour
            lines.set_path_effects([withStroke(linewidth=2.4, foreground="white")])
    ax.set_xlim(*scene.limits(pair[0]))
    ax.set_ylim(*scene.limits(pair[1]))
    style.tidy(ax)


def _number_clusters(ax: Axes, scene: Scene, pair: list[int], rows: np.ndarray) -> None:
    """Write each cluster's number on the row nearest its median, which may itself lie outside."""
    points, labels = scene.values[rows][:, pair].astype(float), scene.labels[rows]
    labels = np.where(np.isnan(points).any(1), -1, labels)
    widths = np.ptp([ax.get_xlim(), ax.get_ylim()], axis=1)
    for cluster in np.unique(labels[labels >= 0]):
        own = points[labels == cluster]
        x, y = own[np.abs((own - np.median(own, 0)) / widths).sum(1).argmin()]
        ax.annotate(
            str(cluster),
            (x, y),
            ha="center",
            va="center",
            fontsize="small",
            fontweight="bold",
            color=style.INK,
            path_effects=[withStroke(linewidth=2.5, foreground="white")],
        )


def _handles(scene: Scene, markers: bool = True) -> list[Line2D]:
    handles = [
        Line2D(
            [],
            [],
            color=style.colour(cluster),
            marker=style.marker(cluster) if markers else "",
            linestyle="" if markers else "--",
            label=f"cluster {cluster} ({size:,})",
        )
        for cluster, size in enumerate(scene.sizes[:LEGEND_CLUSTERS])
    ]
    if (more := len(scene.sizes) - len(handles)) > 0:
        handles.append(Line2D([], [], linestyle="", label=f"and {more} more"))
    return handles


def _omissions(scene: Scene, columns: list[int], drawn: int) -> str:
    """Say which rows the picture does not show."""
    missing, beyond = np.zeros((2, len(scene.labels)), bool)
    for index in columns:
        values, (low, high) = scene.column(index), scene.limits(index)
        missing |= np.isnan(values)
        beyond |= (values < low) | (values > high)
    total = scene.n_rows
    notes = [f"a sample of {drawn:,} of {total:,} rows"] if drawn < total else []
    notes += ["adjusted to the covariates' mean"] * bool(scene.covariates)
    for mask, why in ((beyond, "beyond the axes"), (missing, "with missing values")):
        if mask.any():
            notes.append(f"{counted(int(mask.sum()), 'row')} {why}")
    return "; ".join(notes)
