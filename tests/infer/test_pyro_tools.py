"""One table: each of Pyro's tools against each program, with its check or its refusal.

The data are in the default dtype, as several autoguides need whatever the model.
"""

from types import SimpleNamespace

import pyro
import pytest
import torch
from pyro import infer, poutine
from pyro.infer import autoguide, reparam
from pyro.infer.autoguide.initialization import InitMessenger
from pyro.infer.inspect import get_dependencies

from pyro_nig.infer import HybridSVI
from pyro_nig.models import CollapsedMixtureModel
from tests.mixtures import log_likelihood, with_missing

GLOBAL = {"weights", "scale_tril", "tail", "loc", "drift"}


def trace(program, case):
    return poutine.trace(program).get_trace(case.data)


def draws_graph(case):
    source = pyro.render_model(case.model, (case.data,), render_distributions=True).source
    ends = ["weights -> assignment", "assignment -> mixing"] if case.full else ["weights -> obs"]
    assert all(edge in source for edge in [*ends, "loc -> obs", "loc -> drift"])


def finds_dependencies(case):
    parents = set(get_dependencies(case.model, (case.data,))["prior_dependencies"]["obs"])
    local = {"assignment", "mixing", "scale_tril", "loc", "drift"}
    assert parents - {"obs"} == (local if case.full else GLOBAL)


def trains(kind, model, case, loss=None):
    """Every parameter stays finite, and the guide gives each global site its shape."""
    guide = kind(model)
    svi = infer.SVI(model, guide, pyro.optim.Adam({"lr": 0.01}), loss or infer.Trace_ELBO())
    assert torch.tensor([svi.step(case.data) for _ in range(2)]).isfinite().all()
    assert all(value.isfinite().all() for value in guide.parameters())
    replayed = trace(poutine.replay(model, trace(guide, case)), case).nodes
    assert all(replayed[site]["value"].shape == case.point[site].shape for site in GLOBAL)
    return guide


def autoguided(kind):
    def tool(case):
        if not case.full:
            return trains(kind, case.model, case)

        def continuous(model):
            return kind(poutine.block(model, hide=["assignment"]))

        loss = infer.TraceEnum_ELBO(max_plate_nesting=1)
        trains(continuous, infer.config_enumerate(case.model), case, loss)

    return tool


def guide_list(case):
    def kind(model):
        guide = autoguide.AutoGuideList(model)
        guide.append(autoguide.AutoNormal(poutine.block(model, hide=["assignment"])))
        if case.full:
            discrete = poutine.block(infer.config_enumerate(model), expose=["assignment"])
            guide.append(autoguide.AutoDiscreteParallel(discrete))
        return guide

    trains(kind, case.model, case, infer.TraceEnum_ELBO(max_plate_nesting=1))


def keeps_density(make, standardised=False):
    """The joint density does not change, but for the Jacobian of the units where they go."""

    def tool(case):
        drawn = trace(poutine.replay(case.model, trace(case.guide, case)), case).nodes
        values = {name: site["value"] for name, site in drawn.items() if "fn" in site}
        start = autoguide.init_to_value(values=values)
        moved = InitMessenger(start)(poutine.reparam(case.model, make()))
        expected = trace(poutine.condition(case.model, values), case).log_prob_sum()
        expected += standardised * 2 * case.guide.model.get_state().scaler.scale.log().sum()
        assert trace(moved, case).log_prob_sum().item() == pytest.approx(expected.item(), abs=0.01)

    return tool


def splits(case):
    model = poutine.reparam(case.model, {"loc": reparam.SplitReparam([1, 1], -1)})
    autoguided(autoguide.AutoNormal)(SimpleNamespace(**vars(case) | {"model": model}))


def runs_nuts(model, case, **options):
    kernel = infer.NUTS(model, step_size=1e-3, adapt_step_size=False, max_tree_depth=1, **options)
    mcmc = infer.MCMC(kernel, 3, 0, disable_progbar=True)
    mcmc.run(case.data)
    return mcmc.get_samples()


def nuts_then_predicts(case):
    draws = runs_nuts(case.model, case, init_strategy=autoguide.init_to_value(values=case.point))
    assert {site: value.shape[1:] for site, value in draws.items()} == {
        site: case.point[site].shape for site in GLOBAL
    }
    assert infer.Predictive(case.model, draws, parallel=True)(n_rows=7)["obs"].shape == (3, 7, 2)


def warped_by(guide_kind, warp):
    def tool(case):
        model = warp(trains(guide_kind, case.model, case)).reparam(case.model)
        assert all(value.isfinite().all() for value in runs_nuts(model, case).values())

    return tool


def predicts(parallel):
    def tool(case):
        predictive = infer.Predictive(
            case.model, guide=case.guide, num_samples=4, parallel=parallel
        )
        rows = predictive(n_rows=200)["obs"]
        assert rows.shape == (4, 200, 2)
        assert float((rows[..., 0] > 80).float().mean()) == pytest.approx(2 / 3, abs=0.12)

    return tool


def infers_assignments(given_mixing):
    def tool(case):
        drawn = trace(case.guide, case).nodes
        fixed = case.point | ({"mixing": drawn["mixing"]["value"]} if given_mixing else {})
        model = infer.config_enumerate(poutine.condition(case.model, fixed))
        nodes = trace(
            infer.infer_discrete(model, first_available_dim=-2, temperature=0), case
        ).nodes
        if case.full:
            clear = case.data[:, 0].isfinite()
            assert nodes["assignment"]["value"][clear].equal((case.data[clear, 0] < 80).long())
        else:
            found = nodes["obs"]["fn"].log_prob(case.data)
            assert found.equal(log_likelihood(case.model, case.point, case.data))

    return tool


def keeps_parameters_local(case):
    with pyro.settings.context(module_local_params=True):
        guide = case.guide if case.full else autoguide.AutoNormal(case.model)
        infer.Trace_ELBO()(case.model, guide)(case.data).backward()
        assert all(value.grad.isfinite().all() for value in guide.parameters())
        if case.full:
            loss, optimiser = infer.Trace_ELBO(), pyro.optim.Adam({})
            hybrid = HybridSVI(case.model, guide, optimiser, loss, mixtures=guide, step_size=1)
            assert hybrid.step(case.data) > hybrid.evaluate_loss(case.data) - 1e-3
    assert not pyro.get_param_store()


WORKS = None
NO_ENUMERATION = "does not support GuideMessenger"  # Pyro's own words
NO_MIXING = "cannot be summed out while 'mixing' has no value"
NO_FAMILY = "no location-scale family"
NO_SPLIT = "SplitReparam"
NO_DISCRETE = "cannot handle discrete sample site"

#: tool: (how to use it, NIGMixtureModel's outcome, CollapsedMixtureModel's outcome)
TOOLS = {
    "render_model": (draws_graph, WORKS, WORKS),
    "get_dependencies": (finds_dependencies, WORKS, WORKS),
    **{
        name: (autoguided(getattr(autoguide, name)), WORKS, WORKS)
        for name in (
            "AutoDelta",
            "AutoNormal",
            "AutoDiagonalNormal",
            "AutoMultivariateNormal",
            "AutoLowRankMultivariateNormal",
            "AutoIAFNormal",
            "AutoLaplaceApproximation",
            "AutoGaussian",
            "AutoStructured",
        )
    },
    **{
        name: (autoguided(getattr(autoguide, name)), NO_ENUMERATION, WORKS)
        for name in (
            "AutoNormalMessenger",
            "AutoHierarchicalNormalMessenger",
            "AutoRegressiveMessenger",
        )
    },
    "AutoGuideList": (guide_list, WORKS, WORKS),
    "AutoReparam": (keeps_density(reparam.AutoReparam), WORKS, WORKS),
    "MinimalReparam": (keeps_density(reparam.MinimalReparam), WORKS, WORKS),
    "HaarReparam": (keeps_density(lambda: {"loc": reparam.HaarReparam()}, True), WORKS, WORKS),
    "DiscreteCosineReparam": (
        keeps_density(lambda: {"drift": reparam.DiscreteCosineReparam()}, True),
        WORKS,
        WORKS,
    ),
    "LocScaleReparam": (
        keeps_density(lambda: {"tail": reparam.LocScaleReparam()}),
        NO_FAMILY,
        NO_FAMILY,
    ),
    "SplitReparam": (splits, NO_SPLIT, NO_SPLIT),
    "NeuTraReparam": (
        warped_by(autoguide.AutoIAFNormal, reparam.NeuTraReparam),
        NO_DISCRETE,
        WORKS,
    ),
    "StructuredReparam": (
        warped_by(autoguide.AutoStructured, reparam.StructuredReparam),
        NO_DISCRETE,
        WORKS,
    ),
    "NUTS": (nuts_then_predicts, NO_MIXING, WORKS),
    "Predictive": (predicts(parallel=False), WORKS, WORKS),
    "Predictive in parallel": (predicts(parallel=True), WORKS, WORKS),
    "infer_discrete": (infers_assignments(given_mixing=True), WORKS, WORKS),
    "infer_discrete without mixing": (infers_assignments(given_mixing=False), NO_MIXING, WORKS),
    "module_local_params": (keeps_parameters_local, WORKS, WORKS),
}
CELLS = [
    pytest.param(tool, program == "full", outcome, id=f"{name}-{program}")
    for name, (tool, *outcomes) in TOOLS.items()
    for program, outcome in zip(("full", "collapsed"), outcomes, strict=True)
]


@pytest.mark.parametrize("missing", [False, True], ids=["complete", "missing"])
@pytest.mark.parametrize(("tool", "full", "refusal"), CELLS)
def test_tool(fitted, tool, full, refusal, missing):
    cavi, data = fitted("priors")
    cavi.guide.set_state(cavi.guide.get_state(), torch.float32)
    case = SimpleNamespace(
        model=cavi.model if full else CollapsedMixtureModel(cavi.model),
        full=full,
        guide=cavi.guide,
        point=cavi.guide.point_estimate(),
        data=(with_missing(data) if missing else data).float(),
    )
    if refusal is WORKS:
        tool(case)
    else:
        with pytest.raises((ValueError, AttributeError, NotImplementedError), match=refusal):
            tool(case)
