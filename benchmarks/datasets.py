"""The public data sets that tests, examples and benchmarks share.

Three ship in ``examples/data``. The others may not be redistributed, and are read from the folder
in ``PYRO_NIG_DATA`` (by default ``../shared/data``); ``docs/scores.md`` gives their sources.
The suites of ``docs/scores.md`` are in ``suites``, beside that folder.
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd

ROOT = Path(__file__).resolve().parent.parent

#: Each set's measurements (None for all but the labels) and its label columns.
SETS: dict[str, tuple[list[str] | None, list[str]]] = {
    "crabs": (["FL", "RW", "CL", "CW", "BD"], ["sp", "sex"]),
    "fish": (["Length3", "Height", "Width"], ["Species"]),
    "ais": (["bmi", "pcBfat", "lbm"], ["sex"]),
    "banknote": (None, ["Status"]),
    "diabetes": (None, ["class"]),
    "iris": (None, ["Species"]),
    "wine": (None, ["target"]),
    "bankruptcy": (["RE", "EBIT"], ["Y"]),
    "faithful": (None, []),
    "enzyme": (["activity"], []),
    "gvhd_pos": (None, []),
    "smi": (None, []),
}
LABELLED = [name for name, (_, labels) in SETS.items() if labels]


def folder() -> Path:
    return Path(os.environ.get("PYRO_NIG_DATA", ROOT.parent / "shared" / "data"))


def load(name: str) -> tuple[np.ndarray, np.ndarray | None]:
    """The measurements, and the integer labels if the set has any."""
    paths = [place / f"{name}.csv" for place in (ROOT / "examples" / "data", folder())]
    path = next((path for path in paths if path.exists()), None)
    if path is None:
        raise FileNotFoundError(f"{name}.csv is not shipped; set PYRO_NIG_DATA to its folder")
    table, (columns, labels) = pd.read_csv(path), SETS[name]
    values = table[columns] if columns else table.drop(columns=labels).select_dtypes("number")
    classes = table.groupby(labels).ngroup().to_numpy(copy=True) if labels else None
    return values.to_numpy(float, copy=True), classes


def suite(name: str) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """The rows and labels of each set of a suite, by name; −1 marks a row without a class."""
    paths = sorted((folder().parent / "suites" / name).glob("*.csv"))
    if not paths:
        raise FileNotFoundError(f"suites/{name} is not shipped; put it beside PYRO_NIG_DATA")
    tables = {path.stem: pd.read_csv(path) for path in paths}
    return {
        stem: (table.drop(columns="label").to_numpy(float), pd.factorize(table["label"])[0])
        for stem, table in tables.items()
    }
