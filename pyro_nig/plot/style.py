"""Colours, markers and canvases that all the pictures share."""

from functools import cache
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_hex, to_rgb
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
    if cluster < len(COLOURS):
        return COLOURS[cluster]
    further = _further_colours()
    return further[(cluster - len(COLOURS)) % len(further)]


@cache
def _further_colours() -> list[str]:
    """Each is as far as can be from all before it, in CIELAB (Glasbey's method)."""
    grid = np.stack(np.meshgrid(*[np.linspace(0.05, 0.95, 10)] * 3), -1).reshape(-1, 3)
    lab = _cielab(grid)
    visible = (lab[:, 0] > 30) & (lab[:, 0] < 76) & (np.hypot(lab[:, 1], lab[:, 2]) < 85)
    grid, lab = grid[visible], lab[visible]
    taken = _cielab(np.array([to_rgb(each) for each in (*COLOURS, INK, GREY)]))
    distances, found = np.linalg.norm(lab[:, None] - taken, axis=-1).min(1), []
    for _ in grid:
        found.append(to_hex(grid[best := distances.argmax()]))
        distances = np.minimum(distances, np.linalg.norm(lab - lab[best], axis=-1))
    return found


def _cielab(rgb: np.ndarray) -> np.ndarray:
    """Near enough to compare colours: sRGB is taken to have a plain gamma of 2.2."""
    to_xyz = np.array([[0.434, 0.376, 0.190], [0.213, 0.715, 0.072], [0.018, 0.109, 0.873]])
    x, y, z = np.cbrt(to_xyz @ rgb.T**2.2)
    return np.stack([116 * y - 16, 500 * (x - y), 200 * (y - z)], -1)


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
