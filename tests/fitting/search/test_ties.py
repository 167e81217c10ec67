"""Point masses, grids and copied rows are part of how data were recorded, and make no clusters."""

import numpy as np
import pytest
from sklearn.datasets import load_wine
from sklearn.metrics import adjusted_rand_score

from pyro_nig import NIGMixture
from pyro_nig._vi.counts import steps

TRUTH = np.repeat([0, 1], 200)


def two_groups():
    rng = np.random.default_rng(2)
    return rng.normal(size=(400, 2)) + 8 * TRUTH[:, None], rng.normal(size=400)


@pytest.mark.parametrize("limits", [(0, None), (None, 0.5), (-0.7, 0.7)])
@pytest.mark.parametrize("count", [None, 2])
def test_a_clipped_column_outweighs_nothing(recovers, limits, count):
    X, other = two_groups()
    recovers(np.c_[X, other.clip(*limits)], TRUTH, at_least=1, n_components=count)


def test_a_censored_column_gets_the_moments_of_its_true_values():
    x = np.random.default_rng(0).normal(1, 2, (4000, 1))
    model = NIGMixture(random_state=0).fit(x.clip(0))
    assert model.n_components_ == 1
    assert model.distribution_.mean.item() == pytest.approx(1, abs=0.1)
    assert model.distribution_.variance.item() == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize("flaw", ["off the grid", "single precision", "sums"])
def test_a_grid_is_recognised_despite_flaws(flaw):
    rng = np.random.default_rng(5)
    x = rng.normal(20, 1.5, (1000, 1)).round() / 10
    if flaw == "off the grid":
        x[:20] += rng.uniform(0.005, 0.045, (20, 1))
    elif flaw == "single precision":
        x[::2] = x[::2].astype(np.float32)
    else:
        x = x + (shift := rng.uniform(0, 100, x.shape)) - shift
    assert NIGMixture(random_state=0).fit(x).n_components_ == 1


@pytest.mark.parametrize("kind", ["bootstrap", "copies", "weights"])
def test_repeated_rows_do_not_shatter_a_fit(kind):
    X, truth = load_wine(return_X_y=True)
    rng = np.random.default_rng(1)
    weights = {
        "bootstrap": rng.multinomial(178, [1 / 178] * 178),
        "copies": np.full(178, 20),
        "weights": rng.uniform(500, 1500, 178),
    }[kind]
    model = NIGMixture(random_state=0).fit(X, sample_weight=weights)
    assert model.n_components_ <= 4
    assert adjusted_rand_score(truth, model.labels_) > 0.8


def test_a_far_point_mass_is_a_cluster_and_blurs_no_other(recovers):
    X, _ = two_groups()
    model = recovers(np.r_[X, np.full((100, 2), -999.0)], np.r_[TRUTH, [2] * 100], at_least=1)
    assert np.diagonal(model.covariances_[:2], axis1=1, axis2=2) == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("seed", range(2))
def test_uneven_weights_add_no_clusters(clusters, seed):
    weights = np.random.default_rng(seed).lognormal(0, 1.5, 900)
    model = NIGMixture(random_state=0).fit(clusters("gauss", n=900)[0], sample_weight=weights)
    assert model.n_components_ == 3


def test_a_dominant_weight_hides_no_cluster(clusters):
    X, truth = clusters("gauss")
    labels = NIGMixture(random_state=0).fit_predict(X, sample_weight=np.r_[1e5, np.ones(599)])
    assert adjusted_rand_score(truth, labels) > 0.98


def test_weights_that_leave_most_rows_no_evidence_bring_a_warning(clusters):
    weights = np.r_[600, np.full(599, 1e-3)]
    with pytest.warns(UserWarning, match="half of the rows have a weight"):
        NIGMixture(random_state=0).fit(clusters()[0], sample_weight=weights)


@pytest.mark.parametrize("copies", [3000, 10_000, 20_000])
def test_a_mass_of_identical_rows_hides_no_cluster(recovers, copies):
    truth = np.arange(900) % 3
    X = np.random.default_rng(0).normal(size=(900, 3)) + 8 * np.eye(3)[truth] + 4
    recovers(np.r_[X, np.zeros((copies, 3))], np.r_[truth, [3] * copies], at_least=0.999)


def test_a_code_far_below_the_values_does_not_blur_them(recovers):
    times = 1.7e9 + 60 * two_groups()[0][:, :1]
    model = recovers(np.r_[times, np.zeros((50, 1))], np.r_[TRUTH, [2] * 50], at_least=1)
    assert np.sqrt(model.covariances_[:2].ravel()) == pytest.approx(60, rel=0.2)


def test_exact_ties_without_rounding_do_not_stall_the_search():
    X = np.minimum(np.random.default_rng(0).normal(4.5, 1, (400, 2)), [5, np.inf])
    assert np.isfinite(NIGMixture(resolution=0, random_state=0).fit(X).elbo_)


def test_a_mass_cytometers_randomised_zeros_attract_no_components():
    rng, truth = np.random.default_rng(0), np.arange(1500) % 3
    expressed = np.array([[1, 1, 0, 0, 0, 0], [1, 0, 0, 0, 0, 0], [0, 0, 1, 1, 0, 0]])[truth] == 1
    unspecific = rng.lognormal(1, 0.6, expressed.shape) * (rng.random(expressed.shape) < 0.4)
    counts = np.where(expressed, rng.lognormal(4, 0.6, expressed.shape), unspecific).round()
    X = np.arcsinh((counts - rng.random(counts.shape)) / 5)
    assert adjusted_rand_score(truth, NIGMixture(random_state=0).fit_predict(X)) > 0.95


def cell_counts(rows, genes, seed, spread=0.8):
    """Those of three kinds of cell."""
    rng, truth = np.random.default_rng(seed), np.arange(rows) % 3
    rates = np.exp(rng.normal(0.5, 0.7, genes) + rng.normal(0, spread, (3, genes)))[truth]
    counts = rng.poisson(
        rates * rng.lognormal(0, 0.2, (rows, 1)) * rng.gamma(4, 1 / 4, rates.shape)
    )
    return counts, truth


@pytest.mark.parametrize("transform", [np.log1p, np.sqrt, lambda counts: -np.log1p(counts)])
def test_the_wide_steps_between_low_counts_make_no_clusters(recovers, transform):
    counts, truth = cell_counts(1000, 15, seed=5, spread=1.5)
    recovers(transform(counts), truth, at_least=0.9)


def normalised_counts(rows, genes, seed):
    counts, truth = cell_counts(rows, genes, seed)
    totals = counts.sum(1, keepdims=True)
    return np.log2(1 + counts / totals * np.median(totals)), truth


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("rows", "genes"), [(600, 30), (600, 300), (1500, 100)])
def test_the_zeros_of_normalised_counts_make_no_clusters(recovers, rows, genes):
    recovers(*normalised_counts(rows, genes, seed=5), at_least=0.9)


@pytest.mark.parametrize("decimals", [2, 12])
def test_one_count_is_measured_in_normalised_counts(decimals):
    X = normalised_counts(600, 40, seed=0)[0].round(decimals)
    assert np.median(steps(X.T)) == pytest.approx(np.log2(1 + 1), rel=0.2)


@pytest.mark.parametrize("decimals", [0, 1, 2, 12])
def test_other_zeros_are_no_normalised_counts(decimals):
    rng = np.random.default_rng(0)
    X = (rng.normal(10, 1, (600, 30)) + 5 * (np.arange(600) % 2)[:, None]).round(decimals)
    X[:, 1] = X[:, 0]
    assert not steps((X * (rng.random(X.shape) < 0.8)).T).any()  # a code for a missing value
    assert not steps((X * (rng.random((600, 1)) < 0.8)).T).any()  # failed measurements
    assert not steps(cell_counts(600, 30, seed=0)[0].T.astype(float)).any()
