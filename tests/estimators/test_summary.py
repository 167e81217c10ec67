import json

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
    law = stats.norminvgauss(np.hypot(tail, skew), skew, parts.loc.numpy(), scale)
    found = [summary.mean, summary.std**2, summary.skewness, summary.kurtosis]
    np.testing.assert_allclose(found, law.stats("mvsk"), rtol=1e-8)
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
