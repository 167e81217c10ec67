"""The compiled global step agrees with the one in torch."""

from dataclasses import replace

import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from pyro_nig import Priors
from pyro_nig._vi import empirical_bayes, extrapolation
from pyro_nig._vi.backends import update
from pyro_nig._vi.empirical_bayes import Learning
from tests.vi.backends.cases import make_case, needs_kernel, start_loop

pytestmark = needs_kernel


@settings(max_examples=40)
@given(
    seed=st.integers(0, 2**32),
    columns=st.integers(1, 9),
    form=st.sampled_from(["full", "diag"]),
    options=st.sampled_from([{}, {"skew": False}, {"priors": Priors(drift=0.2, loc=1)}]),
    dof=st.sampled_from([12.0, 900.0]),
    learned=st.builds(Learning, *[st.booleans()] * 5),
    last_active=st.booleans(),
)
def test_every_output_matches(seed, columns, form, options, dof, learned, last_active):
    values = make_case(seed, 150, columns).values
    loop, prior, posterior = start_loop(values, covariance_type=form, **options)
    prior = replace(prior, dof=0 * prior.dof + dof, outlier_rate=1e-4)
    statistics = loop.evaluate(prior, posterior).statistics
    active = torch.tensor([True, True, last_active])
    found = update.global_step(prior, statistics, active, learned, tune_dof=True)
    expected = update.Step.of(
        *empirical_bayes.global_step(
            prior, statistics.scaled(active), active, learned, tune_dof=True
        )
    )
    assert found.posterior.active.equal(active)
    ours, theirs = (
        [vars(step.prior), vars(step.posterior[active]), vars(step.expectations[active]), step.kl]
        for step in (found, expected)
    )
    torch.testing.assert_close(ours, theirs, rtol=1e-8, atol=1e-9)


@given(
    seed=st.integers(0, 2**32),
    columns=st.integers(1, 6),
    form=st.sampled_from(["full", "diag"]),
    reach=st.sampled_from([1.0, 4.0, 1000.0]),
)
def test_extrapolation_matches(seed, columns, form, reach):
    values = make_case(seed, 150, columns).values
    loop, *start = start_loop(values, covariance_type=form)
    fit = loop.evaluate(*start)
    steps = [each.statistics for each in (fit, *loop.cycle(fit, fit.active))][:3]
    steps[0] = steps[0].scaled(torch.tensor([1, 1, 1e-4]).double())  # too small to be moved
    found, expected = (
        vars(each.extrapolate(*steps, torch.tensor(reach).double()))
        for each in (update, extrapolation)
    )
    torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-7)
