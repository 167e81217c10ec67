"""Evaluate elementwise formulas quickly without giving up any of torch's transforms.

Every formula in `special` and `distributions` has a version in plain torch operations, to which
forward mode, `torch.func`, tracing and compilation apply unchanged. This module decides when a
shortcut may replace it. Those that look at the data are taken only where looking is free: on an
accelerator it would stall the host.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual
from torch.overrides import has_torch_function
from torch.utils.checkpoint import checkpoint

from pyro_nig import _compat as compat

# Numbers in a chunk's widest temporary: cache-sized on a CPU, enough to fill an accelerator.
CPU_CHUNK = 2**17
ACCELERATOR_CHUNK = 2**24
# Beyond this many numbers in all, the backward pass recomputes temporaries and stores none.
MOST_STORED = 2**22
#: Numbers and lists have no dtype of their own.
UNTYPED = (int, float, list, tuple)
NUMBERS = (int, float)  # not a union, which torch 2.6 cannot compile


def constant(values: Any) -> Tensor:
    """A float64 table that is usable everywhere, whatever modes were on when it was made."""
    with torch.inference_mode(False):
        return torch.tensor(values, dtype=torch.float64, device="cpu")


def table_like(table: Tensor, like: Tensor) -> Tensor:
    """A constant in the dtype and on the device of `like`.

    A blocking copy would wait for CUDA, but other copies to Apple's devices may be wrong.
    """
    return table.to(like.dtype).to(like.device, non_blocking=like.is_cuda)


def without_autocast(device: torch.device) -> AbstractContextManager[object]:
    """A context in which matrix products keep their arguments' precision."""
    if device.type in ("cpu", "cuda", "mps", "xpu") and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


def product(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right``, which `torch.autocast` does not round."""
    with without_autocast(left.device):
        return left @ right


def is_concrete(*values: Tensor) -> bool:
    """Whether Python may branch on these values: no tracer, transform or stand-in is involved."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    if compat.functorch_is_active():
        return False
    return all(type(v) in (Tensor, torch.nn.Parameter) and not v.is_meta for v in values)


def is_readable(*values: Tensor) -> bool:
    """Whether Python may branch on these values without waiting for a device."""
    return is_concrete(*values) and all(value.is_cpu for value in values)


def is_plain(*values: Tensor) -> bool:
    """Whether C may read these values: nothing intercepts torch's operations on them."""
    if not is_readable(*values) or has_torch_function(values):
        return False
    return not (compat.dispatch_mode_is_active() or compat.forward_ad_is_active())


def is_recorded(*values: Tensor) -> bool:
    """Whether ordinary reverse mode, and nothing else, follows these values.

    Only then are autograd functions used. They would hide nested forward derivatives, break a
    compiled graph, and keep a trace from being saved.
    """
    if not (is_concrete(*values) and torch.is_grad_enabled()) or compat.forward_ad_is_active():
        return False
    return any(value.requires_grad for value in values)


def may_be_differentiated(*values: Tensor) -> bool:
    if not is_concrete(*values):
        return True
    recording = torch.is_grad_enabled()
    return any(
        (recording and value.requires_grad) or unpack_dual(value).tangent is not None
        for value in values
    )


def known_least(values: Tensor) -> float:
    """The least value, which lets edge cases be skipped; −∞ unless all are known to be finite."""
    if not is_readable(values) or not values.numel():
        return -math.inf
    least, most = values.detach().aminmax()
    return least.item() if most.item() < math.inf else -math.inf


def result_options(*values: Any) -> dict[str, Any]:
    """The floating dtype and the device of a result computed from tensors, arrays and numbers."""
    typed = [value for value in values if not isinstance(value, UNTYPED)]
    tensors = [v if isinstance(v, Tensor) else from_array(v) for v in typed]
    if any(tensor.is_complex() for tensor in tensors):
        raise TypeError("complex arguments are not supported")
    dtypes = [tensor.dtype for tensor in tensors if tensor.is_floating_point()]
    devices = [tensor.device for tensor in tensors]
    devices = [device for device in devices if device.type != "cpu"] or devices
    return {
        "dtype": reduce(torch.promote_types, dtypes) if dtypes else torch.get_default_dtype(),
        "device": devices[0] if devices else None,
    }


def convert(value: Any, dtype: torch.dtype, device: torch.device | None) -> Tensor:
    if isinstance(value, Tensor):
        return value.to(dtype=dtype, device=device)
    if isinstance(value, NUMBERS):
        return torch.full((), value, dtype=dtype, device=device)
    return from_array(value).to(dtype=dtype, device=device)


def from_array(value: Any) -> Tensor:
    """A copy, since torch cannot wrap reversed, read-only, byte-swapped or long-double arrays."""
    array = np.array(value)
    if not array.dtype.isnative or array.dtype.char == "g":
        array = array.astype(float if array.dtype.char == "g" else array.dtype.newbyteorder("="))
    return torch.from_numpy(array)


def widen(*values: Any) -> list[Tensor]:
    """The values as tensors on one device, in the highest precision that it has."""
    device = result_options(*values)["device"]
    dtype = torch.float32 if device is not None and device.type == "mps" else torch.float64
    return [convert(value, dtype, device) for value in values]


class Split(NamedTuple):
    """A positive x = low / inverse_high, in factors that are at most 1 and so cannot overflow."""

    small: Tensor  # 1 where x < 1, else 0
    low: Tensor  # min(x, 1)
    inverse_high: Tensor  # 1 / max(x, 1)
    log: Tensor  # log x
    any_small: bool = True


def split(x: Tensor) -> Split:
    # On a CPU, `lerp` by 0 or 1 selects exactly, and several times as fast as `where`.
    x = x.clamp(max=torch.finfo(x.dtype).max)
    small, one = (x < 1).to(x.dtype), x.new_ones(())
    return Split(small, one.lerp(x, small), x.lerp(one, small).reciprocal(), x.log())


def in_chunks(formula: Callable[..., Tensor], *arguments: Tensor, width: int) -> Tensor:
    """Apply an elementwise formula whose temporaries hold `width` numbers for each element.

    A formula with several results gives them along a new last axis.
    """
    if not is_concrete(*arguments):
        return formula(*arguments)
    broadcast = torch.broadcast_tensors(*arguments)
    shape = broadcast[0].shape
    size = (CPU_CHUNK if broadcast[0].is_cpu else ACCELERATOR_CHUNK) // width
    if shape.numel() <= size:
        return formula(*arguments)
    count = -(-shape.numel() // size)
    pieces = [
        [given.reshape(1)] * count if given.numel() == 1 else full.reshape(-1).split(size)
        for given, full in zip(arguments, broadcast, strict=True)
    ]
    recorded = torch.is_grad_enabled() and any(value.requires_grad for value in arguments)
    recompute = recorded and shape.numel() * width > MOST_STORED
    results = [
        checkpoint(formula, *chunk, use_reentrant=False, preserve_rng_state=False)
        if recompute
        else formula(*chunk)
        for chunk in zip(*pieces, strict=True)
    ]
    return torch.cat(results).reshape(shape + results[0].shape[1:])


class Piece(NamedTuple):
    """One case of a piecewise formula."""

    where: Tensor
    formula: Callable[..., Tensor]
    #: Arguments at which the formula is harmless. They stand in for other pieces' elements, whose
    #: infinities would otherwise turn the gradient into NaN.
    harmless: Sequence[float]
    width: int


def piecewise(pieces: Sequence[Piece], *arguments: Tensor, each: tuple[int, ...] = ()) -> Tensor:
    """Apply to each element the one piece that holds it, whose result has the shape `each`.

    The pieces must cover all elements.
    """
    arguments = tuple(torch.broadcast_tensors(*arguments))
    shape = arguments[0].shape
    result = arguments[0].new_zeros(shape + each)
    if not is_readable(*arguments):
        for where, formula, harmless, width in pieces:
            masked = (v.where(where, other) for v, other in zip(arguments, harmless, strict=True))
            found = in_chunks(formula, *masked, width=width)
            result = found.where(where.unsqueeze(-1) if each else where, result)
        return result
    for where, formula, _, width in pieces:
        count = int(where.count_nonzero())
        if count == where.numel():
            return in_chunks(formula, *arguments, width=width)
        if count:
            index = where.expand(shape).reshape(-1).nonzero().squeeze(-1)
            chosen = (value.reshape(-1).index_select(0, index) for value in arguments)
            result.view(-1, *each).index_copy_(0, index, in_chunks(formula, *chosen, width=width))
    return result
