"""The local step and the KL against quadrature and Monte Carlo, from SciPy's densities alone."""

import numpy as np
import pytest
import torch
from scipy import integrate, special, stats

from pyro_nig import Priors
from pyro_nig._vi.backends import local
from pyro_nig._vi.univariate import mixing_moments
from pyro_nig._vi.weights import dirichlet_kl

DRAWS = 8000
PRIORS = Priors(loc=0.5, drift=0.2, loc_precision=0.3, drift_precision=2.0, tail_loc=0.5)


def assert_mean(draws, expected):
    error = 4.5 * draws.std(0) / np.sqrt(len(draws)) + 1e-9
    assert np.all(np.abs(draws.mean(0) - np.asarray(expected)) < error)


def positive_normal(loc, precision):
    scale = float(precision) ** -0.5
    return stats.truncnorm(-float(loc) / scale, np.inf, float(loc), scale)


def log_matrix_normal(value, mean, row_precision, precision):
    deviation, d = value - mean, value.shape[-1]
    quadratic = np.einsum("ij,sja,sab,sib->s", row_precision, deviation, precision, deviation)
    logs = d / 2 * np.linalg.slogdet(row_precision)[1] + np.linalg.slogdet(precision)[1]
    return logs - quadratic / 2 - d * np.log(2 * np.pi)


class Draws:
    """θ from q for one component, with log q(θ) − log p(θ) for each factor but the weights."""

    def __init__(self, prior, q, rng):
        d, size = q.mean.shape[-1], prior.block_size
        self.precision, self.log_ratio = np.zeros((DRAWS, d, d)), np.zeros(DRAWS)
        for block, (factor, scale) in enumerate(zip(q.scatter_tril, prior.scale[0], strict=True)):
            density = stats.wishart(float(q.dof), torch.cholesky_inverse(factor).numpy())
            before = stats.wishart(float(prior.dof), (prior.dof * scale).inverse().numpy())
            drawn = density.rvs(DRAWS, rng).reshape(DRAWS, size, size)
            at = slice(block * size, (block + 1) * size)
            self.precision[:, at, at] = drawn
            self.log_ratio += density.logpdf(drawn.T) - before.logpdf(drawn.T)
        rows, mean = q.row_covariance.numpy(), q.mean.numpy()
        root = np.linalg.cholesky(np.linalg.inv(self.precision))
        noise = np.linalg.cholesky(rows) @ rng.normal(size=(DRAWS, 2, d)) @ root.transpose(0, 2, 1)
        value = mean + noise
        self.loc, self.drift = value[:, 0], value[:, 1]
        self.log_ratio += log_matrix_normal(value, mean, np.linalg.inv(rows), self.precision)
        self.log_ratio -= log_matrix_normal(
            value, prior.mean.numpy(), prior.row_precision[0].numpy(), self.precision
        )
        density = positive_normal(q.tail_loc, q.tail_precision)
        self.tail = density.rvs(DRAWS, rng)
        before = positive_normal(prior.tail_loc, prior.tail_precision)
        self.log_ratio += density.logpdf(self.tail) - before.logpdf(self.tail)

    def log_joint(self, row, u):
        residual = row - self.loc - u * self.drift
        quadratic = np.einsum("sa,sab,sb->s", residual, self.precision, residual)
        normal = np.linalg.slogdet(self.precision / (2 * np.pi * u))[1] / 2 - quadratic / (2 * u)
        return normal + stats.invgauss.logpdf(u, 1 / self.tail)


def expected_log_joint(e, row, u):
    """The form that `Expectations` documents, for one component."""
    whitened = torch.block_diag(*e.whitening) @ (row - e.loc)
    order = (len(row) + 1) / 2
    level = float(e.constant + whitened @ e.drift) - order * np.log(2 * np.pi)
    distance = float(e.offset + whitened @ whitened)
    return level - distance / (2 * u) - float(e.rate) * u / 2 - (order + 1) * np.log(u)


FORMS = pytest.mark.parametrize(("d", "form"), [(1, "full"), (2, "full"), (3, "full"), (3, "diag")])


@FORMS
def test_expectations_and_kl_match_monte_carlo(start, d, form):
    loop, fit = start(d=d, max_components=2, covariance_type=form, resolution=0, priors=PRIORS)
    prior, q, rng = fit.prior, fit.posterior, np.random.default_rng(0)
    density = stats.dirichlet(q.concentration.numpy())
    weights = density.rvs(DRAWS, rng)
    log_ratio = density.logpdf(weights.T) - stats.dirichlet([prior.concentration] * 2).logpdf(
        weights.T
    )
    assert_mean(log_ratio, dirichlet_kl(q.concentration, prior.concentration))
    row = loop.scaler.standardise(loop.rows.values[0])
    for g in range(2):
        draws = Draws(prior, q[g], rng)
        log_ratio += draws.log_ratio
        for u in (0.1, 0.5, 3.0):
            sampled = np.log(weights[:, g]) + draws.log_joint(row.numpy(), u)
            assert_mean(sampled, expected_log_joint(q.expectations(prior)[g], row, u))
    assert_mean(log_ratio, q.kl(prior))


@pytest.mark.parametrize(
    ("d", "preset"), [(1, "paper"), (1, "auto"), (2, "auto"), (5, "auto"), (8, "auto")]
)
def test_local_step_matches_quadrature_over_u(start, d, preset):
    loop, fit = start(d=d, max_components=2, preset=preset)
    expectations, values = fit.posterior.expectations(fit.prior), loop.rows.values[:4]
    step = local.local_step(expectations, loop.scaler, values)
    log_u = np.linspace(-12, 10, 4001)
    u, jacobian = np.exp(log_u), float(loop.scaler.scale.log().sum())
    for i, row in enumerate(loop.scaler.standardise(values)):
        joint = np.array([expected_log_joint(expectations[g], row, u) for g in range(2)]) + log_u
        total = special.logsumexp(joint) + np.log(log_u[1] - log_u[0]) - jacobian
        given = special.softmax(joint, axis=1)
        assert float(step.log_mixture[i]) == pytest.approx(total, abs=1e-9)
        assert step.responsibilities[:, i] == pytest.approx(special.softmax(joint).sum(1), abs=1e-9)
        assert step.mixing[:, i] == pytest.approx(given @ u, rel=1e-9)
        assert step.inverse_mixing[:, i] == pytest.approx(given @ (1 / u), rel=1e-9)


@pytest.mark.parametrize(("w", "count", "u"), [(2, 1, 2), (0.5, 0.01, 3), (90, 30, 14)])
def test_univariate_mixing_moments_match_quadrature(w, count, u):
    def integral(function):
        def density(gamma, delta):
            exponent = count * delta * gamma - (w * delta**2 + u * gamma**2) / 2
            return function(delta, gamma) * delta ** (count + 1) * np.exp(exponent)

        return integrate.cubature(lambda x: density(*x.T), [0, 0], [15, 15], rtol=1e-9).estimate

    moments = mixing_moments(torch.tensor([[w, count], [count, u]], dtype=torch.float64))
    mass = integral(lambda delta, gamma: 1)
    functions = {
        "log_delta": lambda delta, gamma: np.log(delta),
        "delta_square": lambda delta, gamma: delta**2,
        "product": lambda delta, gamma: delta * gamma,
        "gamma_square": lambda delta, gamma: gamma**2,
    }
    assert float(moments.log_normaliser) == pytest.approx(np.log(mass), abs=1e-7)
    for name, function in functions.items():
        assert float(getattr(moments, name)) == pytest.approx(integral(function) / mass, abs=1e-7)


def test_univariate_expectations_and_kl_match_a_grid(start):
    loop, fit = start(n=12, d=1, max_components=1, preset="paper", flat_prior=0.5)
    prior, q, rng = fit.prior, fit.posterior[0], np.random.default_rng(0)
    delta, gamma = np.meshgrid(*[(np.arange(1200) + 0.5) / 100] * 2)

    def log_mass(gram):
        (w, count), (_, u) = gram.tolist()
        logs = (count + 1) * np.log(delta) + count * delta * gamma
        return special.log_softmax(logs - (w * delta**2 + u * gamma**2) / 2).ravel()

    after, before = log_mass(q.mixing_gram), log_mass(prior.mixing_gram[0])
    density = stats.multivariate_normal(q.mean[:, 0], q.row_covariance)
    first = stats.multivariate_normal(prior.mean[:, 0], prior.row_precision[0].inverse())
    cells, linear = rng.choice(len(after), DRAWS, p=np.exp(after)), density.rvs(DRAWS, rng)
    log_ratio = (after - before)[cells] + density.logpdf(linear) - first.logpdf(linear)
    assert_mean(log_ratio, fit.posterior.kl(prior))
    row, (loc, drift) = loop.rows.values[0], linear.T
    deltas, gammas = delta.ravel()[cells], gamma.ravel()[cells]
    for u in (0.3, 2.0):
        sampled = stats.norm.logpdf(float(row), loc + drift * u, np.sqrt(u))
        sampled += stats.invgauss.logpdf(u, 1 / (deltas * gammas), scale=deltas**2)
        assert_mean(sampled, expected_log_joint(fit.posterior.expectations(prior)[0], row, u))
