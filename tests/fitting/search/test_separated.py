"""Clusters with nearly empty space between them are found, or else the fit says so."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import NearestCentroid

from benchmarks import separated
from pyro_nig import NIGMixture


@pytest.mark.parametrize("arrangement", separated.ARRANGEMENTS)
@settings(max_examples=3, phases=[Phase.generate])
@given(count=st.integers(3, 14), noise_columns=st.integers(0, 8), seed=st.integers(0, 1000))
def test_any_arrangement(arrangement, count, noise_columns, seed):
    X, truth = separated.table(arrangement, count, noise_columns, seed)
    assert separated.is_recovered(truth, NIGMixture(random_state=0).fit_predict(X))


@pytest.mark.parametrize("count", [45, 60])
def test_a_field_of_touching_clusters(count):
    X, truth = separated.touching(count, distance=5, seed=0)
    nearest = NearestCentroid().fit(X, truth).predict(X)
    assert adjusted_rand_score(nearest, NIGMixture(random_state=0).fit_predict(X)) > 0.95


@pytest.mark.parametrize("count", [6, 9, 16])
def test_a_given_count_finds_clusters_that_overlap(count):
    X, truth = separated.touching(count, distance=3.5, seed=count)
    nearest = NearestCentroid().fit(X, truth).predict(X)
    labels = NIGMixture(n_components=count, random_state=0).fit_predict(X)
    assert adjusted_rand_score(nearest, labels) > 0.85


def test_a_clear_dip_counts_even_if_its_split_gains_little():
    # Among nine columns a component is dear, and the coarsened posterior does not pay for one.
    X, truth = (
        np.random.default_rng(0).normal(size=(5000, 9)),
        np.repeat([0, 1, 2], [4000, 500, 500]),
    )
    X[:, :2] += np.array([[0, 0], [12, 0], [12, 3.6]])[truth]
    assert NIGMixture(random_state=0).fit(X).n_components_ == 3


@pytest.mark.parametrize(("count", "columns"), [(8, 2), (4, 10), (6, 120)])
def test_a_line_of_clusters_beside_noise(recovers, count, columns):
    X, truth = np.random.default_rng(1).normal(size=(80 * count, columns)), np.arange(80 * count)
    X[:, 0] += 10 * (truth % count)
    recovers(X, truth % count, at_least=0.99)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(3))
def test_a_small_far_cluster_is_no_set_of_outliers(recovers, seed):
    truth = np.repeat([0, 1], [2000, 40])
    recovers(np.random.default_rng(seed).normal(size=(2040, 3)) + 10 * truth[:, None], truth, 1)


def test_small_flat_clusters_are_no_background(recovers):
    truth = np.repeat([0, 1, 2], [1500, 60, 60])
    X = np.random.default_rng(0).uniform(-1.7, 1.7, (len(truth), 15))
    X[:, 0] += 10 * truth
    assert not recovers(X, truth, at_least=1).outliers_.any()


@pytest.mark.parametrize(
    "options",
    [{"n_components": 2}, {"max_components": 2}, {"max_components": 1, "preset": "paper"}],
)
def test_a_cluster_that_is_left_with_modes_is_named(options):
    truth = np.repeat([0, 1, 2], [200, 200, 100])
    X = np.random.default_rng(0).normal(size=(500, 2)) + np.array([[0, 0], [10, 0], [0, 90]])[truth]
    with pytest.warns(ConvergenceWarning, match="cluster 0 has several modes"):
        NIGMixture(random_state=0, **options).fit(X)


@pytest.mark.parametrize(("rows", "columns"), [(200, 1), (200, 2), (600, 2), (400, 3)])
def test_one_flat_cluster_stays_whole(rows, columns):
    X = np.random.default_rng(rows).random((rows, columns))
    assert NIGMixture(random_state=0).fit(X).n_components_ == 1


def test_spare_clusters_do_not_cut_up_a_large_one():
    rng, truth = np.random.default_rng(0), np.repeat([0, 1, 2], [4000, 300, 300])
    X = rng.gamma(4, size=(len(truth), 3)) + 25 * np.eye(3)[truth]
    X[truth > 0, 2] += 3 * rng.integers(2, size=600)
    labels = NIGMixture(n_components=5, random_state=0).fit_predict(X)
    assert adjusted_rand_score(truth, labels) > 0.95


def test_too_few_clusters_absorb_the_small_ones_first(recovers):
    sizes, centres = [1000, 1000, 30], np.array([[0, 0], [8, 0], [-14, 0]])
    truth = np.repeat([0, 1, 2], sizes)
    X = np.random.default_rng(0).normal(size=(len(truth), 2)) + centres[truth]
    with pytest.warns(ConvergenceWarning, match="several modes"):
        recovers(X, truth % 2, n_components=2)


def test_few_rows_in_four_columns_are_not_taken_for_a_flat_cluster(public_data, recovers):
    recovers(*public_data("iris"), at_least=0.9)
