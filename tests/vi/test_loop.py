"""No sweep lowers the ELBO, and the accelerated ones reach the optimum sooner."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from pyro_nig import NIGMixture, Priors
from pyro_nig._data.source import Chunk
from pyro_nig._fitting import paper
from pyro_nig._vi.empirical_bayes import Learning
from pyro_nig._vi.statistics import accumulate
from pyro_nig.guides import MeanFieldGuide
from pyro_nig.infer import CAVI
from pyro_nig.models import NIGMixtureModel

seeds = st.integers(0, 2**31)


def powers(low, high):
    return st.floats(low, high).map(lambda power: 10**power)


priors = st.builds(
    Priors,
    weight_concentration=powers(-2, 1),
    loc=st.none() | st.floats(-5, 5),
    loc_precision=st.none() | powers(-4, 1),
    drift_precision=st.none() | powers(-2, 3),
    scale_matrix=st.none() | powers(-2, 2),
    dof=st.none() | st.floats(8, 200),
    tail_loc=st.floats(0, 5),
    tail_precision=powers(-3, 1),
)


def assert_rises(trace):
    assert np.isfinite(trace).all()
    assert (np.diff(trace) >= -1e-9 * np.abs(trace[1:])).all()


@settings(max_examples=60)
@given(
    seed=seeds,
    n=st.integers(5, 150),
    d=st.integers(1, 7),
    max_components=st.integers(1, 6),
    priors=priors,
    covariance_type=st.sampled_from(["full", "diag"]),
    skew=st.booleans(),
    resolution=st.sampled_from(["auto", 0.5]),
)
def test_the_elbo_never_falls(start, seed, n, d, **options):
    loop, fit = start(seed, n, d, **options)
    result = loop.converge(fit, tol=0, max_iter=24)
    assert len(result.trace) == 24
    assert_rises([float(fit.elbo), *result.trace])


@given(
    seed=seeds,
    n=st.integers(5, 100),
    d=st.integers(5, 40),
    missing=st.sampled_from([0.0, 0.3]),
    max_components=st.integers(1, 4),
    n_factors=st.integers(1, 4),
    priors=priors,
    skew=st.booleans(),
    resolution=st.sampled_from(["auto", 0.5]),
)
def test_the_elbo_of_a_factor_scale_never_falls(start, seed, n, d, missing, **options):
    loop, fit = start(seed, n, d, **options)
    absent, weights = torch.rand(n, d) < missing, 3 * torch.rand(n, dtype=torch.float64)
    loop = replace(loop, rows=Chunk(loop.rows.values.masked_fill(absent, torch.nan), weights))
    fit = loop.evaluate(fit.prior, fit.posterior)
    result = loop.converge(fit, tol=0, max_iter=18)
    assert len(result.trace) == 18
    assert_rises([float(fit.elbo), *result.trace])


@given(seed=seeds, d=st.integers(1, 4), flat_prior=powers(-15, -2))
def test_the_papers_elbo_never_falls_until_a_component_is_dropped(start, seed, d, flat_prior):
    loop, fit = start(seed, 200, d, max_components=2, preset="paper", flat_prior=flat_prior)
    trace = [float(fit.elbo)]
    while len(trace) < 20 and paper.survivors(fit.statistics).all():
        fit = loop.evaluate(*loop.advance(fit, fit.active)[:2])
        trace.append(float(fit.elbo))
    assert_rises(trace)


def test_the_elbo_never_falls_on_exactly_collinear_columns():
    column = np.random.default_rng(0).normal(size=(5000, 1))
    data, model = torch.tensor(np.c_[column, 3 * column]), NIGMixtureModel(1)
    cavi = CAVI(model, MeanFieldGuide(model))
    assert_rises([-cavi.step(data) for _ in range(60)])


def test_a_gaussian_cloud_does_not_crawl_along_the_ridge(start):
    loop, fit = start(n=2000, max_components=1)
    rows = replace(loop.rows, values=torch.randn(2000, 2, dtype=torch.float64))
    loop = replace(loop, rows=rows, learning=Learning())
    fit = plain = loop.evaluate(fit.prior, fit.posterior)
    result = loop.converge(fit, tol=1e-8, max_iter=150)
    assert result.converged
    for _ in range(2 * len(result.trace)):
        plain = loop.evaluate(plain.prior, plain.prior.update(plain.statistics, plain.active))
    assert result.trace[-1] > float(plain.elbo) + 0.1


def test_the_elbo_of_a_fit_carries_the_jacobian_of_its_scaler(public_data):
    X, _ = public_data("faithful")
    plain, scaled = (NIGMixture(random_state=0).fit(rows) for rows in (X, X * [1e3, 10]))
    assert_rises(plain.elbo_trace_)
    assert scaled.elbo_ == pytest.approx(plain.elbo_ - len(X) * np.log(1e4), abs=1e-3)


@given(seed=seeds, cut=st.integers(0, 20), size=st.sampled_from([1, 3]))
def test_statistics_add_across_chunks_with_different_origins(seed, cut, size):
    rng = np.random.default_rng(seed)
    rows, origins = torch.tensor(rng.normal(size=(20, 3))), torch.tensor(rng.normal(size=(2, 4, 3)))
    weights = torch.tensor(rng.random((3, 4, 20)))
    whole = accumulate(rows, origins[0], *weights, size)
    first = accumulate(rows[:cut], origins[0], *weights[..., :cut], size)
    added = first + accumulate(rows[cut:], origins[1], *weights[..., cut:], size)
    for name in ("gram", "cross", "scatter"):
        torch.testing.assert_close(getattr(added, name), getattr(whole, name))
