"""The private distributions, against SciPy, quadrature and autograd's Jacobians."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from torch.autograd.functional import jacobian

from pyro_nig._vi.univariate import mixing_moments
from pyro_nig.models.conjugate_families import InverseWishartFactor, PositiveNormal, UnivariateScale
from pyro_nig.models.supports import PackedCholesky

SCATTER = np.array([[2.0, 0.5, -0.3], [0.5, 1.0, 0.2], [-0.3, 0.2, 3.0]])


def tensor(value):
    return torch.tensor(value, dtype=torch.float64)


@given(st.floats(0, 50), st.floats(1e-4, 1e4))
def test_positive_normal_matches_scipy(loc, precision):
    distribution = PositiveNormal(tensor(loc), tensor(precision))
    reference = stats.truncnorm(-loc * precision**0.5, np.inf, loc, precision**-0.5)
    draws = distribution.sample((500,))
    np.testing.assert_allclose(distribution.log_prob(draws), reference.logpdf(draws), atol=1e-8)
    assert stats.kstest(draws, reference.cdf).pvalue > 1e-5


def test_inverse_wishart_factor_matches_scipy():
    distribution = InverseWishartFactor(tensor(5.5), tensor(np.linalg.cholesky(SCATTER))[None])
    reference, draws = stats.invwishart(5.5, SCATTER), distribution.sample((4000,))
    theirs = reference.rvs(4000, random_state=0)
    for row, column in zip(*np.tril_indices(3), strict=True):
        assert stats.ks_2samp((draws @ draws.mT)[:, row, column], theirs[:, row, column])[1] > 1e-3

    assert ((draws.mean(0) - distribution.mean).abs() <= 4 * draws.std(0) / 4000**0.5).all()

    lower = tuple(torch.tril_indices(3, 3))

    def square(entries):
        factor = torch.zeros_like(draws[0]).index_put(lower, entries)
        return (factor @ factor.T)[lower]

    stretch = jacobian(square, draws[0][lower]).slogdet()[1]
    expected = reference.logpdf(draws[0] @ draws[0].T) + stretch
    torch.testing.assert_close(distribution.log_prob(draws[0]), expected)


@pytest.mark.parametrize("count", [1e-3, 2.0, 300.0])
def test_univariate_scale_is_normalised_and_its_gradient_is_unbiased(count):
    gram = tensor([[2 * count + 1, count], [count, count + 0.5]]).requires_grad_()
    distribution = UnivariateScale(gram)
    grid = torch.linspace(1e-6, 8, 20001, dtype=torch.float64)
    cdf = integrate.cumulative_simpson(distribution.log_prob(grid[:, None]).exp().detach(), x=grid)
    draws = distribution.rsample((5000,))[:, 0]
    assert cdf[-1] == pytest.approx(1, abs=1e-6)
    assert stats.kstest(draws.detach(), lambda x: np.interp(x, grid[1:], cdf)).pvalue > 1e-3
    assert draws.mean().item() == pytest.approx(distribution.mean.item(), rel=0.03)
    (estimate,) = torch.autograd.grad(draws.mean(), gram)
    (exact,) = torch.autograd.grad(mixing_moments(gram).delta, gram)
    torch.testing.assert_close(estimate, exact, rtol=0.05, atol=0.02 * float(exact.abs().max()))


@given(st.integers(1, 4))
def test_packed_cholesky_is_a_bijection_with_the_stated_jacobian(size):
    transform = PackedCholesky(torch.rand(size, dtype=torch.float64) + 0.5)
    free = torch.randn(size * (size + 1) // 2, dtype=torch.float64)
    factor, lower = transform(free), tuple(torch.tril_indices(size, size))
    torch.testing.assert_close(transform.inv(factor), free)
    expected = jacobian(lambda x: transform(x)[lower], free).slogdet()[1]
    torch.testing.assert_close(transform.log_abs_det_jacobian(free, factor), expected)
