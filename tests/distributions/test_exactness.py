"""A derivative of a draw or a quantile is exact, or it raises."""

import pytest
import torch
from torch import func

from pyro_nig.distributions import GIG, MNIG, NIG, InverseGaussian

ONE = torch.ones(1, dtype=torch.float64)
#: A function of one shape parameter, and the highest order of its derivatives.
CASES = {
    "inverse_gaussian": (lambda shape: InverseGaussian(1.0, shape).rsample(), 2),
    "nig": (lambda shape: NIG(0.0, 1.0, shape, 0.5).rsample(), 2),
    "mnig": (lambda shape: MNIG(ONE, ONE, shape, ONE[None]).rsample().sum(), 2),
    "gig": (lambda shape: GIG(-1.5, shape, 2.0).rsample(), 3),
    "icdf": (lambda shape: NIG(0.0, 1.0, shape, 0.5).icdf(0.1), 3),
}


def backward(function):
    def derivative(x):
        x = x if x.requires_grad else x.clone().requires_grad_()
        return torch.autograd.grad(function(x), x, create_graph=True)[0]

    return derivative


def forward(function):
    return lambda x: func.jvp(function, (x,), (torch.ones_like(x),))[1]


def differentiate(function, modes):
    for mode in modes:
        function = mode(function)
    torch.manual_seed(0)
    return function(ONE[0] + 0.5)


@pytest.mark.parametrize("name", CASES)
def test_higher_derivatives_raise(name):
    function, order = CASES[name]
    shape = ONE[0].clone().requires_grad_()
    derivative = function(shape)
    for _ in range(order):
        (derivative,) = torch.autograd.grad(derivative, shape, create_graph=True)
    with pytest.raises(NotImplementedError, match=f"only up to order {order}"):
        derivative.backward()


@pytest.mark.parametrize("inner", [forward, func.grad])
@pytest.mark.parametrize("outer", [forward, func.grad])
def test_every_mode_is_counted(inner, outer):
    function = CASES["nig"][0]
    expected = differentiate(function, [backward] * 2)
    torch.testing.assert_close(differentiate(function, [inner, outer]), expected)
    for last in (forward, func.grad, backward):
        with pytest.raises(NotImplementedError, match="only up to order 2"):
            differentiate(function, [inner, outer, last])


def test_the_last_order_of_a_quantile_is_exact():
    second = backward(backward(CASES["icdf"][0]))
    shape, step = ONE[0] + 0.5, 1e-5
    difference = (second(shape + step) - second(shape - step)) / (2 * step)
    torch.testing.assert_close(backward(second)(shape), difference)


def test_derivatives_in_other_variables_are_not_counted():
    tail = ONE[0].clone().requires_grad_()
    draw = NIG(0.0, 1.0, tail, 0.5).rsample()
    fourth = differentiate(lambda weight: (weight * draw).exp(), [backward] * 4)
    torch.testing.assert_close(fourth, draw**4 * (1.5 * draw).exp())
