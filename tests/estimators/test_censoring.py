"""What a fit says of columns that are censored or rounded."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats

from pyro_nig import NIGClassifier, NIGMixture, load
from pyro_nig._estimators.censoring import CensoredMoments


@pytest.mark.parametrize("form", ["full", "diag", "factor"])
def test_recorded_moments_are_those_of_clipped_draws(X, form):
    model = NIGMixture(n_components=2, covariance_type=form, skew=True, random_state=0).fit(X)
    limits = np.array([[-np.inf, 5020, 0.995], [np.inf, 6100, 1.035]])
    moments = CensoredMoments(model._state, torch.tensor(limits))
    draws, labels = model.sample(400_000)
    found = moments.by_column()
    for cluster in range(2):
        own = draws[labels == cluster].clip(*limits)
        std = own.std(0)
        assert_allclose((found["mean"][cluster] - own.mean(0)) / std, 0, atol=0.01)
        assert_allclose(found["skewness"][cluster, 1:], stats.skew(own)[1:], atol=0.05)
        assert_allclose(found["kurtosis"][cluster, 1:], stats.kurtosis(own)[1:], 0.05, 0.1)
        error = moments.covariances()[cluster].numpy() - np.cov(own.T)
        assert_allclose(error / np.outer(std, std), 0, atol=0.02)


@pytest.fixture(scope="module")
def debts():
    """Seven rows in ten have no debt, and some debts are missing."""
    rng = np.random.default_rng(0)
    income = rng.normal(50, 10, 1500)
    debt = (40 * (income - 56) + rng.normal(0, 300, 1500)).clip(min=0)
    frame = pd.DataFrame({"income": income.round(), "debt": debt})
    return frame.mask(np.outer(np.arange(1500) % 5 == 0, [False, True])), debt


def test_results_describe_the_recorded_values_and_say_so(debts, tmp_path):
    X, debt = debts
    NIGMixture(n_components=1, random_state=0).fit(X).save(tmp_path / "model")
    model = load(tmp_path / "model")
    assert model.censoring_.tolist() == [[-np.inf, np.inf], [0, np.inf]]
    assert_allclose(model.resolution_, [1, 0])
    assert_allclose(model.means_[0], X.mean(), 0.05)
    assert_allclose(model.covariances_[0], X.cov(), 0.12)
    assert model.distribution_.mean[1] < -150
    assert (model.sample(5000)[0][:, 1] == 0).mean() == pytest.approx((debt == 0).mean(), abs=0.03)
    filled = model.impute(X)["debt"][::5]
    assert filled.min() > 0
    assert filled.mean() == pytest.approx(debt[::5].mean(), rel=0.15)
    summary = model.summary()
    assert "Taken as rounded: income to 1.\nTaken as censored: debt at or below 0." in str(summary)
    assert summary.to_dict()["censored"] == {"debt": [0, None]}


@pytest.mark.parametrize("censoring", [False, {"debt": False}, {1: (None, None)}])
def test_censoring_can_be_turned_off(debts, censoring, tmp_path):
    model = NIGMixture(n_components=1, censoring=censoring, random_state=0).fit(debts[0])
    model.save(tmp_path / "model")
    for each in (model, load(tmp_path / "model")):
        assert each.censoring == censoring
        assert np.isinf(each.censoring_).all()
        assert "Taken as censored" not in str(each.summary())


def test_a_stated_limit_censors_what_lies_beyond_it():
    x = np.random.default_rng(0).normal(size=(800, 1))
    model = NIGMixture(n_components=1, censoring={0: (-np.inf, 0.25)}, skew=False).fit(x)
    recorded, fitted = x.clip(max=0.25), model.distribution_.marginal(0)
    assert float(fitted.mean) == pytest.approx(0, abs=0.1)
    assert_allclose(model.means_, recorded.mean(), atol=0.02)
    assert model.summary().row_max == 0.25
    inside = fitted.log_prob(torch.tensor(x[x < 0.25])).sum()
    expected = inside + (x >= 0.25).sum() * (1 - fitted.cdf(torch.tensor(0.25))).log()
    assert model.aic(x) == pytest.approx(2 * model.n_parameters_ - 2 * float(expected), 1e-3)


def test_a_stream_reports_the_rounding_of_the_fit_that_it_continues(X):
    rows = np.c_[X[:, 0], X[:, 1].round(-1)]
    model = NIGMixture(n_components=2, random_state=0).fit(rows).partial_fit(rows)
    assert_allclose(model.resolution_, [0, 10])


def test_a_model_of_format_2_knows_its_limit():
    model = load(Path(__file__).parents[1] / "storage" / "format_2" / "piles.nig")
    assert model.censoring_[0].tolist() == pytest.approx([-np.inf, 4.5])
    assert model.sample(500)[0][:, 0].max() == pytest.approx(4.5)
    assert "filled in from their whole column" in str(model.summary())


@pytest.mark.parametrize(
    ("censoring", "message"),
    [
        (True, "must be 'auto', False, or a dict"),
        ({"debt": 0}, "column 'debt' must be False, or"),
        ({"debt": (2, 1)}, "lower < upper"),
        ({"dept": (0, None)}, "censoring: no column 'dept'; the columns are income, debt"),
        ({"debt": False, -1: False}, "twice"),
    ],
)
def test_bad_limits_are_named(debts, censoring, message):
    for estimator in (NIGMixture, NIGClassifier):
        with pytest.raises(ValueError, match=message):
            estimator(censoring=censoring).fit(debts[0], np.arange(1500) % 2)
