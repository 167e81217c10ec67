"""Refuse the derivatives of a draw or a quantile beyond the order to which they are exact."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from pyro_nig import _compat as compat


def exact_to(order: int, x: Tensor, source: Tensor) -> Tensor:
    """Return `x`; differentiating it more than `order` times through `source` raises."""
    if torch.compiler.is_compiling():  # a custom forward rule would break the graph
        return x
    # An autograd function cannot see nested forward passes, so they are counted beforehand.
    forward = compat.forward_transform_depth()
    if not compat.functorch_is_active():
        forward = int(unpack_dual(source).tangent is not None)
    return x + _Zero.of(source, order, forward)


class _Zero(torch.autograd.Function):
    """Zero, whose derivative is another `_Zero` that has counted one more."""

    generate_vmap_rule = True

    @classmethod
    def of(cls, source: Tensor, order: int, taken: int) -> Tensor:
        if taken > order:
            raise NotImplementedError(
                f"the derivatives of this draw or quantile are exact only up to order {order}; "
                "log_prob, cdf and the moments have derivatives of any order"
            )
        return cls.apply(source, order, taken)

    @staticmethod
    def forward(source: Tensor, order: int, taken: int) -> Tensor:
        return torch.zeros_like(source)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, int, int], output: Tensor) -> None:
        source, ctx.order, ctx.taken = inputs
        ctx.save_for_backward(source)
        ctx.save_for_forward(source)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return gradient * _Zero.of(ctx.saved_tensors[0], ctx.order, ctx.taken + 1), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return tangent * _Zero.of(ctx.saved_tensors[0], ctx.order, ctx.taken)
