"""Detection limits, and the estimates of censored clusters."""

import numpy as np
import pytest
import torch

from pyro_nig._data.source import Chunk
from pyro_nig._fitting import driver
from pyro_nig._fitting.options import Options
from pyro_nig._fitting.specification import Specification
from pyro_nig._vi.progress import Monitor

INF = np.inf
COLUMN = np.random.default_rng(0).normal(size=(2000, 1))


def scaler_of(values, **options):
    rows = Chunk(torch.tensor(values))
    return Specification(**options).prepare(rows.values, rows.row_weights)[0]


@pytest.mark.parametrize(
    ("censoring", "expected"),
    [
        ("auto", [-0.3, 1.0]),
        ([("auto", None)], [-0.3, INF]),
        ([(0.1, "auto")], [0.1, 1.0]),
        ([(-5, INF)], [-5, INF]),
        ([False], None),
        (False, None),
    ],
)
def test_limits_are_detected_unless_they_are_stated(censoring, expected):
    limits = scaler_of(COLUMN.clip(-0.3, 1.0), censoring=censoring).limits
    assert (limits if limits is None else limits.flatten().tolist()) == expected


def test_exact_values_still_have_their_stated_limits():
    values = COLUMN.clip(-0.3, 1.0)
    scaler = scaler_of(values, resolution=0, censoring=[("auto", 1.0)])
    assert scaler.limits.flatten().tolist() == [-INF, 1.0]
    variances = scaler.observe(torch.tensor(values))[1]
    np.testing.assert_array_equal(variances > 0, values == 1.0)


def test_a_tie_that_is_not_censored_keeps_its_value():
    values = COLUMN.clip(0)
    scaler = scaler_of(values, censoring=False)
    observed, _ = scaler.observe(torch.tensor(values))
    np.testing.assert_allclose(scaler.restore(observed), values, atol=1e-12)


@pytest.mark.parametrize(("limit", "bound"), [(0.0, 0.25), (0.2, 0.25), (0.4, 0.4)])
def test_on_a_grid_a_limit_stands_for_the_values_that_round_to_it(limit, bound):
    scaler = scaler_of((2 * COLUMN).round() / 2, censoring=[(limit, None)], resolution=0.5)
    assert scaler.restore(scaler.bounds)[0].item() == pytest.approx(bound, abs=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"censoring": True}, "must be 'auto', False"),
        ({"censoring": [(2, 1)]}, "lower < upper"),
        ({"censoring": [(np.nan, 1)]}, "lower < upper"),
        ({"censoring": [("low", 1)]}, "column 0"),
        ({"censoring": ["auto", "auto"]}, "2 entries for 1 columns"),
        ({"censoring": [(9, None)]}, "no value of column 0"),
        ({"censoring": [(0, None)], "preset": "paper"}, "paper"),
    ],
)
def test_impossible_limits_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        scaler_of(COLUMN, **options)


@pytest.mark.parametrize("stated", [False, True])
def test_correlated_columns_that_are_mostly_censored_are_recovered(stated):
    rng, factor = np.random.default_rng(0), np.linalg.cholesky([[1, 0.8], [0.8, 1]])
    mixing = rng.wald(1 / 3, 1, (8000, 1))
    true = mixing * [1.0, -1.0] + np.sqrt(mixing) * rng.normal(size=(8000, 2)) @ factor.T
    limits = np.quantile(true, 0.6, 0)
    values = np.where(true > limits, true, -9.0 if stated else limits)
    specification = Specification(1, censoring=[(x, None) for x in limits] if stated else "auto")
    state, _ = driver.fit(specification, Chunk(torch.tensor(values)), Options(1), rng, Monitor())
    point = state.scaler.restore_parameters(state.posterior.point())
    tril, drift, tail = point.scale_tril[0, 0], point.drift[0], point.tail[0]
    covariance = tril @ tril.T / tail + drift.outer(drift) / tail**3
    np.testing.assert_allclose(point.loc[0] + drift / tail, true.mean(0), atol=0.03)
    np.testing.assert_allclose(covariance, np.cov(true.T), atol=0.07)


def test_a_cluster_that_is_wholly_censored_in_a_column_converges():
    rng = np.random.default_rng(0)
    values = rng.standard_t(8, (600, 2)) @ [[0.6, 0.4], [0, 0.4]] + 6 * rng.integers(
        2, size=(600, 1)
    )
    rows = Chunk(torch.tensor(values.clip(max=[3, INF])))
    state, run = driver.fit(Specification(), rows, Options(max_iter=500), rng, Monitor())
    assert (state.n_clusters, state.scaler.by_component, run.converged) == (2, True, True)
