import doctest
import math
import subprocess
import sys

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from mpmath import mpf
from scipy import special

from pyro_nig.special import bessel, log_bessel_k, log_bessel_kve, log_kve_and_ratio
from tests.reference import make_reference
from tests.reference.tables import double, error, load


def value_and_slopes(order, x):
    order, x = (value.clone().requires_grad_() for value in (order, x))
    return log_bessel_kve(order, x), *torch.autograd.grad(log_bessel_k(order, x).sum(), (x, order))


def test_reference_table():
    order, x, *expected = load("bessel")
    for got, reference in zip(value_and_slopes(order, x), expected, strict=True):
        assert error(got, reference).max() < 1e-13


def test_reference_table_without_branching():
    order, x, value, by_x, by_order = load("bessel")
    assert error(torch.vmap(log_bessel_kve)(order, x), value).max() < 1e-13
    slopes = torch.vmap(torch.func.grad(log_bessel_k, (0, 1)))(order, x)
    assert error(torch.stack(slopes), torch.stack([by_order, by_x])).max() < 1e-13


def test_reference_table_at_fixed_orders():
    table = load("bessel")
    for order, x, value, slope, _ in table.T[table[0] % 0.5 == 0]:
        x = x.clone().requires_grad_()
        got = log_bessel_kve(order.item(), x)
        assert error(got, value) < 1e-14
        assert error(torch.autograd.grad(got, x)[0] - 1, slope) < 1e-14


def test_single_precision():
    order, x, value, *_ = load("bessel")
    representable = x > 1e-37
    got = log_bessel_kve(order[representable].float(), x[representable].float())
    assert got.dtype == torch.float32
    assert error(got, value[representable]).max() < 1e-6


@given(st.floats(-4, 6), st.floats(-14, 14))
def test_fresh_values(log_order, log_x):
    order, x = 10**log_order, 10**log_x
    expected = [float(value) for value in make_reference.bessel(mpf(order), mpf(x))]
    assert error(torch.stack(value_and_slopes(*double(order, x))), expected).max() < 1e-12


def test_both_sides_of_every_seam():
    angle, nudge = np.linspace(0, math.pi / 2 - 1e-3, 200), np.array([[1 - 1e-9], [1], [1 + 1e-9]])
    seams = [(r * np.sin(angle) * nudge, r * np.cos(angle) * nudge) for r in (20, 80)]
    seams += [(np.linspace(0, 21, 169), nudge), (np.arange(21) + 0.5 * nudge, 0.7)]
    for order, x in seams:
        assert error(log_bessel_kve(order, x), np.log(special.kve(order, x))).max() < 1e-12


@pytest.mark.parametrize("order", [0, 0.5, 1, 2.5, -7, 0.3, 400, torch.tensor([[0.0], [3.3]])])
def test_limits(order):
    x = torch.tensor([0, math.inf, -1, math.nan, 2])
    for function in (log_bessel_k, log_bessel_kve):
        with pytest.warns(RuntimeWarning, match="not real at x < 0") as caught:
            got = function(order, x)
        assert caught[0].filename == __file__
        assert (got[..., 0] == math.inf).all()
        assert (got[..., 1] == -math.inf).all()
        assert got[..., 2:4].isnan().all()
        torch.testing.assert_close(got[..., 4:], function(order, x[4:]))


def test_unusual_orders():
    got = log_bessel_k(torch.tensor([math.inf, -math.inf, math.nan]), 1.0)
    assert got[:2].tolist() == [math.inf, math.inf]
    assert got[2].isnan()


@pytest.mark.parametrize("order", [0.0, 0.25, 0.5, 1.0, 7.5, 19.0, 19.9, 1e4])
def test_ends_of_the_float_range(order):
    small, large = 1e-310, 1.7e308
    got = log_bessel_kve(order, *double([small, large]))
    log_half = math.log(small) - math.log(2)
    if order:
        assert error(got[0], math.lgamma(order) - math.log(2) - order * log_half) < 1e-14
    else:
        assert error(got[0], math.log(-log_half - np.euler_gamma)) < 1e-14
    assert error(got[1], (math.log(math.pi / 2) - math.log(large)) / 2) < 1e-14


def test_shapes_and_dtypes():
    assert log_bessel_k(torch.rand(3, 1), torch.rand(4)).shape == (3, 4)
    assert log_bessel_k(torch.ones(3, 1), torch.rand(4)).shape == (3, 4)
    assert log_bessel_k(torch.rand(0), torch.rand(2, 1)).shape == (2, 0)
    assert log_bessel_k(1, 2).dtype == log_bessel_k(torch.arange(3), 2).dtype == torch.float32
    assert log_bessel_k(torch.rand(2), *double(1.0)).dtype == torch.float64
    assert log_bessel_k(0.3, torch.ones(2, dtype=torch.bfloat16)).dtype == torch.bfloat16
    assert log_bessel_k(torch.rand(2, device="meta"), 1.0).is_meta
    with pytest.raises(TypeError, match="complex"):
        log_bessel_k(1.0, torch.tensor(1j))


@pytest.mark.parametrize("order", [0.5, 1, 1.5, 2, 8, 19.5, 20, 20.5, 21, 150.5, 10_000])
def test_ratio(order):
    x = torch.logspace(-150, 150, 61, dtype=torch.float64).requires_grad_()
    value, ratio = log_kve_and_ratio(order, x)
    general = log_bessel_kve(torch.tensor([[order], [order - 1.0]], dtype=x.dtype), x)
    assert error(value, general[0]).max() < 1e-14
    assert ((ratio.log() - general[1] + general[0]).abs() < 1e-14 * (1 + value.abs())).all()
    # K′ = −K_{v−1} − v K / x
    (slope,) = torch.autograd.grad(value.sum(), x, retain_graph=True)
    assert error(slope, 1 - ratio - order / x).max() < 1e-13
    assert order == 0.5 or torch.autograd.grad(ratio.sum(), x)[0].isfinite().all()
    single = log_kve_and_ratio(order, x.detach()[25:36].float())
    assert error(single[0], value[25:36]).max() < 1e-5
    assert (single[1] / ratio[25:36] - 1).abs().max() < 1e-5
    assert log_kve_and_ratio(order, torch.empty(3, device="meta"))[1].is_meta


@pytest.mark.parametrize("order", [0, 0.7, -1.5])
def test_ratio_refuses_other_orders(order):
    with pytest.raises(ValueError, match="order must be"):
        log_kve_and_ratio(order, torch.ones(1))


def test_pyro_is_not_imported():
    script = "import sys, pyro_nig.special; sys.exit('pyro' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


def test_examples():
    assert doctest.testmod(bessel) == (0, 2)
