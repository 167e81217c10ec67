"""Pictures of a fitted mixture, drawn with matplotlib.

Each function returns its `Figure`. It opens a new pyplot figure unless it is given a place to draw.
"""

from pyro_nig.plot.clusters import plot_histogram, plot_pairs, plot_scatter
from pyro_nig.plot.traces import plot_comparison, plot_history

__all__ = ["plot_comparison", "plot_histogram", "plot_history", "plot_pairs", "plot_scatter"]
