"""Passes under a fit that is on the device itself: on meta, and on CUDA where there is one."""

from dataclasses import replace

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from pyro_nig import NIGMixture
from pyro_nig._data.source import Chunk
from pyro_nig._vi.backends import fused
from pyro_nig._vi.backends.imputation import impute
from tests.vi.backends.cases import (
    assert_same_summary,
    both_forms,
    make_case,
    start_loop,
    with_and_without_missing,
)

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
each_model = pytest.mark.parametrize(
    ("columns", "options"),
    [
        (3, {"covariance_type": "full"}),
        (4, {"covariance_type": "diag"}),
        (2, {"preset": "paper"}),
        (1, {"preset": "paper"}),
    ],
    ids=["full", "diagonal", "paper", "univariate"],
)


class LikeAGpu(TorchDispatchMode):
    """Rejects operations that mix devices."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        leaves = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        devices = {leaf.device for leaf in leaves if leaf.ndim or not leaf.is_cpu}
        assert len(devices) <= 1, f"{function} mixes {devices}"
        return function(*args, **kwargs or {})


def test_the_mode_notices_misplaced_tensors():
    with LikeAGpu(), pytest.raises(AssertionError, match="mixes"):
        torch.ones(2, 2, device="meta") @ torch.ones(2)


@both_forms
@pytest.mark.parametrize("has_missing", [False, True])
def test_passes_stay_on_the_device_and_never_read_it(diagonal, has_missing):
    case = make_case(diagonal=diagonal)
    inputs = case.expectations.to("meta"), case.scaler.to("meta"), case.values.float().to("meta")
    weights = case.weights.to("meta")
    with LikeAGpu():
        scatter = fused.summarise(*inputs, weights, has_missing).statistics.scatter
        results = scatter, fused.assign(*inputs, has_missing).log_mixture, impute(*inputs)
    assert all(result.is_meta for result in results)
    assert scatter.dtype == torch.float64


@each_model
def test_a_whole_sweep_stays_on_the_device(columns, options):
    values = make_case(columns=columns).values
    loop, prior, posterior = start_loop(values, **options)
    loop = replace(loop, rows=Chunk(values.to("meta")), scaler=loop.scaler.to("meta"))
    prior, posterior = prior.to("meta"), posterior.to("meta")
    with LikeAGpu():
        fit = loop.evaluate(prior, posterior)
        *_, fit = loop.cycle(fit, fit.active)
    assert fit.elbo.is_meta


@needs_cuda
@both_forms
@with_and_without_missing
def test_cuda_passes_match_the_cpu(diagonal, missing):
    inputs = make_case(rows=500, diagonal=diagonal, missing=missing).inputs
    moved = [part.to("cuda") for part in inputs]
    assert_same_summary(fused.summarise(*moved).to("cpu"), fused.summarise(*inputs), 1e-9)
    torch.testing.assert_close(vars(fused.assign(*moved).to("cpu")), vars(fused.assign(*inputs)))
    torch.testing.assert_close(impute(*moved).cpu(), impute(*inputs))


@needs_cuda
@with_and_without_missing
def test_a_cuda_fit_matches_the_cpu(missing):
    values = make_case(rows=500, missing=missing, apart=8.0).values
    here, there = (NIGMixture(random_state=0).fit(x) for x in (values, values.cuda()))
    assert there.n_components_ == here.n_components_
    assert there.elbo_ == pytest.approx(here.elbo_, rel=1e-4)
