import os
import subprocess
import sys

import numpy as np
import pytest

from pyro_nig import NIGMixture
from pyro_nig import _checks as checks
from pyro_nig.cli import console, limits, main


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "pyro_nig", "fit", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "--arcsinh" in done.stdout
    assert "argparse" in imported
    assert not imported & {"numpy", "pandas", "torch", "sklearn", "matplotlib"}


def test_a_plain_fit_imports_only_what_it_uses(faithful):
    command = [sys.executable, "-X", "importtime", "-m", "pyro_nig", "fit", faithful]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "torch" in imported
    unused = {"matplotlib", "anndata", "python_calamine", "pyro", "pyro_nig.storage.estimators"}
    assert not imported & {*unused, "sklearn.metrics", "sklearn.cluster", "sklearn.preprocessing"}


def test_a_closed_pipe_ends_it_quietly(faithful):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "pyro_nig", "fit", faithful]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


@pytest.mark.parametrize(
    ("error", "code", "message"),
    [(KeyboardInterrupt, 130, "interrupted"), (MemoryError, 1, "out of memory")],
)
def test_a_fit_that_is_cut_short_writes_nothing(
    run, faithful, tmp_path, monkeypatch, error, code, message
):
    def fail(*_):
        raise error

    monkeypatch.setattr(NIGMixture, "fit", fail)
    outcome = run("fit", faithful, "--out", tmp_path / "results")
    assert (outcome.code, message in outcome.err) == (code, True)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("terminal", [False, True])
def test_the_progress_bar_is_for_terminals(run, faithful, monkeypatch, terminal):
    monkeypatch.setattr("pyro_nig._vi.progress.BAR_DELAY", 0)
    if terminal:
        monkeypatch.setattr(console, "on_terminal", lambda: True)
    outcome = run("fit", faithful, "--json")
    assert outcome.json["n_components"] == 2
    assert ("sweeps" in outcome.err) == terminal


def test_a_closed_standard_error_does_not_spill_into_the_output(capsys, monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    assert main(["fit", "absent.csv", "--json"]) == 1
    assert not capsys.readouterr().out


def test_a_refusal_does_not_wait_for_torch(faithful, tmp_path):
    assert (limits.MAX_COLUMNS, limits.MAX_COMPONENTS) == (
        checks.MAX_COLUMNS,
        checks.MAX_COMPONENTS,
    )
    np.savetxt(tmp_path / "wide", np.random.default_rng(0).random((3, limits.MAX_COLUMNS + 1)))
    runs = [["fit", str(faithful), "--max-components", "501"], ["fit", str(tmp_path / "wide")]]
    code = "import sys; from pyro_nig.cli import main\n"
    code += f"print(*map(main, {runs}), 'torch' in sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout.split() == ["1", "1", "False"]
    assert "20,001 columns" in done.stderr
