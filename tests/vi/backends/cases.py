"""Random mixtures and rows for the tests of the sweep."""

from dataclasses import dataclass, replace
from functools import wraps
from unittest.mock import patch

import numpy as np
import pytest
import torch
from torch import Tensor

from pyro_nig._data.source import Chunk
from pyro_nig._fitting import driver
from pyro_nig._fitting.specification import Specification
from pyro_nig._vi import blocks
from pyro_nig._vi.backends import compiled
from pyro_nig._vi.expectations import Expectations
from pyro_nig._vi.multivariate import Parameters
from pyro_nig._vi.scaler import Scaler

needs_kernel = pytest.mark.skipif(compiled.kernel is None, reason="the kernel is not compiled")


def on_each_instruction_set(test):
    """Run a hypothesis test's body with each width of vector that this CPU has."""

    @wraps(test)
    def run(**case):
        for lanes in (2, 4, 8):
            if lanes <= compiled.kernel.LANES:
                with patch.object(compiled.kernel, "LANES", lanes):
                    test(**case)

    return run


both_forms = pytest.mark.parametrize("diagonal", [False, True], ids=["full", "diagonal"])
with_and_without_missing = pytest.mark.parametrize("missing", [0.0, 0.2])


@dataclass(frozen=True)
class Case:
    point: Parameters  # standardised
    scaler: Scaler
    values: Tensor
    weights: Tensor

    @property
    def expectations(self) -> Expectations:
        """Those of `point`, with the extra terms of a posterior and an outlier density."""
        exact, noise = self.point.expectations(), self.scaler.scale / 100
        offset = exact.offset + exact.whitening.square().sum(-2).flatten(-2) @ noise
        return replace(exact, offset=offset, rate=exact.rate * 1.1, outlier_rate=1e-3, noise=noise)

    @property
    def inputs(self):
        return self.expectations, self.scaler, self.values


def make_case(
    seed=0, rows=70, columns=3, shape=(3,), diagonal=False, missing=0.0, tail=1.0, apart=2.0
):
    """Components of `shape` that lie `apart`, and rows near those of the first candidate."""
    rng = np.random.default_rng(seed)

    def normal(*size):
        return torch.from_numpy(rng.normal(size=size))

    size = 1 if diagonal else columns
    factor = normal(*shape, columns // size, size, size).tril(-1) * (0.7 / size**0.5)
    factor = factor + blocks.from_diagonal((0.3 * normal(*shape, columns)).exp(), size)
    point = Parameters(
        normal(*shape).softmax(-1),
        apart * normal(*shape, columns),
        0.5 * tail * normal(*shape, columns),
        tail * (0.5 * normal(*shape)).exp(),
        factor,
    )
    scaler = Scaler(normal(columns), normal(columns).exp())
    near = point.loc.reshape(-1, columns)[rng.integers(shape[-1], size=rows)]
    values = scaler.restore(near + normal(rows, columns) * (0.5 * normal(rows, 1)).exp())
    values[torch.from_numpy(rng.random((rows, columns)) < missing)] = torch.nan
    return Case(point, scaler, values, torch.from_numpy(rng.integers(4, size=rows) * 0.7))


def tensors(summary):
    statistics = summary.statistics
    return statistics.gram, statistics.cross, statistics.scatter, summary.totals


def assert_same_summary(found, expected, tolerance=1e-10):
    """Each component's sums agree relative to their own size, however small its count is."""
    axes = expected.statistics.count.ndim
    for ours, theirs in zip(tensors(found)[:3], tensors(expected)[:3], strict=True):
        assert ours.shape == theirs.shape
        error, size = (t.abs().flatten(axes).amax(-1) for t in (ours - theirs, theirs))
        assert (error <= tolerance * size + 1e-60).all(), (error / size).max()
    torch.testing.assert_close(found.totals, expected.totals, rtol=tolerance, atol=tolerance)


def assert_identical(found, expected):
    assert all(map(torch.equal, tensors(found), tensors(expected)))


def start_loop(values, components=3, seed=0, **options):
    """A loop over `values`, and the prior and posterior of a k-means start."""
    specification, rows = Specification(components, **options), Chunk(values)
    state = driver.initial_state(specification, rows, np.random.default_rng(seed))
    return driver.make_loop(specification, rows, state.scaler), state.prior, state.posterior
