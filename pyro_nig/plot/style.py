"""Colours, markers and canvases that all the pictures share."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's palette for colour-blind readers, without its pale yellow, then three of Paul
# Tol's muted colours. Markers differ too, so that colour is never the only cue.
COLOURS = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"),
    *("#332288", "#999933", "#882255"),
)
MARKERS = "o^sDvP<X>*"
INK, GREY = "#222222", "#D4D4D4"
SIZE = (6.8, 4.6)
#: Users' text is shown as it is, never parsed as a formula.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


def colour(cluster: int) -> str:
    return COLOURS[cluster % len(COLOURS)]


def marker(cluster: int) -> str:
    return MARKERS[cluster % len(MARKERS)]


def figure_or_new(figure: Figure | None, size: tuple[float, float] = SIZE) -> Figure:
    if figure is not None:
        return figure
    from matplotlib import pyplot  # only a caller who wants a new window pays for a backend

    return pyplot.figure(figsize=size, layout="constrained")


def axes_or_new(ax: Axes | None) -> Axes:
    return figure_or_new(None).add_subplot() if ax is None else ax


def figure_of(ax: Axes) -> Figure:
    assert ax.figure is not None
    return ax.figure.figure  # the whole figure, if the axes lie in a subfigure


def tidy(ax: Axes) -> None:
    ax.spines[["top", "right"]].set_visible(False)
