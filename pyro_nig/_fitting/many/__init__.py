"""Many small data sets, fitted as independent mixtures in one batch. See ``docs/many.md``."""

from pyro_nig._fitting.many.driver import fit, step
from pyro_nig._fitting.many.state import SetsRun, SetsState

__all__ = ["SetsRun", "SetsState", "fit", "step"]
