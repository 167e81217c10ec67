"""The choice between the kernel and torch, threads, interruption and memory."""

import importlib
import runpy
import threading
import tracemalloc
from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from pyro_nig import NIGMixture
from pyro_nig._vi import cavi
from pyro_nig._vi.backends import compiled, fused, local, select, workload
from pyro_nig._vi.backends.imputation import impute
from pyro_nig._vi.expectations import Expectations
from tests.vi.backends.cases import (
    assert_identical,
    assert_same_summary,
    make_case,
    needs_kernel,
    with_and_without_missing,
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
    assert runpy.run_path(select.__file__)["kernel"] is None


@with_and_without_missing
def test_torch_takes_over_without_the_extension(missing, monkeypatch):
    inputs = make_case(missing=missing).inputs
    summary, rows = fused.summarise(*inputs), (vars(fused.assign(*inputs)), impute(*inputs))
    monkeypatch.setattr(select, "kernel", None)
    monkeypatch.setattr(local, "CPU_CHUNK", 700)
    assert_same_summary(fused.summarise(*inputs), summary)
    torch.testing.assert_close((vars(fused.assign(*inputs)), impute(*inputs)), rows)


@with_and_without_missing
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
@with_and_without_missing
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


@with_and_without_missing
@pytest.mark.parametrize("run", [local.summarise, local.assign, local.missing_means])
def test_torch_makes_no_tensor_of_rows_by_components_by_columns(run, missing, monkeypatch):
    monkeypatch.setattr(local, "CPU_CHUNK", 2**14)
    case = make_case(rows=2000, columns=6, shape=(6,), missing=missing)
    inputs = case.inputs
    with LargestTensor() as largest:
        run(*inputs)
    assert 0 < largest.cells <= 2**14


def test_a_large_pass_without_the_kernel_warns_once(monkeypatch, recwarn):
    monkeypatch.setattr(select, "kernel", None)
    fused._warn_once.cache_clear()
    X = np.random.default_rng(0).normal(size=(5000, 4))
    for rows, warnings in ((X[:100], 0), (X, 1), (X, 1)):
        NIGMixture(n_components=1, random_state=0).fit(rows)
        assert sum("compiled sweep" in str(each.message) for each in recwarn) == warnings


@needs_kernel
def test_a_field_that_the_kernel_does_not_declare_goes_to_torch():
    @dataclass(frozen=True, eq=False)
    class Extended(Expectations):
        novelty: torch.Tensor | None = None

    fields = vars(make_case().expectations)
    chosen = [
        select.choose(compiled.SUPPORT, [Extended(**fields, novelty=value)], [])
        for value in (None, torch.ones(1))
    ]
    assert chosen == [select.Backend.KERNEL, select.Backend.TORCH]


@needs_kernel
def test_the_switch_makes_a_fit_run_the_readable_steps(monkeypatch):
    X, called = np.random.default_rng(0).normal(size=(40, 2)), set()
    for name in ("regress", "complete", "row_terms", "local_step"):
        step = getattr(cavi, name)

        def spy(*arguments, name=name, step=step):
            called.add(name)
            return step(*arguments)

        monkeypatch.setattr(cavi, name, spy)
    expected = NIGMixture(n_components=1, random_state=0).fit(X)
    called.clear()
    monkeypatch.setenv("PYRO_NIG_BACKEND", "torch")
    for step in ("sweep", "update", "extrapolate"):
        monkeypatch.delattr(select.kernel, step)
    found = NIGMixture(n_components=1, random_state=0).fit(X)
    assert len(called) == 4
    assert found.elbo_ == pytest.approx(expected.elbo_, abs=1e-3)
    monkeypatch.setenv("PYRO_NIG_BACKEND", "cuda")
    with pytest.raises(ValueError, match="PYRO_NIG_BACKEND must be"):
        found.predict(X)


@with_and_without_missing
@pytest.mark.parametrize("backend", [fused, local])
@pytest.mark.parametrize("shape", [(4, 3), (4, 2, 3)])
def test_each_set_of_rows_meets_its_own_candidates(shape, backend, missing):
    case = make_case(rows=80, shape=shape, missing=missing)
    e, values, weights = case.expectations, case.values.view(4, 20, 3), case.weights.view(4, 20)
    found = backend.summarise(e, case.scaler, values, weights)
    for at in range(4):
        assert_same_summary(found[at], local.summarise(e[at], case.scaler, values[at], weights[at]))


@with_and_without_missing
@pytest.mark.parametrize("backend", [fused, local])
def test_given_responsibilities_act_as_each_components_weights(backend, missing):
    case = make_case(rows=300, shape=(2, 3), missing=missing)
    given = torch.from_numpy(np.random.default_rng(0).random((2, 3, 300)))
    found = backend.summarise(*case.inputs, case.weights, responsibilities=given).statistics
    e = replace(case.expectations, outlier_rate=0.0)
    for at in np.ndindex(2, 3):
        alone = local.summarise(e[at][None], case.scaler, case.values, case.weights * given[at])
        torch.testing.assert_close(vars(found[at]), vars(alone.statistics[0]))
