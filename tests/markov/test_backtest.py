"""The models with moving volatility in `examples/value_at_risk.py`."""

import numpy as np
import pytest

from examples import value_at_risk


@pytest.mark.parametrize("risk", [value_at_risk.regime_risk, value_at_risk.garch_risk])
def test_a_forecast_sees_yesterday_but_not_its_own_day(risk):
    if risk is value_at_risk.garch_risk:
        pytest.importorskip("arch")
    spread = np.r_[np.tile(np.repeat([3.0, 1.0], 50), 4), np.ones(3)]
    returns = spread * np.random.default_rng(0).standard_t(8, 403)
    before = risk(returns, 400, 0.01)
    returns[401] = -9
    after = risk(returns, 400, 0.01)
    np.testing.assert_allclose(after[:, :2], before[:, :2])
    assert (after[:, 2] < 1.5 * before[:, 2]).all()
    assert (before[1] < before[0]).all()
