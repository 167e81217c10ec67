import random

import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

from pyro_nig import NIGClassifier, NIGMixture
from pyro_nig.infer import CAVI


def scipy_density(model):
    """A one-column mixture's density, by SciPy."""
    parts = model.distribution_.components
    scale, skew = parts.scale_tril[:, 0, 0].numpy(), (parts.drift / parts.scale_tril[:, 0]).numpy()
    skew, tail, loc = skew[:, 0], parts.tail.numpy(), parts.loc[:, 0].numpy()
    distribution = stats.norminvgauss(np.hypot(tail, skew), skew, loc, scale)
    return lambda x: distribution.pdf(np.asarray(x)[..., None]) @ model.weights_


@pytest.fixture(scope="module")
def one_column(X):
    return NIGMixture(n_components=2, random_state=0).fit(X[:, :1])


def test_attributes_describe_the_clusters_in_their_own_units(model, X):
    assert (model.n_components_, model.covariance_type_, model.skew_) == (2, "full", True)
    assert model.labels_.tolist() == [0] * 250 + [1] * 150
    assert_allclose(model.weights_, [0.625, 0.375], atol=0.005)
    for index, rows in enumerate((X[:250], X[250:])):
        assert_allclose((model.means_[index] - rows.mean(0)) / rows.std(0), 0, atol=0.05)
        assert_allclose(np.diag(model.covariances_[index]), rows.var(0), rtol=0.25)
    assert model.elbo_ == model.elbo_trace_[-1]
    assert not model.outliers_.any()


def test_scores_match_scipy(one_column, X):
    column = X[:, :1]
    expected = np.log(scipy_density(one_column)(column[:, 0]))
    assert_allclose(one_column.score_samples(column), expected, rtol=1e-9)
    free = 2 * (3 + one_column.skew_) + 1
    assert_allclose(one_column.bic(column), free * np.log(400) - 2 * expected.sum())
    assert_allclose(one_column.aic(column), 2 * free - 2 * expected.sum())
    weights = np.arange(400) % 3
    assert_allclose(one_column.score(column, None, weights), np.average(expected, weights=weights))


def test_parameter_count_of_each_form(model, X):
    assert model.n_parameters_ == 1 + 2 * (3 + 3 + 6 + 1)
    plain = NIGMixture(n_components=2, covariance_type="diag", skew=False, random_state=0).fit(X)
    assert (plain.covariance_type_, plain.skew_, plain.n_parameters_) == ("diag", False, 15)


def test_outlier_score_is_the_tail_probability_by_quadrature(one_column):
    grid = np.linspace(-80, 120, 40_001)
    density = scipy_density(one_column)(grid)
    points = np.array([-16.0, -12.0, -8.0, -3.5, 1.0, 6.0, 15.0, 30.0])
    levels = scipy_density(one_column)(points)
    expected = [-np.log10(integrate.trapezoid(density * (density < at), grid)) for at in levels]
    assert max(expected) > 5
    assert_allclose(one_column.outlier_score(points[:, None]), expected, rtol=0.01, atol=0.04)


def test_outlier_score_is_calibrated_and_keeps_rising(model, X):
    draws = model.sample(40_000)[0]
    scores = model.outlier_score(draws)
    assert_allclose([(scores > 1).mean(), (scores > 2).mean()], [0.1, 0.01], rtol=0.15)
    far = model.outlier_score(X[0] + np.logspace(1, 12, 12)[:, None] * [0, 0, 0.01])
    assert np.isfinite(far).all()
    assert (np.diff(far) > 0).all()
    draws[::2, 0], draws[::3, 1] = np.nan, np.nan
    assert 0.001 < (model.outlier_score(draws) > 2).mean() < 0.01
    assert model.outlier_score([[np.nan, np.nan, 2.0]])[0] > 10


def test_a_far_row_is_set_aside(model, X):
    spoiled = NIGMixture(3, random_state=0).fit(np.vstack([X, [1e9, 0, 0]]))
    assert np.flatnonzero(spoiled.outliers_).tolist() == [400]
    assert_array_equal(spoiled.labels_[:400], model.labels_)


def test_draws_follow_the_density(one_column, model):
    grid = np.linspace(-60, 90, 15_001)
    below = integrate.cumulative_trapezoid(scipy_density(one_column)(grid), grid, initial=0)
    draws = one_column.sample(20_000)[0][:, 0]
    assert stats.kstest(draws, lambda x: np.interp(x, grid, below)).pvalue > 0.01
    draws, labels = model.sample(100_000)
    spread = np.sqrt(np.diag(model.covariances_[1]))
    error = np.cov(draws[labels == 1].T) - model.covariances_[1]
    assert_allclose(error / np.outer(spread, spread), 0, atol=0.06)
    assert_array_equal(model.sample(5)[0], model.sample(5)[0])


def test_impute_gives_the_conditional_mean_by_quadrature(model, X):
    grid = np.linspace(-60, 90, 15_001)
    line = np.column_stack([grid, np.tile(X[3, 1:], (len(grid), 1))])
    density = model.distribution_.log_prob(torch.tensor(line)).exp().numpy()
    incomplete = X[:5].copy()
    incomplete[3, 0] = np.nan
    filled = model.impute(incomplete)
    assert_allclose(filled[3, 0], np.average(grid, weights=density), rtol=1e-6)
    assert_allclose(model.score_samples(incomplete)[3], np.log(integrate.trapezoid(density, grid)))
    seen = ~np.isnan(incomplete)
    assert seen.sum() == 14
    assert_array_equal(filled[seen], X[:5][seen])
    assert not np.shares_memory(model.impute(X), X)


def test_a_frame_with_missing_values_is_fitted_and_filled(X):
    frame = pd.DataFrame(X, index=np.arange(400) + 7, columns=["a", "b", "c"]).astype("Float64")
    frame = frame.mask(np.random.default_rng(0).random(X.shape) < 0.1)
    fitted = NIGMixture(3, random_state=0).fit(frame)
    assert (fitted.labels_ == (np.arange(400) >= 250)).mean() > 0.98
    filled = fitted.impute(frame)
    assert filled.index.equals(frame.index)
    assert filled.columns.equals(frame.columns)
    assert filled.notna().all(axis=None)


def test_an_integer_weight_repeats_a_row(X):
    weights = np.arange(400) % 3
    weighted = NIGMixture(3, random_state=0).fit(X, sample_weight=torch.tensor(weights))
    repeated = NIGMixture(3, random_state=0).fit(X.repeat(weights, 0))
    assert weighted.elbo_ == repeated.elbo_
    assert_array_equal(weighted.labels_.repeat(weights), repeated.labels_)


def test_the_pyro_model_and_guide_hold_the_fit(model, X):
    loss = CAVI(model.model_, model.guide_).evaluate_loss(torch.tensor(X))
    assert_allclose(-loss, model.elbo_, rtol=1e-9)


def test_svi_finds_the_same_clusters(model, X):
    with pytest.warns(UserWarning, match="did not converge"):
        other = NIGMixture(3, inference="svi", max_iter=20, random_state=0).fit(X)
    assert_array_equal(other.labels_, model.labels_)


def test_n_components_may_exceed_max_components(X):
    assert NIGMixture(1, n_components=2, random_state=0).fit(X).n_components_ == 2


def test_global_state_is_left_alone(X):
    def snapshot():
        numpy_state = np.random.get_state()
        return (
            torch.get_rng_state().tolist(),
            (numpy_state[1].tolist(), numpy_state[2]),
            random.getstate(),
            list(pyro.get_param_store().keys()),
        )

    before, fitted = snapshot(), NIGMixture(n_components=1).fit(X)
    fitted.partial_fit(X[:5]).outlier_score(fitted.sample(3)[0])
    assert snapshot() == before


@pytest.mark.parametrize("kind", [NIGMixture, NIGClassifier])
def test_scores_equal_the_distribution_however_far_out(X, kind):
    model = kind(n_components=1, skew=True, random_state=0).fit(X, X[:, 0] > 0)
    far = np.outer(10.0 ** np.array([3, 20, 49, 51, 60, 150, 290]), [1, -2, 0])
    expected = model.distribution_.log_prob(torch.tensor(far))
    np.testing.assert_allclose(model.score_samples(far), expected, rtol=1e-9)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("options", [{"n_components": 1}, {"overlap_penalty": 0}])
def test_a_crash_stays_in_the_tail_of_a_density(options):
    returns = np.r_[0.01 * np.random.default_rng(0).standard_t(5, 249), -0.23]
    model = NIGMixture(skew=True, random_state=0, **options).fit(returns[:, None])
    peer = stats.norminvgauss.ppf(0.001, *stats.norminvgauss.fit(returns))
    assert float(model.distribution_.icdf(0.001)) < 0.8 * peer
