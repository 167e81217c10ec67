"""Pictures of a fitted mixture or distribution, drawn with matplotlib.

Each function returns its `Figure`. It opens a new pyplot figure unless it is given a place to draw.
"""

from pyro_nig.plot.clusters import plot_histogram, plot_pairs, plot_scatter
from pyro_nig.plot.regimes import plot_regimes
from pyro_nig.plot.tails import plot_log_density, plot_qq
from pyro_nig.plot.traces import plot_comparison, plot_history, plot_rivals

__all__ = [
    "plot_comparison",
    "plot_histogram",
    "plot_history",
    "plot_log_density",
    "plot_pairs",
    "plot_qq",
    "plot_regimes",
    "plot_rivals",
    "plot_scatter",
]
