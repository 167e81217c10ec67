"""The Pyro examples, at a small size."""

from examples import (
    autoencoder,
    cavi_vs_svi,
    experts,
    heteroscedastic,
    hidden_markov,
    regression,
    stochastic_volatility,
    value_at_risk,
)


def test_regression_beats_least_squares():
    result = regression.main(n_rows=400, n_steps=120, n_draws=100)
    assert result["NIG mixture"] < min(0.05, 0.5 * result["least squares"])
    assert result["n_components"] == 2
    assert 0.83 < result["coverage"] < 0.96


def test_a_heteroscedastic_regression_recovers_its_parameters():
    draws = heteroscedastic.main(n_rows=400, n_steps=60)
    for name, truth in heteroscedastic.TRUTH.items():
        assert abs(draws[name].mean() - truth) < 3 * draws[name].std() < 0.15


def test_stochastic_volatility_recovers_its_parameters():
    result = stochastic_volatility.main(n_days=800, n_steps=150)
    assert abs(result["persistence"] - 0.95) < 0.04
    assert abs(result["innovation"] - 0.3) < 0.1
    assert result["correlation"] > 0.75


def test_autoencoder_learns_and_clusters():
    result = autoencoder.main(n_digits=2, n_steps=80)
    assert result["loss"] < 0.6 * result["first_loss"]
    assert result["ari"] > 0.3


def test_value_at_risk_is_near_the_truth():
    result = value_at_risk.main(n_days=400, n_samples=20)
    assert result["lower"] < result["median"] < result["upper"]
    assert abs(result["median"] / result["truth"] - 1) < 0.3


def test_comparison_prints_and_draws(tmp_path, capsys):
    cavi_vs_svi.main(tmp_path / "elbo.png", max_iter=10)
    assert "adjusted Rand index" in capsys.readouterr().out
    assert (tmp_path / "elbo.png").read_bytes().startswith(b"\x89PNG")


def test_the_gate_learns_where_each_expert_rules():
    result = experts.main(n_rows=400, n_steps=80)
    assert result["gate_error"] < 0.08
    assert abs(result["slope"] - experts.SLOPE) < 0.1


def test_the_hidden_markov_model_finds_the_regimes():
    result = hidden_markov.main(n_days=600, n_steps=60)
    assert result["accuracy"] > 0.85
    assert abs(result["calm_persistence"] - 0.97) < 0.04
