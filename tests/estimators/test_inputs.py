import datetime
import decimal

import numpy as np
import pandas as pd
import pyarrow
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from pyro_nig import NIGMixture

GOOD = np.random.default_rng(0).normal(size=(12, 2))


def frame(column):
    return pd.DataFrame({"size": GOOD[:, 0], "bad": column})


def with_cell(value, dtype=object):
    cells = GOOD.astype(dtype)
    cells[5, 1] = value
    return cells


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        np.asfortranarray,
        list,
        lambda X: X[::-1].copy()[::-1],
        lambda X: X.astype(">f8"),
        lambda X: X.astype(object),
        lambda X: [[decimal.Decimal(cell) for cell in row] for row in X],
        lambda X: list(torch.tensor(X, requires_grad=True)),
        pd.DataFrame,
    ],
)
def test_every_container_gives_the_same_result(model, X, convert):
    assert_allclose(model.score_samples(convert(X)), model.score_samples(X), rtol=1e-12)


@pytest.mark.parametrize(
    "convert",
    [
        lambda X: np.ma.array(np.nan_to_num(X), mask=np.isnan(X)),
        lambda X: np.where(np.isnan(X), None, X),
        lambda X: pd.DataFrame(X).astype("Float64"),
        lambda X: pd.DataFrame(np.where(np.isnan(X), pd.NA, X)),
    ],
)
def test_every_mark_of_a_missing_value(model, X, convert):
    incomplete = X[:4].copy()
    incomplete[1, 2] = np.nan
    assert_allclose(
        model.score_samples(convert(incomplete)), model.score_samples(incomplete), rtol=1e-12
    )


def test_tensors_come_back_as_tensors_of_their_dtype(model, X):
    data = torch.tensor(X, dtype=torch.float32, requires_grad=True)
    fitted = NIGMixture(3, random_state=0, device="cpu")
    assert torch.equal(fitted.fit_predict(data), torch.tensor(model.labels_))
    assert fitted.predict_proba(data).dtype == fitted.distribution_.mean.dtype == torch.float32
    assert fitted.means_.dtype == fitted.sample()[0].dtype == np.float32
    assert fitted.score_samples(X.astype(int)).dtype == np.float64


def test_names_are_kept_from_any_frame_and_dropped_on_a_refit():
    fitted = NIGMixture(1, n_components=1).fit(pyarrow.table({"a": GOOD[:, 0], "b": range(12)}))
    assert fitted.feature_names_in_.tolist() == ["a", "b"]
    with pytest.raises(ValueError, match="same order"):
        fitted.predict(pd.DataFrame(GOOD, columns=["b", "a"]))
    assert not hasattr(fitted.fit(GOOD), "feature_names_in_")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (with_cell(np.inf, float), "column 1 holds infinity at row 5"),
        (frame(with_cell(-np.inf, float)[:, 1]), "column 'bad' holds infinity"),
        (frame(np.nan), "column 'bad' has no values"),
        (frame(["1"] * 11 + ["n/a"]), r"column 'bad' holds text.*'n/a' at row 11"),
        (frame(pd.Categorical(["x"] * 12)), "column 'bad' holds text"),
        (with_cell("x").tolist(), r"column 1 holds text.*'x' at row 5"),
        (GOOD.astype(str), "column 0 holds text"),
        (frame(pd.date_range("2020", periods=12)), "column 'bad' holds dates"),
        (frame(pd.date_range("2020", periods=12, tz="UTC")), "column 'bad' holds dates"),
        (frame(pd.to_timedelta(range(12))), "column 'bad' holds dates"),
        (with_cell(datetime.date(2020, 1, 1)), "column 1 holds dates"),
        (frame(1j), "Complex data not supported: column 'bad'"),
        (torch.ones(5, 2, dtype=torch.complex64), "Complex data"),
        (GOOD[:0], "X is empty"),
        ([], "X is empty"),
        (GOOD[:, :0], "X is empty"),
        (GOOD[:1], "at least 2 rows"),
        (GOOD[:, 0], "Reshape your data"),
        (pd.Series(GOOD[:, 0]), "Reshape your data"),
        (torch.ones(5), "Reshape your data"),
        (GOOD[None], r"must be 2D.*\(1, 12, 2\)"),
        ([[1, 2], [3]], "rows differ in length"),
        ("data.csv", "got text; read a file"),
        (None, "got NoneType"),
        ({"a": [1, 2]}, "got dict"),
    ],
)
def test_bad_data_are_named(data, message):
    with pytest.raises(ValueError, match=message):
        NIGMixture().fit(data)


@pytest.mark.parametrize("data", [sparse.csr_array(GOOD), torch.tensor(GOOD).to_sparse()])
def test_sparse_data_are_refused(data):
    with pytest.raises(TypeError, match="sparse"):
        NIGMixture().fit(data)


@pytest.mark.parametrize(
    "option",
    [
        {"max_components": 0},
        {"max_components": "ten"},
        {"n_components": 2.5},
        {"n_components": 13},
        {"preset": "best"},
        {"inference": "mcmc"},
        {"covariance_type": "tied"},
        {"tol": -1},
        {"random_state": "seed"},
        {"device": "abacus"},
        {"device": "cuda:99"},
    ],
)
def test_bad_options_are_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        NIGMixture(**option).fit(GOOD)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1] * 11, "each of the 12 rows"),
        ([1] * 11 + [-1], "-1.0 at row 11"),
        ([np.nan] * 12, "finite"),
        (["heavy"] * 12, "must hold numbers"),
        ([0] * 12, "weight is zero"),
    ],
)
def test_bad_weights_are_named(weights, message):
    with pytest.raises(ValueError, match=message):
        NIGMixture().fit(GOOD, sample_weight=weights)


@pytest.mark.filterwarnings("error")
def test_only_small_weights_bring_a_warning(X):
    with pytest.warns(UserWarning, match="sums to 1 over 400 rows"):
        NIGMixture(n_components=1).fit(X, sample_weight=np.full(400, 1 / 400))
    NIGMixture(n_components=1).fit(X, sample_weight=np.arange(400) < 40)


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_an_interrupted_fit_changes_nothing(X, monkeypatch, method):
    named = pd.DataFrame(X, columns=["a", "b", "c"])
    fitted = NIGMixture(n_components=1).fit(named)
    before, scores = dict(vars(fitted)), fitted.score_samples(named)

    def interrupt(*_, **options):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(NIGMixture, "_label", interrupt)  # the very last step
        getattr(fitted, method)(GOOD if method == "fit" else named[:9])
    assert vars(fitted).keys() == before.keys()
    assert all(getattr(fitted, name) is value for name, value in before.items())
    assert_array_equal(fitted.score_samples(named), scores)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_a_gpu_gives_the_same_clusters(model, X):
    fitted = NIGMixture(3, random_state=0, device="cuda").fit(X)
    assert fitted.distribution_.mean.is_cuda
    assert_array_equal(fitted.predict(X), model.labels_)
    assert_allclose(fitted.elbo_, model.elbo_, rtol=1e-5)


def test_arrow_batches_keep_their_names(X):
    table = pytest.importorskip("pyarrow").table(dict(zip("abc", X.T, strict=True)))
    model = NIGMixture(n_components=2, random_state=0).fit(table.to_batches(64))
    assert list(model.feature_names_in_) == list("abc")
    for swapped in (table.select(list("bac")), table.select(list("bac")).to_batches(64)):
        with pytest.raises(ValueError, match="same order"):
            model.predict(swapped)


@pytest.mark.parametrize("skew", [False, True])
def test_numpy_scalars_serve_as_options(X, skew, tmp_path):
    options = {"max_components": 3, "n_components": 2, "n_init": 1, "max_iter": 500, "tol": 2**-16}
    options |= {"random_state": 0, "verbose": False, "covariance_type": "full", "skew": skew}
    options |= {"overlap_penalty": 0.5, "resolution": 0, "preset": "auto", "inference": "cavi"}
    boxed = {
        name: np.array(value, np.float32 if isinstance(value, float) else None)[()]
        for name, value in options.items()
    }
    model = NIGMixture(**boxed).fit(X, distributed=np.False_)
    assert model.elbo_ == NIGMixture(**options).fit(X).elbo_
    assert model.sample(np.int32(3))[0].shape == (3, 3)
    model.save(tmp_path / "model")
