import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pyro_nig import NIGMixture


def two_clusters(columns):
    rows = np.random.default_rng(0).gamma(3, size=(150, columns))
    rows[:50, -1] += 40
    return rows


def test_moments_are_those_of_scipy_for_each_margin():
    X = np.r_[two_clusters(2), [[1e8, 0]]]
    model = NIGMixture(skew=True, random_state=0).fit(X)
    summary, parts = model.summary(), model.distribution_.components
    scale = parts.scale_tril.norm(dim=-1).numpy()
    skew, tail = parts.drift.numpy() / scale, parts.tail.numpy()[:, None]
    law = stats.norminvgauss(np.hypot(tail, skew), skew, parts.loc.numpy(), scale)
    found = [summary.mean, summary.std**2, summary.skewness, summary.kurtosis]
    np.testing.assert_allclose(found, law.stats("mvsk"), rtol=1e-8)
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
    assert summary.to_string(None).count("...") == 30


@pytest.mark.parametrize(("factor", "shift"), [(1e-150, 0), (1e200, 0), (1e-3, 1e6)])
def test_printed_means_resolve_the_clusters_at_any_scale(factor, shift):
    X = two_clusters(1) * factor + shift
    summary = NIGMixture(n_components=2, random_state=0).fit(X).summary()
    means = [float(line.split()[-4].replace(",", "")) for line in str(summary).splitlines()[-2:]]
    np.testing.assert_allclose(means, summary.mean[:, 0], rtol=0, atol=0.01 * summary.std.min())


def test_sizes_cover_a_whole_stream():
    X = two_clusters(2)
    model = NIGMixture(n_components=2, random_state=0).fit(X).partial_fit(X[:20])
    assert model.summary().sizes.tolist() == pytest.approx([100, 70], abs=2)
