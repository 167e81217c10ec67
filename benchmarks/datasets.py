"""The public data sets that tests, examples and benchmarks share.

Three ship in ``examples/data``. The others may not be redistributed, and are read from the folder
in ``PYRO_NIG_DATA`` (by default ``../shared/data``); ``docs/clustering.md`` gives their sources.
The generator of the synthetic shapes is ``synthetic.py``, beside that folder.
"""

import os
import runpy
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
SHAPES = ("gauss", "nig", "t3", "laplace", "skewnormal", "lognormal")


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


def synthetic(shape: str, seed: int, **sizes: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows and labels of clusters of one shape; `sizes` are n rows, d columns and k clusters."""
    path = folder().parent / "synthetic.py"
    if not path.exists():
        raise FileNotFoundError("synthetic.py is not shipped; put it beside PYRO_NIG_DATA")
    return runpy.run_path(str(path))["make"](shape, seed, **sizes)
