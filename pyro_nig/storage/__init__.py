"""Fitted estimators as files. ``docs/model-file.md`` describes the format."""

from typing import TYPE_CHECKING

from pyro_nig import _lazy

if TYPE_CHECKING:
    from pyro_nig.storage.archive import ModelFileError
    from pyro_nig.storage.estimators import load, save

__all__ = ["ModelFileError", "load", "save"]

# Importing pyro_nig installs `released`, which must not load torch or pandas.
_HOMES = {
    "ModelFileError": "pyro_nig.storage.archive",
    "load": "pyro_nig.storage.estimators",
    "save": "pyro_nig.storage.estimators",
}
__getattr__, __dir__ = _lazy.exports(__name__, _HOMES)
