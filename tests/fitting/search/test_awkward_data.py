"""Units do not matter, and degenerate columns and rows spoil nothing."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.metrics import adjusted_rand_score

from pyro_nig import NIGMixture

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def crabs(public_data):
    X, _ = public_data("crabs")
    return X, NIGMixture(random_state=0).fit(X)


@settings(max_examples=6)
@given(
    powers=st.lists(st.integers(-9, 9), min_size=5, max_size=5),
    shift=st.sampled_from([0, -1e3, 1e9]),
    order=st.permutations(range(5)),
)
def test_units_and_column_order_leave_the_clusters_alone(crabs, powers, shift, order):
    X, model = crabs
    changed = ((X + shift) * 10.0 ** np.array(powers))[:, order]
    assert adjusted_rand_score(NIGMixture(random_state=0).fit_predict(changed), model.labels_) == 1


def test_float32_gives_the_same_clusters(crabs):
    X, model = crabs
    assert (NIGMixture(random_state=0).fit_predict(X.astype("float32")) == model.labels_).all()


def test_the_same_seed_gives_the_same_fit_whatever_the_row_order(crabs):
    X, model = crabs
    assert NIGMixture(random_state=0).fit(X[::-1]).elbo_ == model.elbo_


CHANGES = {
    "constant": lambda X, rng: np.c_[X, np.full(len(X), 3.3)],
    "sum": lambda X, rng: np.c_[X, X[:, 0] + X[:, 1]],
    "integers": lambda X, rng: X.round(),
    "binary": lambda X, rng: np.c_[X, rng.integers(2, size=len(X))],
    "noise": lambda X, rng: np.c_[X, rng.normal(size=(len(X), 10))],
}


@pytest.mark.parametrize("shape", ["t3", "nig"])
@pytest.mark.parametrize("change", CHANGES)
def test_degenerate_columns(clusters, recovers, shape, change):
    X, truth = clusters(shape, n=1200)
    recovers(CHANGES[change](X, np.random.default_rng(0)), truth)


def test_noise_columns_without_rounding_noise(clusters, recovers):
    X, truth = clusters("t3", n=1200)
    recovers(CHANGES["noise"](X, np.random.default_rng(0)), truth, resolution=0)


def test_a_far_group_does_not_blur_the_near_ones(clusters, recovers):
    X, truth = clusters()
    X[truth == 2] += 1e5
    recovers(X, truth)


def test_weights_too_small_to_count_are_refused(clusters):
    X, _ = clusters()
    with pytest.warns(UserWarning, match="weight"), pytest.raises(ValueError, match="their mean"):
        NIGMixture().fit(X, sample_weight=np.full(len(X), 1e-12))


def test_a_fifth_of_the_rows_identical(clusters):
    X, truth = clusters()
    X[:120] = X[0]
    labels = NIGMixture(random_state=0).fit_predict(X)
    assert adjusted_rand_score(truth[120:], labels[120:]) > 0.95


@pytest.mark.parametrize("value", [1e6, -1e12, 1e300])
@pytest.mark.parametrize("wild", [[5], [5, 6]])
def test_wild_rows_are_outlying_and_not_a_cluster(clusters, recovers, value, wild):
    X, truth = clusters()
    X[wild, 1] = value
    with pytest.warns(UserWarning, match=f"{len(wild)} row.* set aside"):
        assert np.flatnonzero(recovers(X, truth).outliers_).tolist() == wild


@pytest.mark.parametrize(
    "X",
    [np.ones((50, 3)), np.zeros((2, 1)), *map(np.random.default_rng(0).random, [(2, 3), (7, 2)])],
    ids=["identical", "two identical", "two rows", "seven rows"],
)
def test_next_to_no_information_gives_one_cluster(X):
    model = NIGMixture(random_state=0).fit(X)
    assert model.n_components_ == 1
    assert np.isfinite(model.score_samples(X)).all()
    assert model.means_[0] == pytest.approx(X.mean(0), abs=0.2)
