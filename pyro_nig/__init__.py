"""Normal inverse Gaussian distributions and mixtures for Pyro."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pyro_nig import _released
from pyro_nig._version import __version__ as __version__

if TYPE_CHECKING:
    from pyro_nig.estimators.classifier import NIGClassifier
    from pyro_nig.estimators.mixture import NIGMixture
    from pyro_nig.fitting.priors import Priors
    from pyro_nig.storage import load
    from pyro_nig.tables.cytometry.frames import read_fcs

__all__ = ["NIGClassifier", "NIGMixture", "Priors", "load", "read_fcs"]

# Imported on first use, so that the command starts, and distributions load, without scikit-learn.
_HOMES = {
    "NIGClassifier": "pyro_nig.estimators.classifier",
    "NIGMixture": "pyro_nig.estimators.mixture",
    "Priors": "pyro_nig.fitting.priors",
    "load": "pyro_nig.storage",
    "read_fcs": "pyro_nig.tables.cytometry.frames",
}

_released.install()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
