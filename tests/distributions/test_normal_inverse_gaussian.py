import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from mpmath import mpf
from scipy import stats

from pyro_nig.distributions import NIG
from tests.reference import make_reference
from tests.reference.tables import double, error, load


def logarithms(d, x):
    return torch.stack([d.log_prob(x), d.log_cdf(x), d.log_sf(x)])


def test_reference_table():
    table = load("nig")
    errors = error(logarithms(NIG.from_alpha_beta(*table[:4]), table[4]), table[5:])
    assert errors.max() < 1e-11
    assert errors[0].median() < 1e-15


def test_icdf_inverts_cdf_for_every_reference_shape():
    d = NIG.from_alpha_beta(*load("nig")[:4].unique(dim=1))
    q = double([1e-12, 1e-6, 0.3, 0.5, 0.9, 1 - 1e-6, 1 - 1e-12])[0].unsqueeze(-1)
    assert (d.log_cdf(d.icdf(q)) - q.log()).abs().max() < 1e-10
    assert (d.log_sf(d.icdf(q)) - (-q).log1p()).abs().max() < 1e-10


@settings(max_examples=6)
@given(st.floats(-6, 9), st.floats(-6, 6), st.floats(-25, -1), st.booleans())
def test_fresh_values(log_alpha, angle, log_tail, upper):
    alpha, beta = double(10**log_alpha, 10**log_alpha * math.tanh(angle))
    d = NIG.from_alpha_beta(alpha, beta)
    x = d.icdf(1 - math.exp(log_tail) if upper else math.exp(log_tail))
    expected = make_reference.nig(*map(mpf, (alpha.item(), beta.item(), 0, 1, x.item())))
    assert error(logarithms(d, x), [float(value) for value in expected]).max() < 1e-9


def test_limiting_shapes():
    x, zero = double([-30.0, -1.0, 0.2, 8.0], 0.0)
    for d, limit in [
        (NIG(zero, 1e10, 1e20, 0), stats.norm),
        (NIG(zero, 1, 1e-30, 0), stats.cauchy),
    ]:
        expected = [limit.logpdf(x).tolist(), limit.logcdf(x).tolist(), limit.logsf(x).tolist()]
        assert error(logarithms(d, x), expected).max() < 1e-13
    one_sided = NIG(zero, 1e-20, 1e-30, 1e20)
    assert error(one_sided.log_sf(x.abs()), stats.levy.logsf(x.abs())).max() < 1e-13


def test_draws_follow_the_cdf_for_every_reference_shape():
    d = NIG.from_alpha_beta(*load("nig")[:4].unique(dim=1))
    uniform = d.cdf(d.sample((1500,)))
    assert stats.kstest(uniform, "uniform", axis=0).pvalue.min() > 1e-4
    assert stats.kstest(uniform.flatten(), "uniform").pvalue > 1e-3


def test_agrees_with_scipy():
    arguments = (2.0, -1.2, 0.5, 3.0)
    d, peer = NIG.from_scipy(*double(*arguments)), stats.norminvgauss(*arguments)
    moments = torch.stack([d.mean, d.variance, d.skewness, d.kurtosis])
    assert error(moments, [float(value) for value in peer.stats("mvsk")]).max() < 1e-14
    assert error(d.log_prob(1.0), peer.logpdf(1.0)) < 1e-14
    assert error(d.icdf(0.05), peer.ppf(0.05)) < 1e-7
    assert error(torch.stack(d.to_scipy()), arguments).max() < 1e-15
    assert error(torch.stack(d.to_alpha_beta()), [2 / 3, -0.4, 0.5, 3.0]).max() < 1e-15


def test_conversion_is_done_before_rounding():
    assert NIG.from_alpha_beta(1 + 1e-10, 1.0).tail == pytest.approx(2e-10**0.5, rel=1e-5)


@pytest.mark.parametrize("build", [NIG.from_alpha_beta, NIG.from_scipy])
@pytest.mark.parametrize("shapes", [(1.0, 1.0), (1.0, -2.0), (-2.0, 1.0)])
def test_impossible_shapes(build, shapes):
    with pytest.raises(ValueError, match=r"needs a\w* > \|b\w*\|"):
        build(*shapes)
