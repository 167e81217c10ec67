"""A series with the regimes of a hidden Markov model."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from pyro_nig._estimators.hmm import NIGHMM
from pyro_nig._estimators.summary import column_names
from pyro_nig.plot import style

DEFAULT_COLUMNS = 4
PANEL_HEIGHT, SHADE = 1.6, 0.25
MOST_STEPS = 4000  # of probabilities; a longer series shows their means over runs of rows


def plot_regimes(
    model: NIGHMM,
    X: Any,
    lengths: Any = None,
    *,
    columns: Any = None,
    figure: Figure | None = None,
) -> Figure:
    """A series, shaded by its likeliest path of states, above the states' probabilities.

    Parameters
    ----------
    model : NIGHMM
        A fitted model.
    X, lengths
        As for `NIGHMM.predict`. A pandas index of rising dates or numbers becomes the time axis.
        A dashed line marks the start of each further sequence.
    columns : list of str or int, optional
        The columns to draw, by name or position. By default, the first four.
    figure : Figure, optional
        An empty figure to draw in.

    Returns
    -------
    Figure
    """
    if not isinstance(model, NIGHMM):
        raise TypeError(f"model must be a NIGHMM; got {type(model).__name__}")
    path, probabilities = (
        _as_array(method(X, lengths)) for method in (model.predict, model.predict_proba)
    )
    values, names = _as_array(X).reshape(len(path), -1), column_names(model)
    if isinstance(X, pd.Series) and X.name is not None:
        names = [str(X.name)]
    shown = _positions(columns, names)
    time, label = _time_axis(X, len(path))
    figure = style.figure_or_new(figure, (style.SIZE[0] + 2, PANEL_HEIGHT * (len(shown) + 1.2)))
    ratios = [1.0] * len(shown) + [0.5]
    axes = figure.subplots(len(ratios), sharex=True, height_ratios=ratios)
    for ax, column in zip(axes, shown, strict=False):
        _shade(ax, time, path)
        ax.plot(time, values[:, column], color=style.INK, linewidth=0.5)
        ax.set_ylabel(names[column], **style.LITERAL)
    _stack(axes[-1], time, probabilities)
    axes[-1].set_xlabel(label, **style.LITERAL)
    for ax in axes:
        ax.margins(x=0)
        style.tidy(ax)
        if lengths is not None:
            starts = time[_as_array(lengths).astype(int).cumsum()[:-1]]
            whole = ax.get_xaxis_transform()
            ax.vlines(starts, 0, 1, style.INK, "dashed", linewidth=0.8, transform=whole)
    count = model.n_components_
    keys = [Patch(color=style.colour(state), label=f"state {state}") for state in range(count)]
    axes[0].legend(
        handles=keys, ncols=min(count, 5), loc="lower left", bbox_to_anchor=(0, 1), frameon=False
    )
    return figure


def _as_array(values: Any) -> np.ndarray:
    if isinstance(values, pd.Series | pd.DataFrame):
        return values.to_numpy(float, na_value=np.nan)
    return values.numpy(force=True) if isinstance(values, torch.Tensor) else np.asarray(values)


def _positions(columns: Any, names: list[str]) -> list[int]:
    if columns is None:
        return list(range(min(len(names), DEFAULT_COLUMNS)))
    known = {name: at for at, name in enumerate(names)} | {at: at for at in range(len(names))}
    columns = [columns] if np.ndim(columns) == 0 else list(columns)
    if not columns or any(column not in known for column in columns):
        raise ValueError(f"columns must hold names or positions among {names}; got {columns}")
    return [known[column] for column in columns]


def _time_axis(X: Any, count: int) -> tuple[np.ndarray, str]:
    index = X.index if isinstance(X, pd.Series | pd.DataFrame) else pd.RangeIndex(count)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        index = index.tz_localize(None)
    if not (index.dtype.kind in "iufM" and index.is_monotonic_increasing and index.is_unique):
        return np.arange(count), "row"
    default = "row" if isinstance(index, pd.RangeIndex) else "time"
    return index.to_numpy(), default if index.name is None else str(index.name)


def _shade(ax: Axes, time: np.ndarray, path: np.ndarray) -> None:
    """Each visit covers its own rows, and half of the step to the rows on either side."""
    edges = np.concatenate([time[:1], time[:-1] + np.diff(time) / 2, time[-1:]])
    starts = np.flatnonzero(np.diff(path, prepend=-1))
    for state in np.unique(path):
        ax.fill_between(
            edges[np.append(starts, len(path))],
            np.append(path[starts] == state, 0),
            step="post",
            color=style.colour(state),
            alpha=SHADE,
            linewidth=0,
            transform=ax.get_xaxis_transform(),
        )


def _stack(ax: Axes, time: np.ndarray, probabilities: np.ndarray) -> None:
    starts = np.arange(0, len(time), -(-len(time) // MOST_STEPS))
    sums = np.add.reduceat(probabilities, starts)
    colours = [style.colour(state) for state in range(probabilities.shape[1])]
    ax.stackplot(time[starts], sums.T / sums.sum(-1), colors=colours, linewidth=0)
    ax.set(ylim=(0, 1), ylabel="probability")
