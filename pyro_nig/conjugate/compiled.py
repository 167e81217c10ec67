"""The passes of `local`, run by the C kernel in ``native/`` on torch's number of threads."""

import importlib
import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.polynomial import chebyshev
from scipy import special
from torch import Tensor

from pyro_nig.conjugate.gaps import natural_parameters
from pyro_nig.conjugate.local import Expectations, Memberships, log_outlier_rate
from pyro_nig.conjugate.statistics import Statistics, Summary
from pyro_nig.conjugate.units import Units

kernel: Any
try:
    kernel = importlib.import_module("pyro_nig.conjugate._kernel")
except ImportError:  # installed without a C compiler
    kernel = None

DTYPES = (torch.float64, torch.float32)
TILE_ROWS = 256
# Costs are in multiply-adds, of which a core does some 2**24 in a millisecond.
SCALAR_COST = 100  # of a row in a component, apart from its columns
THREAD_COST = 2**22  # less is not worth waking a thread for
TASK_COST = 2**26
LONG_COST = 2**32  # more would keep the calling thread from noticing Ctrl-C

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")
EVERY = slice(None)
NOTHING = np.empty(0)


def summarise(
    expectations: Expectations, units: Units, values: Tensor, weights: Tensor | None, gaps: bool
) -> Summary:
    """See `local.summarise`."""
    sweep = _Sweep(expectations, units, values, weights, gaps)
    shape, matrix_shape = expectations.rate.shape, expectations.whitening.shape[-3:]
    columns = values.shape[1]
    width = 4 + 2 * columns + matrix_shape.numel()
    sums, totals = np.zeros((sweep.candidates, shape[-1], width)), np.zeros((sweep.candidates, 3))

    def work(task: tuple[slice, slice]) -> tuple[np.ndarray, np.ndarray]:
        rows, group = task
        outputs = sums[group], totals[group]
        if rows.start:  # later rows are summed apart, and added in a fixed order
            outputs = np.zeros_like(outputs[0]), np.zeros_like(outputs[1])
        sweep.run(kernel.STATISTICS, rows, group, *outputs)
        return outputs

    tasks = [(rows, group) for rows in sweep.row_slices() for group in sweep.candidate_slices()]
    for (rows, group), parts in zip(tasks, sweep.map(work, tasks), strict=True):
        if rows.start:
            with np.errstate(all="ignore"):  # a failed proposal is NaN, and its ELBO rejects it
                sums[group] += parts[0]
                totals[group] += parts[1]
    statistics = Statistics(
        expectations.loc,
        torch.from_numpy(sums[..., :4].reshape(*shape, 2, 2)),
        torch.from_numpy(sums[..., 4 : 4 + 2 * columns].reshape(*shape, 2, columns)),
        torch.from_numpy(sums[..., 4 + 2 * columns :].reshape(*shape, *matrix_shape)),
    )
    return Summary(statistics, torch.from_numpy(totals.reshape(*shape[:-1], 3)))


def assign(expectations: Expectations, units: Units, values: Tensor, gaps: bool) -> Memberships:
    """See `local.assign`; for one fit."""
    shares, logs = np.empty((len(values), len(expectations.rate))), np.empty((len(values), 2))
    _Sweep(expectations, units, values, None, gaps).fill(kernel.MEMBERSHIPS, shares, logs)
    return Memberships(torch.from_numpy(shares.T), *torch.from_numpy(logs.T))


def gap_means(expectations: Expectations, units: Units, values: Tensor) -> Tensor:
    """See `local.gap_means`."""
    means = np.zeros(values.shape)
    _Sweep(expectations, units, values, None, gaps=True).fill(kernel.MEANS, means, NOTHING)
    return torch.from_numpy(means)


class _Sweep:
    """The kernel's inputs, and their division into tasks.

    Rows are cut by the sizes alone and candidates do not interact, so the number of threads never
    changes a result.
    """

    def __init__(
        self,
        expectations: Expectations,
        units: Units,
        values: Tensor,
        weights: Tensor | None,
        gaps: bool,
    ) -> None:
        e, self.gaps = expectations, gaps
        self.values = values.numpy(force=True)
        self.weights = None if weights is None else weights.numpy(force=True)
        self.candidates, self.components = e.rate.shape[:-1].numel(), e.rate.shape[-1]
        self.diagonal, self.log_outlier_rate = e.whitening.shape[-1] == 1, log_outlier_rate(e)
        columns, size = values.shape[1], e.whitening.shape[-1]
        self.shared = [_doubles(t.numpy(force=True)) for t in (units.centre, units.scale)]
        self.shared += [_cauchy_peaks(columns), _bessel_fit()]
        tensors = [e.loc, e.whitening, e.drift, e.offset, e.rate, e.constant]
        tensors += natural_parameters(e.whitening, e.drift) if gaps else ()
        self.parameters = [
            _doubles(t.numpy(force=True)).reshape(self.candidates, -1) for t in tensors
        ] + [NOTHING] * (0 if gaps else 2)
        #: Of one row under one candidate.
        self.row_cost = self.components * (SCALAR_COST + columns * (size + 8)) * (1 + gaps)
        self.step = TILE_ROWS * max(1 + 3 * gaps, TASK_COST // (TILE_ROWS * self.row_cost))
        self.threads = torch.get_num_threads()

    def row_slices(self) -> list[slice]:
        """As few as the task size allows, and even."""
        rows = len(self.values)
        return _slices(
            rows, TILE_ROWS * math.ceil(rows / max(1, math.ceil(rows / self.step)) / TILE_ROWS)
        )

    def candidate_slices(self) -> list[slice]:
        cost = self.candidates * self.row_cost * min(len(self.values), self.step)
        count = max(math.ceil(cost / TASK_COST), min(self.threads, cost // THREAD_COST), 1)
        return _slices(self.candidates, math.ceil(self.candidates / count))

    def run(self, job: int, rows: slice, group: slice, *outputs: np.ndarray) -> None:
        values = _doubles(self.values[rows])
        weights = None if self.weights is None else _doubles(self.weights[rows])
        parameters = [array[group] for array in self.parameters]
        sizes = (*values.shape, len(parameters[0]), self.components)
        options = (kernel.LANES, job, self.diagonal, self.gaps, *sizes, self.log_outlier_rate)
        kernel.sweep(*options, values, weights, *self.shared, *parameters, *outputs)

    def fill(self, job: int, *outputs: np.ndarray) -> None:
        """Run a job whose outputs have an entry for each row."""

        def work(rows: slice) -> None:
            self.run(job, rows, EVERY, *(output[rows] for output in outputs))

        list(self.map(work, self.row_slices()))

    def map(self, work: Callable[[Task], Outcome], tasks: Sequence[Task]) -> Iterator[Outcome]:
        cost = self.row_cost * min(len(self.values), self.step)
        if min(self.threads, len(tasks)) <= 1 and cost < LONG_COST:
            return map(work, tasks)
        return _pool(self.threads, os.getpid()).map(work, tasks)


def _slices(length: int, step: int) -> list[slice]:
    return [slice(start, start + step) for start in range(0, length, max(step, 1))]


def _doubles(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array, dtype=np.float64)


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Keyed by process too, because a forked child inherits the pool but not its threads."""
    return ThreadPoolExecutor(threads, thread_name_prefix="pyro-nig")


@cache
def _cauchy_peaks(columns: int) -> np.ndarray:
    """The log density of a standard Cauchy at its centre, in 0 to `columns` dimensions."""
    order = (np.arange(columns + 1) + 1) / 2
    return special.gammaln(order) - order * math.log(math.pi)


@cache
def _bessel_fit() -> np.ndarray:
    """The polynomials for K₀ and K₁ that ``native/sweep.h`` describes."""
    terms, shift, span = kernel.BESSEL_FORM
    nodes = chebyshev.chebpts1(200)
    root = span / (nodes + 1) - shift
    fits = (
        chebyshev.chebfit(nodes, root * scaled(root**2), terms - 1)
        for scaled in (special.k0e, special.k1e)
    )
    return np.stack([chebyshev.cheb2poly(fit) for fit in fits])
