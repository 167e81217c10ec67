"""Normal inverse Gaussian distributions and mixtures for Pyro."""

from typing import TYPE_CHECKING

from pyro_nig import _lazy
from pyro_nig._version import __version__ as __version__
from pyro_nig.storage import released as _released

if TYPE_CHECKING:
    from pyro_nig._estimators.classifier import NIGClassifier
    from pyro_nig._estimators.hmm import NIGHMM
    from pyro_nig._estimators.mixture import NIGMixture
    from pyro_nig._fitting.priors import Priors
    from pyro_nig._tables.cytometry.frames import read_fcs
    from pyro_nig.storage import load

__all__ = ["NIGHMM", "NIGClassifier", "NIGMixture", "Priors", "load", "read_fcs"]

# Imported on first use, so that the command starts, and distributions load, without scikit-learn.
_HOMES = {
    "NIGClassifier": "pyro_nig._estimators.classifier",
    "NIGHMM": "pyro_nig._estimators.hmm",
    "NIGMixture": "pyro_nig._estimators.mixture",
    "Priors": "pyro_nig._fitting.priors",
    "load": "pyro_nig.storage",
    "read_fcs": "pyro_nig._tables.cytometry.frames",
}
__getattr__, __dir__ = _lazy.exports(__name__, _HOMES)

_released.install()
