"""Priors for each component, and stick-breaking weights."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import Beta, Dirichlet, kl_divergence

from pyro_nig import NIGMixture, Priors
from pyro_nig._fitting.specification import Specification
from pyro_nig._vi import weights
from tests.vi.backends.cases import make_case, start_loop

CENTRES = np.array([[0.0, 0.0], [9.0, 0.0], [0.0, 9.0]])
LABELS = np.repeat([0, 1, 2], [40, 200, 100])
X = CENTRES[LABELS] + np.random.default_rng(0).standard_t(8, (len(LABELS), 2))


def test_stick_breaking_matches_draws_of_the_sticks():
    torch.manual_seed(0)
    alpha, counts = 0.7, torch.tensor([3.0, 0.0, 9.0, 0.5, 0.0]).double()
    concentration = (alpha + counts) * (counts > 0)
    sticks = Beta(*torch.tensor([[4.0, 10.0], [alpha + 9.5, alpha + 0.5]]).double())
    first, second = sticks.sample((200_000,)).T
    drawn = torch.stack([first, (1 - first) * second, (1 - first) * (1 - second)], -1)
    for function, values in (
        (weights.stick_log_weights, drawn.log()),
        (weights.stick_mean_weights, drawn),
    ):
        found = function(concentration, alpha)[counts > 0]
        torch.testing.assert_close(found, values.mean(0), rtol=0.01, atol=0)
    expected = kl_divergence(sticks, Beta(*counts.new_tensor([1, alpha]))).sum()
    torch.testing.assert_close(weights.stick_kl(concentration, alpha), expected)


def test_the_kl_from_an_uneven_dirichlet_is_torchs():
    ours, prior = torch.tensor([[3.0, 0, 9], [0.5, 7, 2]]).double()
    expected = kl_divergence(Dirichlet(ours[::2]), Dirichlet(prior[::2]))
    torch.testing.assert_close(weights.dirichlet_kl(ours, prior), expected)


@pytest.mark.parametrize(
    "priors",
    [
        Priors(weight_prior="dirichlet_process", weight_concentration=5.0),
        Priors(loc=np.eye(3), weight_concentration=[1, 20, 3], loc_precision=4.0),
        Priors(loc=np.eye(3)),
    ],
)
def test_sweeps_raise_the_elbo_that_the_posterior_has(priors):
    loop, *start = start_loop(make_case(rows=200).values, priors=priors)
    fit = loop.converge(loop.evaluate(*start), 0.0, 20)
    assert np.diff(fit.trace).min() > -1e-8
    torch.testing.assert_close(loop.evaluate(fit.prior, fit.posterior).elbo, fit.elbo)


def test_a_dirichlet_process_finds_the_count():
    model = NIGMixture(priors=Priors(weight_prior="dirichlet_process"), random_state=0).fit(X)
    # The sticks are Beta(1 + 200, 2 + 140) and Beta(1 + 100, 2 + 40).
    expected = [201 / 343, 142 / 343 * 101 / 143, 142 / 343 * 42 / 143]
    np.testing.assert_allclose(model.weights_, expected, atol=1e-3)


@pytest.mark.parametrize("stated", [{"loc": CENTRES + 1}, {"weight_concentration": [4, 20, 10]}])
def test_components_keep_the_order_of_their_priors(stated):
    model = NIGMixture(priors=Priors(**stated), random_state=0).fit(X)
    assert (model.predict(X) == LABELS).mean() > 0.99


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Priors(loc=CENTRES, weight_concentration=[1, 2]), "3 components, but"),
        (lambda: Priors(weight_concentration=[1, 0]), "above 0"),
        (lambda: Priors(weight_concentration=[]), "above 0"),
        (lambda: Priors(weight_concentration=[[1, 2]]), "above 0"),
        (lambda: Priors(loc=CENTRES, weight_prior="dirichlet_process"), "same prior"),
        (lambda: Specification(5, priors=Priors(loc=CENTRES)), "max_components=5"),
        (lambda: NIGMixture(n_components=2, priors=Priors(loc=CENTRES)).fit(X), "n_components=2"),
        (lambda: NIGMixture(priors=Priors(loc=[1, 2, 3])).fit(X), r"\(components, 2\)"),
        (lambda: Specification(priors=Priors(weight_concentration=[1, 2])).check_groups(), "group"),
        (lambda: Priors(loc=pd.Series({"a": 1})).for_columns(["a", "b"]), "column 'b'"),
    ],
)
def test_what_cannot_be_meant_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_labelled_priors_follow_their_labels():
    matrix = pd.DataFrame([[4, 1], [1, 9]], ["b", "a"], ["b", "a"])
    priors = Priors(loc=pd.Series({"a": 1, "b": 2}), scale_matrix=matrix)
    assert priors.scale_matrix == ((9, 1), (1, 4))
    swapped = priors.for_columns(["b", "a"])
    assert (swapped.loc, swapped.scale_matrix) == ((2, 1), ((4, 1), (1, 9)))
