"""Readiness for a GPU, shown on the meta device, and on CUDA where there is one."""

from dataclasses import replace

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from pyro_nig import NIGMixture
from pyro_nig.rows.source import Chunk
from pyro_nig.sweep import compiled, fused
from pyro_nig.sweep.missing import impute
from tests.sweep.cases import (
    assert_same_summary,
    both_forms,
    make_case,
    start_ascent,
    with_and_without_gaps,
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
#: Operations whose result the host must wait for.
SYNCS = {"_local_scalar_dense", "_linalg_check_errors", "nonzero", "masked_select", "equal"}


class LikeAGpu(TorchDispatchMode):
    """Rejects operations that mix devices, and counts those that would stall the host."""

    syncs = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        leaves = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        devices = {leaf.device for leaf in leaves if leaf.ndim or not leaf.is_cpu}
        assert len(devices) <= 1, f"{function} mixes {devices}"
        self.syncs += function.overloadpacket.__name__ in SYNCS
        return function(*args, **kwargs or {})


def test_the_mode_notices_stray_tensors_and_syncs():
    with LikeAGpu() as mode:
        torch.ones(2).sum().item()
        with pytest.raises(AssertionError, match="mixes"):
            torch.ones(2, 2, device="meta") @ torch.ones(2)
    assert mode.syncs == 1


@both_forms
@pytest.mark.parametrize("gaps", [False, True])
def test_passes_stay_on_the_device_and_never_read_it(diagonal, gaps):
    case = make_case(diagonal=diagonal)
    inputs = case.expectations.to("meta"), case.units.to("meta"), case.values.float().to("meta")
    weights = case.weights.to("meta")
    with LikeAGpu():
        scatter = fused.summarise(*inputs, weights, gaps).statistics.scatter
        results = scatter, fused.assign(*inputs, gaps).log_mixture, impute(*inputs)
    assert all(result.is_meta for result in results)
    assert scatter.dtype == torch.float64


@each_model
def test_a_whole_sweep_stays_on_the_device(columns, options):
    values = make_case(columns=columns).values
    ascent, prior, posterior = start_ascent(values, **options)
    ascent = replace(ascent, rows=Chunk(values.to("meta")), units=ascent.units.to("meta"))
    prior, posterior = prior.to("meta"), posterior.to("meta")
    with LikeAGpu():
        fit = ascent.evaluate(prior, posterior)
        *_, fit = ascent.cycle(fit, fit.active)
    assert fit.elbo.is_meta


@each_model
@with_and_without_gaps
def test_a_sweep_syncs_once(columns, options, missing, monkeypatch):
    monkeypatch.setattr(compiled, "kernel", None)
    ascent, *start = start_ascent(make_case(columns=columns, missing=missing).values, **options)
    fit = ascent.converge(ascent.evaluate(*start), tol=0.0, max_iter=1).fit
    with LikeAGpu() as mode:
        trace = ascent.converge(fit, tol=0.0, max_iter=6).trace
    assert mode.syncs == len(trace) == 6


@needs_cuda
@both_forms
@with_and_without_gaps
def test_cuda_passes_match_the_cpu(diagonal, missing):
    inputs = make_case(rows=500, diagonal=diagonal, missing=missing).inputs
    moved = [part.to("cuda") for part in inputs]
    assert_same_summary(fused.summarise(*moved).to("cpu"), fused.summarise(*inputs), 1e-9)
    torch.testing.assert_close(vars(fused.assign(*moved).to("cpu")), vars(fused.assign(*inputs)))
    torch.testing.assert_close(impute(*moved).cpu(), impute(*inputs))


@needs_cuda
@with_and_without_gaps
def test_a_cuda_fit_matches_the_cpu(missing):
    values = make_case(rows=500, missing=missing, apart=8.0).values
    here, there = (NIGMixture(random_state=0).fit(x) for x in (values, values.cuda()))
    assert there.n_components_ == here.n_components_
    assert there.elbo_ == pytest.approx(here.elbo_, rel=1e-4)
