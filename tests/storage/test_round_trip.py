import json
import os
from dataclasses import fields
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.exceptions import NotFittedError

from pyro_nig import NIGClassifier, NIGMixture, Priors, load
from pyro_nig.storage import save, schema

ROWS = np.random.default_rng(0).gamma(4, size=(90, 3)) + 15 * (np.arange(90) % 2)[:, None]
FRAME = pd.DataFrame(ROWS, columns=["größe", "a/b", "=c"])
CLASSES = np.arange(90) % 2
PRIORS = Priors(loc=[1, 2, 3], scale_matrix=np.eye(3) + 0.5, dof=6)
EXPECTED = [
    pytest.param(path.parent / f"{name}.nig", case, id=f"{path.parent.name}-{name}")
    for path in sorted(Path(__file__).parent.glob("format_*/expected.json"))
    for name, case in json.loads(path.read_text()).items()
]


@pytest.fixture(scope="module")
def model():
    return NIGMixture(3, random_state=0).fit(FRAME)


@pytest.mark.parametrize(
    ("estimator", "X", "y"),
    [
        (NIGMixture(3, covariance_type="full", skew=True, priors=PRIORS), FRAME, None),
        (NIGMixture(3, covariance_type="diag", skew=False), ROWS.astype(np.float32), None),
        (
            NIGMixture(n_components=np.int64(2), resolution=[1, 0, 2]),
            np.r_[ROWS, [[1e7] * 3]],
            None,
        ),
        (NIGMixture(2, preset="paper", tol=1e-3), ROWS, None),
        (NIGMixture(2, preset="paper", tol=1e-3), ROWS[:, :1], None),
        (NIGClassifier(n_components=[1, 2]), FRAME, np.array(["é", "no"])[CLASSES]),
        (NIGClassifier(1), ROWS, np.array(["a", "b", -1, -1, "a", "b"] * 15, object)),
        (NIGClassifier(1), ROWS, CLASSES == 1),
        (NIGMixture(priors=Priors(weight_prior="dirichlet_process"), tol=1e-4), ROWS, None),
        (
            NIGMixture(priors=Priors(loc=[[19] * 3, [4] * 3], weight_concentration=[1, 3])),
            ROWS,
            None,
        ),
        (NIGMixture(3, n_factors=1, tol=1e-4), FRAME, None),
        (NIGClassifier(1, n_factors=2, tol=1e-4), ROWS, CLASSES),
    ],
)
def test_the_model_comes_back_whole(estimator, X, y, tmp_path):
    estimator.set_params(random_state=3).fit(X, y).save(tmp_path / "model")
    loaded = load(str(tmp_path / "model"))
    assert type(loaded) is type(estimator)
    assert loaded.get_params() == estimator.get_params()
    assert {name for name in vars(estimator) if name[-1] == "_"} <= set(vars(loaded))
    for name, value in vars(estimator).items():
        if name[-1] == "_" and isinstance(value, np.ndarray | int | float | list):
            np.testing.assert_array_equal(getattr(loaded, name), value, name, strict=True)
    incomplete = X.copy()
    incomplete[X > 22] = np.nan
    for method in ("predict", "predict_proba", "score_samples"):
        for rows in (X, incomplete):
            found, wanted = (getattr(each, method)(rows) for each in (loaded, estimator))
            np.testing.assert_array_equal(found, wanted, method, strict=True)
    loaded.save(tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == (tmp_path / "model").read_bytes()


@pytest.mark.parametrize(("path", "case"), EXPECTED)
def test_files_of_every_released_format_predict_as_they_did(path, case):
    loaded = load(path)
    X = pd.DataFrame(case["rows"], columns=case["columns"]) if case["columns"] else case["rows"]
    options = case.get("options", {})
    covariates = {name: value for name, value in options.items() if name == "covariates"}
    assert loaded.predict(X, **options).tolist() == case["predict"]
    for method, given in (("predict_proba", options), ("score_samples", covariates)):
        found = getattr(loaded, method)(X, **given)
        np.testing.assert_allclose(found, case[method], rtol=1e-7, atol=1e-12)
    for name, value in case.get("attributes", {}).items():
        np.testing.assert_allclose(getattr(loaded, name), value, rtol=1e-6, err_msg=name)
    if "groups" in case:
        assert list(map(str, getattr(loaded, "groups_", ()))) == case["groups"]


def test_an_arcsinh_model_takes_raw_values(model, tmp_path):
    save(model, tmp_path / "model", arcsinh=5)
    loaded, raw = load(tmp_path / "model"), 5 * np.sinh(FRAME)
    np.testing.assert_allclose(loaded.score_samples(raw), model.score_samples(FRAME))
    torch.testing.assert_close(loaded[0].transform(torch.tensor(raw.values)), torch.tensor(ROWS))


def test_a_failed_write_keeps_the_old_file(model, tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    (tmp_path / "model").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        model.save(tmp_path / "model")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_replacing_a_private_file_keeps_it_private(model, tmp_path):
    (tmp_path / "model").touch(0o600)
    model.save(tmp_path / "model")
    assert (tmp_path / "model").stat().st_mode & 0o777 == 0o600


def test_what_cannot_be_saved_is_named(model, tmp_path):
    with pytest.raises(NotFittedError):
        NIGMixture().save(tmp_path / "model")
    with pytest.raises(TypeError, match="got str"):
        save("model", tmp_path / "model")
    with pytest.raises(FileNotFoundError, match=r"absent.model"):
        model.save(tmp_path / "absent" / "model")
    assert not list(tmp_path.iterdir())


def test_options_changed_after_the_fit_do_not_spoil_the_file(public_data, tmp_path):
    X, _ = public_data("faithful")
    model = NIGMixture(skew=False, random_state=0).fit(X).set_params(preset="paper")
    model.save(tmp_path / "model.nig")
    loaded = load(tmp_path / "model.nig")
    assert loaded.preset == "auto"
    assert loaded.guide_.distribution.weights.tolist() == pytest.approx(model.weights_)


@pytest.mark.parametrize("records", schema.MODELS.values(), ids=schema.MODELS)
def test_every_field_of_a_fit_has_an_array(records):
    for record, entries in records.values():
        assert {each.name for each in fields(record)} == {each.field for each in entries.values()}
