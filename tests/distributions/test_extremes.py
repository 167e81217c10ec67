"""Missing values, rows that overflow, huge tails, and what a device would not forgive."""

import math

import mpmath
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from pyro_nig.distributions import MNIG, NIG
from pyro_nig.special import log_bessel_k
from tests.reference.tables import double, error


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_masked_value_leaves_the_gradients_alone(case, bad):
    parameters = case.parameters(grad=True)
    d = case.build(*parameters, validate_args=False)
    x = d.sample((3,))
    expected = torch.autograd.grad(d.log_prob(x[1:]).sum(), parameters, retain_graph=True)
    x[0, ..., -1] = x[0, 0] = bad
    got = d.mask(torch.tensor([[False], [True], [True]])).log_prob(x)
    torch.testing.assert_close(torch.autograd.grad(got.sum(), parameters), expected)
    assert d.log_prob(x)[0].isnan().all() == math.isnan(bad)


def exact_log_density(x, scale, tail, skew, columns):
    """On the first axis, with the drift along it."""
    with mpmath.workdps(80):
        x, scale, tail, skew = map(mpmath.mpf, (x, scale, tail, skew))
        z, alpha, order = x / scale, mpmath.hypot(tail, skew), mpmath.mpf(columns + 1) / 2
        cosh = mpmath.hypot(1, z)
        front = 2 * (alpha / (2 * mpmath.pi * cosh)) ** order / scale**columns
        return float(mpmath.log(front * mpmath.besselk(order, alpha * cosh)) + tail + skew * z)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shape", [(1e-3, 1e-6, 0.0), (1.0, 1e-3, 0.02), (1e4, 5.0, -300.0)])
def test_the_density_is_right_however_far_out(dtype, shape):
    scale, tail, skew = torch.tensor(shape, dtype=dtype)
    x = torch.finfo(dtype).max ** torch.tensor([0.1, 0.3, 0.49, 0.51, 0.9, 0.999], dtype=dtype)
    x, axis = torch.cat([x, -x]), torch.eye(3, dtype=dtype)[0]
    line = NIG(0.0, scale, tail, skew)
    space = MNIG(0 * axis, scale * skew * axis, tail, scale * torch.eye(3, dtype=dtype))
    for got, columns in ((line.log_prob(x), 1), (space.log_prob(x[:, None] * axis), 3)):
        numbers = scale.item(), tail.item(), skew.item()
        expected = [exact_log_density(value, *numbers, columns) for value in x.tolist()]
        assert error(got, expected).max() < 50 * torch.finfo(dtype).eps


@pytest.mark.parametrize(
    ("dtype", "tail"),
    [(torch.float32, 1e20), (torch.float32, 3e38), (torch.float64, 1e100), (torch.float64, 1e308)],
)
def test_a_huge_tail_gives_the_normal(dtype, tail):
    tail, x = torch.tensor(tail, dtype=dtype), torch.tensor([-5.0, 0.0, 0.7], dtype=dtype)
    d, normal = NIG(0.0, 2 * tail.sqrt(), tail, 0.5), stats.norm(scale=2)
    column = MNIG([0.0], [0.0], tail, d.scale.reshape(1, 1))
    for got, expected in [
        (d.log_prob(x), normal.logpdf(x)),
        (d.log_prob(x.clone().requires_grad_()).detach(), normal.logpdf(x)),
        (column.log_prob(x[:, None]), normal.logpdf(x)),
        (d.log_cdf(x), normal.logcdf(x)),
        (d.icdf(0.01), normal.ppf(0.01)),
        (d.expected_shortfall(0.5), -4 * stats.norm.pdf(0)),
        (d.entropy(), normal.entropy()),
        (d.variance, 4.0),
    ]:
        assert error(got, expected).max() < 3e-5
    for each in (d, column):
        assert stats.kstest(each.sample((500,)).flatten(), normal.cdf).pvalue > 1e-3


def test_an_infinite_tail_is_refused_or_harmless():
    zero = torch.zeros(1, dtype=torch.float64)
    for build in (
        lambda **options: NIG(zero, 1.0, math.inf, 0.5, **options),
        lambda **options: MNIG(zero, zero + 0.5, math.inf, [[1.0]], **options),
    ):
        with pytest.raises(ValueError, match="tail must be finite"):
            build()
        d = build(validate_args=False)
        results = [d.log_prob(zero), d.log_prob(zero + 3), d.sample(), d.mean, d.variance]
        results += [] if d.event_shape else [d.cdf(0.0), d.cdf(3.0), d.icdf(0.1), d.entropy()]
        assert not any(result.isnan().any() for result in results)


@given(st.floats(-12, 12), st.floats(-8, 8), st.floats(-30, 30))
def test_the_kernel_agrees_with_the_plain_formula(log_tail, angle, u):
    tail, x = double(10**log_tail, [math.sinh(u), math.sinh(angle), 0.0])
    d = NIG(0.0, 1.0, tail, tail * math.sinh(angle), validate_args=False)
    assert error(d.log_prob(x), torch.vmap(d.log_prob)(x)).max() < 1e-12


def test_scipy_arguments_of_mixed_kinds():
    d = NIG.from_scipy(torch.tensor(2.0), 0.5, np.array([1.0, 0.0])[::-1], pd.Series([1.0, 2.0]))
    assert (
        error(d.log_prob(0.3), stats.norminvgauss.logpdf(0.3, 2, 0.5, [0, 1], [1, 2])).max() < 1e-14
    )


class OffTheHost(TorchFunctionMode):
    """Every tensor keeps its values, but says that it is not on the CPU."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function == torch.Tensor.is_cpu.__get__:
            return False
        assert function not in (torch.Tensor.numpy, torch.Tensor.tolist)
        return function(*args, **kwargs or {})


class Calls(TorchDispatchMode):
    """The arguments of each operation, by name."""

    def __init__(self):
        super().__init__()
        self.seen = {}

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.seen.setdefault(function.overloadpacket.__name__, []).append(args)
        return function(*args, **kwargs or {})


def assert_never_waits(function):
    with OffTheHost(), Calls() as calls:
        got = function()
    syncs = {"_local_scalar_dense", "_linalg_check_errors", "nonzero", "masked_select", "equal"}
    assert not syncs & set(calls.seen)
    torch.testing.assert_close(got, function())


def test_log_prob_never_waits_for_a_device(case):
    d = case.build(*case.parameters(), validate_args=False)
    x = d.sample((5,))
    assert_never_waits(lambda: d.log_prob(x))
    with pytest.raises(AssertionError):
        assert_never_waits(lambda: case.make().log_prob(x))  # validation does wait


@pytest.mark.parametrize("order", [1.5, 0.3, torch.tensor(2.0), torch.tensor([[0.2], [99.0]])])
def test_the_bessel_function_never_waits_for_a_device(order):
    assert_never_waits(lambda: log_bessel_k(order, torch.tensor([0.0, 0.1, 3.0, 30.0, math.inf])))


def test_no_solve_is_too_wide_for_cuda():
    d, x = MNIG(torch.zeros(2), torch.ones(2), 1.0, torch.eye(2)), torch.randn(524_290, 2)
    with Calls() as calls:
        got = d.log_prob(x)
    assert max(args[1].shape[-1] for args in calls.seen["linalg_solve_triangular"]) == 524_280
    torch.testing.assert_close(got[-20:], d.log_prob(x[-20:]))


def test_affine_images_need_no_svd_and_portfolios_no_qr():
    d = MNIG(torch.zeros(3), torch.ones(3), 1.0, torch.eye(3))
    for matrix, absent in ((torch.rand(2, 3), "svd"), (torch.rand(3), "qr")):
        with Calls() as calls:
            d.affine(matrix)
        assert not [name for name in calls.seen if absent in name.split("_")]
