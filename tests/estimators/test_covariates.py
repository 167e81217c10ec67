"""The estimator's side of covariates: their coding, the results, and the errors."""

import json
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LinearRegression

from pyro_nig import NIGMixture, load
from pyro_nig.cli.pictures import Pictures
from pyro_nig.cli.report.page import page
from pyro_nig.plot import plot_scatter

pytestmark = pytest.mark.filterwarnings("error:.*outlying under the model")


@pytest.fixture(scope="module")
def study():
    """Two clusters with opposite slopes in age, and a shift for each batch."""
    rng, second = np.random.default_rng(0), np.arange(450) % 3 == 0
    Z = pd.DataFrame({"age": rng.uniform(20, 80, 450), "batch": rng.choice(list("cab"), 450)})
    shift = Z["batch"].map({"a": 0.0, "b": 5.0, "c": -3.0}).to_numpy()
    u = np.where(second, 90 - 0.5 * Z["age"], 0.3 * Z["age"]) + shift
    X = pd.DataFrame(np.c_[u, 8 * second - shift] + rng.normal(size=(450, 2)), columns=["u", "v"])
    return X, Z, second


@pytest.fixture(scope="module")
def model(study):
    return NIGMixture(random_state=0).fit(study[0], covariates=study[1])


def test_coefficients_are_near_each_clusters_least_squares(model, study):
    X, Z, second = study
    assert_array_equal(model.labels_, second)
    assert model.covariate_names_.tolist() == ["age", "batch[b]", "batch[c]"]
    assert model.covariate_categories_["batch"].tolist() == ["a", "b", "c"]
    design, summary = pd.get_dummies(Z, drop_first=True, dtype=float), model.summary()
    for cluster, own in enumerate((~second, second)):
        peer = LinearRegression().fit(design[own], X[own])
        assert_allclose(model.coef_[cluster, 0], peer.coef_[:, 0], atol=0.005)
        assert_allclose(model.coef_[cluster], peer.coef_.T, atol=0.15)
        assert_allclose(model.intercept_[cluster], peer.intercept_, atol=0.3)
        at_mean = model.intercept_[cluster] + design.mean().to_numpy() @ model.coef_[cluster]
        assert_allclose(model.means_[cluster], at_mean)
        assert_allclose(summary.row_std[cluster], (X - peer.predict(design))[own].std(), 0.02)
    assert "batch[c]" in str(summary)
    assert json.loads(json.dumps(summary.to_dict()))["coef"] == model.coef_.tolist()


def test_scores_draws_and_imputations_follow_the_conditional_distribution(model, study):
    X, Z = study[0][:6], study[1][:6]
    given = model.conditional_distribution(Z)
    assert given.batch_shape == (6,)
    far = X * np.logspace(0, 80, 6)[:, None]
    for rows in (X, far):
        expected = given.log_prob(torch.tensor(rows.to_numpy()))
        assert_allclose(model.score_samples(rows, covariates=Z), expected)
    assert_allclose(model.impute(X * np.nan, covariates=Z), given.mean)
    draws = model.sample(20_000, covariates=Z[:1])[0]
    assert_allclose(draws.mean(0), given.mean[0], atol=0.3)
    many = study[1].sample(20_000, replace=True, random_state=0)
    draws = pd.DataFrame(model.sample(covariates=many)[0], columns=X.columns)
    assert (model.outlier_score(draws, covariates=many) > 2).mean() == pytest.approx(0.01, rel=0.3)


def test_covariates_are_matched_by_name_and_survive_saving(model, study, tmp_path):
    X, Z, _ = study
    expected = model.predict_proba(X, covariates=Z)
    model.save(tmp_path / "model")
    for each in (load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert_array_equal(each.coef_, model.coef_)
        for form in (Z.assign(other=1).iloc[:, ::-1], Z.to_numpy(), Z.to_dict("list")):
            assert_array_equal(each.predict_proba(X, covariates=form), expected)
    with pytest.warns(UserWarning, match="outlying under the model"):
        model.predict(X, covariates=Z.assign(age=12 * Z["age"]))


def test_shared_slopes_with_missing_values_weights_groups_and_batches(study):
    X, Z, _ = study
    X = X.assign(u=X["v"] * 0 + np.random.default_rng(1).normal(size=450)).to_numpy().copy()
    X[::7, 0] = np.nan
    batch = pd.Categorical(Z["batch"], ["c", "unused", "b", "a"])
    options = {
        "covariates": batch,
        "sample_weight": 1 + np.arange(450) % 2,
        "groups": Z["age"] > 50,
    }
    model = NIGMixture(slopes="shared", random_state=0).fit(np.array_split(X, 4), **options)
    assert model.covariate_names_.tolist() == ["z0[b]", "z0[a]"]
    assert_allclose(model.coef_[..., 1], [[-8, -3]] * 2, atol=0.3)
    assert model.stability(X, 2, **options).counts == {2: 2}
    assert not hasattr(model.fit(X), "coef_")


def test_the_plots_and_the_report_show_the_regression(model, study):
    X, Z, second = study
    ax = plot_scatter(model, X, ["age", "u"], covariates=Z, ax=Figure().add_subplot()).axes[0]
    for points, line in zip(ax.collections, ax.lines, strict=True):
        fitted = np.polyfit(*np.asarray(points.get_offsets()).T, 1)
        assert_allclose(np.polyval(fitted, line.get_xdata()), line.get_ydata(), atol=0.2)
    ax = plot_scatter(model, X, covariates=Z, ax=Figure().add_subplot()).axes[0]
    assert np.asarray(ax.collections[0].get_offsets()).std(0).max() < 1.2
    report = model.summary().to_dict() | {"left_out": {}, "notes": [], "seed": 0}
    text = page(["t.csv"], report, Pictures(model, X, second.astype(int), list(X), Z))
    assert f">{model.coef_[1, 0, 0]:.4g}<" in text
    assert 'alt="u against age"' in text


def test_more_columns_than_covariates_can_be_drawn(X):
    z = np.random.default_rng(0).normal(size=400)
    model = NIGMixture(n_components=2, slopes="shared", random_state=0).fit(X, covariates=z)
    for columns in (None, [1, 2]):
        figure = plot_scatter(model, X, columns, covariates=z, ax=Figure().add_subplot())
        assert "adjusted" in figure.axes[0].get_title("left")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda Z: Z.mask(np.eye(450, 2, -3, bool)), "covariate 'age' is missing at row 3"),
        (lambda Z: Z.assign(batch=[None, *Z["batch"][1:]]), "covariate 'batch' is missing"),
        (lambda Z: Z.assign(age=np.inf), "covariate 'age' holds infinity"),
        (lambda Z: Z.assign(one=0.1), "covariate 'one' is constant"),
        (lambda Z: Z.assign(site="x"), "covariate 'site' is constant"),
        (lambda Z: Z.assign(born=2020 - Z["age"]), "'born' is collinear with 'age',"),
        (lambda Z: Z.assign(a=Z["batch"] == "a"), r"'a\[True\]' is collinear with 'batch\[b\]', "),
        (lambda Z: Z.assign(id=list(map(str, range(450)))), "'id' has 450 categories"),
        (lambda Z: Z.assign(day=pd.Timestamp(0)), "covariate 'day' holds dates"),
        (lambda Z: Z[["age", "age"]], "two columns named 'age'"),
        (lambda Z: Z[1:], "covariates has 449 rows, and X 450"),
    ],
)
def test_bad_covariates_are_named_in_a_fit(study, change, message):
    with pytest.raises(ValueError, match=message):
        NIGMixture().fit(study[0], covariates=change(study[1]))


def test_a_mistyped_covariate_brings_a_warning_and_a_rare_level_none():
    rng = np.random.default_rng(0)
    Z = pd.DataFrame({"z": rng.lognormal(size=200), "rare": np.arange(200) < 2})
    y = 2 * Z[["z"]].to_numpy() + rng.normal(size=(200, 1))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*extreme value")
        NIGMixture(n_components=1, random_state=0).fit(y, covariates=Z)
    Z.loc[[5, 9], "z"] = 99_999
    with pytest.warns(UserWarning, match="'z' has the extreme value 99999"):
        NIGMixture(n_components=1, random_state=0).fit(y, covariates=Z)


def test_other_misuses_are_named(model, study):
    X, Z, _ = study
    for call, message in [
        (lambda: model.predict(X), "needs them too: 'age', 'batch'"),
        (lambda: model.sample(3), "needs them too"),
        (lambda: model.sample(3, covariates=Z), "n_samples=3, but covariates has 450 rows"),
        (lambda: model.score(X, covariates=Z["age"]), "no column 'batch'"),
        (lambda: model.impute(X, covariates=Z["age"].to_numpy()), "the fit had 2: 'age', 'batch'"),
        (lambda: model.predict(X, covariates=Z.assign(batch="d")), "'batch' has the category 'd'"),
        (lambda: model.partial_fit(X), "cannot continue a fit with covariates"),
        (lambda: NIGMixture(preset="paper").fit(X, covariates=Z), "need preset='auto'"),
        (lambda: NIGMixture(inference="svi").fit(X, covariates=Z), "need inference='cavi'"),
        (lambda: NIGMixture(1).fit(X).predict(X, covariates=Z), "fitted without covariates"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
