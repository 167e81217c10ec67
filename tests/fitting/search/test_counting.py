"""The search finds the number and the form of the clusters."""

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score

from benchmarks.scorecard import cloud
from pyro_nig import NIGMixture


@pytest.mark.parametrize("shape", ["gauss", "t3", "nig"])
def test_clusters_of_any_shape(clusters, recovers, shape):
    recovers(*clusters(shape, n=1500, d=4, k=4))


def test_lognormal_clusters_are_seldom_split(clusters):
    X, truth = clusters("lognormal", n=1500, d=4, k=4)
    assert adjusted_rand_score(truth, NIGMixture(random_state=0).fit_predict(X)) > 0.84


@pytest.mark.parametrize("kind", ["Gaussian", "t3", "NIG"])
@pytest.mark.parametrize(("n", "d"), [(20, 1), (20, 5), (300, 2), (6000, 2)])
def test_one_cloud_is_one_cluster(kind, n, d):
    assert NIGMixture(random_state=0).fit(cloud(kind, n, d, seed=0)).n_components_ == 1


def test_overlapping_clusters_with_two_peaks_stay_apart(recovers):
    truth = np.arange(3000) % 2
    X = np.random.default_rng(0).normal(size=(3000, 2)) + np.outer(truth, [3, 0])
    recovers(X, truth, at_least=0.7)


def test_no_overlap_penalty_gives_a_better_density_with_more_components(clusters):
    X, _ = clusters("lognormal", n=3000, k=1)
    default, free = (NIGMixture(random_state=0, overlap_penalty=p).fit(X) for p in (0.75, 0))
    assert free.n_components_ > default.n_components_ == 1
    assert free.elbo_ > default.elbo_


@pytest.mark.parametrize("n", [10_000, 30_000])
def test_the_far_tails_of_t_clusters_are_not_a_cluster(recovers, n):
    rng = np.random.default_rng(1)
    truth = rng.integers(0, 3, n)
    recovers(rng.standard_t(3, (n, 2)) + 8 * truth[:, None], truth)


def test_a_rare_cluster_beyond_the_samples_is_found(clusters, recovers):
    X, truth = clusters(n=150_000, d=2, k=2)
    X[:12], truth[:12] = np.random.default_rng(0).normal(-15, 0.2, (12, 2)), 2
    model = recovers(X, truth)
    assert (model.labels_[:12] == 2).all()


@pytest.mark.parametrize(("n", "d"), [(12, 40), (30, 300), (160, 40)])
def test_many_columns(recovers, n, d):
    rng, truth = np.random.default_rng(0), np.arange(n) % 3
    model = recovers(rng.normal(size=(n, d)) + rng.normal(0, 2, (3, d))[truth], truth)
    assert model.covariance_type_ == "diag"
    assert not model.outliers_.any()


@pytest.mark.parametrize(("shape", "skew"), [("gauss", False), ("nig", True)])
def test_skew_is_chosen_and_can_be_forced(clusters, recovers, shape, skew):
    X, truth = clusters(shape)
    assert recovers(X, truth).skew_ is skew
    assert NIGMixture(n_components=3, skew=not skew, random_state=0).fit(X).skew_ is not skew


@pytest.mark.parametrize(("mixing", "form"), [(0.0, "diag"), (0.7, "full")])
def test_the_form_of_the_scale_is_chosen_and_can_be_forced(mixing, form):
    X = np.random.default_rng(0).normal(size=(300, 4)) @ (np.eye(4) + mixing)
    assert NIGMixture(random_state=0).fit(X).covariance_type_ == form
    other = "full" if form == "diag" else "diag"
    assert NIGMixture(covariance_type=other, random_state=0).fit(X).covariance_type_ == other


@pytest.mark.parametrize("seed", range(3))
def test_a_fixed_count_escapes_a_start_that_halves_the_largest_cluster(recovers, seed):
    rng, truth = np.random.default_rng(seed), np.repeat([0, 1, 2, 3], [900, 30, 30, 30])
    centres, spreads = np.array([[0, 0], [30, 0], [30, 4], [34, 0]]), np.array([5, 0.3, 0.3, 0.3])
    X = centres[truth] + spreads[truth, None] * rng.normal(size=(990, 2))
    recovers(X, truth, n_components=4, random_state=seed)


def test_a_fixed_count_is_kept_when_the_data_want_fewer(clusters):
    assert NIGMixture(n_components=5, random_state=0).fit(clusters(k=2)[0]).n_components_ == 5


def test_restarts_do_more_work_and_end_no_worse(public_data):
    X, _ = public_data("fish")
    once, thrice = (NIGMixture(n_components=6, n_init=n, random_state=0).fit(X) for n in (1, 3))
    assert thrice.history_[-1].sweep > 2 * once.history_[-1].sweep
    assert thrice.elbo_ >= once.elbo_ - 0.1


def test_a_limiting_max_components_warns_at_the_callers_line(clusters):
    with pytest.warns(ConvergenceWarning, match="max_components=2 limited") as caught:
        assert NIGMixture(2, random_state=0).fit(clusters()[0]).n_components_ == 2
    assert caught[0].filename == __file__


@pytest.mark.filterwarnings("error")
def test_a_max_components_that_is_just_enough_does_not_warn(clusters, recovers):
    recovers(*clusters(), max_components=3)


def test_an_unfinished_fit_warns(clusters):
    with pytest.warns(ConvergenceWarning, match="did not converge in 2 sweeps"):
        assert not NIGMixture(max_iter=2, random_state=0).fit(clusters()[0]).converged_
