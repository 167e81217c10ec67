"""Fitted estimators as files. ``docs/model-file.md`` describes the format."""

from pyro_nig.saving.archive import ModelFileError
from pyro_nig.storage.estimators import load, save

__all__ = ["ModelFileError", "load", "save"]
