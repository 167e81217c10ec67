"""The warning that new rows are unlike the fitted ones."""

import numpy as np
import pytest
import torch

from pyro_nig import NIGClassifier, NIGMixture, load

pytestmark = pytest.mark.filterwarnings("error:.*outlying under the model")
UNLIKE = "of these rows are outlying under the model"


@pytest.mark.parametrize("form", [np.array, torch.tensor, lambda rows: np.array_split(rows, 5)])
@pytest.mark.parametrize("method", ["predict", "predict_proba"])
def test_other_units_bring_a_warning(model, X, form, method):
    with pytest.warns(UserWarning, match=f"100% {UNLIKE}"):
        getattr(model, method)(form(X * [1, 1, 2]))


def test_a_classifier_and_saved_models_warn_too(model, X, tmp_path):
    classifier = NIGClassifier(1, random_state=0).fit(X, model.labels_)
    for fitted in (classifier, model):
        fitted.save(tmp_path / "model")
        for each in (fitted, load(tmp_path / "model")):
            each.predict(X)
            with pytest.warns(UserWarning, match="of the rows that it was fitted to"):
                each.predict(X[:, ::-1])


@pytest.mark.parametrize("cells", [2**20, 2**12])
def test_a_spoiled_part_of_many_rows_is_noticed(model, monkeypatch, cells):
    monkeypatch.setattr("pyro_nig._data.source.MEMBERSHIP_CELLS", cells)
    rows = model.sample(30_000)[0]
    model.predict(rows)
    rows[::10, 2] += 1
    with pytest.warns(UserWarning, match=rf"(8|9|10|11|12)% {UNLIKE}"):
        model.predict(rows)


def test_one_outlier_missing_values_or_one_cluster_alone_bring_none(model, X):
    model.predict(X[:1] * 100)
    model.predict(np.r_[X[:3], X[:1] * 100])
    model.predict(np.where(np.random.default_rng(0).random(X.shape) < 0.5, np.nan, X))
    model.predict(X[250:])


@pytest.mark.parametrize(("rows", "columns"), [(15, 2), (40, 200), (120, 20)])
def test_held_out_rows_of_a_small_fit_bring_none(rows, columns):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows + 500, columns)) @ rng.normal(size=(columns, columns))
    NIGMixture(n_components=1, random_state=0).fit(X[:rows]).predict(X[rows:])
