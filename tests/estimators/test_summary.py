import json
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pyro_nig import NIGMixture, load


def two_clusters(columns):
    rows = np.random.default_rng(0).gamma(3, size=(150, columns))
    rows[:50, -1] += 40
    return rows


@pytest.mark.parametrize("form", ["full", "factor"])
def test_moments_are_those_of_scipy_for_each_margin(form):
    X = np.r_[two_clusters(2), [[1e8, 0]]]
    model = NIGMixture(skew=True, covariance_type=form, random_state=0).fit(X)
    summary, parts = model.summary(), model.distribution_.components
    scale = parts.scale_tril.norm(dim=-1).numpy()
    skew, tail = parts.drift.numpy() / scale, parts.tail.numpy()[:, None]
    distribution = stats.norminvgauss(np.hypot(tail, skew), skew, parts.loc.numpy(), scale)
    found = [summary.mean, summary.std**2, summary.skewness, summary.kurtosis]
    np.testing.assert_allclose(found, distribution.stats("mvsk"), rtol=1e-8)
    np.testing.assert_allclose(model.covariances_, parts.covariance_matrix, rtol=1e-8)
    assert summary.to_frame().loc[(1, "x1"), "mean"] == pytest.approx(X[:50, 1].mean(), abs=0.3)
    assert json.loads(json.dumps(summary.to_dict()))["sizes"] == np.bincount(model.labels_).tolist()
    assert str(summary).startswith("2 clusters in 151 rows and 2 columns\nSkewed")
    assert "1 outlying row," in str(summary)


def test_a_wide_table_shows_the_columns_that_separate():
    names = [f"column\n{index} {'long ' * 20}{index}" for index in range(30)]
    frame = pd.DataFrame(two_clusters(30), columns=names)
    summary = NIGMixture(n_components=2, random_state=0).fit(frame).summary()
    assert "column 29" in str(summary)
    assert "12 most separating of 30 columns" in str(summary)
    assert max(map(len, str(summary).splitlines())) <= 100
    assert summary.to_string(None).count("\ncolumn ") == 1 + 30


@pytest.mark.parametrize(("factor", "shift"), [(1e-150, 0), (1e200, 0), (1e-3, 1e6)])
def test_printed_means_resolve_the_clusters_at_any_scale(factor, shift):
    X = two_clusters(1) * factor + shift
    summary = NIGMixture(n_components=2, random_state=0).fit(X).summary()
    lines = str(summary).splitlines()
    start = next(at for at, line in enumerate(lines) if line.startswith("column "))
    means = [float(line.split()[-4].replace(",", "")) for line in lines[start + 1 : start + 3]]
    np.testing.assert_allclose(means, summary.mean[:, 0], rtol=0, atol=0.01 * summary.std.min())


def test_sizes_cover_a_whole_stream():
    X = two_clusters(2)
    model = NIGMixture(n_components=2, random_state=0).fit(X).partial_fit(X[:20])
    assert model.summary().sizes.tolist() == pytest.approx([100, 70], abs=2)
    assert model.summary().row_mean is None
    assert "its rows" not in str(model.summary())


@pytest.mark.filterwarnings("ignore:1 row was set aside")
def test_the_rows_own_figures_are_those_of_pandas(tmp_path, monkeypatch):
    monkeypatch.setattr("pyro_nig._data.source.MEMBERSHIP_CELLS", 100)
    X = pd.DataFrame(np.r_[two_clusters(2), [[1e8, 0]]])
    X.iloc[::7, 0], weights = np.nan, 1 + np.arange(151) % 2
    weights[0], X.iloc[0, 1] = 0, -3
    model = NIGMixture(random_state=0).fit(X, sample_weight=weights)
    kept = np.arange(150).repeat(weights[:150])
    expected = X.iloc[kept].groupby(model.labels_[kept])
    model.save(tmp_path / "model")
    for summary in (model.summary(), load(tmp_path / "model").summary()):
        for name in ("mean", "std", "min", "max"):
            np.testing.assert_allclose(getattr(summary, f"row_{name}"), expected.agg(name))


def test_a_fitted_spread_far_above_the_rows_is_pointed_out():
    rng = np.random.default_rng(0)
    X = np.r_[rng.normal(size=(300, 6)), rng.normal(20, [0.01, 1, 1, 1, 1, 1], (6, 6))]
    summary = NIGMixture(n_components=2, random_state=0).fit(X).summary()
    assert (
        f"cluster 1 the fitted std of x0 is {summary.std[1, 0] / X[300:, 0].std(ddof=1):.1f} times"
        in str(summary)
    )
    assert not {"ELBO", "sweeps"} & set(str(summary).split())


def test_a_few_telling_columns_are_named_among_hundreds():
    X = np.random.default_rng(0).normal(size=(200, 300))
    X[:80, [7, 150, 299]] += [4, 9, 6]
    summary = NIGMixture(n_components=2, random_state=0).fit(X).summary()
    assert (
        summary.separating_columns
        == summary.to_dict()["separating_columns"]
        == ["x150", "x299", "x7"]
    )
    assert "best first: x150, x299, x7\n" in str(summary)


@pytest.mark.parametrize("form", ["full", "factor"])
def test_a_column_that_separates_only_with_another_is_named(form):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 4))
    X[:, :2] += 20 * rng.normal(size=(400, 1))
    X[:200, 0] += 12
    summary = NIGMixture(n_components=2, covariance_type=form, random_state=0).fit(X).summary()
    assert sorted(summary.separating_columns) == ["x0", "x1"]


def test_a_weak_correlation_between_distant_clusters_names_no_column():
    X = np.random.default_rng(0).normal(size=(2000, 3))
    X[:, 2] += 0.2 * X[:, 0]
    X[:800, 0] += 12
    summary = NIGMixture(n_components=2, random_state=0).fit(X).summary()
    assert summary.separating_columns == ["x0"]


def test_a_large_cluster_is_not_excused_as_small(model):
    summary = model.summary()
    text = str(replace(summary, row_std=summary.row_std / 3))
    assert "times its rows'" in text
    assert "borrows" not in text


def test_uncertain_rows_and_warnings_are_kept(tmp_path):
    X = np.random.default_rng(0).normal(size=(400, 2))
    X[:200, 0] += 3.5
    with pytest.warns(UserWarning, match="did not converge"):
        model = NIGMixture(n_components=2, max_iter=1, tol=0, random_state=0).fit(X)
    model.save(tmp_path / "model")
    doubtful = model.predict_proba(X).max(1) < 0.8
    assert doubtful.any()
    for summary in (model.summary(), load(tmp_path / "model").summary()):
        assert summary.n_uncertain.tolist() == np.bincount(model.labels_, doubtful).tolist()
        assert "Warning: the fit did not converge" in str(summary)
        assert "Warning" not in summary.to_string(warnings=False)


def test_categories_are_tabulated_as_pandas_and_scipy_do(model):
    rng = np.random.default_rng(0)
    kind = np.where(rng.random(400) < 0.1 + 0.6 * model.labels_, "a", rng.choice(["b", None], 400))
    summary = model.summary(categories=pd.DataFrame({"coin": rng.random(400) < 0.5, "kind": kind}))
    first, expected = summary.categories[0], pd.crosstab(kind, model.labels_)
    assert (first.column, first.levels) == ("kind", ["a", "b"])
    assert first.counts == expected.to_numpy().tolist()
    assert first.cramers_v == pytest.approx(stats.contingency.association(expected))
    assert f"{pd.isna(kind).sum()} missing" in str(summary)
    with pytest.raises(ValueError, match="categories has 5 rows"):
        model.summary(categories=pd.DataFrame({"kind": kind[:5]}))


def test_the_jacobian_makes_a_transformed_fit_comparable(model, X):
    scaled = NIGMixture(3, random_state=0).fit(X / 8).summary(log_jacobian=-X.size * np.log(8))
    assert scaled.elbo == pytest.approx(model.elbo_)
    assert "Jacobian" in str(scaled)


def test_bic_warns_where_it_cannot_compare_counts(X):
    model = NIGMixture(n_components=3, overlap_penalty=0, random_state=0).fit(X)
    with warnings.catch_warnings(action="error"):
        single = model.bic(X)
    merged = replace(model._state, clusters=(0, 1, 0)), replace(model._run, n_components=2)
    model.set_params(n_components=2)._adopt(*merged, model._dtype)
    with pytest.warns(UserWarning, match="cannot compare numbers of clusters"):
        assert model.bic(X) == single
