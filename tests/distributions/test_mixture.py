import math

import pytest
import torch
from scipy import stats

from pyro_nig.distributions import GIG, MNIG, NIG, MixtureOfNIG, mixture
from tests.reference.tables import double, error


def in_columns(columns):
    loc, drift = torch.randn(2, 2, columns, dtype=torch.float64)
    return MixtureOfNIG([0.3, 0.7], MNIG(3 * loc, drift, 2.0, torch.eye(columns)))


def test_agrees_with_scipy():
    weights, a, b, loc, x = double([0.2, 0.8], [1.0, 3.0], [0.5, -1.0], [-2.0, 1.0], [-4.0, 0.5])
    d, peer = MixtureOfNIG(weights, NIG.from_scipy(a, b, loc)), stats.norminvgauss(a, b, loc)
    assert error(d.log_prob(x).exp(), peer.pdf(x[:, None]) @ weights.numpy()).max() < 1e-14
    assert error(d.cdf(x), peer.cdf(x[:, None]) @ weights.numpy()).max() < 1e-8


def test_quantiles_of_far_apart_and_unlike_components():
    weights, loc, scale = double([0.25, 0.5, 0.25], [-1e4, 0.0, 1e3], [1.0, 1e-6, 30.0])
    d = MixtureOfNIG(weights, NIG(loc.requires_grad_(), scale, 50.0, 3.0))
    (q,) = double([1e-12, 0.1, 0.25, 0.25 + 1e-9, 0.4, 0.75, 0.9, 1 - 1e-12])
    assert error(d.cdf(d.icdf(q)) / q, 1.0).max() < 1e-9


def test_a_weight_of_zero_is_harmless():
    weights, loc = (value.requires_grad_() for value in double([0.0, 1.0], [5.0, 0.0]))
    d, alone = MixtureOfNIG(weights, NIG(loc, 1.0, 2.0, 0.5)), NIG(loc[1], 1.0, 2.0, 0.5)
    for method in ("log_prob", "log_sf", "icdf"):
        got = getattr(d, method)(0.3)
        torch.testing.assert_close(got, getattr(alone, method)(0.3))
        assert torch.cat(torch.autograd.grad(got, (weights, loc))).isfinite().all()


@pytest.mark.parametrize("first", [0.0, 1e-320, 1e-300, 0.2])
def test_derivatives_in_a_vanishing_weight(first):
    weights, loc, x = double([first, 0.5 - first, 0.5], [0.0, 1.0, 2.0], [[0.3], [-4.0]])
    parts = NIG(loc, 1.0, 1.0, 0.0)
    for method in ("log_prob", "log_cdf"):

        def ours(w, method=method):
            return getattr(MixtureOfNIG(w, parts), method)(x[:, 0]).sum()

        def plain(w, method=method):
            total = 1 if method == "log_prob" else w.sum()
            return (getattr(parts, method)(x).exp() @ w / total).log().sum()

        for derivative in (torch.autograd.functional.jacobian, torch.autograd.functional.hessian):
            torch.testing.assert_close(derivative(ours, weights), derivative(plain, weights))


def test_logits_tell_apart_weights_that_underflow():
    logits = torch.tensor([-900.0, 3.0, -math.inf], requires_grad=True)
    parts = NIG(torch.tensor([2000.0, 0.0, 0.0]), 1.0, 1.0, 0.0)
    d = MixtureOfNIG(logits=logits, components=parts).expand((2,))
    got = d.log_prob(torch.tensor([2000.0, 0.0]))
    torch.testing.assert_close(got, parts.log_prob(0.0)[1] + torch.tensor([-903.0, 0.0]))
    assert torch.autograd.grad(got.sum(), logits, retain_graph=True)[0].tolist() == [1, -1, 0]
    assert d.log_sf(1990.0)[0].item() == pytest.approx(-903, abs=1e-3)
    assert torch.autograd.grad(d.expected_shortfall(0.1).sum(), logits)[0].isfinite().all()
    underflowed = MixtureOfNIG(logits.softmax(-1), parts).log_prob(torch.full((1000,), 2000.0))
    assert torch.autograd.grad(underflowed.sum(), logits)[0].isfinite().all()


def test_one_column_takes_rows_or_numbers():
    d = in_columns(1)
    (q,) = double([0.01, 0.5, 0.9])
    rows = d.icdf(q)
    assert rows.shape == (3, 1)
    torch.testing.assert_close(d.cdf(rows), q)
    torch.testing.assert_close(d.cdf(rows[:, 0]), q)
    torch.testing.assert_close(d.marginal(0).icdf(q), rows[:, 0])


def test_marginals_and_portfolios(monkeypatch):
    monkeypatch.setattr(mixture, "_DRAW_CHUNK", 4000)
    d, (weights,) = in_columns(3), double([0.5, -1.0, 2.0])
    x, portfolio = d.sample((3000,)), d.affine(weights, 1.0)
    assert stats.kstest(d.marginal(2).cdf(x[:, 2]), "uniform").pvalue > 1e-3
    assert stats.kstest(portfolio.cdf(x @ weights + 1), "uniform").pvalue > 1e-3
    torch.testing.assert_close(portfolio.variance, weights @ d.covariance_matrix @ weights)
    torch.testing.assert_close(d.affine(torch.eye(3)[:2], weights[:2]).mean, (d.mean + weights)[:2])


@pytest.mark.parametrize(
    ("action", "kind", "message"),
    [
        (lambda: MixtureOfNIG([1.0], GIG([1.0], 1.0, 1.0)), TypeError, "NIG or MNIG"),
        (lambda: MixtureOfNIG([0.5, 0.5], NIG([0.0] * 3, 1, 1, 0)), ValueError, "number of comp"),
        (lambda: MixtureOfNIG([0.5, 0.6], NIG([0.0] * 2, 1, 1, 0)), ValueError, "weights"),
        (lambda: MixtureOfNIG(components=NIG([0.0], 1, 1, 0)), ValueError, "exactly one"),
        (lambda: in_columns(2).icdf(0.5), ValueError, "one column, not 2"),
        (lambda: in_columns(2).marginal(0).marginal(0), ValueError, "univariate"),
    ],
)
def test_errors_name_the_cause(action, kind, message):
    with pytest.raises(kind, match=message):
        action()
