import doctest
import inspect
import math
import pickle

import numpy as np
import pytest
import torch
from scipy import stats
from torch.autograd import gradcheck, gradgradcheck

from pyro_nig import distributions
from pyro_nig.distributions import GIG, MNIG, NIG
from pyro_nig.special import log_bessel_k
from tests.reference.tables import double, error


def test_shapes_and_dtypes(case):
    for dtype in (torch.float32, torch.float64):
        d = case.make(dtype)
        assert d.batch_shape == (2,)
        for shape in [(), (0,), (4, 1)]:
            x = d.sample(shape)
            assert x.shape == (*shape, 2, *d.event_shape)
            assert d.log_prob(x).shape == (*shape, 2)
            assert d.support.check(x).all() if x.numel() else x.dtype == dtype
        assert d.mean.shape == d.variance.shape == d.shape()
        assert {value.dtype for value in (x, d.log_prob(x), d.mean, d.variance)} == {dtype}


def test_single_precision_values_are_promoted(case):
    d = case.make()
    x = d.sample((5,)).float()
    torch.testing.assert_close(d.log_prob(x), d.log_prob(x.double()))
    torch.testing.assert_close(case.make(torch.float32).log_prob(x), d.log_prob(x).float())


def test_expand_to_event_and_mask(case):
    d = case.make()
    x, wide = d.sample(), d.expand((3, 2))
    assert type(wide) is type(d)
    assert d.batch_shape == (2,)
    assert wide.mean.shape == wide.variance.shape == wide.shape()
    torch.testing.assert_close(wide.log_prob(x), d.log_prob(x).expand(3, 2))
    assert len(wide.sample().unique()) == wide.shape().numel()
    torch.testing.assert_close(d.to_event(1).log_prob(x), d.log_prob(x).sum())
    keep = torch.tensor([True, False])
    torch.testing.assert_close(d.mask(keep).log_prob(x), d.log_prob(x) * keep)


def test_pickling(case):
    d = case.make()
    x = d.sample()
    assert torch.equal(pickle.loads(pickle.dumps(d)).log_prob(x), d.log_prob(x))


def test_validation(case):
    parameters = case.parameters()
    d = case.build(*parameters)
    with pytest.raises(ValueError, match="support"):
        d.log_prob(d.sample() * math.nan)
    parameters[case.positive] *= -1
    with pytest.raises(ValueError, match="Expected parameter"):
        case.build(*parameters)
    assert case.build(*parameters, validate_args=False).batch_shape == (2,)


def test_density_vanishes_far_away(case):
    d = case.make()
    ones = torch.ones(d.shape(), dtype=torch.float64)
    assert (d.log_prob(ones * math.inf) == -math.inf).all()
    assert (d.log_prob(ones * 1e200) / 1e200).neg().log().abs().max() < 10


def test_stays_on_its_device(case):
    d = case.build(*case.parameters(device="meta"), validate_args=False)
    x = d.sample((3,))
    results = [x, d.log_prob(x), d.mean, d.variance]
    assert all(result.is_meta for result in results + ([] if d.event_shape else [d.cdf(x)]))


def test_draws_have_the_moments(case):
    d = case.make()
    x = d.sample((20_000,))
    for values, expected in ((x, d.mean), ((x - d.mean).square(), d.variance)):
        assert ((values.mean(0) - expected).abs() < 4.5 * values.std(0) / len(x) ** 0.5).all()


def test_log_prob_derivatives(case):
    def log_prob(x, *parameters):
        return case.build(*parameters).log_prob(x)

    inputs = [case.make().sample().requires_grad_(), *case.parameters(grad=True)]
    assert gradcheck(log_prob, inputs, check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(log_prob, inputs, fast_mode=True)


def test_log_prob_under_vmap(case):
    d = case.build(*case.parameters(), validate_args=False)
    x = d.sample((4,))
    torch.testing.assert_close(torch.vmap(d.log_prob)(x), d.log_prob(x))


def test_pathwise_gradients_match_the_moments(pathwise_case):
    def draws_and_moments(*parameters):
        d = pathwise_case.build(*parameters)
        x = d.rsample((3000,)).reshape(3000, -1)
        moments = torch.cat([d.mean.flatten(), (d.variance + d.mean.square()).flatten()])
        return torch.cat([x, x.square()], -1), moments

    parameters = pathwise_case.parameters()
    for index, parameter in enumerate(parameters):
        tangents = [torch.zeros_like(value) for value in parameters]
        tangents[index] = torch.rand_like(parameter) + 0.5
        with torch.autograd.forward_ad.dual_level():
            duals = map(torch.autograd.forward_ad.make_dual, parameters, tangents)
            pathwise, exact = (
                torch.autograd.forward_ad.unpack_dual(result).tangent
                for result in draws_and_moments(*duals)
            )
        noise = pathwise.std(0) / len(pathwise) ** 0.5
        assert ((pathwise.mean(0) - exact).abs() <= 4.5 * noise + 1e-12).all()


def test_draws_follow_the_cdf(scalar_case):
    d = scalar_case.make()
    for column in d.cdf(d.sample((3000,))).T:
        assert stats.kstest(column, "uniform").pvalue > 1e-3


def test_the_slope_of_the_cdf_is_the_density(scalar_case):
    d = scalar_case.make()
    x = d.sample((20,)).requires_grad_()
    torch.testing.assert_close(torch.autograd.grad(d.cdf(x).sum(), x)[0], d.log_prob(x).exp())
    assert error(torch.logaddexp(d.log_cdf(x), d.log_sf(x)), 0.0).max() < 1e-15


@pytest.mark.parametrize("method", ["log_cdf", "log_sf", "icdf"])
def test_tail_derivatives(scalar_case, method):
    def evaluate(value, *parameters):
        return getattr(scalar_case.build(*parameters), method)(value)

    inputs = [double([[0.05], [0.9]])[0].requires_grad_(), *scalar_case.parameters(grad=True)]
    assert gradcheck(evaluate, inputs, fast_mode=True)
    assert gradgradcheck(evaluate, inputs, fast_mode=True)


def test_icdf_inverts_both_tails(scalar_case):
    d = scalar_case.make()
    q = double([1e-300, 1e-12, 0.01, 0.5, 0.8, 1 - 1e-12])[0].unsqueeze(-1)
    assert error(d.log_cdf(d.icdf(q)), q.log()).max() < 1e-12
    assert error(d.log_sf(d.icdf(q)), (-q).log1p()).max() < 1e-12


def test_tails_and_quantiles_without_branching(scalar_case):
    d = scalar_case.build(*scalar_case.parameters(), validate_args=False)
    q = double([1e-9, 0.6])[0].unsqueeze(-1)
    torch.testing.assert_close(torch.vmap(d.icdf)(q), d.icdf(q))


def test_ends_of_the_support(scalar_case):
    d = scalar_case.make()
    lowest = getattr(d.support, "lower_bound", -math.inf)
    ends, probabilities = double([[lowest] * 2, [math.inf] * 2], [[0.0] * 2, [1.0] * 2])
    assert torch.equal(d.icdf(probabilities), ends)
    assert torch.equal(d.cdf(ends), probabilities)
    assert torch.equal(d.log_sf(ends).exp(), 1 - probabilities)
    for x in (5e-324, 1e-300, 1e300, 1.7e308):
        assert not torch.cat([d.log_cdf(x), d.log_sf(x), d.log_prob(x)]).isnan().any()
    with pytest.raises(ValueError, match=r"probabilities in \[0, 1\]; got 1.5"):
        scalar_case.make().icdf(1.5)


@pytest.mark.parametrize("name", [name for name in distributions.__all__ if not name.isupper()])
def test_examples(name):
    failed, attempted = doctest.testmod(inspect.getmodule(getattr(distributions, name)))
    assert attempted
    assert not failed


@pytest.mark.parametrize("dtype", [">f8", ">f4", ">i4", np.longdouble])
def test_arrays_that_torch_cannot_wrap(dtype):
    x = np.array([1, 2, 3], dtype)[::-1]
    native = torch.tensor([3.0, 2.0, 1.0])
    for call in (
        NIG(0.0, 1.0, 1.0, 0.0).log_prob,
        NIG(0.0, 1.0, 1.0, 0.0).cdf,
        MNIG(torch.zeros(3), torch.zeros(3), 1.0, torch.eye(3)).log_prob,
        lambda values: GIG(1.0, values, 1.0).mean,
        lambda values: log_bessel_k(1.0, values),
    ):
        torch.testing.assert_close(call(x).float(), call(native))
