import pyro
import pytest
import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from pyro.infer.mcmc.util import initialize_model
from pyro.infer.reparam import LocScaleReparam
from pyro.optim import Adam

from pyro_nig.distributions import GIG, NIG

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


def test_latent_site_in_a_plate_under_an_autoguide(case):
    def model():
        with pyro.plate("rows", 3, dim=-2), pyro.plate("pair", 2, dim=-1):
            return pyro.sample("x", case.make())

    guide = AutoNormal(model)
    svi = SVI(model, guide, Adam({"lr": 0.2}), Trace_ELBO())
    losses = torch.tensor([svi.step() for _ in range(25)])
    assert guide()["x"].shape == case.make().shape((3,))
    assert losses[-8:].mean() < losses[:3].mean()


def test_jitted_potential_matches_everywhere(case):
    def model():
        factor = pyro.sample("factor", pyro.distributions.LogNormal(torch.zeros(()).double(), 1.0))
        parameters = case.parameters()
        parameters[case.positive] = parameters[case.positive] * factor
        pyro.sample("x", case.build(*parameters).to_event(1))

    start, eager, *_ = initialize_model(model)
    _, jitted, *_ = initialize_model(model, jit_compile=True, skip_jit_warnings=True)
    jitted(start)
    for shift in (-6.0, 0.0, 7.0):
        point = {name: (value + shift).requires_grad_() for name, value in start.items()}
        with torch.jit.optimized_execution(False):
            energies = [potential(point) for potential in (eager, jitted)]
        torch.testing.assert_close(*energies)
        torch.testing.assert_close(
            *(torch.autograd.grad(e, list(point.values())) for e in energies)
        )


def test_nuts_recovers_a_location():
    data = NIG(3.0, 1.0, 2.0, 1.0).sample((200,))

    def model():
        loc = pyro.sample("loc", NIG(0.0, 10.0, 1.0, 0.0))
        with pyro.plate("rows", len(data)):
            pyro.sample("data", NIG(loc, 1.0, 2.0, 1.0), obs=data)

    chain = MCMC(NUTS(model, max_tree_depth=3), 30, 30, disable_progbar=True)
    chain.run()
    assert chain.get_samples()["loc"].mean() == pytest.approx(3.0, abs=0.2)


def test_loc_scale_reparameterisation():
    d = NIG(5.0, 3.0, 2.0, 1.0)

    def model():
        with pyro.plate("draws", 20_000):
            return pyro.sample("x", d)

    trace = poutine.trace(poutine.reparam(model, {"x": LocScaleReparam(0.0)})).get_trace()
    assert (trace.nodes["x_decentered"]["fn"].scale == 1).all()
    assert trace.nodes["x"]["value"].mean() == pytest.approx(d.mean.item(), abs=0.08)
    assert trace.nodes["x"]["value"].var() == pytest.approx(d.variance.item(), rel=0.08)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
def test_a_traced_sampler_stays_exact():
    def draw(p):
        return GIG(p, 0.01, 0.02, validate_args=False).sample((4000,))

    traced = torch.jit.trace(draw, torch.tensor(40.0), check_trace=False)
    uniform = GIG(0.1, 0.01, 0.02).cdf(traced(torch.tensor(0.1))).sort().values
    assert (uniform - torch.linspace(0, 1, 4000)).abs().max() < 0.03
