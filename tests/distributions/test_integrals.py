"""Expected shortfall, entropy, divergence and sums over a horizon, against plain quadrature."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy import integrate, stats
from torch.autograd import gradcheck, gradgradcheck
from torch.distributions import kl_divergence

from pyro_nig.distributions import MNIG, NIG, MixtureOfNIG
from tests.reference.tables import double, error

SHAPES = [(0.8, -0.3), (1e-5, 0.0), (1e-3, 2.0), (0.05, -40.0), (300.0, 900.0), (1e7, 0.0)]


def nig(tail, skew, loc=0.3, scale=2.0):
    return NIG(*double(loc, scale, tail, skew))


def area(function, edges):
    """SciPy's tanh-sinh rule over many short panels, in asinh x."""

    def integrand(v):
        return function(torch.tensor(np.sinh(v))).numpy() * np.cosh(v)

    edges = np.unique(np.arcsinh(edges))
    edges = np.concatenate(
        [np.linspace(a, b, 6)[:-1] for a, b in itertools.pairwise(edges)] + [edges[-1:]]
    )
    return integrate.tanhsinh(
        integrand, edges[:-1], edges[1:], rtol=1e-13, maxlevel=5
    ).integral.sum()


def shortfall_by_quadrature(d, p):
    edges = d.icdf(p * double([1e-25, 1e-12, 1e-4, 0.1, 0.5, 0.9, 0.999, 1.0])[0])
    return area(lambda x: x * (d.log_prob(x) - math.log(p)).exp(), edges.numpy())


@pytest.mark.parametrize("p", [1e-200, 1e-12, 0.025, 0.5, 0.7, 0.9999])
def test_expected_shortfall(p):
    parts = NIG(*double([0.0, -3.0, 2.0], [1.0, 2.0, 0.5], [4.0, 0.3, 1.0], [0.0, -0.2, 1.0]))
    for d in [*(nig(*shape) for shape in SHAPES), MixtureOfNIG(*double([0.8, 0.05, 0.15]), parts)]:
        assert abs(d.expected_shortfall(p) / shortfall_by_quadrature(d, p) - 1) < 1e-9


def test_expected_shortfall_ends_and_shapes():
    d = nig([1.0, 2.0], 0.5)
    got = d.expected_shortfall(torch.tensor([[0.0], [1.0]]))
    assert got.tolist() == [[-math.inf] * 2, d.mean.tolist()]
    with pytest.raises(ValueError, match="expected_shortfall needs probabilities"):
        d.expected_shortfall(95)
    column = MixtureOfNIG([1.0], MNIG([[0.0]], [[0.5]], 2.0, [[1.0]]))
    expected = NIG(0.0, 1.0, 2.0, 0.5).expected_shortfall([[0.1], [0.2]])
    torch.testing.assert_close(column.expected_shortfall([0.1, 0.2]), expected)


def test_derivatives():
    def measures(p, logits, *parameters):
        parts = NIG(*parameters)
        mixture = MixtureOfNIG(logits=logits, components=parts)
        other = NIG(*(value.flip(0) for value in parameters))
        shortfalls = parts.expected_shortfall(p), mixture.expected_shortfall(p)
        return torch.cat([*shortfalls, parts.entropy(), kl_divergence(parts, other)])

    given = double([0.01, 0.8], [0.0, 1.0], [0.0, 1.0], [1.0, 2.0], [0.5, 3.0], [-0.4, 1.0])
    inputs = [value.requires_grad_() for value in given]
    assert gradcheck(measures, inputs, fast_mode=True)
    assert gradgradcheck(lambda *v: NIG(*v).entropy(), inputs[2:], fast_mode=True)


@pytest.mark.parametrize("shape", SHAPES)
def test_entropy_and_divergence(shape):
    p = nig(*shape)
    levels = double([1e-20, 1e-9, 1e-3, 0.1, 0.5, 0.9, 0.999, 1 - 1e-9, 1 - 2e-16])[0]
    edges = [*p.icdf(levels).tolist(), *(0.5 + np.outer([-1, 1], np.logspace(-6, 0, 7)).ravel())]
    entropy = area(lambda x: -p.log_prob(x) * p.log_prob(x).exp(), edges)
    assert error(p.entropy(), entropy) < 1e-9
    assert kl_divergence(p, p) == 0
    for q in (nig(2.0, 1.0, -1.0, 3.0), nig(1e-4, 0.0, 0.5, 1e-5)):
        cross = area(lambda x, q=q: -q.log_prob(x) * p.log_prob(x).exp(), edges)
        assert error(kl_divergence(p, q), cross - entropy) < 1e-8


def test_entropy_at_the_limits():
    assert error(nig(1e-30, 0.0).entropy(), stats.cauchy(scale=2).entropy()) < 1e-10
    assert error(nig(1e20, 0.0, scale=3e10).entropy(), stats.norm(scale=3).entropy()) < 1e-12


def test_horizon_is_the_convolution():
    d, grid = nig(1.5, -0.6), torch.linspace(-150, 150, 3001, dtype=torch.float64)
    together = (d.log_prob(grid) + d.horizon(2.5).log_prob(-4 - grid)).logsumexp(0) + math.log(0.1)
    assert error(d.horizon(3.5).log_prob(-4.0), together) < 1e-12
    with pytest.raises(ValueError, match="days must be positive"):
        d.horizon(0)


def test_horizon_commutes_with_a_portfolio():
    loc, drift = torch.randn(2, 2, 3, dtype=torch.float64)
    parts = MNIG(loc, drift, [0.7, 2.0], torch.rand(3, 3).tril() + torch.eye(3))
    days, weights = double([[1.0], [10.0]], [0.5, -0.2, 0.7])
    with pytest.raises(ValueError, match="no closed form"):
        MixtureOfNIG([0.3, 0.7], parts).horizon(2)
    for d in (parts, MixtureOfNIG([1.0], MNIG(loc[:1], drift[0], 2.0, parts.scale_tril[0]))):
        first, second = d.horizon(days).affine(weights), d.affine(weights).horizon(days)
        torch.testing.assert_close(first.log_prob(0.4), second.log_prob(0.4))
        torch.testing.assert_close(first.mean, days * d.affine(weights).mean)
