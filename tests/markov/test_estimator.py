import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.metrics import adjusted_rand_score

import pyro_nig
from benchmarks import datasets
from benchmarks.markov import simulate
from pyro_nig import NIGHMM
from pyro_nig._fitting import markov
from pyro_nig.plot.regimes import plot_regimes
from tests.simulated import Simulated

pytestmark = pytest.mark.filterwarnings("error")


def test_regimes_that_differ_in_spread_alone(series, fitted):
    values, states = series
    assert fitted.n_components_ == 2
    assert (fitted.predict(values) == states).mean() > 0.95  # the narrow state comes first
    assert (fitted.predict_proba(values).argmax(1) == states).mean() > 0.95
    observed = pd.crosstab(states[:-1], states[1:], normalize="index")
    np.testing.assert_allclose(fitted.transmat_, observed, atol=0.015)
    np.testing.assert_allclose(fitted.weights_, np.bincount(states) / len(states), atol=0.03)
    assert np.diff(fitted.elbo_trace_).min() > -1e-8


@pytest.mark.parametrize("seed", range(4))
def test_one_change_of_spread_in_a_short_series(seed):
    values = np.repeat([1.0, 5.0], 60) * np.random.default_rng(seed).normal(size=120)
    np.testing.assert_allclose(NIGHMM(random_state=0).fit(values).weights_, [0.5, 0.5], atol=0.05)


def test_regimes_that_differ_in_correlation_alone():
    rng, sign = np.random.default_rng(0), np.tile(np.repeat([1, -1], 60), 5)
    first, second = rng.standard_t(6, (2, 600))
    values = np.c_[first, 0.7 * sign * first + 0.7 * second]
    assert adjusted_rand_score(sign, NIGHMM(random_state=0).fit(values).predict(values)) > 0.8


@pytest.mark.parametrize("states", [3, 4])
def test_the_number_of_states_is_found(states):
    values, truth = simulate("level", states, 1000, seed=states)
    assert adjusted_rand_score(truth, NIGHMM(random_state=0).fit(values).predict(values)) > 0.9


def test_independent_rows_have_one_state():
    values = stats.norminvgauss.rvs(1, 0.6, size=1500, random_state=0)
    fit = NIGHMM(random_state=0).fit(values)
    assert fit.transmat_.tolist() == [[1.0]]
    assert "1 state in 1,500 rows" in repr(fit.summary())


def test_the_prior_yields_to_states_that_alternate():
    durations = datasets.load("faithful")[0][:, 0]
    fit = NIGHMM(2, random_state=0).fit(durations)
    short = fit.means_.argmin()
    assert fit.transmat_[short, short] < 0.1


def test_a_long_series_finds_a_state_that_its_sample_missed(monkeypatch):
    monkeypatch.setattr(markov, "STRETCHES", 2)
    monkeypatch.setattr(markov, "STRETCH_ROWS", 200)
    values = np.random.default_rng(0).standard_t(8, 2000)
    values[900:1000] *= 6
    path = NIGHMM(random_state=0).fit(values).predict(values)
    assert path.max() == 1
    assert (path == (np.arange(2000) // 100 == 9)).mean() > 0.99


def test_densities_and_forecasts_are_those_of_the_attributes(series, fitted):
    values = series[0][:40]
    components = fitted.distribution_.components
    densities = components.log_prob(torch.tensor(values.to_numpy())[:, None]).exp().numpy()
    predicted, expected = fitted.startprob_, []
    for row in densities:
        expected.append(predicted @ row)
        predicted = (predicted * row / expected[-1]) @ fitted.transmat_
    np.testing.assert_allclose(fitted.score_samples(values), np.log(expected))
    np.testing.assert_allclose(fitted.rolling_forecast(values).log_prob(values), np.log(expected))
    assert fitted.score(values) == pytest.approx(np.log(expected).sum())
    np.testing.assert_allclose(fitted.forecast(values).weights, predicted)
    np.testing.assert_allclose(
        fitted.forecast(values, steps=2).weights, predicted @ fitted.transmat_
    )
    np.testing.assert_allclose(fitted.forecast().weights, fitted.forecast(series[0]).weights)
    np.testing.assert_allclose(fitted.covariances_, components.covariance_matrix)


def test_risk_follows_the_regime(series, fitted):
    values, states = series
    portfolio = fitted.rolling_forecast(values[-300:]).affine({"b": 0.3, "a": 0.7})
    shortfall, before = portfolio.expected_shortfall(0.025).numpy()[1:], states[-300:-1]
    assert shortfall[before == 1].mean() < 1.5 * shortfall[before == 0].mean() < 0


def test_sequences_are_independent(series, fitted):
    values, lengths = series[0][:100], [30, 1, 69]
    parts = [values[:30], values[30:31], values[31:]]
    for method in (fitted.predict, fitted.predict_proba, fitted.score_samples):
        np.testing.assert_allclose(method(values, lengths), np.concatenate([*map(method, parts)]))
    expected = [fitted.forecast(part).weights for part in parts]
    np.testing.assert_allclose(fitted.forecast(values, lengths).weights, expected)


def test_many_sequences_teach_the_first_state():
    values = np.random.default_rng(0).normal(size=(60, 10)) + 8 * (np.arange(10) > 3)
    fit = NIGHMM(2, random_state=0).fit(values.ravel(), [10] * 60)
    low, high = fit.means_[:, 0].argsort()
    assert fit.startprob_[low] > 0.97
    assert fit.transmat_[high, low] < 0.01
    assert fit.summary().n_sequences == 60


def test_missing_values(series, fitted):
    values, states = series
    values = values.mask(np.random.default_rng(0).random(values.shape) < 0.25)
    assert (NIGHMM(random_state=0).fit(values).predict(values) == states).mean() > 0.9
    empty = values.isna().all(axis=1)
    np.testing.assert_allclose(fitted.score_samples(values)[empty], 0, atol=1e-10)
    waited = pd.concat([values, np.nan * values[:3]])
    np.testing.assert_allclose(
        fitted.forecast(waited).weights, fitted.forecast(values, steps=4).weights
    )


def test_samples_follow_the_model(fitted):
    values, states = fitted.sample(20_000)
    observed = pd.crosstab(states[:-1], states[1:], normalize="index")
    np.testing.assert_allclose(observed, fitted.transmat_, atol=0.006)
    for state, covariance in enumerate(fitted.covariances_):
        np.testing.assert_allclose(values[states == state].var(0), covariance.diagonal(), rtol=0.1)
    assert not np.array_equal(fitted.sample(5, random_state=1)[0], fitted.sample(5)[0])


def test_saving_and_pickling(series, fitted, tmp_path):
    fitted.save(tmp_path / "model.nig")
    assert fitted.guide_.model is fitted.model_
    for copy in (pyro_nig.load(tmp_path / "model.nig"), pickle.loads(pickle.dumps(fitted))):
        assert copy.get_params() == clone(fitted).get_params()
        assert repr(copy.summary()) == repr(fitted.summary())
        np.testing.assert_array_equal(
            copy.score_samples(series[0]), fitted.score_samples(series[0])
        )
        assert copy.forecast().weights.equal(fitted.forecast().weights)


@pytest.mark.parametrize("kind", ["cuda", "mps"])
def test_a_device_gives_the_same_fit(series, kind):
    values = torch.tensor(series[0].to_numpy()[-300:], dtype=torch.float32)
    model = NIGHMM(2, skew=False, covariance_type="full", random_state=0)
    expected = clone(model).fit(values)
    with Simulated(kind):
        placed = values.to(kind)
        fit = model.fit(placed)
        path, densities = fit.predict(placed), fit.score_samples(placed)
        assert path.device == densities.device == fit.rolling_forecast(placed).weights.device
        assert densities.dtype == torch.float32
        assert path.cpu().equal(expected.predict(values))
    assert fit.elbo_ == pytest.approx(expected.elbo_, abs=0.05)


@pytest.mark.parametrize("count", [None, 2])
def test_wild_values_are_pointed_out(series, count):
    values = series[0]["a"].copy()
    values[[321, 7]] = 900, -9999
    with pytest.warns(ConvergenceWarning, match="wild values in row 7, 321 "):
        NIGHMM(count, random_state=0).fit(values)


def test_more_states_than_the_rows_can_fill_are_pointed_out():
    with pytest.warns(ConvergenceWarning, match="of the 3 states hold at most.*lower n_components"):
        NIGHMM(3, random_state=0).fit(np.random.default_rng(0).normal(size=9))


def test_states_that_ignore_the_order_are_pointed_out():
    rng = np.random.default_rng(0)
    with pytest.warns(ConvergenceWarning, match="2 states are no regimes"):
        NIGHMM(random_state=0).fit(rng.normal(size=400) + 8 * rng.integers(2, size=400))


def test_a_censored_column_is_pointed_out(series):
    with pytest.warns(ConvergenceWarning, match="column 'b' has many values at a limit"):
        NIGHMM(1).fit(series[0].clip(lower=[-np.inf, 0], axis=1))


def test_prices_reach_the_limit():
    prices = np.random.default_rng(0).normal(size=400).cumsum()
    with pytest.warns(ConvergenceWarning, match="max_components=3.*fit their changes"):
        NIGHMM(max_components=3, random_state=0).fit(prices)


@pytest.mark.parametrize(
    ("options", "lengths", "message"),
    [
        ({}, [400, 400], "lengths sum to 800, but there are 900 rows"),
        ({}, [900, 0], r"lengths\[1\] is 0"),
        ({}, [449.5, 450.5], "whole numbers"),
        ({}, 900, "a list of whole numbers"),
        ({"n_components": 0}, None, "n_components"),
        ({"priors": pyro_nig.Priors(loc=[[0, 0], [1, 1]])}, None, "share one prior"),
        ({"stickiness": -1}, None, "stickiness"),
        ({"covariance_type": "factor"}, None, "covariance_type"),
    ],
)
def test_a_refused_fit_keeps_the_last_one(series, fitted, options, lengths, message):
    model = pickle.loads(pickle.dumps(fitted)).set_params(**options)
    with pytest.raises(ValueError, match=message):
        model.fit(series[0], lengths)
    np.testing.assert_array_equal(model.predict(series[0]), fitted.predict(series[0]))


def test_predictions_need_a_fit_and_its_columns(series, fitted):
    with pytest.raises(NotFittedError):
        NIGHMM().forecast()
    with pytest.raises(ValueError, match="same order"):
        fitted.predict(series[0][["b", "a"]])
    with pytest.warns(UserWarning, match="same columns, units"):
        fitted.forecast(100 * series[0])


def test_the_plot_shades_each_row_by_its_state(series, fitted):
    from matplotlib.dates import date2num
    from matplotlib.figure import Figure

    values = series[0].set_axis(pd.bdate_range("2020-01-01", periods=900, name="$day$"))
    figure = plot_regimes(fitted, values, [500, 400], columns="b", figure=Figure())
    top, bottom = figure.axes
    assert (top.get_ylabel(), bottom.get_xlabel()) == ("b", "$day$")
    (outline,) = top.collections[1].get_paths()
    inside = outline.contains_points(np.c_[date2num(values.index), np.full(900, 0.5)])
    np.testing.assert_array_equal(inside[1:-1], fitted.predict(values, [500, 400])[1:-1] == 1)
    with pytest.raises(ValueError, match="among"):
        plot_regimes(fitted, values, columns=["c"], figure=Figure())
