"""The choice between the kernel and torch, threads, interruption and memory."""

import importlib
import runpy
import threading
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from pyro_nig import NIGMixture
from pyro_nig._vi.backends import compiled, fused, local, workload
from pyro_nig._vi.backends.imputation import impute
from tests.vi.backends.cases import (
    assert_identical,
    assert_same_summary,
    make_case,
    needs_kernel,
    with_and_without_gaps,
)


@pytest.fixture
def set_threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


def test_a_missing_extension_does_not_stop_the_import(monkeypatch):
    def absent(name):
        raise ModuleNotFoundError(name)

    monkeypatch.setattr(importlib, "import_module", absent)
    assert runpy.run_path(compiled.__file__)["kernel"] is None


@with_and_without_gaps
def test_torch_takes_over_without_the_extension(missing, monkeypatch):
    inputs = make_case(missing=missing).inputs
    summary, rows = fused.summarise(*inputs), (vars(fused.assign(*inputs)), impute(*inputs))
    monkeypatch.setattr(compiled, "kernel", None)
    monkeypatch.setattr(local, "CPU_CHUNK", 700)
    assert_same_summary(fused.summarise(*inputs), summary)
    torch.testing.assert_close((vars(fused.assign(*inputs)), impute(*inputs)), rows)


@with_and_without_gaps
def test_gradients_flow_when_they_are_asked_for(missing):
    case = make_case(rows=6, missing=missing)

    def total(loc, values):
        expectations = replace(case.expectations, loc=loc)
        return fused.summarise(expectations, case.scaler, values).log_normaliser

    loc = case.point.loc.clone().requires_grad_()
    assert torch.autograd.gradcheck(total, (loc, case.values))
    assert torch.autograd.gradcheck(total, (case.point.loc, case.values.clone().requires_grad_()))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.int64])
def test_other_dtypes_are_read_as_doubles(dtype):
    expectations, scaler, values = make_case().inputs
    summaries = (
        fused.summarise(expectations, scaler, x)
        for x in (values.to(dtype), values.to(dtype).double())
    )
    assert_same_summary(*summaries)


@needs_kernel
@with_and_without_gaps
@pytest.mark.parametrize(("rows", "shape"), [(200, (100, 5)), (60_000, (5,)), (60_000, (3, 5))])
def test_the_number_of_threads_changes_no_bit(rows, shape, missing, set_threads):
    inputs = make_case(rows=rows, shape=shape, missing=missing).inputs
    expected = fused.summarise(*inputs)
    for threads in (2, 3):
        set_threads(threads)
        assert_identical(fused.summarise(*inputs), expected)


@needs_kernel
def test_two_threads_share_a_batch_of_candidates(set_threads, monkeypatch):
    sweep, both, met = compiled.kernel.sweep, threading.Barrier(2, timeout=60), set()

    def meet_once(*arguments):
        if threading.get_ident() not in met:
            met.add(threading.get_ident())
            both.wait()
        sweep(*arguments)

    set_threads(2)
    monkeypatch.setattr(compiled.kernel, "sweep", meet_once)
    fused.summarise(*make_case(rows=4096, columns=2, shape=(50, 2)).inputs)
    assert len(met) == 2


def test_an_abandoned_pass_cancels_its_waiting_tasks(set_threads):
    set_threads(2)
    release, started = threading.Event(), []

    def run(task):
        started.append(task)
        return not task or release.wait(60)

    work = workload.Workload(10**6, 1, 10, 10, 10, has_missing=False)
    outcomes = work.map(run, range(100))
    next(outcomes)
    outcomes.close()
    release.set()
    list(work.map(str, range(2)))  # queued behind whatever is left
    assert len(started) <= 3


@needs_kernel
def test_single_precision_rows_are_not_copied_whole():
    expectations, scaler, values = make_case(rows=1000, columns=10, shape=(10,)).inputs
    values = values.float().repeat(300, 1)
    tracemalloc.start()
    try:
        fused.summarise(expectations, scaler, values, has_missing=False)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 0 < peak < values.nbytes / 4


class LargestTensor(TorchDispatchMode):
    cells = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        sizes = [leaf.numel() for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor)]
        self.cells = max(self.cells, *sizes, 0)
        return result


@with_and_without_gaps
@pytest.mark.parametrize("run", [local.summarise, local.assign, local.missing_means])
def test_torch_makes_no_tensor_of_rows_by_components_by_columns(run, missing, monkeypatch):
    monkeypatch.setattr(local, "CPU_CHUNK", 2**14)
    case = make_case(rows=2000, columns=6, shape=(6,), missing=missing)
    inputs = case.inputs
    with LargestTensor() as largest:
        run(*inputs)
    assert 0 < largest.cells <= 2**14


def test_a_large_pass_without_the_kernel_warns_once(monkeypatch, recwarn):
    monkeypatch.setattr(compiled, "kernel", None)
    fused._warn_once.cache_clear()
    X = np.random.default_rng(0).normal(size=(5000, 4))
    for rows, warnings in ((X[:100], 0), (X, 1), (X, 1)):
        NIGMixture(n_components=1, random_state=0).fit(rows)
        assert sum("compiled sweep" in str(each.message) for each in recwarn) == warnings
