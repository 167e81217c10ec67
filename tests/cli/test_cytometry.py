import json
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from pyro_nig import NIGMixture, load, read_fcs
from pyro_nig.storage import ModelFileError, save
from tests.tables.tubes import DETECTORS, SPILL, TOP, dyes, fcs, tube

SIGNAL = dyes()
LABELS = [0] * 200 + [1] * 100


@pytest.fixture
def file_of(tmp_path):
    def file_of(content):
        (tmp_path / "new.fcs").write_bytes(content)
        return tmp_path / "new.fcs"

    return file_of


@pytest.fixture(scope="module")
def fitted(run, tmp_path_factory):
    folder = tmp_path_factory.mktemp("tube")
    (folder / "tube.fcs").write_bytes(tube(SIGNAL))
    return folder, run(
        "fit", folder / "tube.fcs", "--n-components", 2, "--json", "--out", folder
    ).json


def test_a_fit_is_of_prepared_markers(fitted):
    folder, report = fitted
    assert (report["columns"], report["arcsinh"]) == (["CD4", "CD8"], None)
    assert_allclose(report["mean"], [[4, 0], [0, 4.5]], atol=0.1)
    rows = pd.read_csv(folder / "clusters.csv")
    assert (list(rows)[:5], rows["cluster"].tolist()) == (DETECTORS, LABELS)


def test_predict_repeats_the_preparation(run, fitted, file_of):
    folder, _ = fitted
    wanted = pd.read_csv(folder / "clusters.csv")["outlier_score"]
    for content in (
        (folder / "clusters.csv").read_bytes(),
        tube(SIGNAL, spill=SPILL.T),
        tube(SIGNAL @ SPILL, spill=None),
        tube(SIGNAL[:, [1, 2, 0]], ("cd-8", None, "CD4"), order=[4, 3, 2, 1, 0]),
        tube(SIGNAL, (None, None, None)),
    ):
        report = run("predict", folder / "model.nig", file_of(content), "--json").json
        assert_allclose(report["outlier_score"], wanted, atol=0.01)
    assert "assumed CD4 on FL1-A" in report["notes"][0]
    compensated = file_of(tube(SIGNAL, spill=None))
    report = run("predict", folder / "model.nig", compensated, "--json", "--no-compensation").json
    assert_allclose(report["outlier_score"], wanted, atol=0.01)


def test_a_marker_may_stand_in_the_detector_s_place(run, fitted, file_of):
    path = file_of(fcs(SIGNAL, ["CD4", "CD8", "CD3"]))
    assert run("predict", fitted[0] / "model.nig", path, "--json").json["cluster"] == LABELS
    assert "leave --arcsinh" in run("predict", fitted[0] / "model.nig", path, "--arcsinh", 5).err


def test_a_tube_with_other_markers_is_refused(run, fitted, file_of):
    other = file_of(tube(SIGNAL, ("CD19", "CD56", None)))
    outcome = run("predict", fitted[0] / "model.nig", other)
    assert (outcome.code, outcome.out) == (1, "")
    assert "'CD4' is needed, and this tube has 'CD19' on FL1-A" in outcome.err
    with pytest.raises(ValueError, match="markers differ"):
        load(fitted[0] / "model.nig").predict(read_fcs(other, raw=True))


def test_the_loaded_pipeline_prepares_once(fitted):
    path = fitted[0] / "tube.fcs"
    model = pickle.loads(pickle.dumps(load(fitted[0] / "model.nig")))
    wanted = model[-1].score_samples(read_fcs(path))
    for X in (path, read_fcs(path, raw=True), read_fcs(path)):
        assert_array_equal(model.score_samples(X), wanted)
    with pytest.raises(ValueError, match="other markers or settings"):
        model.predict(read_fcs(path, cofactor=5))
    with pytest.raises(ValueError, match="every detector"):
        model.predict(read_fcs(path, raw=True)[["FL1-A", "FL2-A"]])


def test_a_saved_limit_applies_to_each_row_alone(file_of, tmp_path):
    signal = SIGNAL.copy()
    signal[:20, 0] = 2 * TOP
    path = file_of(tube(signal, ("CD4", "CD8", "CD3")))
    frame = read_fcs(path)
    model = NIGMixture(n_components=1, random_state=0).fit(frame)
    save(model, tmp_path / "m", preparation=frame.attrs["preparation"])
    prepare = load(tmp_path / "m")[0].transform
    raw = read_fcs(path, raw=True)
    assert_array_equal(prepare(raw[19:21]), frame[19:21])
    assert_array_equal(prepare(torch.tensor(raw[DETECTORS[1:4]].to_numpy()[:1])), frame[:1])


def test_raw_gives_every_channel_as_it_is(run, file_of):
    path = file_of(tube(SIGNAL))
    report = run("fit", path, "--raw", "--n-components", 1, "--json").json
    assert (report["columns"], report["notes"]) == (DETECTORS[:4], [])
    assert_allclose(report["mean"][0][1], (SIGNAL @ SPILL)[:, 0].mean(), rtol=0.05)


@pytest.mark.parametrize(
    ("flags", "cofactors"), [(["--arcsinh", 40], 40), (["--cofactor", "40,CD8=900"], [40, 900])]
)
def test_cofactors_are_applied_once(run, file_of, flags, cofactors):
    report = run("fit", file_of(tube(SIGNAL)), *flags, "--n-components", 2, "--json").json
    assert_allclose(report["mean"][1], np.arcsinh(SIGNAL[200:, :2] / cofactors).mean(0), atol=0.1)


def test_a_model_without_a_preparation_takes_raw_channels(run, file_of, tmp_path):
    path = file_of(tube(SIGNAL))
    raw = read_fcs(path, ["FL1-A", "FL2-A"], raw=True)
    model = NIGMixture(n_components=1, random_state=0).fit(raw)
    model.save(tmp_path / "m")
    report = run("predict", tmp_path / "m", path, "--json").json
    assert_allclose(report["outlier_score"], model.outlier_score(raw))


def test_a_damaged_preparation_is_refused(fitted, tmp_path):
    with (
        zipfile.ZipFile(fitted[0] / "model.nig") as old,
        zipfile.ZipFile(tmp_path / "m", "w") as new,
    ):
        header = json.loads(old.read("model.json"))
        header["preparation"]["columns"][0]["cofactor"] = -1
        for name in old.namelist():
            new.writestr(name, json.dumps(header) if name == "model.json" else old.read(name))
    with pytest.raises(ModelFileError, match="bad cofactor"):
        load(tmp_path / "m")


def test_a_study_names_every_bad_file_before_the_fit(run, tmp_path, monkeypatch):
    monkeypatch.setattr(NIGMixture, "fit", pytest.fail)
    files = {
        "good.fcs": tube(SIGNAL),
        "other.fcs": tube(SIGNAL, ("CD19", "CD8", None)),
        "more.fcs": tube(SIGNAL, ("CD4", "CD8", "CD3")),
        "bare.fcs": tube(SIGNAL, (None, None, None)),
        "cut.fcs": tube(SIGNAL)[:-50],
        "table.csv": b"CD4,CD8\n1.5,2\n",
    }
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    outcome = run("fit", *(tmp_path / name for name in files), "--out", tmp_path / "out")
    assert outcome.code == 1
    assert all(f"{name}: " in outcome.err for name in list(files)[1:])
    assert not (tmp_path / "out").exists()
    assert "given twice" in run("fit", tmp_path / "good.fcs", tmp_path / "good.fcs").err


@pytest.mark.parametrize("flags", [[], ["--cofactor", 150], ["--arcsinh", 150]], ids=str)
def test_a_study_on_two_scales_is_refused(run, fitted, file_of, flags):
    transformed = file_of(tube(np.arcsinh(SIGNAL / 150), spill=None))
    outcome = run("fit", fitted[0] / "tube.fcs", transformed, *flags)
    assert (outcome.code, "new.fcs: its values seem transformed" in outcome.err) == (1, True)


def test_predict_takes_transformed_events_only_when_told(run, fitted, file_of):
    arguments = fitted[0] / "model.nig", file_of(tube(np.arcsinh(SIGNAL / 150), spill=None))
    assert "use --transformed" in run("predict", *arguments).err
    assert run("predict", *arguments, "--transformed", "--json").json["cluster"] == LABELS


def test_fcs_files_are_written_with_their_clusters(run, file_of, faithful, tmp_path):
    pytest.importorskip("flowio")
    (tmp_path / "first.fcs").write_bytes(tube(SIGNAL))
    sources, out = [tmp_path / "first.fcs", file_of(tube(SIGNAL[::-1]))], tmp_path / "out"
    assert run("fit", *sources, "--n-components", 2, "--write-fcs", "--out", out).code == 0
    assert run("predict", out / "model.nig", sources[0], "--write-fcs", "--out", out).code == 0
    for name, source, labels in [
        ("new.clusters.fcs", sources[1], LABELS[::-1]),
        ("predictions.fcs", sources[0], LABELS),
    ]:
        written = read_fcs(out / name, raw=True)
        assert written.pop("cluster").tolist() == labels
        assert_array_equal(written, read_fcs(source, raw=True))
    again = run("predict", out / "model.nig", out / "predictions.fcs", "--write-fcs", "--out", out)
    assert "is the input file" in again.err
    assert "needs FCS files" in run("fit", faithful, "--write-fcs", "--out", out).err
