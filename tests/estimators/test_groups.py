"""Each group's own weights: in memory, in streams, and through files."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import adjusted_rand_score

import pyro_nig
from benchmarks.intervals import groups_covered
from pyro_nig import NIGMixture
from pyro_nig._fitting.large_data import stream


def study(groups=20, rows=300, seed=0):
    """Three common clusters, and a fourth in the last group; each group's true proportions."""
    rng = np.random.default_rng(seed)
    weights = np.c_[rng.dirichlet([4, 3, 2], groups), np.zeros(groups)]
    weights[-1] = [0.4, 0.3, 0.2, 0.1]
    labels = np.concatenate([rng.choice(4, rows, p=own) for own in weights])
    mixing = rng.wald(1, 3, (len(labels), 1))
    X = np.array([[0, 0], [12, 0], [0, 12], [14, 14]])[labels] + 0.5 * mixing
    X += np.sqrt(mixing) * rng.normal(size=X.shape)
    names = np.repeat([f"patient {group:02}" for group in range(groups)], rows)
    return X, names, labels, np.eye(4)[labels].reshape(groups, rows, 4).mean(1)


def proportions(model):
    return model.group_weights_[:, model.predict([[0, 0], [12, 0], [0, 12], [14, 14]])]


@pytest.fixture(scope="module")
def model():
    X, names, *_ = study()
    return NIGMixture(random_state=0).fit(X[::-1], groups=names[::-1])


def test_a_cluster_in_one_group_of_twenty_is_found_with_every_proportion(model):
    X, names, labels, expected = study()
    assert model.n_components_ == 4
    assert model.groups_.tolist() == sorted(set(names))
    assert_allclose(proportions(model), expected, atol=0.03)
    assert adjusted_rand_score(labels, model.predict(X, groups=names)) > 0.99
    assert np.diff(model.elbo_trace_).min() > -1e-6
    lower, upper = model.group_intervals()
    assert (lower < model.group_weights_).all()
    assert (model.group_weights_ < upper).all()


def test_a_new_groups_weights_come_from_its_own_rows(model):
    X, _, labels, _ = study()
    line = np.linspace([4, 0], [9, 0], 200)
    doubtful = line[model.predict_proba(line).max(1).argmin()]
    rows = np.r_[[doubtful], X[labels == 0][:100], [doubtful], X[labels == 1][:100]]
    found = model.predict(rows, groups=["new"] * 101 + ["newer"] * 101)
    assert found[0] == found[1] != found[101] == found[102]


def test_intervals_cover_where_clusters_overlap():
    assert 0.83 < groups_covered("overlapping", repeats=4, count=40, rows=100) < 0.96


def test_files_and_checkpoints_keep_the_groups(model, tmp_path):
    X, names, *_ = study()
    model.save(tmp_path / "model")
    for twin in (pyro_nig.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert_array_equal(twin.groups_, model.groups_)
        assert_allclose(twin.group_intervals(), model.group_intervals())
    path = tmp_path / "checkpoint"
    for _ in range(2):
        again = NIGMixture(random_state=0).fit(X[::-1], groups=names[::-1], checkpoint=path)
        assert_allclose(again.group_weights_, model.group_weights_, atol=1e-9)
    with pytest.raises(ValueError, match="for other data"):
        NIGMixture(random_state=0).fit(X[::-1], groups=names, checkpoint=path)


@pytest.mark.parametrize("room", [2048, 2**15])
def test_a_stream_takes_new_groups_in_any_order(monkeypatch, room):
    monkeypatch.setattr(stream, "RESERVOIR_ROWS", room)
    X, names, labels, expected = study(groups=10)
    model = NIGMixture(skew=True, covariance_type="full", random_state=0)
    for at in np.split(np.arange(3000)[::-1], [1, 1550, 2500, 2650, 2900]):
        model = pickle.loads(pickle.dumps(model.partial_fit(X[at], groups=names[at])))
    assert model.groups_.tolist() == sorted(set(names))
    assert_allclose(proportions(model), expected, atol=0.03 if room > 3000 else 0.08)
    assert adjusted_rand_score(labels[at], model.labels_) > 0.95


def test_a_loaded_model_streams_on(model, tmp_path):
    X, names, _, expected = study()
    model.save(tmp_path / "model")
    loaded = pyro_nig.load(tmp_path / "model").partial_fit(X[-300:], groups=["another"] * 300)
    assert loaded.groups_.tolist() == ["another", *sorted(set(names))]
    assert_allclose(proportions(loaded), np.r_[expected[-1:], expected], atol=0.03)


def test_bad_groups_are_refused(model):
    X, names, *_ = study(groups=2, rows=20)
    for fit in (NIGMixture().fit, NIGMixture().partial_fit, model.predict):
        with pytest.raises(ValueError, match=r"shape \(40, 2\); got shape \(39,\)"):
            fit(X, groups=names[1:])
    with pytest.raises(ValueError, match="every batch or none"):
        model.partial_fit(X)
    with pytest.raises(ValueError, match="every batch or none"):
        NIGMixture().partial_fit(X).partial_fit(X, groups=names)
    with pytest.raises(ValueError, match="several kinds"):
        NIGMixture().partial_fit(X, groups=names).partial_fit(X, groups=[1] * 40)
