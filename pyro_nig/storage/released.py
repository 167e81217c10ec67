"""The private names that released pickles hold, and where they are now."""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

MOVED_MODULES = {
    "conjugate.expectations": "_vi.expectations",
    "conjugate.learning": "_vi.empirical_bayes",
    "conjugate.local": "_vi.expectations",
    "conjugate.multivariate": "_vi.multivariate",
    "conjugate.statistics": "_vi.statistics",
    "conjugate.units": "_vi.scaler",
    "conjugate.univariate": "_vi.univariate",
    "conjugate.weights": "_vi.weights",
    "estimators.classifier": "_estimators.classifier",
    "estimators.fitted": "_estimators.derived",
    "estimators.mixture": "_estimators.mixture",
    "estimators.summary": "_estimators.summary",
    "fitting.priors": "_fitting.priors",
    "fitting.progress": "_vi.progress",
    "fitting.specification": "_fitting.specification",
    "fitting.state": "_vi.state",
    "infer.fitting": "_vi.state",
    "infer.progress": "_vi.progress",
    "infer.rows": "_data.source",
    "infer.stream": "_fitting.large_data.stream",
    "models.priors": "_fitting.priors",
    "models.specification": "_fitting.specification",
}
RENAMED_CLASSES = {"Rival": "AlternativeCount", "Units": "Scaler", "_Views": "Derived"}
#: By the old name of the class.
RENAMED_FIELDS = {
    "State": {"units": "scaler"},
    "Units": {"piles": "point_masses", "gaps": "missing_rate"},
}


def install() -> None:
    """Let pickle find the old modules, without importing the new ones until it asks."""
    for package in ("conjugate", "estimators", "fitting"):
        sys.modules[f"pyro_nig.{package}"] = ModuleType(f"pyro_nig.{package}")
    for old, new in MOVED_MODULES.items():
        alias = sys.modules[f"pyro_nig.{old}"] = ModuleType(f"pyro_nig.{old}")
        vars(alias)["__getattr__"] = partial(_look_up, f"pyro_nig.{new}")


def renamed(attributes: dict[str, Any], names: dict[str, str]) -> dict[str, Any]:
    return {names.get(name, name): value for name, value in attributes.items()}


def _look_up(module: str, name: str) -> Any:
    if name.startswith("__"):  # tools that inspect every loaded module must not cause imports
        raise AttributeError(name)
    current = getattr(import_module(module), RENAMED_CLASSES.get(name, name))
    if name not in RENAMED_FIELDS:
        return current

    def become_current(instance: Any, attributes: dict[str, Any]) -> None:
        vars(instance).update(renamed(attributes, RENAMED_FIELDS[name]))
        object.__setattr__(instance, "__class__", current)

    return type(name, (current,), {"__setstate__": become_current})
