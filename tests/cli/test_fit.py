import errno
import io
import json
import os
import shutil
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

from pyro_nig import NIGMixture, load


def test_the_report_equals_the_estimator(run, faithful):
    outcome = run("fit", faithful, "--seed", 4, "--json")
    model = NIGMixture(random_state=4).fit(pd.read_csv(faithful))
    wanted = {"n_rows": 272, "columns": ["eruptions", "waiting"], "n_components": 2}
    assert wanted.items() <= outcome.json.items()
    assert outcome.json["weights"] == pytest.approx(model.weights_)
    assert outcome.json["elbo"] == pytest.approx(model.elbo_)
    assert "ari" not in outcome.json
    assert not outcome.err


def test_the_text_accounts_for_every_column_even_in_ascii(run, table):
    code, out, err = run("fit", table, "--truth", "kind", encoding="ascii")
    assert (code, err) == (0, "")
    for part in (
        r"Columns used: eruptions, gr\xf6\xdfe $",
        "Left out: note - text",
        "Left out: kind - the true classes",
        "Note: Rows without a --truth label: 10.",
        "2 clusters in 272 rows",
        "Adjusted Rand index",
        "Add --out DIR",
    ):
        assert part in out


def test_out_writes_rows_summary_model_and_plots(results, table):
    folder, report = results
    assert sorted(map(str, folder.iterdir())) == sorted(report["files"])
    assert json.loads((folder / "summary.json").read_text()) == report
    assert "2 clusters" in (folder / "summary.txt").read_text("utf-8")
    assert [path.read_bytes()[:4] for path in folder.glob("*.png")] == [b"\x89PNG"] * 5
    rows = pd.read_csv(folder / "clusters.csv")
    assert list(rows.columns[4:]) == ["cluster", "probability", "outlier_score"]
    assert rows["note"][0] == "'=A0"
    known = rows.dropna()
    assert report["ari"] == pytest.approx(adjusted_rand_score(known["kind"], known["cluster"]))
    raw = pd.read_csv(table)[report["columns"]]
    probabilities = load(folder / "model.nig").predict_proba(raw)
    np.testing.assert_allclose(probabilities.max(1), rows["probability"])


def test_one_column_from_standard_input(run, faithful, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(faithful.read_bytes())))
    (tmp_path / "pairs.png").touch()
    outcome = run("fit", "-", "--columns", 1, "--preset", "paper", "--json", "--out", tmp_path)
    assert outcome.json["left_out"] == {"waiting": "not in --columns"}
    assert (tmp_path / "histogram.png").exists()
    assert "not from this fit" in outcome.err


def test_warnings_are_plain_lines_that_name_flags(run, faithful):
    outcome = run("fit", faithful, "--max-components", 1, "--no-skew", "--json")
    assert outcome.err.startswith("pyro-nig: warning: --max-components 1 limited")
    assert outcome.err.count("\n") == len(outcome.json["warnings"]) == 1
    assert outcome.json["skew"] is False


@pytest.mark.parametrize("name", ["clusters.csv", "summary.txt", "model.nig", "pairs.png"])
@pytest.mark.parametrize("link", [None, os.link, os.symlink])
def test_out_never_overwrites_the_input(run, faithful, tmp_path, name, link):
    source = tmp_path / ("input.csv" if link else name)
    shutil.copy(faithful, source)
    if link:
        link(source, tmp_path / name)
    before = sorted(tmp_path.iterdir())
    code, _, err = run("fit", source, "--out", tmp_path)
    assert (code, "is the input file" in err) == (1, True)
    assert sorted(tmp_path.iterdir()) == before
    assert source.read_bytes() == faithful.read_bytes()


@pytest.mark.parametrize(
    ("options", "code", "message"),
    [
        (["--columns", "absent"], 1, "absent"),
        (["--max-components", 10**6], 1, "--max-components must be an integer from 1 to 500"),
        (["--n-components", 300], 1, "--n-components 300 exceeds the 272 rows"),
        (["--tol", "nan"], 1, "--tol must be"),
        (["--preset", "paper", "--no-skew"], 1, "--preset paper has"),
        (["--device", "abacus"], 1, "--device abacus is not a usable"),
        (["--arcsinh", 0], 1, "--arcsinh needs"),
        (["--out", f"{__file__}/below"], 1, "is a file"),
        (["--out", ""], 2, "needs a folder"),
        (["--seed", -1], 2, "--seed: must be from 0"),
        (["--n-components", "two"], 2, "invalid integer"),
    ],
)
def test_mistakes_get_a_message_and_a_code(run, faithful, options, code, message):
    outcome = run("fit", faithful, "--json", *options)
    assert (outcome.code, outcome.out) == (code, "")
    assert message in outcome.err


@pytest.mark.parametrize(
    ("content", "message"),
    [(None, "No such file"), ("", "input.csv"), ("a,b\n1.5,2\n", "2 rows")],
)
def test_unusable_files(run, tmp_path, content, message):
    if content is not None:
        (tmp_path / "input.csv").write_text(content)
    outcome = run("fit", tmp_path / "input.csv", "--columns", "1,2")
    assert outcome.code == 1
    assert message in outcome.err


def test_too_many_columns_are_refused(run, tmp_path):
    np.save(tmp_path / "wide.npy", np.random.default_rng(0).random((4, 1001)))
    outcome = run("fit", tmp_path / "wide.npy", "--covariance-type", "full")
    assert (outcome.code, "the limit" in outcome.err) == (1, True)


def test_compare(run, table, tmp_path):
    options = ("--truth", "kind", "--max-iter", 40, "--json", "--out", tmp_path)
    report = run("compare", table, *options).json
    assert report["svi"]["elbo"] == pytest.approx(report["cavi"]["elbo"], rel=0.05)
    assert min(report["ari"], *report["truth_ari"].values()) > 0.9
    assert sorted(map(str, tmp_path.iterdir())) == sorted(report["files"])


def test_a_second_run_removes_only_what_the_first_wrote(run, results, faithful, tmp_path):
    folder = shutil.copytree(results[0], tmp_path / "results")
    (folder / "pairs.png").write_bytes(b"the user's own")
    (folder / "notes.txt").touch()
    outcome = run("fit", faithful, "--exclude", "waiting", "--json", "--out", folder)
    others = set(map(str, folder.iterdir())).difference(outcome.json["files"])
    assert others == {str(folder / "pairs.png"), str(folder / "notes.txt")}
    assert outcome.json["left_out"] == {"waiting": "in --exclude"}


def test_rows_that_are_set_aside_are_reported(run, faithful, tmp_path):
    (tmp_path / "wild.csv").write_text(faithful.read_text() + "3,9999\n")
    outcome = run("fit", tmp_path / "wild.csv")
    assert "warning: 1 row was set aside" in outcome.err
    assert "outliers_" not in outcome.err
    assert "1 outlying row" in outcome.out


@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_a_run_that_cannot_write_leaves_the_earlier_results(
    run, results, faithful, tmp_path, monkeypatch, step
):
    folder = shutil.copytree(results[0], tmp_path / "results")
    before, original, calls = contents(folder), getattr(os, step), []

    def fails_once(*arguments):
        # The third file to be written, or to be given its place.
        calls.extend([0] * (step == "fsync" or os.path.dirname(arguments[1]) == str(folder)))
        if len(calls) == 3:
            calls.append(0)
            raise OSError(errno.ENOSPC, "No space left on device", *arguments[1:])
        return original(*arguments)

    monkeypatch.setattr(os, step, fails_once)
    outcome = run("fit", faithful, "--columns", 1, "--n-components", 1, "--out", folder)
    assert outcome.code == 1
    assert f"cannot write {folder / 'summary.txt'}: No space left" in outcome.err
    assert contents(folder) == before


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_stability_is_reported_on_request(run, faithful):
    stability = run("fit", faithful, "--stability", 3, "--json").json["stability"]
    assert min(stability["jaccard"]) > 0.9
