"""The mixture as a likelihood: y = loc + scale · error."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import Predictive

from pyro_nig.models import CollapsedMixtureModel, NIGMixtureModel, Priors
from tests.mixtures import (
    PLAIN,
    assert_centred_on,
    hybrid,
    log_likelihood,
    new_cavi,
    particles,
    two_clusters,
    with_missing,
)

ROWS = 60


def arguments(columns=2, by_component=False):
    generator = torch.Generator().manual_seed(3)
    noise = torch.randn(3, ROWS, columns, generator=generator, dtype=torch.float64)
    loc = 50 * noise[0]
    if by_component:
        loc = torch.stack([loc, loc + noise[1]], 1)
    return {"loc": loc, "scale": (0.5 * noise[2]).exp()}


def outcome(errors, loc, scale):
    return (loc[:, 0] if loc.ndim == 3 else loc) + scale * errors


CASES = {
    "plain": ({}, lambda y: y),
    "rounded": ({}, lambda y: (y / 5).round() * 5),
    "missing": ({}, with_missing),
    "censored": ({}, lambda y: y.clamp(min=y.quantile(0.3, 0))),
    "factor": ({"n_factors": 1}, with_missing),
}


@pytest.mark.parametrize("by_component", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_the_closed_form_is_pyros_elbo_and_rises(case, by_component):
    options, record = CASES[case]
    cavi, given = new_cavi(2, **options), arguments(2, by_component)
    y, svi = record(outcome(two_clusters(), **given)), hybrid(cavi, step_size=1)
    losses = [svi.step(y, **given) for _ in range(4)]
    assert losses == sorted(losses, reverse=True)
    assert_centred_on(particles(cavi, y, 500, **given), -svi.evaluate_loss(y, **given), 0.5)


@pytest.mark.parametrize("missing", [False, True])
@pytest.mark.parametrize("by_component", [False, True])
def test_the_collapsed_density_is_the_errors_with_a_jacobian(fitted, by_component, missing):
    (cavi, errors), given = fitted("d2"), arguments(2, by_component)
    y, mixture = outcome(errors, **given), cavi.guide.distribution
    loc = given["loc"] if by_component else given["loc"][:, None]
    kept, scale = [1] if missing else [0, 1], given["scale"]
    each = mixture.components.marginal(kept).log_prob(
        ((y[:, None] - loc) / scale[:, None])[..., kept]
    )
    expected = (mixture.weights.log() + each).logsumexp(-1) - scale[:, kept].log().sum(-1)
    if missing:
        y[1:, 0], expected = torch.nan, expected[1:]
    point = cavi.guide.point_estimate()
    found = log_likelihood(CollapsedMixtureModel(cavi.model), point, y, **given)
    torch.testing.assert_close(found[missing:], expected)


def test_rounding_is_the_outcomes_and_shrinks_with_the_scale():
    x = 3 * torch.randn(400, 1, dtype=torch.float64)
    cavi = new_cavi(1)
    hybrid(cavi).step((x + torch.randn_like(x)).round(), loc=x, scale=4.0)
    own = cavi.model.get_state()
    assert float(own.recording.noise * own.recording.scaler.scale**2) == pytest.approx(1 / 12)
    assert not own.prior.noise.any()


@pytest.mark.parametrize("by_component", [False, True])
@pytest.mark.parametrize("collapsed", [False, True])
def test_without_data_the_call_draws_them(fitted, collapsed, by_component):
    cavi, _ = fitted("d2")
    mixture = cavi.guide.distribution
    loc = torch.tensor([[0.0, 0], [1e3, 0], [0, -1e4]], dtype=torch.float64)
    scale = torch.tensor([[1.0], [2], [0.5]])
    expected = loc + scale * mixture.mean
    if by_component:
        loc, expected = torch.stack([loc, loc + 40], 1), expected + 40 * mixture.weights[1]
    model = CollapsedMixtureModel(cavi.model) if collapsed else cavi.model
    draws = Predictive(model, guide=cavi.guide, num_samples=3000, parallel=True)
    y = draws(loc=loc, scale=scale)["obs"]
    assert y.shape == (3000, 3, 2)
    assert ((y.mean(0) - expected).abs() < 0.15 * y.std(0)).all()


def test_a_minibatch_takes_its_own_rows_of_each_argument():
    cavi, given = new_cavi(2), arguments(2, by_component=True)
    y, svi = outcome(two_clusters(), **given), hybrid(cavi)
    whole = svi.evaluate_loss(y, **given)
    parts = torch.tensor([svi.evaluate_loss(y, subsample_size=40, **given) for _ in range(30)])
    assert_centred_on(parts, whole, precision=5)


def test_responsibilities_follow_bayes_rule(fitted):
    (cavi, errors), given = fitted("d2"), arguments()
    errors = torch.lerp(errors[:1], errors[-1:], torch.linspace(0, 1, ROWS).double()[:, None])
    mixture, before = cavi.guide.distribution, cavi.guide.state_dict().keys()
    expected = (mixture.weights.log() + mixture.components.log_prob(errors[:, None])).softmax(-1)
    found = cavi.guide.responsibilities(outcome(errors, **given), **given)
    torch.testing.assert_close(found, cavi.guide.responsibilities(errors))
    assert (found - expected).abs().mean() < 0.02
    assert cavi.guide.state_dict().keys() == before


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"loc": torch.zeros(ROWS)}, r"loc has shape \(60,\).*loc\[\.\.\., None\]"),
        ({"loc": torch.zeros(ROWS - 1, 1)}, r"loc has shape \(59, 1\)"),
        ({"loc": torch.zeros(ROWS, 2)}, r"loc has shape \(60, 2\)"),
        ({"loc": torch.zeros(ROWS, 4, 1)}, r"loc has shape .* \(60, 2, 1\)"),
        ({"loc": torch.full((ROWS, 1), torch.nan)}, "loc must be finite"),
        ({"loc": [0.0]}, "loc must be a real tensor"),
        ({"scale": torch.ones(ROWS)}, r"scale has shape \(60,\)"),
        ({"scale": torch.ones(ROWS, 2, 1)}, r"scale has shape \(60, 2, 1\)"),
        ({"scale": 0}, "scale must be positive"),
        ({"scale": -torch.ones(ROWS, 1)}, "scale must be positive"),
        ({"scale": torch.inf}, "scale must be positive and finite"),
    ],
)
def test_a_wrong_argument_is_named(given, message):
    model = NIGMixtureModel(2)
    for program in (model, CollapsedMixtureModel(model)):
        with pytest.raises(ValueError, match=message):
            program(two_clusters(1), **given)
    assert not model.has_state


def regression(errors, on_residuals):
    x = torch.linspace(-2, 2, ROWS, dtype=torch.float64)[:, None]
    y = (2 * x + 0.3 * (7 * x).sin()).round()

    def model():
        line = pyro.sample("slope", dist.Normal(0.0, 10.0)) * x
        return errors(y - line) if on_residuals else errors(y, loc=line)

    return model


@pytest.mark.parametrize("stated", [False, True])
def test_collapsed_priors_do_not_depend_on_the_first_call(stated):
    one = torch.ones(1, 1, dtype=torch.float64)
    point = {"loc": 0 * one, "drift": 0 * one, "scale": one, "tail": one[0], "weights": one[0]}
    joints = []
    for seed in range(3):
        pyro.set_rng_seed(seed)
        priors = Priors(loc=0, scale_matrix=1) if stated else None
        model = regression(CollapsedMixtureModel(NIGMixtureModel(1, priors=priors)), stated)
        model()
        fixed = poutine.condition(model, point | {"slope": torch.tensor(2.0)})
        joints.append(float(poutine.trace(fixed).get_trace().log_prob_sum()))
    assert joints == pytest.approx([joints[0]] * 3, abs=1e-6)


def test_an_unfitted_collapsed_model_refuses_default_priors_from_residuals():
    model = regression(CollapsedMixtureModel(NIGMixtureModel(1, **PLAIN)), on_residuals=True)
    model()
    with pytest.warns(UserWarning, match="each call has priors of its own"):
        poutine.trace(model).get_trace()
    with pytest.raises(ValueError, match="takes its default priors from its data"):
        poutine.condition(model, {"slope": torch.ones((), requires_grad=True)})()
