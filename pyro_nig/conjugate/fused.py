"""The compiled CPU sweep (``native/``), and the choice between it and the torch reference."""

import importlib
import os
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from types import ModuleType

import numpy as np
import torch
from numpy.polynomial import chebyshev
from scipy import special
from torch import Tensor

from pyro_nig.conjugate import local
from pyro_nig.conjugate.gaps import present
from pyro_nig.conjugate.local import Expectations, Memberships
from pyro_nig.conjugate.statistics import Statistics, Summary
from pyro_nig.conjugate.units import Units

kernel: ModuleType | None
try:
    kernel = importlib.import_module("pyro_nig.conjugate._kernel")
except ImportError:  # installed without a C compiler
    kernel = None

# A task is a few milliseconds of multiply-adds: worth a hand-over to a thread, and soon done
# after Ctrl-C. The cut depends on the sizes alone, so the thread count never changes a result.
TASK_COST = 2**25
TILE_ROWS = 256


def assign(
    expectations: Expectations, units: Units, values: Tensor, gaps: bool | None = None
) -> Memberships:
    """`local.assign` for one fit."""
    return local.assign(expectations, units, values, gaps)


def summarise(
    expectations: Expectations,
    units: Units,
    values: Tensor,
    weights: Tensor | None = None,
    gaps: bool | None = None,
) -> Summary:
    """`local.summarise`, by the compiled kernel when the rows are on a CPU and need no gradient."""
    differentiated = torch.is_grad_enabled() and (
        values.requires_grad or expectations.constant.requires_grad
    )
    gaps = present(values, gaps)
    if kernel is None or values.device.type != "cpu" or differentiated or gaps:
        return local.summarise(expectations, units, values, weights, gaps)
    return compiled_summary(expectations, units, values, weights, kernel.LANES)


def compiled_summary(
    expectations: Expectations, units: Units, values: Tensor, weights: Tensor | None, lanes: int
) -> Summary:
    assert kernel is not None
    sweep = kernel.sweep
    shape, matrix_shape = expectations.rate.shape, expectations.whitening.shape[-3:]
    columns, components = values.shape[1], shape[-1]
    candidates = shape.numel() // components
    scalars = torch.stack([expectations.offset, expectations.rate, expectations.constant], -1)
    tensors = (expectations.loc, expectations.whitening, expectations.drift, scalars)
    parameters = [_doubles(t.detach().numpy()) for t in (units.centre, units.scale, *tensors)]
    order = (columns + 1) / 2
    background = (
        local.log_outlier_rate(expectations) + special.gammaln(order) - order * np.log(np.pi)
    )
    sizes = (columns, candidates, components, matrix_shape[-1] == 1, background)
    width = 4 + 2 * columns + matrix_shape.numel()
    all_rows = values.detach().numpy()
    all_weights = None if weights is None else weights.detach().numpy()
    step = TILE_ROWS * max(1, TASK_COST // (TILE_ROWS * shape.numel() * (width + 100)))

    def task(start: int) -> np.ndarray:
        rows = _doubles(all_rows[start : start + step])
        weight = None if all_weights is None else _doubles(all_weights[start : start + step])
        sums = np.zeros(3 * candidates + shape.numel() * width)
        outputs = (sums[3 * candidates :], sums[: 3 * candidates])
        sweep(lanes, len(rows), *sizes, rows, weight, *parameters, _bessel_fit(), *outputs)
        return sums

    starts, threads = range(0, max(len(values), 1), step), torch.get_num_threads()
    run = _pool(threads, os.getpid()).map if threads > 1 and len(starts) > 1 else map
    parts = iter(run(task, starts))
    with np.errstate(all="ignore"):  # a failed proposal is NaN, and is rejected by its ELBO
        sums = torch.from_numpy(sum(parts, next(parts)))
    totals = sums[: 3 * candidates].view(*shape[:-1], 3)
    weight = len(values) if weights is None else weights.sum()
    totals[..., 0] -= weight * units.scale.log().sum()
    each = sums[3 * candidates :].view(*shape, width)
    gram, cross, scatter = each.split([4, 2 * columns, matrix_shape.numel()], -1)
    statistics = Statistics(
        expectations.loc,
        gram.view(*shape, 2, 2),
        cross.view(*shape, 2, columns),
        scatter.view(*shape, *matrix_shape),
    )
    return Summary(statistics, totals)


def _doubles(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array, dtype=np.float64)


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Keyed by process too, because a forked child inherits the pool but not its threads."""
    return ThreadPoolExecutor(threads, thread_name_prefix="pyro-nig")


@cache
def _bessel_fit() -> np.ndarray:
    """√x eˣ K₀(x) and √x eˣ K₁(x) for x ≥ 2, in powers of 4/x − 1."""
    assert kernel is not None
    nodes = chebyshev.chebpts1(200)
    x = 4 / (nodes + 1)
    fits = (
        chebyshev.chebfit(nodes, np.sqrt(x) * scaled(x), kernel.BESSEL_TERMS - 1)
        for scaled in (special.k0e, special.k1e)
    )
    return np.stack([chebyshev.cheb2poly(fit) for fit in fits])
