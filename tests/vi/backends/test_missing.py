"""Missing cells, against marginal models, quadrature and mean-filling."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from benchmarks.missing import compare
from pyro_nig import NIGMixture
from pyro_nig._vi import blocks
from pyro_nig._vi.backends import fused, local
from pyro_nig._vi.backends.imputation import impute
from tests.vi.backends.cases import assert_same_summary, both_forms, make_case, start_loop

both_engines = pytest.mark.parametrize("engine", [local, fused], ids=["torch", "default"])


def by_quadrature(case, row):
    """Log of weight × density ``(G,)`` of the observed cells, and the row's means ``(G, d)``.

    Both come from the covariance form of the Gaussian, summed over a grid of log u.
    """
    point, seen = case.point.transformed(case.scaler.centre, case.scaler.scale), ~np.isnan(row)
    u = np.exp(np.arange(-10, 10, 0.02))
    log_joints, means = [], []
    for g, factor in enumerate(blocks.to_dense(point.scale_tril).numpy()):
        scale = factor @ factor.T
        centre = point.loc[g].numpy() + u[:, None] * point.drift[g].numpy()
        residual, inverse = (row - centre)[:, seen], np.linalg.inv(scale[np.ix_(seen, seen)])
        log_normal = 0.5 * (
            np.linalg.slogdet(inverse)[1]
            - seen.sum() * np.log(2 * np.pi * u)
            - (residual @ inverse * residual).sum(-1) / u
        )
        terms = log_normal + stats.invgauss.logpdf(u, 1 / point.tail[g].item()) + np.log(0.02 * u)
        log_joints.append(np.log(point.weights[g].item()) + special.logsumexp(terms))
        means.append(special.softmax(terms) @ (centre + residual @ inverse @ scale[seen]))
    return np.array(log_joints), np.array(means)


@both_engines
@both_forms
@pytest.mark.parametrize("columns", [1, 2, 5])
def test_density_memberships_and_means_are_those_of_the_marginal(engine, diagonal, columns):
    case = make_case(rows=16, columns=columns, diagonal=diagonal, missing=0.4, apart=0.7)
    case.values[0] = torch.nan
    inputs = case.point.expectations(), case.scaler, case.values
    found, means = engine.assign(*inputs), case.scaler.restore(engine.missing_means(*inputs))
    for at, row in enumerate(case.values.numpy()):
        log_joints, expected = by_quadrature(case, row)
        chances, has_missing = special.softmax(log_joints), np.isnan(row)
        assert found.log_mixture[at] == pytest.approx(special.logsumexp(log_joints), abs=1e-10)
        np.testing.assert_allclose(found.responsibilities[:, at], chances, atol=1e-10)
        np.testing.assert_allclose(
            means[at][has_missing], (chances @ expected)[has_missing], atol=1e-9
        )


@both_engines
def test_the_background_is_the_marginal_cauchy(engine):
    case = make_case(rows=12, columns=4, missing=0.4)
    case.values[0] = torch.nan
    found = engine.assign(*case.inputs).log_outlier - np.log(case.expectations.outlier_rate)
    assert found[0] == pytest.approx(0, abs=1e-12)
    for row, density in zip(case.values[1:], found[1:], strict=True):
        seen = ~row.isnan()
        shape = 9 * 4 * case.scaler.scale[seen].diag() ** 2
        cauchy = stats.multivariate_t(case.scaler.centre[seen], shape, 1)
        assert density == pytest.approx(cauchy.logpdf(row[seen]), abs=1e-10)


@both_engines
@both_forms
def test_statistics_are_the_gradient_of_the_log_normaliser(engine, diagonal):
    """Fisher's identity: the score of the observed cells is the expected score of all cells."""
    case = make_case(columns=4, diagonal=diagonal, missing=0.3)
    plain, noise = case.point.expectations(), case.expectations.noise
    free = {
        name: getattr(plain, name).clone().requires_grad_() for name in plain.__match_args__[:6]
    }
    loc, whitening, drift, offset, rate, constant = free.values()
    noisy = offset + whitening.square().sum(-2).flatten(-2) @ noise
    expectations = replace(plain, **free | {"offset": noisy}, noise=noise)
    observed = local.assign(expectations, case.scaler, case.values).log_mixture @ case.weights
    with torch.no_grad():
        sums = engine.summarise(expectations, case.scaler, case.values, case.weights).statistics
    sums = replace(sums, origin=plain.loc).about(loc)
    complete = (
        constant * sums.count
        + (blocks.apply(whitening, sums.cross[:, 1:]).squeeze(1) * drift).sum(-1)
        - (noisy * sums.inverse_mixing + rate * sums.mixing) / 2
        - (blocks.product(whitening, sums.scatter) * whitening).sum((1, 2, 3)) / 2
    ).sum()
    scores = (
        torch.autograd.grad(total, list(free.values()), retain_graph=True)
        for total in (complete, observed)
    )
    torch.testing.assert_close(*scores, rtol=1e-9, atol=1e-9)


@both_engines
def test_a_row_without_any_cell_has_density_one_whatever_the_rounding(engine):
    case = make_case(rows=1, missing=1.0)
    noisy = replace(case.expectations, rate=case.point.expectations().rate)
    found = engine.assign(noisy, case.scaler, case.values)
    assert found.log_mixture.item() == pytest.approx(0, abs=1e-12)
    torch.testing.assert_close(found.responsibilities[:, 0], case.point.weights)


@both_engines
@both_forms
def test_complete_rows_get_the_same_statistics_on_either_path(engine, diagonal):
    inputs = make_case(shape=(2, 3), diagonal=diagonal).inputs
    assert_same_summary(
        engine.summarise(*inputs, has_missing=True), engine.summarise(*inputs, has_missing=False)
    )


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_impute_changes_the_missing_cells_alone(dtype):
    case = make_case(missing=0.3)
    case.values[:2, 0] = torch.tensor([-0.0, 1e30])
    values = case.values.to(dtype)
    has_missing, filled = values.isnan(), impute(case.expectations, case.scaler, values)
    assert filled.dtype == dtype
    assert filled.isfinite().all()
    assert filled[~has_missing].numpy().tobytes() == values[~has_missing].numpy().tobytes()
    assert torch.equal(values.isnan(), has_missing)


@given(
    seed=st.integers(0, 2**32),
    columns=st.integers(1, 6),
    missing=st.sampled_from([0.05, 0.15, 0.6]),
    form=st.sampled_from(["full", "diag"]),
    rounded=st.booleans(),
)
def test_the_elbo_never_falls(seed, columns, missing, form, rounded):
    values = make_case(seed, 120, columns, missing=missing).values
    values = values.round() if rounded else values
    loop, prior, posterior = start_loop(values, seed=seed, covariance_type=form)
    fit = loop.evaluate(replace(prior, outlier_rate=1e-4), posterior)
    trace = [float(fit.elbo), *loop.converge(fit, tol=0.0, max_iter=30).trace]
    assert len(trace) == 31
    assert np.diff(trace).min() > -1e-8


@pytest.mark.parametrize("columns", [1, 3])
def test_the_elbo_never_falls_with_the_papers_updates(columns):
    values = make_case(rows=300, columns=columns, missing=0.15, apart=4.0).values
    model = NIGMixture(n_components=2, preset="paper", random_state=0, tol=1e-4).fit(values)
    assert np.diff(model.elbo_trace_).min() > -1e-8


@pytest.mark.filterwarnings("ignore:max_components")
def test_clusters_and_imputations_beat_mean_filling(public_data):
    scores = [compare(*public_data("crabs"), seed) for seed in range(3)]
    integrated, mean_filled, imputed_error, mean_error = np.mean(scores, 0)
    assert integrated > mean_filled + 0.15
    assert imputed_error < mean_error / 2
