"""How a fit got to its result."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from pyro_nig._estimators.mixture import NIGMixture
from pyro_nig._estimators.summary import search_steps
from pyro_nig._estimators.wording import course
from pyro_nig.plot import style
from pyro_nig.plot.scene import check_mixture

if TYPE_CHECKING:
    from pyro_nig.infer import Comparison


def plot_history(model: NIGMixture, *, figure: Figure | None = None) -> Figure:
    """The candidates that the search tried, and then the sweeps of the one that it chose.

    The score is the ELBO. A candidate's is from a sample of the rows or from part of their weight,
    scaled up, so it can lie below an earlier one's or above the result.

    Parameters
    ----------
    model : NIGMixture
        A fitted mixture.
    figure : Figure, optional
        An empty figure to draw in.

    Returns
    -------
    Figure
    """
    check_mixture(model)
    searched, elbos = search_steps(model), model.elbo_trace_
    history = np.array(model.history_, float).reshape(-1, 3)
    tried, steps = history[history[:, 0] <= searched], searched + 1 + np.arange(len(elbos))
    counts = np.full(len(elbos), len(model.component_clusters_))
    if len(history) >= len(elbos) and model.preset == "paper":  # its sweeps drop components
        counts = history[-len(elbos) :, 2]
    figure = style.figure_or_new(figure)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    panels = (top, elbos, "score (ELBO)"), (bottom, counts, "components")
    for index, (ax, values, name) in enumerate(panels, 1):
        ax.plot(steps, values, "o-", markevery=[-1], color=style.colour(0), label="the chosen fit")
        if len(tried):
            ax.scatter(
                tried[:, 0], tried[:, index], 14, "#777777", label="candidates in the search"
            )
            ax.axvspan(0, searched, color=style.GREY, alpha=0.3, linewidth=0, zorder=0)
        ax.set_ylabel(name)
        style.tidy(ax)
    top.set_title(course(searched, model.n_iter_, model.converged_), loc="left", fontsize="medium")
    top.legend(frameon=False, fontsize="small")
    top.ticklabel_format(axis="y", useOffset=False)
    bottom.set(xlabel="step", ylim=(0, max(counts.max(), tried[:, 2].max(initial=1)) + 1))
    for axis in (bottom.xaxis, bottom.yaxis):
        axis.set_major_locator(MaxNLocator("auto", integer=True))
    figure.align_ylabels()
    return figure


def plot_rivals(model: NIGMixture, *, ax: Axes | None = None) -> Figure:
    """How close each alternative number of clusters came; see `summary().rivals`.

    A margin is the factor by which the separation threshold would have to change for that number
    to be chosen.

    Parameters
    ----------
    model : NIGMixture
        A fitted mixture whose search weighed several counts.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure
    """
    check_mixture(model)
    if not model._run.rivals:
        raise ValueError("this fit weighed no other numbers of clusters; leave n_components unset")
    counts, margins, chosen = map(np.array, zip(*model._run.rivals, strict=True))
    ax = style.axes_or_new(ax)
    ax.plot(counts, margins, ".-", color=style.colour(0))
    ax.plot(counts[chosen], margins[chosen], "o", color=style.colour(1), label="chosen")
    ax.set(yscale="log", xlabel="clusters", ylabel="margin (1 is the best count)")
    ax.invert_yaxis()
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_formatter(NullFormatter())
    ax.legend(frameon=False, fontsize="small")
    style.tidy(ax)
    return style.figure_of(ax)


def plot_comparison(
    comparison: "Comparison", *, ax: Axes | None = None, figure: Figure | None = None
) -> Figure:
    """The ELBO of each method against time, and what else `compare` measured.

    A comparison of CAVI and SVI alone gives one panel. Any other adds the held-out log density,
    the agreement of the labels and the widths of the intervals, with a point for each seed.

    Parameters
    ----------
    comparison : Comparison
        From `pyro_nig.infer.compare`.
    ax : Axes, optional
        Where to draw the ELBO; the other panels are then left out.
    figure : Figure, optional
        An empty figure to draw in.

    Returns
    -------
    Figure
    """
    if ax is not None and figure is not None:
        raise ValueError("give ax or figure, not both")
    plain = getattr(comparison, "_is_plain", True)
    if ax is None and not plain:
        figure = style.figure_or_new(figure, (9.0, 7.0))
        top, bottom = np.ravel(np.array(figure.subfigures(2, height_ratios=(3, 2))))
        _draw_elbos(top.add_subplot(), comparison, _runs(comparison))
        _draw_measures(bottom.subplots(1, 4, sharey=True), comparison.to_frame())
        return figure
    ax = style.figure_or_new(figure).add_subplot() if ax is None else ax
    pair = [("CAVI", comparison.cavi), ("SVI", comparison.svi)]
    _draw_elbos(ax, comparison, pair if plain else _runs(comparison))
    return style.figure_of(ax)


def _runs(comparison: "Comparison") -> list[tuple[str, Any]]:
    from pyro_nig.infer.outcomes import LABELS

    return [(LABELS[trial.method], trial) for trial in comparison.trials if len(trial.times)]


def _draw_elbos(ax: Axes, comparison: "Comparison", runs: list[tuple[str, Any]]) -> None:
    names, start = list(dict.fromkeys(name for name, _ in runs)), comparison.cavi.elbos[0]
    for position, (name, run) in enumerate(runs):
        times, elbos, index = np.asarray(run.times), np.asarray(run.elbos), names.index(name)
        ax.plot(
            times[times > 0],  # a logarithmic axis has no place for the start
            elbos[times > 0],
            color=style.colour(index),
            marker=style.marker(index),
            markevery=[-1],
            label=f"{name}: {run.elbo:,.1f} in {run.seconds:.3g} s" if position == index else None,
        )
    guide: dict[str, Any] = {"color": style.INK, "linewidth": 0.8, "zorder": 0}
    ax.axhline(comparison.cavi.elbo, linestyle=":", **guide)
    ax.axhline(start, linestyle="--", label="shared start", **guide)
    low, high = (pick(start, *(run.elbo for _, run in runs)) for pick in (min, max))
    if high > low:  # an autoguide's first readings lie far below all else
        ax.set_ylim(max(ax.get_ylim()[0], 2 * low - high), high + (high - low) / 10)
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set(xscale="log", xlabel="CPU seconds", ylabel="ELBO")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, fontsize="small")
    style.tidy(ax)


def _draw_measures(axes: Any, frame: Any) -> None:
    from pyro_nig.infer.outcomes import LABELS, WIDTHS

    methods = list(frame["method"].unique())
    heights = frame["method"].map(methods.index)
    titles = {"seconds": "CPU seconds", "held_out": "held-out log density", "ari": "ARI with CAVI"}
    for ax, (name, title) in zip(axes, titles.items(), strict=False):
        ax.scatter(frame[name], heights, 18, style.INK, alpha=0.7)
        ax.set_xlabel(title)
        ax.xaxis.set_major_locator(MaxNLocator(3))
        ax.ticklabel_format(axis="x", useOffset=False)
    if frame["held_out"].isna().all():
        axes[1].set(xticks=[], xlabel="no rows held out")
    for index, name in enumerate(WIDTHS):
        look = {"color": style.colour(4 + index), "marker": style.marker(index), "label": name}
        axes[3].scatter(frame[f"width_{name}"], heights + (index - 1.5) / 6, 14, **look)
    axes[3].axvline(1, color=style.INK, linewidth=0.8, linestyle=":", zorder=0)
    axes[3].set(xlabel="width / calibrated", xlim=(0, None))
    axes[3].legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize="small")
    axes[0].set_xscale("log")
    axes[0].set_yticks(range(len(methods)), [LABELS[method] for method in methods])
    axes[0].invert_yaxis()
    for ax in axes:
        style.tidy(ax)
