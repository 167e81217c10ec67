"""The log density and its gradient by the C kernel in ``special/native``."""

import importlib
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import Tensor

kernel: Any
try:
    kernel = importlib.import_module("pyro_nig.special._density")
except ImportError:  # installed without a C compiler
    kernel = None

#: x, loc, scale, tail and skew. Without loc and scale, x and skew end in an axis of columns.
Arguments = tuple[Tensor | None, ...]
Arrays = list[Any]

DTYPES = {torch.float32: np.float32, torch.float64: np.float64}
# Numbers in one task. The cuts do not depend on the threads, so neither does any sum.
_TASK = 2**17
_RESULT, _GRADIENTS = 5, 7  # positions among the kernel's operands
_WITH_COLUMNS = (0, 4, _GRADIENTS, _GRADIENTS + 4)


def forward(
    arguments: Arguments, shape: tuple[int, ...], dtype: torch.dtype, keep: bool
) -> tuple[Tensor, Any] | None:
    """The log density and, with `keep`, the array that `backward` needs.

    The result is None if a value is not finite or so extreme that the kernel would overflow.
    """
    result = np.empty(shape, DTYPES[dtype])
    kept = np.empty_like(result) if keep else None
    if _run([*_arrays(arguments), result, kept, *[None] * len(arguments)], backward=False):
        return torch.from_numpy(result), kept
    return None


def backward(
    arguments: Arguments, gradient: Tensor, kept: Any, wanted: tuple[bool, ...]
) -> list[Tensor | None]:
    """The gradient in each argument that is `wanted`."""
    arrays = _arrays(arguments)
    # An argument that is broadcast gets a sum, which needs double precision.
    full = [kept.size * (arrays[0].shape[-1] if _has_columns(arrays, k) else 1) for k in range(5)]
    found = [
        np.zeros(array.shape, array.dtype if array.size == size else float) if wants else None
        for array, size, wants in zip(arrays, full, wanted, strict=True)
    ]
    _run([*arrays, gradient.numpy(force=True), kept, *found], backward=True)
    return [None if each is None else torch.from_numpy(each) for each in found]


def _arrays(arguments: Arguments) -> Arrays:
    return [None if each is None else each.numpy(force=True) for each in arguments]


def _has_columns(operands: Arrays, position: int) -> bool:
    return operands[1] is None and position in _WITH_COLUMNS


def _run(operands: Arrays, backward: bool) -> bool:
    vectors, result = operands[1] is None, operands[_RESULT]

    def run(part: Arrays) -> bool:
        return kernel.log_density(kernel.LANES, vectors, backward, part)

    tasks = result.size * (operands[0].shape[-1] if vectors else 1) // _TASK
    if tasks < 2 or result.size < 2:
        return run(operands)
    axis = int(np.argmax(result.shape))
    length, step = result.shape[axis], -(-result.shape[axis] // tasks)
    parts = [
        _part(operands, axis - result.ndim, slice(start, start + step))
        for start in range(0, length, step)
    ]
    if (threads := torch.get_num_threads()) == 1:
        succeeded = all(map(run, parts))
    else:
        with ThreadPoolExecutor(threads) as pool:
            succeeded = all(pool.map(run, parts))
    for part in parts:
        for whole, own in zip(operands[_GRADIENTS:], part[_GRADIENTS:], strict=True):
            if own is not None and own.base is None:
                whole += own
    return succeeded


def _part(operands: Arrays, axis: int, at: slice) -> Arrays:
    """A slice along the result's negative `axis`. Gradients that lack it get sums of their own."""
    part = []
    for position, array in enumerate(operands):
        after = -1 - axis + _has_columns(operands, position)
        if array is not None and array.ndim > after and array.shape[-1 - after] > 1:
            array = array[(..., at, *[slice(None)] * after)]
        elif array is not None and position >= _GRADIENTS:
            array = np.zeros_like(array)
        part.append(array)
    return part
