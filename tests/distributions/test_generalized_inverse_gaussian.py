import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from mpmath import mp, mpf
from scipy import stats
from torch.autograd.functional import hessian, jacobian
from torch.distributions import kl_divergence

from pyro_nig.distributions import GIG, InverseGaussian
from tests.reference import make_reference
from tests.reference.tables import double, error, load

#: (p, √(ab)) at which SciPy's users have reported its sampler to hang or to fail.
REPORTED = [(0.75, 1e-8), (250.0, 1.8), (2.5, 1000.0)]


def check(d, x, log_prob, mean, mean_inverse, mean_log, tolerance):
    assert error(d.log_prob(x), log_prob).max() < tolerance
    assert error(d.mean / mean, 1.0).max() < tolerance
    assert error(d.mean_inverse / mean_inverse, 1.0).max() < tolerance
    assert error(d.mean_log, mean_log).max() < tolerance


def test_reference_table():
    table = load("gig")
    check(GIG(*table[:3]), *table[3:], tolerance=1e-11)


@given(st.floats(-8, 8), st.floats(-12, 9), st.floats(-12, 9))
def test_fresh_values(asinh_p, log_a, log_b):
    parameters = (math.sinh(asinh_p), 10**log_a, 10**log_b)
    d = GIG(*double(*parameters))
    x = d.icdf(0.2).item()
    check(d, x, *map(float, make_reference.gig(*map(mpf, (*parameters, x)))), tolerance=1e-10)


@settings(max_examples=12)
@given(st.floats(-7, 7), st.floats(-10, 10))
def test_variance_and_entropy(asinh_p, log_concentration):
    p, omega = mpf(math.sinh(asinh_p)), mpf(10**log_concentration)
    (level, _, mean_log), *others = (make_reference.bessel(p + k, omega) for k in (0, 1, 2, -1))
    first, second, inverse = (mp.exp(other[0] - level) for other in others)
    entropy = mp.log(2) + level - (p - 1) * mean_log + omega * (first + inverse - 2) / 2
    d = GIG(*double(float(p), float(omega), float(omega)))
    assert error(d.variance / float(second - first**2), 1.0) < 1e-9
    assert error(d.entropy(), float(entropy)) < 1e-9


def test_cdf_in_the_gamma_limit():
    p, x = double([[0.2], [1.0], [300.0]], [1e-9, 0.3, 5.0, 280.0])
    d, limit = GIG(p, 2.0, 1e-200), stats.gamma(p)
    assert error(d.log_sf(x), limit.logsf(x)).max() < 1e-10
    assert error(d.cdf(x), limit.cdf(x)).max() < 1e-10


def test_cdf_across_a_long_plateau():
    # With p = 0, log X is flat between its two walls at ±log(2 / ω) ∓ Euler's constant.
    log_x, omega = double([-100.0, 0.0, 37.0, 180.0], 1e-100)
    half_length = math.log(2e100) - float(mp.euler)
    assert error(GIG(0, omega, omega).cdf(log_x.exp()), (1 + log_x / half_length) / 2).max() < 1e-12


def test_draws_follow_the_cdf_in_every_regime():
    extra = double(
        [[p, omega, omega] for p, omega in [*REPORTED, (0, 1e-100), (1e6, 1), (1, 1e14)]]
    )
    d = GIG(*torch.cat([load("gig")[:3], extra[0].T], 1))
    uniform = d.cdf(d.sample((600,)))
    assert stats.kstest(uniform, "uniform", axis=0).pvalue.min() > 1e-5
    assert stats.kstest(uniform.flatten(), "uniform").pvalue > 1e-3


@pytest.mark.parametrize(("p", "omega"), REPORTED)
def test_reported_regimes(p, omega):
    d = GIG(*double(p, omega, omega))
    assert stats.kstest(d.cdf(d.sample((10_000,))), "uniform").pvalue > 1e-3


def test_a_spread_below_the_resolution_of_floats():
    rates = torch.logspace(20, 300, 29, dtype=torch.float64)
    assert error(GIG(1.5, rates, 9 * rates).sample((20,)), 3.0).max() < 1e-9


def test_draws_stay_positive_in_single_precision():
    x = GIG(torch.tensor([-0.01, 0.01]), 1e-44, 1e-44).sample((500,))
    assert ((x > 0) & x.isfinite()).all()


def test_unvalidated_nonsense_does_not_hang():
    with pytest.raises(ValueError, match="cannot sample"):
        GIG(1.0, math.nan, 1.0, validate_args=False).sample()


@pytest.mark.parametrize(
    ("family", "values"),
    [(GIG, [p, omega, omega]) for p, omega in [*REPORTED, (-2.0, 1.0)]]
    + [(InverseGaussian, [1.5, shape]) for shape in (1e-3, 2.0, 1e5)],
)
def test_a_draw_moves_like_its_quantile(family, values):
    def draw(logs):
        torch.manual_seed(1)
        return family(*(start * logs.exp())).rsample().log()

    def quantile(logs):
        return family(*(start * logs.exp())).icdf(probability).log()

    start, zero = double(values, [0.0] * len(values))
    probability = family(*start).cdf(draw(zero).exp())
    for derivative in (jacobian, hessian):
        assert error(derivative(draw, zero), derivative(quantile, zero)).max() < 1e-8


def test_agrees_with_scipy():
    d, peer = GIG(*double(1.7, 2.0, 8.0)), stats.geninvgauss(1.7, 4.0, scale=2.0)
    assert error(d.cdf(3.0), peer.cdf(3.0)) < 1e-8
    assert error(d.entropy(), peer.entropy()) < 1e-8
    mode = d.mode.requires_grad_()
    assert torch.autograd.grad(d.log_prob(mode), mode)[0].abs() < 1e-13


def test_inverse_gaussian_agrees_with_scipy():
    mean, shape, x = double(2.0, 3.0, [0.01, 1.0, 200.0])
    d, peer = InverseGaussian(mean, shape), stats.invgauss(2 / 3, scale=3.0)
    for ours, theirs in [
        (d.log_prob, peer.logpdf),
        (d.log_cdf, peer.logcdf),
        (d.log_sf, peer.logsf),
    ]:
        assert error(ours(x), theirs(x)).max() < 1e-12
    assert error(d.entropy(), peer.entropy()) < 1e-12
    assert error(d.mean_inverse, 1 / 2 + 1 / 3) < 1e-14
    assert error(d.mode, 2 * (2**0.5 - 1)) < 1e-14
    torch.testing.assert_close(GIG(d.p, d.a, d.b).log_prob(x), d.log_prob(x))


def test_inverse_gaussian_draws_in_every_regime():
    shapes = torch.logspace(-10, 12, 12, dtype=torch.float64)
    d = InverseGaussian(3.0, shapes)
    assert stats.kstest(d.cdf(d.sample((2000,))), "uniform", axis=0).pvalue.min() > 1e-4


def test_kl_divergence_matches_quadrature():
    log_x = torch.linspace(-12, 8, 4001, dtype=torch.float64).unsqueeze(-1)
    distributions = [GIG(*double([-2.0, 0.4], 1.5, [3.0, 9e3])), InverseGaussian(*double(2.0, 3.0))]
    for p in distributions:
        for q in distributions:
            log_p, log_q = p.log_prob(log_x.exp()), q.log_prob(log_x.exp())
            expected = torch.trapezoid((log_p + log_x).exp() * (log_p - log_q), log_x, dim=0)
            assert error(kl_divergence(p, q), expected).max() < 1e-10


def test_summaries_are_differentiable():
    def summaries(*parameters):
        d = GIG(*parameters)
        divergence = kl_divergence(d, GIG(*double(1.0, 2.0, 3.0)))
        return d.mean_inverse, d.mean_log, d.variance, d.mode, d.entropy(), divergence

    parameters = [
        value.requires_grad_() for value in double([0.0, 1.0, -3.0], 2.0, [1.0, 0.1, 2e4])
    ]
    assert torch.autograd.gradcheck(summaries, parameters, fast_mode=True)
