"""The backtest in `examples/value_at_risk.py`."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from examples import value_at_risk


def test_a_true_model_is_breached_as_often_as_it_says():
    returns = pd.Series(stats.norminvgauss.rvs(0.6, -0.2, size=6000, random_state=0))
    table = value_at_risk.backtest(returns, window=2000, refit=1500).loc["constant"]
    assert table.loc["NIG", "p-value"] > 0.01 > table.loc["normal", "p-value"]
    assert table.loc["NIG", "loss / shortfall"] == pytest.approx(1, abs=0.15)
    assert table.loc["NIG", "FZ0"] < table.loc["normal", "FZ0"]


def test_no_forecast_sees_its_own_day(monkeypatch):
    monkeypatch.setattr(value_at_risk, "score", lambda _, quantile, *__: dict(enumerate(quantile)))
    returns = pd.Series(stats.t.rvs(4, size=103, random_state=0))
    before = value_at_risk.backtest(returns, window=100, refit=1)
    returns[101] = -30
    after = value_at_risk.backtest(returns, window=100, refit=1)
    np.testing.assert_allclose(after[[0, 1]], before[[0, 1]])
    assert (after[2] < before[2]).all()


def test_the_rivals_shortfall():
    x = stats.t.rvs(5, size=(1, 500), random_state=0)
    rivals = {
        value_at_risk.student_risk: stats.t(*stats.t.fit(x[0])),
        value_at_risk.normal_risk: stats.norm(x.mean(), x.std()),
    }
    for risk, peer in rivals.items():
        expected = [peer.ppf(0.01), peer.expect(ub=peer.ppf(0.01), conditional=True)]
        np.testing.assert_allclose(risk(x, 0.01)[:, 0], expected, rtol=1e-3)
