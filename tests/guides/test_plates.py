"""Mixtures in an outer plate."""

import pyro
import pytest
import torch
from pyro.infer import SVI, Predictive, Trace_ELBO, TraceEnum_ELBO

from pyro_nig._data.source import Chunk
from pyro_nig.guides import MeanFieldGuide
from pyro_nig.guides.rows import unstack
from pyro_nig.infer import HybridSVI, MixturePosterior
from pyro_nig.models import NIGMixtureModel
from tests.mixtures import two_clusters, with_missing

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def three_sets(columns=2):
    return torch.stack([two_clusters(columns, seed=seed) + 15 * seed for seed in range(3)])


def plated(program, size=3, dim=-2, **options):
    def wrapped(*args, **kwargs):
        with pyro.plate("sets", size, dim=dim, **options):
            return program(*args, **kwargs)

    return wrapped


def separate_elbos(guide, sets):
    """By the sweep that CAVI uses, one mixture at a time."""
    prior, scaler = guide.model.get_state().prior, guide.model.get_state().scaler
    return sum(
        float(Chunk(rows).summarise(one.expectations(prior), scaler).log_normaliser - one.kl(prior))
        for one, rows in zip(
            unstack(guide.active_state().posterior), sets.flatten(0, -3), strict=True
        )
    )


def test_pyros_elbo_is_the_sum_over_separate_mixtures(cold):
    cavi, data = cold
    sets = with_missing(three_sets(data.shape[1]).movedim(0, -1)).movedim(-1, 0)
    loss = TraceEnum_ELBO(60, max_plate_nesting=2, vectorize_particles=True)
    found = -loss.loss(plated(cavi.model), plated(cavi.guide), sets)
    assert found == pytest.approx(separate_elbos(cavi.guide, sets), abs=5)
    assert all(len(value) == 3 for value in cavi.guide.parameters(recurse=False))


@pytest.mark.parametrize("dim", [-2, -3])
def test_closed_form_steps_fit_each_mixture_to_its_own_rows(new_cavi, dim):
    cavi, sets = new_cavi(2), three_sets().view(3, *[1] * (-2 - dim), 60, 2)
    model, loss = plated(cavi.model, dim=dim), Trace_ELBO(2, -dim, vectorize_particles=True)
    svi = HybridSVI(
        model, lambda _: None, pyro.optim.Adam({}), loss, mixtures=cavi.guide, step_size=1
    )
    losses = [svi.step(sets) for _ in range(10)]
    assert losses == sorted(losses, reverse=True)
    assert -svi.evaluate_loss(sets) == pytest.approx(separate_elbos(cavi.guide, sets))
    assert ((cavi.guide.distribution.mean - sets.mean(-2)).abs() < 0.1 * sets.std(-2)).all()
    with pytest.raises(ValueError, match="an outer plate"):
        svi.search(sets)


def test_nested_plates_train_predict_and_reload(new_cavi):
    cavi, sets = new_cavi(1), torch.randn(2, 3, 40, 1) + 30 * torch.arange(6).view(2, 3, 1, 1)

    def nested(program):
        return pyro.plate("outer", 2, dim=-3)(plated(program))

    SVI(nested(cavi.model), nested(cavi.guide), pyro.optim.Adam({}), Trace_ELBO()).step(sets)
    guide = MeanFieldGuide(NIGMixtureModel(1))
    guide.load_state_dict(cavi.guide.state_dict())
    predictive = Predictive(nested(guide.model), guide=nested(guide), num_samples=20, parallel=True)
    rows = predictive(n_rows=50)["obs"]
    assert rows.shape == (20, 2, 3, 50, 1)
    torch.testing.assert_close(rows.mean((0, -2)), sets.mean(-2), atol=3, rtol=0)
    assert guide.point_estimate()["weights"].shape == (2, 3, 1, 1)


def test_what_would_share_parameters_is_refused(new_cavi, fitted):
    cavi, sets = new_cavi(2), three_sets()
    plated(cavi.guide)(sets)
    refused = {
        r"shape \(\).*has \(3,\)": lambda: plated(fitted()[0].guide)(sets),
        r"shape \(3,\).*has \(\)": lambda: cavi.guide(sets[0]),
        r"shape \(3,\).*has \(2,\)": lambda: plated(cavi.guide, 2)(sets[:2]),
        "cannot be subsampled": lambda: plated(new_cavi(2).guide, subsample_size=2)(sets),
        "be subsampled": lambda: plated(new_cavi(2).guide, 9, subsample_size=3)(sets),
        "needs one mixture": lambda: cavi.step(sets[0]),
        r"a plate of \(3,\)": lambda: MixturePosterior.from_guide(cavi.guide),
    }
    for message, call in refused.items():
        with pytest.raises(ValueError, match=message):
            call()
