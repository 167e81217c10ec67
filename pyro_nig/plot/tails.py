"""How well a distribution fits the tails of one series, beside the normal."""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from pyro_nig import _checks as checks
from pyro_nig.distributions import NIG, MixtureOfNIG
from pyro_nig.distributions.estimation import observations
from pyro_nig.plot import style

# Of a longer series, a Q-Q plot shows this many ranks from each end, and as many between.
_RANKS = 1000


def plot_qq(
    x: Any, distribution: NIG | MixtureOfNIG | None = None, *, ax: Axes | None = None
) -> Figure:
    """The sorted values against a distribution's quantiles, and against the normal's.

    Parameters
    ----------
    x : Tensor, array or Series
        One series. NaN is skipped.
    distribution : NIG or MixtureOfNIG, optional
        Of one column. By default, ``NIG.fit(x)``.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure
    """
    values, label, distribution, name = _read(x, distribution)
    ranks = np.arange(len(values))
    ranks = np.unique([*ranks[:_RANKS], *ranks[:: 1 + len(ranks) // _RANKS], *ranks[-_RANKS:]])
    levels = (ranks + 0.5) / len(values)
    normal = stats.norm.ppf(levels, values.mean(), values.std())
    ax = style.axes_or_new(ax)
    for index, text, quantiles in (
        (1, "normal", normal),
        (0, name, _apply(distribution.icdf, levels)),
    ):
        look: dict[str, Any] = {"color": style.colour(index), "marker": style.marker(index)}
        ax.plot(quantiles, values[ranks], linestyle="", markersize=3, label=text, **look)
    ax.axline((values.mean(),) * 2, slope=1, color=style.INK, linewidth=0.8, zorder=0)
    return _finish(ax, "fitted quantile", label)


def plot_log_density(
    x: Any,
    distribution: NIG | MixtureOfNIG | None = None,
    *,
    bins: int = 80,
    ax: Axes | None = None,
) -> Figure:
    """A histogram, a distribution's density and the normal's, on a logarithmic axis.

    Parameters
    ----------
    x, distribution, ax
        As for `plot_qq`.
    bins : int
        The number of bins. Empty ones are not drawn.

    Returns
    -------
    Figure
    """
    checks.check_count("bins", bins)
    values, label, distribution, name = _read(x, distribution)
    heights, edges = np.histogram(values, bins, density=True)
    centres, filled = (edges[1:] + edges[:-1]) / 2, heights > 0
    # The quantiles keep a narrow peak from falling between the points of the grid.
    grid = np.union1d(np.linspace(edges[0], edges[-1], 400), np.quantile(values, np.r_[0:1:200j]))
    density = np.exp(_apply(distribution.log_prob, grid.reshape(-1, *distribution.event_shape)))
    normal = stats.norm.pdf(grid, values.mean(), values.std())
    ax = style.axes_or_new(ax)
    ax.plot(centres[filled], heights[filled], "o", color=style.INK, markersize=3, label="data")
    ax.plot(grid, normal, "--", color=style.colour(1), label="normal")
    ax.plot(grid, density, color=style.colour(0), label=name)
    top = max(heights.max(), density.max(), normal.max())
    ax.set(yscale="log", ylim=(heights[filled].min() / 30, 2 * top))
    return _finish(ax, label, "density")


def _read(x: Any, distribution: Any) -> tuple[np.ndarray, str, Any, str]:
    """The sorted values and their name, and the distribution and its name."""
    values = observations.as_array(x, "x")
    if values.shape[1:] not in ((), (1,)):
        raise ValueError(f"x must be one series; got shape {values.shape}")
    row = values.reshape(1, -1)
    observations.check_series(row, ~np.isnan(row), 2, lambda _: "x")
    values = np.sort(row[~np.isnan(row)])
    distribution = NIG.fit(values) if distribution is None else distribution
    if not isinstance(distribution, NIG | MixtureOfNIG):
        raise TypeError(
            f"distribution must be a NIG or a MixtureOfNIG; got {type(distribution).__name__}"
        )
    if distribution.shape().numel() != 1 or distribution.batch_shape:
        shape = tuple(distribution.shape())
        raise ValueError(f"distribution must be a single one, of one column; got shape {shape}")
    label = x.columns[0] if hasattr(x, "columns") else getattr(x, "name", None)
    name = "NIG" if isinstance(distribution, NIG) else "NIG mixture"
    return values, "value" if label is None else str(label), distribution, name


@torch.no_grad()
def _apply(method: Any, points: np.ndarray) -> np.ndarray:
    return method(torch.from_numpy(points)).cpu().numpy().ravel()


def _finish(ax: Axes, x_label: str, y_label: str) -> Figure:
    ax.set_xlabel(x_label, **style.LITERAL)
    ax.set_ylabel(y_label, **style.LITERAL)
    ax.legend(frameon=False)
    style.tidy(ax)
    return style.figure_of(ax)
