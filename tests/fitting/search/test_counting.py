"""The search finds the number and the form of the clusters."""

import numpy as np
import pytest
import torch
from scipy import stats
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score, completeness_score, homogeneity_score

from benchmarks.shapes import one_cluster
from pyro_nig import NIGMixture
from pyro_nig.guides import MeanFieldGuide
from pyro_nig.infer import CAVI
from pyro_nig.models import NIGMixtureModel


@pytest.mark.parametrize("shape", ["gauss", "t3", "nig", "lognormal"])
def test_clusters_of_any_shape(clusters, recovers, shape):
    recovers(*clusters(shape, n=1500, d=4, k=4))


def three(shape, n):
    rng, truth = np.random.default_rng(1), np.arange(n) % 3
    along, angle = rng.normal(size=n), rng.uniform(0, np.pi, n)
    rows = {
        "uniform": rng.uniform(-1.7, 1.7, (n, 2)),
        "exponential": rng.exponential(size=(n, 2)),
        "parabola": np.c_[along, along**2 / 2 + rng.normal(0, 0.3, n)],
        "arc": 2 * np.c_[np.cos(angle), np.sin(angle)] + rng.normal(0, 0.2, (n, 2)),
    }
    return rows[shape] + np.array([[10, 10], [24, 12], [14, 26]])[truth], truth


@pytest.mark.parametrize("shape", ["uniform", "exponential", "parabola", "arc"])
@pytest.mark.parametrize("n", [1000, 30_000])
@pytest.mark.parametrize("derived", [False, True])
def test_three_clusters_stay_three(recovers, shape, n, derived):
    X, truth = three(shape, n)
    recovers(np.c_[X, X[:, 0] * X[:, 1], X[:, 0] / X[:, 1]] if derived else X, truth)


@pytest.mark.parametrize(("n", "gap"), [(100, 4), (300, 3)])
def test_two_gaussians_along_the_diagonal(n, gap):
    shift = gap / 6**0.5 * (np.arange(n) % 2)[:, None]
    tables = (np.random.default_rng(seed).normal(size=(n, 6)) + shift for seed in range(10, 16))
    assert [NIGMixture(random_state=0).fit(X).n_components_ for X in tables].count(2) >= 5


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("k", "d"), [(24, 1), (30, 10)])
def test_there_is_no_ceiling_and_a_limit_always_warns(recovers, k, d):
    rng, truth = np.random.default_rng(0), np.arange(60 * k) % k
    centres = rng.normal(0, 5, (k, d)) if d > 1 else 10.0 * np.arange(k)[:, None]
    recovers(X := centres[truth] + rng.normal(size=(len(truth), d)), truth)
    with pytest.warns(ConvergenceWarning, match="max_components=10 limited"):
        assert NIGMixture(10, random_state=0).fit(X).n_components_ == 10


@pytest.mark.parametrize(("n", "d"), [(1000, 2), (5000, 4)])
def test_a_thin_background_is_outlying(clusters, n, d):
    X, truth = clusters("gauss", n=n, d=d)
    X[: n // 25] = np.random.default_rng(0).uniform(-25, 35, (n // 25, d))
    with pytest.warns(UserWarning, match="set aside"):
        model = NIGMixture(random_state=0).fit(X)
    assert model.n_components_ == 3
    assert model.outliers_[: n // 25].mean() > 0.85
    assert model.outliers_[n // 25 :].mean() < 0.01
    assert adjusted_rand_score(truth[n // 25 :], model.labels_[n // 25 :]) > 0.99
    assert model.weights_.sum() == pytest.approx(1)
    assert model.predict_proba(X).sum(1) == pytest.approx(1)


def test_gaussian_rows_are_reported_as_near_gaussian():
    fits = (
        NIGMixture(random_state=0).fit(one_cluster("Gaussian", 200, 2, seed)) for seed in range(9)
    )
    assert np.median([fit.summary().kurtosis for fit in fits]) < 0.5


def test_a_cluster_of_several_components_is_reported_whole():
    X, truth = three("arc", 3000)
    model = NIGMixture(random_state=0).fit(X)
    assert len(model.distribution_.weights) == len(model.component_clusters_) > 3
    assert model.predict_proba(X).shape == (3000, 3)
    draws, drawn = model.sample(60_000)
    for cluster in range(3):
        rows = X[model.labels_ == cluster]
        np.testing.assert_allclose(model.means_[cluster], rows.mean(0), atol=0.03)
        np.testing.assert_allclose(model.covariances_[cluster], np.cov(rows.T), atol=0.08)
        own = draws[drawn == cluster]
        np.testing.assert_allclose(model.summary().skewness[cluster], stats.skew(own), atol=0.06)
        np.testing.assert_allclose(model.summary().kurtosis[cluster], stats.kurtosis(own), atol=0.1)
    cavi = CAVI(program := NIGMixtureModel(), MeanFieldGuide(program))
    assert cavi.run(torch.tensor(X), seed=0).n_components == program.n_components == 3
    coarser, finer = (NIGMixture(n_components=k, random_state=0).fit_predict(X) for k in (2, 4))
    assert min(completeness_score(truth, coarser), homogeneity_score(truth, finer)) > 0.999


def test_the_alternatives_say_how_close_each_count_came():
    truth = np.arange(1500) % 3
    X = np.random.default_rng(0).normal(size=(1500, 2)) + np.array([[0, 0], [4, 0], [0, 20]])[truth]
    one, two, three, four = NIGMixture(random_state=0).fit(X).summary().rivals
    assert three == (3, 1, True)
    assert 1 < two.margin < one.margin
    assert four.margin > 2
    stricter = NIGMixture(overlap_penalty=0.75 * 1.1 * two.margin, random_state=0)
    assert stricter.fit(X).n_components_ == 2


def test_empty_clusters_are_not_returned_in_silence():
    X = np.repeat([[0.0, 0.0], [50.0, 5.0], [10.0, 80.0]], [10, 5, 5], axis=0)
    with pytest.warns(ConvergenceWarning, match="3 of the 6 clusters are empty"):
        NIGMixture(n_components=6, random_state=0).fit(X)


@pytest.mark.parametrize("X", [[[0.0], [500.0]], [[1.0, 2], [3, -4], [9, 9]]])
def test_as_many_clusters_as_rows(X):
    assert len(set(NIGMixture(n_components=len(X), random_state=0).fit_predict(X))) == len(X)


@pytest.mark.parametrize("kind", ["Gaussian", "t3", "NIG"])
@pytest.mark.parametrize(("n", "d"), [(20, 1), (20, 5), (300, 2), (6000, 2)])
def test_one_cloud_is_one_cluster(kind, n, d):
    assert NIGMixture(random_state=0).fit(one_cluster(kind, n, d, seed=0)).n_components_ == 1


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
    assert model.covariance_type_ != "full"
    assert model.n_factors_ <= 1
    assert not model.outliers_.any()


@pytest.mark.parametrize(("n", "d"), [(100, 500), (100, 40), (300, 40), (40, 30)])
@pytest.mark.parametrize(
    "distribution", [stats.t(4), stats.lognorm(0.5), stats.expon()], ids=["t", "log", "exp"]
)
def test_columns_with_tails_of_their_own_are_one_cloud(distribution, n, d):
    assert (
        NIGMixture(random_state=0).fit(distribution.rvs((n, d), random_state=1)).n_components_ == 1
    )


@pytest.mark.parametrize(("n", "share", "gap"), [(20_000, 0.03, 4.5), (10_000, 0.02, 5)])
@pytest.mark.parametrize("seed", range(3))
def test_a_small_cluster_on_the_flank_of_a_large_one(n, share, gap, seed):
    X = np.random.default_rng(seed).normal(size=(n, 2))
    X[: round(n * share), 0] += gap
    weights = NIGMixture(random_state=0).fit(X).weights_
    assert weights == pytest.approx([1 - share, share], abs=0.005)


def test_many_small_clusters_are_not_chained_together():
    rng, truth = np.random.default_rng(0), np.arange(770) % 70
    X = rng.normal(size=(770, 6)) + rng.normal(0, 6, (70, 6))[truth]
    assert np.bincount(NIGMixture(random_state=0).fit_predict(X)).max() < 100


def test_diagonal_tiles_of_correlated_clusters_are_joined():
    rng, truth = np.random.default_rng(0), np.arange(1500) % 3
    X = rng.normal(size=(1500, 12)) @ rng.normal(size=(12, 50)) + rng.normal(size=(1500, 50))
    model = NIGMixture(covariance_type="diag", random_state=0)
    labels = model.fit_predict(X + rng.normal(0, 6, (3, 50))[truth])
    assert len(model.component_clusters_) > 10
    assert adjusted_rand_score(truth, labels) > 0.99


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
