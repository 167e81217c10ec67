"""A pass on a simulated GPU, against the same pass in float64 on the host."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
import torch
import torch.distributed as dist

from benchmarks import device as benchmark
from pyro_nig._data import source
from pyro_nig._data.source import Chunk
from pyro_nig._fitting.large_data.link import Link
from pyro_nig._fitting.large_data.messages import decode, encode
from pyro_nig._fitting.loop import is_quiet
from pyro_nig._vi import blocks
from pyro_nig._vi.backends import accelerator, local
from pyro_nig._vi.scaler import Scaler
from tests.simulated import Simulated
from tests.vi.backends.cases import (
    assert_same_summary,
    both_forms,
    make_case,
    start_loop,
    with_and_without_missing,
)
from tests.vi.test_covariates import started


def assert_same_pass(gpu, expectations, scaler, values, tolerance, weights=None):
    """Return the syncs of the pass."""
    expected = Chunk(values, weights).summarise(expectations, scaler)
    rows = Chunk(values, weights, worker=gpu.device)
    gpu.reset()
    found = rows.summarise(expectations, scaler)
    syncs = gpu.syncs
    assert_same_summary(found, expected, tolerance)
    return syncs


def test_the_simulation_refuses_and_counts_what_a_gpu_would(cuda):
    there = torch.ones(3, device="cuda")
    assert (there[1:] * torch.tensor(2.0)).is_cuda
    for fault in (lambda: there + torch.ones(3), lambda: torch.ones(3)[there > 0], there.numpy):
        with pytest.raises((RuntimeError, TypeError)):
            fault()
    assert not cuda.syncs
    _ = there.sum().item(), bool(there[0]), there.tolist(), there[there > 0], there.cpu()
    assert cuda.syncs == 5


@both_forms
@with_and_without_missing
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_pass_in_float32_is_one_transfer_each_way(gpu, diagonal, missing, dtype, monkeypatch):
    monkeypatch.setattr(source, "CHUNK_CELLS", 3000)
    case = make_case(rows=2500, diagonal=diagonal, missing=missing)
    fit, values = case.inputs[:2], case.values.to(dtype)
    assert accelerator.suits_float32(*fit)
    assert assert_same_pass(gpu, *fit, values, 2e-5, case.weights) == 1
    rows = Chunk(values.float(), worker=gpu.device)
    rows.summarise(*fit)
    gpu.reset()
    rows.summarise(*fit)
    assert (gpu.uploads, gpu.syncs) == (1 + 3, 1)  # each chunk takes the Bessel coefficients
    assert gpu.widest_double < 1000


def test_the_sums_of_many_rows_do_not_lose_digits(gpu):
    case = make_case(rows=200_000, columns=2)
    assert_same_pass(gpu, *case.inputs, 2e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_point_masses_far_from_zero_are_recognised_in_float32(gpu, dtype):
    values = make_case(rows=600, columns=4).values + 1000
    values[:, 1] = values[:, 1].clamp(max=values[:, 1].quantile(0.7))
    loop, prior, posterior = start_loop(values := values.to(dtype))
    fit = posterior.expectations(prior), loop.scaler.by_column  # as the search has it
    assert loop.scaler.point_masses is not None
    assert accelerator.suits_float32(*fit)
    assert_same_pass(gpu, *fit, values, 1e-4)
    # On the host, torch looks at the tied column alone.
    assert_same_summary(local.summarise(*fit, values), Chunk(values).summarise(*fit))


@pytest.mark.parametrize("fault", ["narrow", "collinear", "gaussian", "wild", "huge", "tf32"])
def test_what_float32_would_spoil_is_done_in_float64(gpu, fault):
    case = make_case(tail=1e5 if fault == "gaussian" else 1.0)
    point, scaler, values = case.point, case.scaler, case.values
    if fault == "narrow":
        point, values = replace(point, loc=point.loc + 1e6), values + 1e6 * scaler.scale
    elif fault == "collinear":
        point.scale_tril[..., -1, -1] = 1e-4
    elif fault == "wild":
        values[3, 0] = 1e30
    elif fault == "huge":
        scaler, values = Scaler(scaler.centre * 1e60, scaler.scale * 1e60), values * 1e60
    expectations = replace(point.expectations(), outlier_rate=1e-3)
    before = torch.backends.cuda.matmul.allow_tf32
    torch.backends.cuda.matmul.allow_tf32 = fault == "tf32"
    try:
        loose = fault == "tf32" and gpu.device.type == "mps"  # the setting is CUDA's alone
        assert_same_pass(gpu, expectations, scaler, values, 1e-4 if loose else 1e-7)
    finally:
        torch.backends.cuda.matmul.allow_tf32 = before


def test_solvers_get_few_enough_matrices(cuda):
    matrices = torch.tensor([[4.0, 2.0], [2.0, 2.0]]).cuda().expand(2, 40_000, 2, 2)
    expected = torch.tensor([[0.5, -0.5], [-0.5, 1.0]]).expand(2, 40_000, 2, 2)
    torch.testing.assert_close(blocks.inverse(matrices).cpu(), expected)


def test_rounding_noise_ends_a_loop_but_gains_do_not():
    noise = [0.0, 0.01, -0.01, 0.02, 0.0, 0.01, -0.005]
    assert is_quiet(noise, 1e-4, rounding=0.1)
    assert not is_quiet(noise, 1e-4)
    assert not is_quiet(list(np.arange(7) * 1e-3), 1e-4, rounding=0.1)


@pytest.mark.parametrize(
    ("backends", "kind"),
    [("cuda:nccl", "cuda"), ("cuda:gloo", "cuda"), ("cpu:gloo,cuda:nccl", "cpu")],
)
def test_messages_go_where_the_group_has_a_backend(cuda, backends, kind):
    sent = []
    stand_ins = {
        "is_initialized": lambda: True,
        "get_rank": lambda: 0,
        "get_process_group_ranks": lambda _: [0],
        "get_backend_config": lambda _: backends,
        "broadcast": lambda tensor, **_: sent.append(tensor.device.type),
    }
    with patch.multiple(dist, **stand_ins):
        Link(True).announce([torch.ones(2)])
    assert sent == [kind, kind]


def test_a_factor_scale_can_be_sent_to_other_ranks():
    loop, prior, posterior = start_loop(make_case().values, n_factors=1)
    sent = posterior.expectations(prior)
    summaries = (loop.rows.summarise(fit, loop.scaler) for fit in (decode(encode(sent)), sent))
    assert_same_summary(*summaries)


def test_the_benchmark_says_in_a_line_that_there_is_no_device(capsys):
    assert benchmark.main("cuda:99") == 0
    assert capsys.readouterr().out.count("\n") == 1


def test_the_benchmark_fails_a_device_that_is_wrong(capsys, monkeypatch):
    def checks(device, *_):
        ones = torch.ones(2)
        yield "right", lambda: benchmark.error(ones.to(device), ones), 1e-3
        yield "wrong", lambda: benchmark.error(ones.to(device) * torch.nan, ones), 1e-3

    monkeypatch.setattr(benchmark, "checks", checks)
    with Simulated():
        assert benchmark.main("cuda", sizes=[(60, 2, 0.0)]) == 1
    assert capsys.readouterr().out.count("FAILED") == 1


def test_covariates_and_censoring_give_the_hosts_results(gpu):
    loop, fit, _ = started(missing=0.1, censoring=[(0.0, None), (None, 9.0)])
    rows, scaler = loop.rows, replace(loop.scaler, by_component=True)
    inputs, sent = (fit.posterior.expectations(fit.prior), scaler), rows.run_on(gpu.device)
    assert_same_summary(sent.summarise(*inputs), rows.summarise(*inputs), 1e-6)
    torch.testing.assert_close(sent.log_density(*inputs), rows.log_density(*inputs))
    torch.testing.assert_close(sent.imputed(*inputs), rows.imputed(*inputs))
