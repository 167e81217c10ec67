"""The private names that the first release's pickles hold, and where they are now."""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

MOVED = {
    "conjugate.local": "conjugate.expectations",
    "infer.fitting": "fitting.state",
    "infer.progress": "fitting.progress",
    "infer.rows": "rows.source",
    "infer.stream": "scaling.stream",
    "models.priors": "fitting.priors",
    "models.specification": "fitting.specification",
}


def install() -> None:
    """Let pickle find the old modules, without importing the new ones until it asks."""
    for old, new in MOVED.items():
        alias = sys.modules[f"pyro_nig.{old}"] = ModuleType(f"pyro_nig.{old}")
        vars(alias)["__getattr__"] = partial(_look_up, f"pyro_nig.{new}")


def _look_up(module: str, name: str) -> Any:
    if name.startswith("__"):  # tools that inspect every loaded module must not cause imports
        raise AttributeError(name)
    return getattr(import_module(module), name)
