import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.metrics import adjusted_rand_score

import pyro_nig
from pyro_nig import NIGMixture
from pyro_nig._fitting.large_data import stream
from tests.fitting.large_data.cases import clusters, shuffled


@pytest.fixture(autouse=True)
def small_reservoir(monkeypatch):
    monkeypatch.setattr(stream, "RESERVOIR_ROWS", 1024)


def new():
    return NIGMixture(4, skew=True, covariance_type="full", random_state=0)


def fed(model, rows, size):
    for start in range(0, len(rows), size):
        model.partial_fit(rows[start : start + size])
    return model


def test_one_batch_is_a_plain_fit():
    rows = clusters((120, 80))[0]
    assert new().partial_fit(rows).elbo_ == new().fit(rows).elbo_


def test_a_stream_may_begin_with_single_rows_and_missing_values():
    rows, labels = shuffled(*clusters((120, 80)))
    model = new().partial_fit([[0.0, np.nan]]).partial_fit([[1.0, np.nan]])
    with pytest.raises(NotFittedError):
        model.predict(rows)
    fed(fed(model, rows[:2], 1), rows[2:], 66)
    assert adjusted_rand_score(labels, model.predict(rows)) == 1
    assert_array_equal(model.labels_, model.predict(rows[-66:]))


def test_a_long_stream_uses_every_row_in_bounded_memory():
    rows, labels = shuffled(*clusters((18_000, 12_000)))
    model = fed(new(), rows[:10_000], 10_000)
    early = len(pickle.dumps(model._stream.reservoir))
    rows[-1] = 1e9
    fed(model, rows[10_000:], 1000)
    assert len(pickle.dumps(model._stream.reservoir)) < 1.2 * early
    assert np.flatnonzero(model.outliers_).tolist() == [999]
    # The reservoir alone would give errors ten times as large.
    assert_allclose(model.weights_, [0.6, 0.4], atol=0.001)
    assert_allclose(model.means_[0], rows[:-1][labels[:-1] == 0].mean(0), atol=0.01)
    assert_allclose(model.elbo_, new().fit(rows).elbo_, rtol=0.005)


def test_a_small_cluster_in_the_last_batch_is_found():
    rows, labels = clusters((6000, 4000, 300))
    model = new().partial_fit(rows[:10_000])
    assert model.n_components_ == 2
    assert adjusted_rand_score(labels, model.partial_fit(rows[10_000:]).predict(rows)) > 0.999
    assert model.n_components_ == 3


def test_weights_count_as_rows_beyond_the_reservoir():
    rows, labels = shuffled(*clusters((3000, 3000)))
    weights, model = np.where(labels, 1.0, 4.0), new()
    for part in np.split(np.arange(6000), [4000, 5000]):
        model.partial_fit(rows[part], sample_weight=weights[part])
    assert_allclose(model.weights_, [0.8, 0.2], atol=0.02)


def test_a_saved_model_carries_on_and_fit_starts_again(tmp_path):
    rows, labels = clusters((300, 200, 100))
    rows = rows.round()  # ties, which simulated rows do not have
    new().fit(rows[:500]).save(tmp_path / "model")
    model = fed(pyro_nig.load(tmp_path / "model"), rows[500:], 50)
    assert adjusted_rand_score(labels, model.predict(rows)) > 0.99
    assert_allclose(model.weights_, [1 / 2, 1 / 3, 1 / 6], atol=0.04)
    assert model.fit(rows[:300]).partial_fit(rows[:5]).n_components_ == 1


@pytest.mark.parametrize("columns", [1, 2])
def test_the_papers_preset_streams_too(columns):
    rows, labels = shuffled(*clusters((240, 160)))
    rows, model = rows[:, :columns], NIGMixture(2, preset="paper", tol=1e-3, random_state=0)
    model.fit(rows[:350]).partial_fit(rows[350:])
    assert adjusted_rand_score(labels, model.predict(rows)) == 1
    assert_allclose(model.weights_, [0.6, 0.4], atol=0.02)


def test_a_bad_batch_loses_nothing():
    frame = pd.DataFrame(shuffled(*clusters((120, 80)))[0], columns=["a", "b"])
    model = new().partial_fit(frame[:180])
    expected = pickle.loads(pickle.dumps(model)).partial_fit(frame[180:])
    with pytest.raises(ValueError, match="column 'b' holds infinity"):
        model.partial_fit(frame.assign(b=np.inf))
    assert model.partial_fit(frame[180:]).elbo_ == expected.elbo_
