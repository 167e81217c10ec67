"""Checks an installed pyro-nig: the command clusters Old Faithful, on the compiled sweep.

``--without-kernels`` admits an install that runs on torch alone.
"""

import importlib
import sys
import sysconfig
import tempfile
from pathlib import Path
from unittest import mock

import pyro_nig
from pyro_nig.cli import main

DATA = Path(__file__).resolve().parent.parent / "examples" / "data" / "faithful.csv"


def fit() -> None:
    with tempfile.TemporaryDirectory() as folder:
        assert main(["fit", str(DATA), "--out", folder]) == 0
        assert (Path(folder) / "report.html").exists()
        assert pyro_nig.load(Path(folder) / "model.nig").n_components_ == 2


def fit_on_the_kernel() -> None:
    importlib.import_module("pyro_nig.special._density")
    kernel = importlib.import_module("pyro_nig._vi.backends._kernel")
    with mock.patch.object(kernel, "sweep", wraps=kernel.sweep) as sweep:
        fit()
    assert sweep.called
    print(f"{sweep.call_count} sweeps ran in {kernel.__file__}")
    if sysconfig.get_config_var("Py_GIL_DISABLED"):
        print("The GIL is", "enabled" if sys._is_gil_enabled() else "disabled")


if __name__ == "__main__":
    fit() if "--without-kernels" in sys.argv else fit_on_the_kernel()
