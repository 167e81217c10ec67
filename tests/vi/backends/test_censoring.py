"""Censored cells, against simulation and quadrature."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norminvgauss

from pyro_nig._fitting.point_estimate import draw_rows
from pyro_nig._vi.backends import fused, local
from pyro_nig._vi.backends.imputation import impute
from pyro_nig._vi.expectations import Regression
from pyro_nig._vi.parameters import Parameters
from pyro_nig._vi.scaler import Scaler
from tests.vi.backends.cases import (
    assert_same_summary,
    both_forms,
    make_case,
    needs_kernel,
    on_each_instruction_set,
)

INF = float("inf")


def limited(scaler, lower, upper):
    """`scaler` with these standardised limits."""
    limits = torch.tensor([lower, upper]).double()
    bounds = limits + limits.new_tensor([[1e-9], [-1e-9]])
    return replace(scaler, limits=scaler.restore(limits), bounds=bounds, by_component=True)


def one_component(factor, tail=1.5):
    factor = torch.tensor(factor).double()
    one, drift = factor.new_ones(1), torch.linspace(0.8, -0.4, len(factor)).double()[None]
    return Parameters(one, 0 * drift, drift, tail * one, factor[None, None])


@pytest.mark.parametrize("tail", [0.1, 1.5, 50.0])
@pytest.mark.parametrize("chance", [0.9, 0.4, 1e-2, 1e-5])
def test_a_censored_value_has_the_probability_of_its_range(tail, chance):
    point = one_component([[1.0]], tail)
    nig = norminvgauss(np.hypot(tail, 0.8), 0.8)
    grid = nig.mean() + nig.std() * np.sinh(np.linspace(-6, 6, 40_001))
    pieces = nig.pdf(grid[1:] / 2 + grid[:-1] / 2) * np.diff(grid)
    above = pieces[::-1].cumsum()[::-1]
    at = np.abs(above - chance).argmin()
    scaler = limited(Scaler.identity(point.loc), [-INF], [grid[at]])
    for backend in (fused, local):
        found = backend.assign(point.expectations(), scaler, scaler.limits[1:]).log_mixture
        assert found.exp().item() == pytest.approx(above[at], rel=0.02 if tail < 1 else 1e-3)


@pytest.mark.parametrize("correlation", [-0.6, 0.85])
def test_censoring_leaves_the_expected_statistics_as_they_were(correlation):
    """The tower rule: averaged over draws, conditional moments are the unconditional ones."""
    point = one_component([[1, 0, 0], [correlation, (1 - correlation**2) ** 0.5, 0], [0.5, 0, 1]])
    values = draw_rows(point, 30_000, np.random.default_rng(0))[0]
    exact = Scaler.identity(values)
    scaler = limited(exact, [-INF, -1.0, -INF], [0.2, -0.1, INF])  # 55% and 65% of two columns
    recorded = scaler.recorded(values)
    recorded[::10, 2] = torch.nan
    found, expected = (
        fused.summarise(point.expectations(), *each).statistics.scaled(1 / len(values))
        for each in ((scaler, recorded), (exact, values))
    )
    torch.testing.assert_close(vars(found), vars(expected), atol=0.02, rtol=0)


@needs_kernel
@settings(max_examples=20)
@given(
    seed=st.integers(0, 2**32),
    columns=st.integers(1, 6),
    diagonal=st.booleans(),
    missing=st.sampled_from([0.0, 0.2]),
    apart=st.sampled_from([1.0, 200.0]),
    covariates=st.booleans(),
)
@on_each_instruction_set
def test_the_kernel_agrees_with_torch(columns, covariates, **options):
    case = make_case(columns=columns, shape=(2, 3), **options)
    scaler = limited(case.scaler, [-1.0] * columns, [INF, *[0.5] * (columns - 1)])
    e, own = case.expectations, {}
    if covariates:
        slopes = e.drift.unsqueeze(-2)
        e = replace(e, regression=Regression(slopes, slopes.new_zeros(2, 3, 1, 3)))
        one = slopes.new_ones(1)
        scaler = replace(scaler, covariate_centre=one, covariate_scale=one)
        own = {"covariates": case.weights.unsqueeze(-1)}
    inputs = e, scaler, case.values, case.weights
    assert_same_summary(*(each.summarise(*inputs, **own) for each in (fused, local)), 1e-5)
    inputs = e[0], scaler, case.values
    found, expected = (
        (vars(each.assign(*inputs, **own)), each.missing_means(*inputs, **own))
        for each in (fused, local)
    )
    torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-6)


@both_forms
def test_the_censored_likelihood_has_gradients(diagonal):
    case = make_case(rows=5, shape=(2,), diagonal=diagonal, missing=0.15, apart=0.5)
    scaler = limited(case.scaler, [-0.3] * 3, [0.5] * 3)

    def total(*values):
        point = Parameters(case.point.weights, *values[:3], values[3].tril())
        return local.assign(point.expectations(), scaler, case.values).log_mixture.sum()

    values = [each.clone().requires_grad_() for each in list(case.point.tensors())[1:]]
    assert torch.autograd.gradcheck(total, values, rtol=2e-3, atol=1e-4, fast_mode=True)


def test_an_imputed_value_is_the_mean_of_what_would_be_recorded():
    point = one_component([[1, 0], [0.7, 0.7]])
    values = draw_rows(point, 400_000, np.random.default_rng(0))[0]
    scaler = limited(Scaler.identity(values), [0.3, -INF], [1.5, 0.0])
    recorded = scaler.recorded(values)
    rows = torch.tensor([[torch.nan, 0.0], [torch.nan, -1.0]]).double()
    expected = [recorded[(recorded[:, 1] - row[1]).abs() < 0.02, 0].mean() for row in rows]
    found = impute(point.expectations(), scaler, rows)
    torch.testing.assert_close(found[:, 0], torch.stack(expected), atol=0.015, rtol=0)
    assert found[:, 1].equal(rows[:, 1])
