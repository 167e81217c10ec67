import io

import numpy as np
import pandas as pd
import pytest

from pyro_nig import NIGClassifier


@pytest.fixture
def model(results):
    return results[0] / "model.nig"


def test_predict_repeats_the_fit_with_its_arcsinh(run, results, model, table, tmp_path):
    written = (results[0] / "clusters.csv").read_bytes()
    code, out, err = run("predict", model, table)
    assert (code, out) == (0, written.decode())
    assert "arcsinh(x / 50)" in err
    assert "Left out: note, kind" in run("predict", model, table, "--out", tmp_path).out
    assert (tmp_path / "predictions.csv").read_bytes() == written


def test_columns_are_found_by_name_and_missing_values_are_allowed(run, model, tmp_path):
    (tmp_path / "new.csv").write_text("GRÖßE $;Eruptions;k\n80;4,5;a\nNA;1,8;b\n79;60;\n", "utf-8")
    report = run("predict", model, tmp_path / "new.csv", "--json", "--truth", "k").json
    assert report["cluster"][:2] == [0, 1]
    assert np.argmax(report["outlier_score"]) == 2
    assert report["ari"] == 1


def test_a_model_fitted_without_a_header_matches_by_position(run, faithful, tmp_path):
    (tmp_path / "bare.csv").write_text(faithful.read_text().split("\n", 1)[1])
    fit = run("fit", tmp_path / "bare.csv", "--out", tmp_path, "--json").json
    report = run("predict", tmp_path / "model.nig", faithful, "--json").json
    assert np.bincount(report["cluster"]).tolist() == fit["sizes"]


def test_a_classifier_gives_its_labels_as_text(run, faithful, tmp_path):
    X = pd.read_csv(faithful)
    NIGClassifier(1).fit(X, np.where(X["eruptions"] > 3, "=long", "short")).save(tmp_path / "m")
    rows = pd.read_csv(io.StringIO(run("predict", tmp_path / "m", faithful).out))
    assert rows["class"][:2].tolist() == ["'=long", "short"]


def test_mistakes(run, model, table, faithful, tmp_path):
    for arguments, message in [
        ((table, model), "table.csv is not a pyro-nig model file"),
        ((tmp_path / "absent", table), "absent: No such file"),
        ((tmp_path, table), "directory"),
        ((model, faithful), "größe"),
        ((model, table, "--arcsinh", 5), "fitted with --arcsinh 50"),
    ]:
        code, out, err = run("predict", *arguments)
        assert (code, out) == (1, "")
        assert message in err


def test_names_are_found_in_a_windows_code_page(run, faithful, tmp_path):
    path, lines = tmp_path / "geyser.csv", faithful.read_text().splitlines()
    path.write_text("\n".join(["время,пауза", *lines[1:]]), "cp1251")
    report = run("fit", path, "--columns", "Пауза", "--json", "--out", tmp_path).json
    assert report["columns"] == ["пауза"]
    assert run("predict", tmp_path / "model.nig", path).out.startswith("время,пауза,cluster")


def test_rows_on_another_scale_get_a_warning(run, results, table, tmp_path):
    frame = pd.read_csv(table)
    frame.assign(eruptions=60 * frame["eruptions"]).to_csv(tmp_path / "seconds.csv", index=False)
    outcome = run("predict", results[0] / "model.nig", tmp_path / "seconds.csv", "--json")
    (warning,) = outcome.json["warnings"]
    assert "outlying" in warning
    assert warning in outcome.err
