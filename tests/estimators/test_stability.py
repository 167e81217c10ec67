import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pyro_nig import NIGMixture
from pyro_nig._estimators.stability import assess


def test_similarities_are_those_of_the_sets():
    rng, seen = np.random.default_rng(0), []
    labels = np.r_[rng.integers(3, size=59), 3]

    def refit(at, weights):
        seen.append((at, found := np.where(rng.random(len(at)) < 0.3, 0, labels[at] % 2)))
        return found, 2

    result = assess(labels, np.ones(60), 4, refit, 12, rng)
    for similarities, (at, found) in zip(result.similarities, seen, strict=True):
        for cluster, similarity in enumerate(similarities):
            own, others = set(at[labels[at] == cluster]), [set(at[found == k]) for k in (0, 1)]
            expected = max(len(own & each) / len(own | each) for each in others) if own else np.nan
            assert_allclose(similarity, expected)
    assert np.isnan(result.similarities[:, 3]).any()
    assert_allclose(result.jaccard, np.nanmean(result.similarities, 0))
    assert np.mean([len(at) for at, _ in seen]) == pytest.approx(0.635 * 60, abs=3)


def test_real_clusters_are_stable_and_forced_ones_are_not(model, X):
    found = model.stability(X, 4)
    assert found.jaccard.min() > 0.98
    assert found.counts == {2: 4}
    summary = model.summary(stability=found)
    assert "highly stable" in str(summary)
    assert json.loads(json.dumps(summary.to_dict()))["stability"]["counts"] == [
        {"n_components": 2, "resamples": 4}
    ]
    ball = np.random.default_rng(0).normal(size=(150, 3))
    forced = NIGMixture(n_components=3, tol=1e-3, random_state=0).fit(ball)
    assert forced.stability(ball, 4).jaccard.min() < 0.6
    with pytest.raises(ValueError, match="of 2 clusters; this fit has 3"):
        forced.summary(stability=found)


def test_weights_groups_and_names_reach_the_resamples(X):
    frame, groups = pd.DataFrame(X, columns=list("abc")), np.arange(400) % 2
    options = {"sample_weight": np.arange(400) % 3, "groups": groups}
    model = NIGMixture(resolution={"c": 0, "a": 0, "b": 1}, random_state=0).fit(frame, **options)
    assert model.stability(frame, 2, **options).jaccard.min() > 0.95
