import pickle

import pytest
import torch
from pyro.infer import Predictive
from scipy import stats

from pyro_nig import NIGMixture
from pyro_nig.infer import MixturePosterior


def test_draws_centre_on_the_closed_form_means(fitted, form):
    cavi, _ = fitted(form)
    draws = MixturePosterior.from_guide(cavi.guide).sample(4000)
    point = cavi.guide.point_estimate()
    for site in ("weights", "loc", "drift", "tail"):
        error = draws[site].std(0) / 4000**0.5
        assert ((draws[site].mean(0) - point[site]).abs() <= 4 * error + 1e-9).all()
    torch.testing.assert_close(draws["scale"].mean(0), point["scale"], rtol=0.1, atol=0)


def test_intervals_of_the_weights_are_those_of_a_beta(fitted):
    cavi, _ = fitted()
    interval = MixturePosterior.from_guide(cavi.guide).interval(0.8)["weights"]
    expected = stats.beta(*cavi._state().posterior.concentration).interval(0.8)
    assert (interval.lower[0], interval.upper[0]) == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize("name", ["d2", "diagonal", "univariate"])
def test_predictive_rows_match_pyros(fitted, name):
    cavi, _ = fitted(name)
    ours = MixturePosterior.from_guide(cavi.guide).sample_predictive(3000)
    predictive = Predictive(cavi.model, guide=cavi.guide, num_samples=3000, parallel=True)
    assert stats.ks_2samp(ours, predictive(n_rows=1)["obs"][:, 0]).pvalue.min() > 1e-3


def test_estimators_posterior_is_seeded_portable_and_keeps_the_dtype(two_clusters):
    posterior = NIGMixture(random_state=0).fit(two_clusters().float().numpy()).posterior_
    before, twin = torch.get_rng_state(), pickle.loads(pickle.dumps(posterior))
    rows = posterior.sample_predictive(5, seed=1)
    assert rows.dtype == posterior.interval()["mean"].lower.dtype == torch.float32
    assert rows.equal(twin.sample_predictive(5, seed=1))
    assert not rows.equal(twin.sample_predictive(5, seed=2))
    assert posterior.sample(3, seed=1)["scale_tril"].shape == (3, 2, 2, 2)
    assert torch.get_rng_state().equal(before)
    with pytest.raises(ValueError, match="level must lie between 0 and 1"):
        posterior.interval(95)
    with pytest.raises(ValueError, match="n_samples"):
        posterior.sample(0)
