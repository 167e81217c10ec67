"""One table: each of Pyro's tools against each distribution, with Student's t as the control."""

from functools import partial

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.contrib.forecast import Forecaster, ForecastingModel
from pyro.infer import (
    SVI,
    Predictive,
    Trace_ELBO,
    TraceEnum_ELBO,
    TraceGraph_ELBO,
    TraceMeanField_ELBO,
    autoguide,
    infer_discrete,
    reparam,
)
from pyro.infer.inspect import get_dependencies
from pyro.infer.reparam.strategies import Strategy
from scipy import stats

from pyro_nig.distributions import GIG, MNIG, NIG, InverseGaussian, MixtureOfNIG, NIGReparam

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")


def mnig(size):
    return MNIG(torch.zeros(2), torch.ones(2) / 2, 2.0, size[..., None, None] * torch.eye(2))


def sizes(size):
    return size[..., None] * torch.tensor([1.0, 2.0, 3.0])


#: Each takes a positive tensor, whose shape becomes the batch shape.
FAMILIES = {
    "student": lambda size: dist.StudentT(5.0, 1.0, size),
    "nig": lambda size: NIG(1.0, size, 2.0, 0.5),
    "mnig": mnig,
    "gig": lambda size: GIG(0.7, 2.0, size),
    "inverse_gaussian": lambda size: InverseGaussian(size, 3.0),
    "mixture": lambda size: MixtureOfNIG([0.2, 0.3, 0.5], NIG(0.0, sizes(size), 2.0, 0.5)),
    "mixture_mnig": lambda size: MixtureOfNIG(logits=torch.ones(3), components=mnig(sizes(size))),
}
ONE = torch.tensor(1.0)


def program(family):
    """The distribution both as a prior and as a likelihood."""
    data = family(ONE).sample((4,))

    def model():
        size = pyro.sample("size", dist.LogNormal(0.0, 0.3))
        pyro.sample("latent", family(size))
        with pyro.plate("rows", 4):
            pyro.sample("data", family(size), obs=data)

    return model


def train(model, guide, loss=Trace_ELBO):
    svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.01}), loss())
    assert torch.tensor([svi.step(), svi.step()]).isfinite().all()
    assert all(value.isfinite().all() for value in pyro.get_param_store().values())


def guide_of(build, family, loss=Trace_ELBO):
    model = program(family)
    guide = build(model)
    train(model, guide, loss)
    assert family(ONE).support.check(guide()["latent"]).shape == ()


def guide_list(model):
    guide = autoguide.AutoGuideList(model)
    guide.append(autoguide.AutoDelta(poutine.block(model, expose=["size"])))
    guide.append(autoguide.AutoNormal(poutine.block(model, hide=["size"])))
    return guide


def laplace(family):
    data = family(ONE).sample((50,))

    def model():
        size = pyro.sample("size", dist.LogNormal(0.0, 0.3))
        pyro.sample("data", family(size).expand((50,)).to_event(1), obs=data)

    guide = autoguide.AutoLaplaceApproximation(model)
    train(model, guide)
    assert 0 < guide.laplace_approximation().get_posterior().stddev < 1


def as_guide(family):
    def guide():
        pyro.sample("latent", family(pyro.param("size", ONE, dist.constraints.positive)))

    loss = TraceMeanField_ELBO if family(ONE).has_rsample else Trace_ELBO
    train(lambda: pyro.sample("latent", family(2 * ONE)), guide, loss)
    assert pyro.param("size") != 1


def render(family):
    assert "size -> data" in pyro.render_model(program(family), render_distributions=True).source


def dependencies(family):
    found = get_dependencies(program(family))["prior_dependencies"]
    assert set(found["latent"]) == {"size", "latent"}
    assert set(found["data"]) == {"size", "data"}


def predictive(family):
    for parallel in (False, True):
        model = poutine.uncondition(program(family))
        draws = Predictive(model, {"size": torch.ones(5)}, parallel=parallel)()["data"]
        assert draws.shape == (5, 4, *family(ONE).event_shape)
        assert len(draws.unique()) == draws.numel()


def discrete(family):
    options = torch.tensor([0.3, 3.0])
    data = family(options[torch.arange(8) % 2]).sample()

    def model():
        with pyro.plate("rows", 8):
            choice = pyro.sample(
                "choice", dist.Categorical(torch.ones(2)), infer={"enumerate": "parallel"}
            )
            pyro.sample("data", family(options[choice]), obs=data)
        return choice

    joint = family(options[:, None]).log_prob(data) - torch.tensor(2.0).log()
    assert torch.equal(infer_discrete(model, -2, temperature=0)(), joint.argmax(0))
    loss = TraceEnum_ELBO(max_plate_nesting=1).loss(model, lambda: None)
    assert loss == pytest.approx(-joint.logsumexp(0).sum().item(), rel=1e-5)


def forecast(family):
    columns = family(ONE).event_shape.numel()

    class Model(ForecastingModel):
        def model(self, zero, covariates):
            size = (
                pyro.sample("size", dist.LogNormal(0.0, 0.1).expand([1]).to_event(1)) * covariates
            )
            self.predict(family(size[..., 0] if columns > 1 else size), zero)

    # The noise is large on the last day alone, which shows that the right days are kept.
    covariates = torch.tensor([1.0] * 7 + [1e4]).unsqueeze(-1)
    data = family(ONE).sample((6,)).reshape(6, columns)
    forecaster = Forecaster(Model(), data, covariates[:6], num_steps=2, log_every=0)
    draws = forecaster(data, covariates, num_samples=100)
    assert draws.shape == (100, 2, columns)
    assert draws[:, 1].abs().median() > 3 * draws[:, 0].abs().median()


def reparameterised(build, family):
    """The site keeps its distribution, and the model can be trained."""
    d = family(2 * ONE)

    def model(count=3):
        with pyro.plate("draws", count):
            return pyro.sample("x", d.expand((count, 4)).to_event(1))

    chosen = build(d)
    changed = poutine.reparam(model, chosen if isinstance(chosen, Strategy) else {"x": chosen})
    assert stats.ks_2samp(changed(300).detach().flatten(), model(300).flatten()).pvalue > 1e-3
    train(changed, autoguide.AutoNormal(changed))


def split(family):
    d = family(ONE).expand((4,)).to_event(1)
    config = {"x": reparam.SplitReparam([1, 3], -d.event_dim)}
    model = poutine.reparam(lambda: pyro.sample("x", d), config)
    train(model, autoguide.AutoNormal(model))


def neural_transport(family):
    model = program(family)
    guide = autoguide.AutoDiagonalNormal(model)
    train(model, guide)
    changed = reparam.NeuTraReparam(guide).reparam(model)
    assert poutine.trace(changed).get_trace().log_prob_sum().isfinite()


GUIDES = [
    *("Delta", "Normal", "DiagonalNormal", "MultivariateNormal", "LowRankMultivariateNormal"),
    *("IAFNormal", "Gaussian", "Structured"),
    *("NormalMessenger", "HierarchicalNormalMessenger", "RegressiveMessenger"),
]
STARTS = ["init_to_mean", "init_to_median", "init_to_sample", "init_to_uniform"]
REPARAMETERISERS = {
    "AutoReparam": lambda d: reparam.AutoReparam(),
    "MinimalReparam": lambda d: reparam.MinimalReparam(),
    "HaarReparam": lambda d: reparam.HaarReparam(-1 - d.event_dim),
    "DiscreteCosineReparam": lambda d: reparam.DiscreteCosineReparam(-1 - d.event_dim),
    "LocScaleReparam": lambda d: reparam.LocScaleReparam(),
    "NIGReparam": lambda d: NIGReparam(),
}
TOOLS = {
    **{f"Auto{n}": partial(guide_of, getattr(autoguide, f"Auto{n}")) for n in GUIDES},
    **{
        n: partial(guide_of, partial(autoguide.AutoNormal, init_loc_fn=getattr(autoguide, n)))
        for n in STARTS
    },
    **{name: partial(reparameterised, build) for name, build in REPARAMETERISERS.items()},
    "AutoGuideList": partial(guide_of, guide_list),
    "TraceGraph_ELBO": partial(guide_of, autoguide.AutoNormal, loss=TraceGraph_ELBO),
    **{tool.__name__: tool for tool in (laplace, as_guide, render, dependencies, predictive)},
    **{tool.__name__: tool for tool in (discrete, forecast, split, neural_transport)},
}
#: A tool that needs a form of distribution: the families that have it, and the error for the rest.
ONLY = {
    "LocScaleReparam": ({"student", "nig"}, AttributeError, "no attribute '(loc|scale)'"),
    "NIGReparam": ({"nig", "mnig"}, TypeError, "needs a NIG or MNIG"),
}


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("tool", TOOLS)
def test_tool(tool, family):
    if tool in ONLY and family not in ONLY[tool][0]:
        with pytest.raises(ONLY[tool][1], match=ONLY[tool][2]):
            TOOLS[tool](FAMILIES[family])
    else:
        TOOLS[tool](FAMILIES[family])


def test_a_state_space_model_with_nig_noise():
    noise, start = NIG(torch.zeros(1), 1.0, 2.0, 1.0).to_event(1), dist.Normal(0.0, 1e-3)
    eye = torch.eye(1)
    hmm = dist.LinearHMM(start.expand([1]).to_event(1), eye, noise, eye, noise, duration=3)
    config = {"x": reparam.LinearHMMReparam(trans=NIGReparam(), obs=NIGReparam())}
    with pyro.plate("draws", 1000):
        x = poutine.reparam(lambda: pyro.sample("x", hmm), config)()
    # The last day is three steps and one error of observation.
    assert stats.kstest(noise.base_dist.horizon(4).cdf(x[:, -1, 0]), "uniform").pvalue > 1e-3
