"""The NIG's and the MNIG's log densities, each as one node of the autograd graph.

The node saves its arguments alone, or in the kernel one more number an element. Its gradient in
torch is made of plain operations, so that higher derivatives follow from it.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_nig import _compat as compat
from pyro_nig import _devices as devices
from pyro_nig.distributions import compiled, hyperbolic, standard_density
from pyro_nig.distributions.compiled import Arguments
from pyro_nig.special.elementwise import in_chunks, is_plain, is_recorded, widen


def line_log_density(x: Tensor, loc: Tensor, scale: Tensor, tail: Tensor, skew: Tensor) -> Tensor:
    """`hyperbolic.log_density`, in torch."""
    if is_recorded(x, loc, scale, tail, skew):
        return _LineDensity.apply(x, loc, scale, tail, skew)
    return in_chunks(hyperbolic.log_density, x, loc, scale, tail, skew, width=6)


def standard_log_density(z: Tensor, divisor: Tensor, tail: Tensor, skew: Tensor) -> Tensor:
    """`standard_density.log_density`, in torch, for a `divisor` that has no gradient."""
    if is_recorded(z, tail, skew):
        return _StandardDensity.apply(z, divisor, tail, skew)
    return standard_density.log_density(z, divisor, tail, skew)


def has_kernel(*values: Tensor) -> bool:
    """Whether `compiled_log_density` may be given these values, or ones computed from them."""
    if compiled.kernel is None or not is_plain(*values) or devices.is_torch_forced():
        return False
    return all(value.dtype in compiled.DTYPES for value in values)


def compiled_log_density(
    arguments: Arguments, shapes: Sequence[Sequence[int]], dtype: torch.dtype
) -> Tensor | None:
    """The log density, broadcast to `shapes`; None if the arguments need torch's edge cases."""
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:  # torch's own checks name the cause
        return None
    recorded = torch.is_grad_enabled() and any(
        each is not None and each.requires_grad for each in arguments
    )
    if (found := compiled.forward(arguments, shape, dtype, keep=recorded)) is None:
        return None
    return _CompiledDensity.apply(*arguments, found) if recorded else found[0]


def _line_gradients(
    weight: Tensor, x: Tensor, loc: Tensor, scale: Tensor, tail: Tensor, skew: Tensor
) -> tuple[Tensor, ...]:
    deviation = x - loc
    by_x, by_tail, by_skew = standard_density.gradients(
        weight, deviation.unsqueeze(-1), scale, tail, skew.unsqueeze(-1)
    )
    by_x = by_x.squeeze(-1)
    return by_x, -by_x, -(deviation * by_x + weight) / scale, by_tail, by_skew.squeeze(-1)


class _LineDensity(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *arguments: Tensor) -> Tensor:
        ctx.save_for_backward(*arguments)
        return line_log_density(*arguments)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, ...]:
        return _line_gradients(gradient, *ctx.saved_tensors)


class _StandardDensity(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *arguments: Tensor) -> Tensor:
        ctx.save_for_backward(*arguments)
        return standard_density.log_density(*arguments)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        by_z, by_tail, by_skew = standard_density.gradients(gradient, *ctx.saved_tensors)
        return by_z, None, by_tail, by_skew


class _CompiledDensity(torch.autograd.Function):
    """Joins to the graph what `compiled.forward` has found, which comes after the arguments."""

    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> Tensor:
        *arguments, (result, kept) = inputs
        ctx.save_for_backward(*arguments, torch.from_numpy(kept))
        return result

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        *arguments, kept = ctx.saved_tensors
        if not torch.is_grad_enabled() and is_plain(gradient) and not compat.is_batched(gradient):
            wanted = ctx.needs_input_grad[:-1]
            return *compiled.backward(tuple(arguments), gradient, kept.numpy(), wanted), None
        if arguments[1] is not None:
            return *_line_gradients(*widen(gradient, *arguments)), None
        weight, z, one, tail, skew = widen(gradient, arguments[0], 1.0, *arguments[3:])
        by_z, by_tail, by_skew = standard_density.gradients(weight, z, one, tail, skew)
        return by_z, None, None, by_tail, by_skew, None
