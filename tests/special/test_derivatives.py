import math

import pytest
import torch
from mpmath import mp
from torch.autograd import forward_ad
from torch.func import grad, hessian, jacfwd, jacrev

from benchmarks.gradients import saved_bytes
from pyro_nig.special import elementwise, log_bessel_k, log_bessel_kve, log_kve_and_ratio
from tests.reference.tables import double, error, load

POINTS = [(0.0, 0.3), (0.5, 0.9), (-2.0, 0.01), (0.0, 1.0), (3.3, 7.0), (0.0, 30.0), (90.0, 0.5)]


def exact(order, x, *counts):
    """A partial derivative of log K, by differences in high precision."""
    with mp.workdps(20):
        return float(mp.diff(lambda v, z: mp.log(mp.besselk(v, z)), (order, x), counts))


def of_pair(pair):
    return log_bessel_k(pair[0], pair[1])


@pytest.mark.parametrize("point", POINTS)
def test_second_derivatives_in_every_mode(point):
    mixed = exact(*point, 1, 1)
    expected = [[exact(*point, 2, 0), mixed], [mixed, exact(*point, 0, 2)]]
    (pair,) = double(point)
    for transform in (hessian(of_pair), jacfwd(jacfwd(of_pair)), jacrev(jacrev(of_pair))):
        assert error(transform(pair), expected).max() < 1e-11
    assert error(torch.autograd.functional.hessian(of_pair, pair), expected).max() < 1e-11


@pytest.mark.parametrize("order", [0, 0.5, 1, 2.5, 4, 0.3])
@pytest.mark.parametrize("x", [0.2, 1.0, 6.0])
def test_third_derivative_at_a_fixed_order(order, x):
    got = grad(grad(grad(lambda z: log_bessel_k(order, z))))(*double(x))
    assert error(got, exact(order, x, 0, 3)) < 1e-9


def test_an_integer_order_keeps_its_derivative():
    order, x = double(2.0, 1.5)
    with forward_ad.dual_level():
        dual = log_bessel_k(forward_ad.make_dual(order, torch.ones_like(order)), x)
        assert error(forward_ad.unpack_dual(dual).tangent, exact(2, 1.5, 1, 0)) < 1e-13
    log_bessel_k(order.requires_grad_(), x).backward()
    assert error(order.grad, exact(2, 1.5, 1, 0)) < 1e-13


def test_limits_do_not_spoil_other_gradients():
    order, x = (value.requires_grad_() for value in double(1.3, [0.0, 2.0, math.inf]))
    log_bessel_k(order, x).sum().backward()
    assert x.grad.tolist() == pytest.approx([-math.inf, exact(1.3, 2, 0, 1), -1])
    assert error(order.grad, exact(1.3, 2, 1, 0)) < 1e-13


def test_chunks_and_recomputation_change_nothing(monkeypatch):
    monkeypatch.setattr(elementwise, "CPU_CHUNK", 1000)
    monkeypatch.setattr(elementwise, "MOST_STORED", 0)
    order, x, value, by_x, by_order = load("bessel")
    order, x = (column.clone().requires_grad_() for column in (order, x))
    assert error(log_bessel_kve(order, x), value).max() < 1e-13
    slopes = torch.autograd.grad(log_bessel_k(order, x).sum(), (x, order))
    assert error(torch.stack(slopes), torch.stack([by_x, by_order])).max() < 1e-13


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_a_trace_freezes_no_branch():
    order, x, value, *_ = load("bessel")
    traced = torch.jit.trace(log_bessel_kve, (torch.ones_like(x), torch.ones_like(x)))
    assert error(traced(order, x), value).max() < 1e-13


def test_compiles_as_one_graph(monkeypatch):
    # torch.compile turns the validation of all distributions off; this puts it back afterwards.
    monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", True)
    order, x, value, *_ = load("bessel")
    compiled = torch.compile(log_bessel_kve, backend="eager", fullgraph=True)
    assert error(compiled(order, x), value).max() < 1e-13
    assert error(compiled(2.0, x), log_bessel_kve(2.0, x)).max() < 1e-14


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_only_the_inputs_are_saved(dtype):
    x = torch.linspace(0, 50, 1000, dtype=dtype, requires_grad=True)
    order = torch.rand_like(x, requires_grad=True)
    assert saved_bytes(lambda: log_bessel_k(3.0, x)) == x.nbytes
    assert saved_bytes(lambda: log_bessel_kve(order, x)) == 2 * x.nbytes


@pytest.mark.parametrize("order", [0, 1, 2.5, 7, 19.5, 30, 0.3])
def test_the_scaled_slope_keeps_its_digits_at_a_large_argument(order):
    x = torch.logspace(8, 100, 9, dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(log_bessel_kve(order, x).sum(), x)
    assert error(slope * x, -0.5 - (4 * order**2 - 1) / (8 * x)).max() < 1e-13


@pytest.mark.parametrize("order", [1, 1.5, 4, 25.5])
def test_derivatives_of_the_ratio(order):
    x = torch.tensor([0.05, 0.9, 3.0, 200.0], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda z: log_kve_and_ratio(order, z), x)
    assert torch.autograd.gradgradcheck(lambda z: log_kve_and_ratio(order, z), x)


def test_autocast_leaves_single_precision_alone():
    x = torch.logspace(-2, 2, 20)
    with torch.autocast("cpu", dtype=torch.bfloat16):
        found = [log_kve_and_ratio(order, x) for order in (2, 30)]
    torch.testing.assert_close(found, [log_kve_and_ratio(order, x) for order in (2, 30)])
