"""The passes of `local`, run by the C kernel in ``native/``."""

import importlib
import math
from collections.abc import Sequence
from contextlib import closing
from functools import cache
from itertools import product
from typing import Any

import numpy as np
import torch
from numpy.polynomial import chebyshev
from scipy import special
from torch import Tensor

from pyro_nig._vi.backends.conditioning import natural_parameters
from pyro_nig._vi.backends.local import Memberships, log_outlier_rate, outlier_scale
from pyro_nig._vi.backends.workload import Workload
from pyro_nig._vi.expectations import Expectations
from pyro_nig._vi.scaler import Scaler
from pyro_nig._vi.statistics import Statistics, Summary

kernel: Any
try:
    kernel = importlib.import_module("pyro_nig._vi.backends._kernel")
except ImportError:  # installed without a C compiler
    kernel = None

DTYPES = (torch.float64, torch.float32)
EVERY = slice(None)
NOTHING: np.ndarray = np.empty(0)


def summarise(
    expectations: Expectations,
    scaler: Scaler,
    values: Tensor,
    weights: Tensor | None,
    has_missing: bool,
    spans: Sequence[slice] | None = None,
    groups: Tensor | None = None,
) -> Summary:
    """See `local.summarise`."""
    sweep = _Sweep(expectations, scaler, values, weights, has_missing, groups)
    shape, matrix_shape = expectations.rate.shape, expectations.whitening.shape[-3:]
    work, columns = sweep.work, values.shape[1]
    end = 4 + 2 * columns + matrix_shape.numel()
    width = end + sweep.group_count
    sums, totals = np.zeros((work.candidates, shape[-1], width)), np.zeros((work.candidates, 3))

    def run(task: tuple[slice, slice]) -> tuple[np.ndarray, np.ndarray]:
        rows, group = task
        outputs = sums[group], totals[group]
        if rows.start and spans is None:  # later rows are summed apart, and added in a fixed order
            outputs = np.zeros_like(outputs[0]), np.zeros_like(outputs[1])
        sweep.run(kernel.STATISTICS, rows, group, *outputs)
        return outputs

    tasks = list(product(work.row_slices(), work.candidate_slices()))
    if spans is not None:
        tasks = [(rows, slice(at, at + 1)) for at, rows in enumerate(spans)]
    # A failed proposal is NaN, and its ELBO rejects it.
    with closing(work.map(run, tasks)) as outcomes, np.errstate(all="ignore"):
        for (rows, group), parts in zip(tasks, outcomes, strict=True):
            if rows.start and spans is None:
                sums[group] += parts[0]
                totals[group] += parts[1]
    statistics = Statistics(
        expectations.loc,
        torch.from_numpy(sums[..., :4].reshape(*shape, 2, 2)),
        torch.from_numpy(sums[..., 4 : 4 + 2 * columns].reshape(*shape, 2, columns)),
        torch.from_numpy(sums[..., 4 + 2 * columns : end].reshape(*shape, *matrix_shape)),
        torch.from_numpy(sums[..., end:].reshape(*shape, -1)) if sweep.group_count else None,
    )
    return Summary(statistics, torch.from_numpy(totals.reshape(*shape[:-1], 3)))


def assign(
    expectations: Expectations,
    scaler: Scaler,
    values: Tensor,
    has_missing: bool,
    groups: Tensor | None = None,
) -> Memberships:
    """See `local.assign`; for one fit."""
    shares, logs = np.empty((len(values), len(expectations.rate))), np.empty((len(values), 2))
    _Sweep(expectations, scaler, values, None, has_missing, groups).fill(
        kernel.MEMBERSHIPS, shares, logs
    )
    return Memberships(torch.from_numpy(shares.T), *torch.from_numpy(logs.T))


def missing_means(expectations: Expectations, scaler: Scaler, values: Tensor) -> Tensor:
    """See `local.gap_means`."""
    means = np.zeros(values.shape)
    _Sweep(expectations, scaler, values, None, has_missing=True).fill(kernel.MEANS, means, NOTHING)
    return torch.from_numpy(means)


class _Sweep:
    """The kernel's inputs, from which it can run on any rows and candidates."""

    def __init__(
        self,
        expectations: Expectations,
        scaler: Scaler,
        values: Tensor,
        weights: Tensor | None,
        has_missing: bool,
        groups: Tensor | None = None,
    ) -> None:
        e, (rows, columns) = expectations, values.shape
        candidates, components = e.rate.shape[:-1].numel(), e.rate.shape[-1]
        self.work = Workload(
            rows, candidates, components, columns, e.whitening.shape[-1], has_missing
        )
        self.log_outlier_rate = log_outlier_rate(e)
        # Rows stay as they are: each task converts its own part.
        self.values = values.numpy(force=True)
        self.weights = NOTHING if weights is None else weights.numpy(force=True)
        self.groups, by_group = NOTHING, None
        if groups is not None and e.by_group is not None:
            self.groups, by_group = groups.numpy(force=True), e.by_group
        self.group_count = 0 if by_group is None else by_group.shape[-1]
        noise = np.zeros(columns) if e.noise is None else as_array(e.noise)
        tables = _cauchy_table(columns), _bessel_fit()
        point_masses = (
            np.empty((4, 0, columns))
            if scaler.point_masses is None
            else as_array(scaler.point_masses)
        )
        self.point_mass_slots = point_masses.shape[1]
        self.shared = as_array(scaler.centre), as_array(scaler.scale), noise, point_masses, *tables
        natural = natural_parameters(e.whitening, e.drift) if has_missing else (None, None)
        tensors = e.loc, e.whitening, e.drift, e.offset, e.rate, e.constant, by_group, *natural
        self.parameters = [
            NOTHING if each is None else as_array(each).reshape(candidates, -1) for each in tensors
        ]

    def run(self, job: int, rows: slice, group: slice, *outputs: np.ndarray) -> None:
        per_row = [_doubles(array[rows]) for array in (self.values, self.weights, self.groups)]
        parameters = [array[group] for array in self.parameters]
        flags = self.work.block_size == 1, self.work.has_missing
        sizes = *per_row[0].shape, len(parameters[0]), self.work.components, self.point_mass_slots
        options = kernel.LANES, job, *flags, *sizes, self.group_count, self.log_outlier_rate
        kernel.sweep(*options, (*per_row, *self.shared, *parameters, *outputs))

    def fill(self, job: int, *outputs: np.ndarray) -> None:
        """Run a job whose outputs have an entry for each row."""

        def run(rows: slice) -> None:
            self.run(job, rows, EVERY, *(output[rows] for output in outputs))

        list(self.work.map(run, self.work.row_slices()))


def as_array(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.numpy(force=True), np.float64)


def _doubles(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array, dtype=np.float64)


@cache
def _cauchy_table(columns: int) -> np.ndarray:
    """The background's log constant for 0 to `columns` observed cells, then its squared scale."""
    order = (np.arange(columns + 1) + 1) / 2
    scale = outlier_scale(columns)
    return np.append(special.gammaln(order) - order * math.log(math.pi) + math.log(scale), scale**2)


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
