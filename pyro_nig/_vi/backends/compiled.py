"""The passes of `local`, run by the C kernel in ``native/``."""

import math
from collections.abc import Sequence
from contextlib import closing
from functools import cache
from itertools import product

import numpy as np
import torch
from numpy.polynomial import chebyshev
from scipy import special
from torch import Tensor

from pyro_nig._vi.backends import censoring
from pyro_nig._vi.backends.conditioning import natural_parameters
from pyro_nig._vi.backends.local import Memberships, log_outlier_rate, outlier_scale
from pyro_nig._vi.backends.select import Support, kernel
from pyro_nig._vi.backends.workload import Workload
from pyro_nig._vi.expectations import Expectations, Regression
from pyro_nig._vi.scaler import FAR, Scaler
from pyro_nig._vi.statistics import Statistics, Summary

# Factor loadings are left to torch: they need matrix products, at which BLAS is better.
_KNOWN: dict[type, str] = {
    Expectations: "loc whitening drift offset rate constant outlier_rate noise by_group regression",
    Regression: "slopes spread",
    Scaler: "centre scale point_masses missing_rate rounding covariate_centre covariate_scale "
    "limits bounds by_component",
}
SUPPORT = Support(_KNOWN)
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
    covariates: Tensor | None = None,
    responsibilities: Tensor | None = None,
) -> Summary:
    """See `local.summarise`."""
    per_row = weights, groups, covariates, responsibilities
    sweep = _Sweep(expectations, scaler, values, has_missing, *per_row)
    shape, matrix_shape = expectations.rate.shape, expectations.whitening.shape[-3:]
    work, columns, k = sweep.work, values.shape[-1], 2 + sweep.covariate_count
    cross, scatter = k * k, k * (k + columns)
    end = scatter + matrix_shape.numel()
    sums = np.zeros((sweep.sets * sweep.candidates, shape[-1], end + sweep.group_count))
    totals = np.zeros((len(sums), 3))
    if values.ndim == 3:
        tasks = [sweep.of_sets(sets) for sets in work.candidate_slices()]
    elif spans is not None:
        tasks = [(rows, slice(at, at + 1)) for at, rows in enumerate(spans)]
    else:
        tasks = list(product(work.row_slices(), work.candidate_slices()))
    apart = values.ndim == 2 and spans is None  # later rows are summed apart, and added in order

    def run(task: tuple[slice, slice]) -> tuple[np.ndarray, np.ndarray]:
        rows, group = task
        outputs = sums[group], totals[group]
        if rows.start and apart:
            outputs = np.zeros_like(outputs[0]), np.zeros_like(outputs[1])
        sweep.run(kernel.STATISTICS, rows, group, *outputs)
        return outputs

    # A failed proposal is NaN, and its ELBO rejects it.
    with closing(work.map(run, tasks)) as outcomes, np.errstate(all="ignore"):
        for (rows, group), parts in zip(tasks, outcomes, strict=True):
            if rows.start and apart:
                sums[group] += parts[0]
                totals[group] += parts[1]
    statistics = Statistics(
        expectations.loc,
        torch.from_numpy(sums[..., :cross].reshape(*shape, k, k)),
        torch.from_numpy(sums[..., cross:scatter].reshape(*shape, k, columns)),
        torch.from_numpy(sums[..., scatter:end].reshape(*shape, *matrix_shape)),
        torch.from_numpy(sums[..., end:].reshape(*shape, -1)) if sweep.group_count else None,
    )
    return Summary(statistics, torch.from_numpy(totals.reshape(*shape[:-1], 3)))


def assign(
    expectations: Expectations,
    scaler: Scaler,
    values: Tensor,
    has_missing: bool,
    groups: Tensor | None = None,
    covariates: Tensor | None = None,
) -> Memberships:
    """See `local.assign`; for one fit."""
    found, logs = np.empty((len(values), len(expectations.rate))), np.empty((len(values), 2))
    sweep = _Sweep(expectations, scaler, values, has_missing, None, groups, covariates)
    sweep.fill(kernel.MEMBERSHIPS, found, logs)
    return Memberships(torch.from_numpy(found.T), *torch.from_numpy(logs.T))


def missing_means(
    expectations: Expectations, scaler: Scaler, values: Tensor, covariates: Tensor | None = None
) -> Tensor:
    """See `local.missing_means`."""
    means = np.zeros(values.shape)
    sweep = _Sweep(expectations, scaler, values, True, covariates=covariates)
    sweep.fill(kernel.MEANS, means, NOTHING)
    return torch.from_numpy(means)


class _Sweep:
    """The kernel's inputs, from which it can run on any rows and candidates."""

    def __init__(
        self,
        expectations: Expectations,
        scaler: Scaler,
        values: Tensor,
        has_missing: bool,
        weights: Tensor | None = None,
        groups: Tensor | None = None,
        covariates: Tensor | None = None,
        responsibilities: Tensor | None = None,
    ) -> None:
        e, (rows, columns) = expectations, values.shape[-2:]
        every, self.components = e.rate.shape[:-1].numel(), e.rate.shape[-1]
        bounds = scaler.censoring_bounds
        has_missing = has_missing or bounds is not None
        self.stacked, self.sets = values.ndim == 3, values.shape[:-2].numel()
        self.candidates = every // self.sets
        # All candidates of one set go in one task.
        shape = (self.sets, e.rate[0].numel()) if self.stacked else (every, self.components)
        self.work = Workload(rows, *shape, columns, e.whitening.shape[-1], has_missing)
        self.log_outlier_rate = log_outlier_rate(e)
        by_group = None if groups is None else e.by_group
        self.group_count = 0 if by_group is None else by_group.shape[-1]
        self.covariate_count = 0 if covariates is None else covariates.shape[-1]
        # Rows stay as they are: each task converts its own part.
        self.per_row = [
            NOTHING if each is None else each.numpy(force=True)
            for each in (values, weights, None if by_group is None else groups, covariates)
        ]
        self.given = None
        if responsibilities is not None:
            self.given = responsibilities.numpy(force=True).reshape(every, -1, rows)
        masses = scaler.point_masses
        self.point_mass_slots = 0 if masses is None else masses.shape[1]
        standard = scaler.covariate_centre, scaler.covariate_scale
        self.shared = (
            *map(_optional, (scaler.centre, scaler.scale)),
            *map(_optional, (None, None) if covariates is None else standard),
            np.zeros(columns) if e.noise is None else as_array(e.noise),
            _optional(masses),
            _no_limits(columns) if scaler.limits is None else _standardised_limits(scaler),
            _optional(bounds),
            _mills_fit(),
            censoring.rule(),
            _cauchy_table(columns),
            _bessel_fit(),
        )
        natural = natural_parameters(e.whitening, e.drift) if has_missing else (None, None)
        slopes = (e.regression.slopes, e.regression.spread) if e.regression else (None, None)
        own = e.loc, e.whitening, e.drift, e.offset, e.rate, e.constant, by_group
        self.parameters = [
            NOTHING if each is None else as_array(each).reshape(every, -1)
            for each in (*own, *natural, *slopes)
        ]

    def of_sets(self, sets: slice) -> tuple[slice, slice]:
        """The task of some sets, which stand where rows otherwise do."""
        return sets, slice(sets.start * self.candidates, sets.stop * self.candidates)

    def run(self, job: int, rows: slice, group: slice, *outputs: np.ndarray) -> None:
        per_row = [each if each is NOTHING else _doubles(each[rows]) for each in self.per_row]
        given = NOTHING if self.given is None else _doubles(self.given[group, :, rows])
        parameters = [each if each is NOTHING else each[group] for each in self.parameters]
        sets = len(per_row[0]) if self.stacked else 1
        flags = self.work.block_size == 1, self.work.has_missing
        sizes = sets, *per_row[0].shape[-2:], len(parameters[0]) // sets, self.components
        counts = self.point_mass_slots, self.group_count, self.covariate_count
        options = kernel.LANES, job, *flags, *sizes, *counts, self.log_outlier_rate
        kernel.sweep(*options, (*per_row, given, *self.shared, *parameters, *outputs))

    def fill(self, job: int, *outputs: np.ndarray) -> None:
        """Run a job whose outputs have an entry for each row."""

        def run(rows: slice) -> None:
            self.run(job, rows, EVERY, *(output[rows] for output in outputs))

        list(self.work.map(run, self.work.row_slices()))


def as_array(tensor: Tensor) -> np.ndarray:
    array = tensor.numpy(force=True) if tensor.requires_grad else tensor.numpy()
    return np.ascontiguousarray(array, np.float64)


def _optional(tensor: Tensor | None) -> np.ndarray:
    return NOTHING if tensor is None else as_array(tensor)


def _standardised_limits(scaler: Scaler) -> np.ndarray:
    limits, centre, scale = map(_optional, (scaler.limits, scaler.centre, scaler.scale))
    return ((limits - centre) / scale).clip(-FAR, FAR)


@cache
def _no_limits(columns: int) -> np.ndarray:
    return np.repeat([[-FAR], [FAR]], columns, 1)


def _doubles(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array, dtype=np.float64)


@cache
def _cauchy_table(columns: int) -> np.ndarray:
    """The outlier density's log constant by the number of observed cells; its squared scale."""
    order = (np.arange(columns + 1) + 1) / 2
    scale = outlier_scale(columns)
    return np.append(special.gammaln(order) - order * math.log(math.pi) + math.log(scale), scale**2)


@cache
def _mills_fit() -> np.ndarray:
    """The polynomial for Mills' ratio that ``native/sweep.h`` describes."""
    terms, shift = kernel.MILLS_FORM
    nodes = chebyshev.chebpts1(200)
    x = shift * (1 + nodes) / (1 - nodes)
    ratio = math.sqrt(math.pi / 2) * special.erfcx(x / math.sqrt(2))
    return chebyshev.cheb2poly(chebyshev.chebfit(nodes, (x + shift) * ratio, terms - 1))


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
