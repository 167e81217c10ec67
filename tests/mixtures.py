"""Fixtures and checks that the tests of models, guides and inference share."""

import warnings
from copy import deepcopy
from functools import cache

import numpy as np
import pyro
import pytest
import torch
from pyro import poutine
from pyro.infer import Trace_ELBO

from benchmarks.svi import data_sets
from pyro_nig.guides import MeanFieldGuide
from pyro_nig.infer import CAVI, HybridSVI
from pyro_nig.models import NIGMixtureModel, Priors

PLAIN = {"resolution": 0, "covariance_type": "full", "skew": True}
#: Every form that the programs take: the number of columns, and the model's options.
FORMS = {
    "d1": (1, PLAIN),
    "d2": (2, PLAIN),
    "d5": (5, PLAIN),
    "diagonal": (3, {"covariance_type": "diag", "skew": True}),
    "factor": (5, {"n_factors": 2, "skew": True, "resolution": [2.0, 20.0, 0, 0, 0]}),
    "one factor": (3, {"n_factors": 1, "skew": False}),
    "censored factor": (4, {"n_factors": 1, "skew": True}),
    "outlier factor": (4, {"n_factors": 1, "skew": True}),
    "symmetric": (2, {"covariance_type": "full", "skew": False}),
    "rounded": (2, {**PLAIN, "resolution": [2.0, 20.0]}),
    "outlier": (2, PLAIN),
    "censored": (2, {"covariance_type": "full", "skew": True}),
    "priors": (2, {**PLAIN, "priors": Priors(loc=[90, 0], drift=[1, -5], dof=7, scale_matrix=9)}),
    "paper": (2, {"preset": "paper"}),
    "univariate": (1, {"preset": "paper", "resolution": 0.5}),
}


def two_clusters(columns=2, rows=60, seed=0):
    """Skewed clusters, in units far from standard ones."""
    generator = torch.Generator().manual_seed(seed)
    noise = torch.randn(rows, columns + 1, generator=generator, dtype=torch.float64)
    mixing = (0.8 * noise[:, :1]).exp()
    values = noise[:, 1:] * mixing.sqrt() + 0.5 * mixing + 0.4 * noise[:, 1:2]
    values[: rows // 3] -= 14
    return 100 + values * torch.tensor([3, 30, 0.1, 1, 5])[:columns]


def factor_rows(rows=300, columns=20, factors=3, apart=3.0, seed=0):
    """Rows from two clusters in turn, with tail 4 and Ψ = 4 I; their labels; the loadings."""
    rng, labels = np.random.default_rng(seed), np.arange(rows) % 2
    loadings, centres = rng.normal(size=(2, factors, columns)), rng.normal(size=(2, columns))
    values = np.einsum("nq,nqd->nd", rng.normal(size=(rows, factors)), loadings[labels])
    values = (values + rng.normal(size=(rows, columns))) * np.sqrt(rng.wald(1, 4, (rows, 1)))
    return values + apart * centres[labels], labels, loadings


def new_cavi(*args, **options):
    model = NIGMixtureModel(*args, **options)
    return CAVI(model, MeanFieldGuide(model))


def particles(cavi, data, count=1500, **arguments):
    """Independent draws of log p − log q."""
    with pyro.plate("particles", count, dim=-2), torch.no_grad():
        guide = poutine.trace(cavi.guide).get_trace(data, **arguments)
    with pyro.plate("particles", count, dim=-2), torch.no_grad():
        model = poutine.trace(poutine.replay(cavi.model, guide)).get_trace(data, **arguments)
    total = 0
    for sign, trace in ((1, model), (-1, guide)):
        trace = poutine.util.prune_subsample_sites(trace)
        trace.compute_log_prob()
        sites = [site for site in trace.nodes.values() if site["type"] == "sample"]
        total += sign * sum(site["log_prob"].sum(-1) for site in sites)
    return total


def assert_centred_on(draws, expected, precision):
    error = float(draws.std()) / len(draws) ** 0.5
    assert error < precision
    assert abs(float(draws.mean()) - expected) < 4 * error


def hybrid(cavi, model=None, loss=None, rate=0.05, **options):
    optimiser = pyro.optim.Adam({"lr": rate})
    return HybridSVI(
        model or cavi.model,
        cavi.guide,
        optimiser,
        loss or Trace_ELBO(),
        mixtures=cavi.guide,
        **options,
    )


def log_likelihood(model, point, data, **arguments):
    """Of each row, with the sites in `point` fixed."""
    obs = poutine.trace(poutine.condition(model, point)).get_trace(data, **arguments).nodes["obs"]
    return obs["fn"].log_prob(obs["value"])


def with_missing(data):
    """A fifth of the cells missing, with all of row 3 and, but for its first cell, of row 7."""
    missing = torch.rand(data.shape, generator=torch.Generator().manual_seed(1)) < 0.2
    missing[3], missing[7, 0], missing[7, 1:] = True, False, True
    return data.masked_fill(missing, torch.nan)


@cache
def _fitted(form):
    columns, options = FORMS[form]
    data, cavi = two_clusters(columns), new_cavi(3, **options)
    if "outlier" in form:
        data[7, 0] = 1e6
    if "censored" in form:  # the instrument's detection limits
        data = data.clamp(*data.quantile(data.new_tensor([0.15, 0.8]), 0))
    # Under flat priors the tails of so few rows drift for ever, so those fits stop early.
    tol = 1e-3 if options.get("preset") == "paper" else 1e-9
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*set aside")
        cavi.run(data, n_components=None if "outlier" in form else 2, seed=0, tol=tol)
    return cavi, data


@pytest.fixture(name="two_clusters")
def two_clusters_fixture():
    return two_clusters


@pytest.fixture(name="new_cavi")
def new_cavi_fixture():
    return new_cavi


@pytest.fixture
def fitted():
    """A private copy of (CAVI at its optimum, data) for a form."""
    return lambda form="d2": deepcopy(_fitted(form))


@pytest.fixture(params=FORMS)
def form(request):
    return request.param


@pytest.fixture
def cold(form):
    """(An untouched CAVI, data) for each form."""
    columns, options = FORMS[form]
    return new_cavi(3, **options), two_clusters(columns)


@pytest.fixture(params=["Old Faithful", "Simulation 4"])
def paper_data(request):
    return data_sets()[request.param]
