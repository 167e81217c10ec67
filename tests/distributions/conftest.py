"""One table of examples drives the tests that every distribution must pass."""

from collections.abc import Callable
from typing import NamedTuple

import pytest
import torch

from pyro_nig.distributions import GIG, MNIG, NIG, InverseGaussian, MixtureOfNIG


def multivariate(loc, drift, tail, root, **options):
    return MNIG(loc, drift, tail, root.tril(), **options)


def from_logits(logits, *parameters, **options):
    return MixtureOfNIG(logits=logits, components=NIG(*parameters, **options), **options)


def mixture_of(family):
    def build(logits, *parameters, **options):
        return MixtureOfNIG(logits.softmax(-1), family(*parameters, **options), **options)

    return build


class Case(NamedTuple):
    """A distribution of batch shape (2,), from parameters that may be nudged freely."""

    build: Callable
    values: list
    #: Which parameter must be positive.
    positive: int

    def parameters(self, dtype=torch.float64, device="cpu", grad=False):
        return [
            torch.tensor(v, dtype=dtype, device=device, requires_grad=grad) for v in self.values
        ]

    def make(self, dtype=torch.float64):
        return self.build(*self.parameters(dtype))


ROOT = [[1.0, 0.0, 0.0], [0.5, 2.0, 0.0], [-0.3, 0.2, 0.7]]
LOGITS = [[0.0, 1.0, -1.0], [0.5, 0.0, 0.0]]
CASES = {
    "gig": Case(GIG, [[-1.3, 2.0], 1.5, [3.0, 0.4]], 1),
    "gig_fixed_order": Case(
        lambda *rates, **options: GIG(-1.5, *rates, **options), [[1.0, 4.0], 2.0], 0
    ),
    "inverse_gaussian": Case(InverseGaussian, [[0.5, 2.0], 3.0], 0),
    "nig": Case(NIG, [[0.0, -2.0], 1.5, [0.8, 6.0], [0.0, 2.0]], 2),
    "mnig": Case(multivariate, [[0.0, 1.0, 2.0], [[0.0] * 3, [1.0, -2.0, 0.5]], 2.0, ROOT], 2),
    "mixture": Case(mixture_of(NIG), [LOGITS, [-3.0, 0.0, 4.0], 1.0, 2.0, [1.0, 0.0, -2.0]], 3),
    "mixture_logits": Case(from_logits, [LOGITS, [-3.0, 0.0, 4.0], 1.0, 2.0, 0.5], 3),
    "mixture_mnig": Case(mixture_of(multivariate), [LOGITS, ROOT, [1.0, 0.0, -1.0], 2.0, ROOT], 3),
}


def cases_fixture(names):
    return pytest.fixture(params=names)(lambda request: CASES[request.param])


case = cases_fixture(list(CASES))
scalar_case = cases_fixture([name for name in CASES if "mnig" not in name])
pathwise_case = cases_fixture([name for name in CASES if "mixture" not in name])
