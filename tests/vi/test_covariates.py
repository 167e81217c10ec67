"""Locations that are linear in covariates."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from pyro_nig._data.batches import Batches
from pyro_nig._data.source import Chunk
from pyro_nig._fitting import start
from pyro_nig._fitting.large_data.messages import decode, encode
from pyro_nig._fitting.loop import CaviLoop
from pyro_nig._fitting.point_estimate import PointEstimate
from pyro_nig._fitting.specification import Specification
from pyro_nig._vi import empirical_bayes, extrapolation
from pyro_nig._vi.backends import fused, local, update
from pyro_nig._vi.progress import Monitor
from pyro_nig._vi.state import State
from tests.vi.backends.cases import assert_same_summary, needs_kernel, on_each_instruction_set

cases = {
    "seed": st.integers(0, 2**32),
    "d": st.integers(1, 6),
    "m": st.integers(1, 4),
    "missing": st.sampled_from([0.0, 0.2]),
    "slopes": st.sampled_from(["each", "shared"]),
    "covariance_type": st.sampled_from(["full", "diag"]),
}


def started(seed=0, n=150, d=2, m=2, missing=0.0, **options):
    """A loop over two skewed regressions, its first fit, and the true slopes."""
    rng = np.random.default_rng(seed)
    slopes = rng.normal(size=(2, m, d))[[0, int(options.get("slopes") != "shared")]]
    covariates, labels = rng.normal(5, 2, (n, m)), rng.integers(2, size=n)
    mixing = rng.wald(0.5, 1, (n, 1))
    values = np.einsum("nm,nmd->nd", covariates - 5, slopes[labels]) + 8.0 * labels[:, None]
    values += mixing + np.sqrt(mixing) * rng.normal(size=(n, d))
    values[rng.random((n, d)) < missing] = np.nan
    weights = torch.tensor(rng.uniform(0.5, 1.5, n))
    rows = Chunk(torch.tensor(values), weights, covariates=torch.tensor(covariates))
    specification = Specification(**options)
    scaler, (prior, *_) = specification.prepare(rows.values, weights, rows.covariates)
    posterior = start.partition_start(
        prior,
        scaler.standardise(rows.values).nan_to_num(0.0),
        torch.tensor(labels == np.c_[0:2]) * weights,
        covariates=scaler.standardise_covariates(rows.covariates),
    )
    loop = CaviLoop(rows, scaler, specification.learning(n, d), Monitor())
    return loop, loop.evaluate(prior, posterior), slopes


@needs_kernel
@settings(max_examples=15)
@given(**cases)
@on_each_instruction_set
def test_the_kernel_agrees_with_torch(**case):
    loop, fit, _ = started(**case)
    rows, scaler = loop.rows, loop.scaler
    steps = [each.statistics for each in (fit, *loop.cycle(fit, fit.active))][:3]
    found, expected = (
        vars(each.extrapolate(*steps, fit.reach)) for each in (update, extrapolation)
    )
    torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-7)

    arguments = fit.statistics, fit.active, loop.learning, True
    step = update.global_step(fit.prior, *arguments)
    reference = update.Step.of(*empirical_bayes.global_step(fit.prior, *arguments))
    found, expected = (
        [*each.prior.tensors(), *each.posterior.tensors(), *each.expectations.tensors(), each.kl]
        for each in (step, reference)
    )
    torch.testing.assert_close(found, expected, rtol=1e-7, atol=1e-8)

    inputs, own = (step.expectations, scaler, rows.values), {"covariates": rows.covariates}
    assert_same_summary(*(each.summarise(*inputs, rows.weights, **own) for each in (fused, local)))
    found, expected = (
        (vars(each.assign(*inputs, **own)), each.missing_means(*inputs, **own))
        for each in (fused, local)
    )
    torch.testing.assert_close(found, expected)


@settings(max_examples=20)
@given(**cases)
def test_no_sweep_lowers_the_elbo(**case):
    loop, fit, _ = started(**case)
    trace = [fit.elbo.item(), *loop.converge(fit, 0.0, 15).trace]
    assert np.diff(trace).min() > -1e-7


@pytest.mark.parametrize("missing", [0.0, 0.3])
@pytest.mark.parametrize("slopes", ["each", "shared"])
def test_the_slopes_are_recovered(slopes, missing):
    loop, fit, true = started(n=6000, missing=missing, slopes=slopes)
    fit = loop.converge(fit, 1e-7, 200)
    assert fit.converged
    point = loop.scaler.restore_parameters(fit.posterior.point())
    np.testing.assert_allclose(point.slopes, true, atol=0.03)
    means = point.located(torch.full((1, 2), 5.0).double())[0] + point.drift / point.tail[:, None]
    np.testing.assert_allclose(means, [[0.5, 0.5], [8.5, 8.5]], atol=0.08)


def test_densities_imputations_and_draws_are_those_of_the_residuals():
    loop, fit, _ = started(missing=0.2)
    rows, scaler = loop.rows, loop.scaler.exact
    point = fit.posterior.point()[:1]
    plain = replace(point, slopes=None).expectations()
    explained = scaler.scale * (scaler.standardise_covariates(rows.covariates) @ point.slopes[0])
    residuals = Chunk(rows.values - explained)
    torch.testing.assert_close(
        rows.log_density(point.expectations(), scaler), residuals.log_density(plain, scaler)
    )
    torch.testing.assert_close(
        rows.imputed(point.expectations(), scaler), residuals.imputed(plain, scaler) + explained
    )
    estimate = PointEstimate(State(scaler, fit.prior, fit.posterior[:1]))
    at_mean = scaler.covariate_centre.expand_as(rows.covariates)
    drawn = [
        estimate.draw(150, np.random.default_rng(0), each)[0] for each in (rows.covariates, at_mean)
    ]
    torch.testing.assert_close(drawn[0] - drawn[1], explained)


def test_rows_keep_their_covariates(monkeypatch):
    monkeypatch.setattr("pyro_nig._data.source.CHUNK_CELLS", 64)
    loop, fit, _ = started()
    rows, expectations = loop.rows, fit.posterior.expectations(fit.prior)
    batches = Batches(lambda: rows.values.split(7), rows.weights, covariates=rows.covariates)
    assert_same_summary(batches.summarise(decode(encode(expectations)), loop.scaler), fit.summary)
    rng, pairs = np.random.default_rng(0), torch.cat([rows.values, rows.covariates], 1).tolist()
    for taken in (
        batches.sample(20, rng),
        batches.sample(200, rng),
        decode(encode(batches.worst(expectations, loop.scaler, 9))),
    ):
        assert all(row in pairs for row in torch.cat([taken.values, taken.covariates], 1).tolist())
    same_values = Chunk(torch.zeros(3, 1), covariates=torch.tensor([[0.0], [1.0], [1.0]]))
    assert sorted(same_values.distinct().weights.tolist()) == [1, 2]
    assert rows.digest() != replace(rows, covariates=-rows.covariates).digest()


def test_rows_without_the_fits_covariates_are_refused():
    loop, fit, _ = started()
    with pytest.raises(ValueError, match="has 2 covariates, but the rows have 0"):
        replace(loop, rows=Chunk(loop.rows.values)).evaluate(fit.prior, fit.posterior)


def test_a_steep_line_is_not_taken_as_rounded():
    covariates, errors = torch.tensor(np.random.default_rng(0).normal(size=(2, 1000, 1)))
    rows, specification = Chunk(1e4 * covariates + 0.5 * errors), Specification()
    scaler, (prior,) = specification.prepare(rows.values, rows.row_weights, covariates)
    assert prior.noise.sqrt() * scaler.scale < 0.01
