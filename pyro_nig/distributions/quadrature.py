"""Gauss–Legendre rules for a tail, from a point outwards to where the integrand has died.

In the coordinates used here an integrand varies on a scale of 1 or its whole length, whichever is
less, and only near its two ends: between them it is a plain exponential.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from numpy.polynomial.legendre import leggauss
from torch import Tensor

from pyro_nig.special.elementwise import (
    Piece,
    constant,
    in_chunks,
    is_readable,
    piecewise,
    product,
    table_like,
)

#: An integrand has died once its logarithm has fallen by this much.
DEPTH = 36.0

#: Takes the nodes, along a new last axis, and arguments with a last axis of length 1.
Integrand = Callable[..., Tensor]


def _rule(count: int) -> Tensor:
    """The nodes and the weights on [0, 1]."""
    nodes, weights = leggauss(count)
    return constant([((1 + nodes) / 2).tolist(), (weights / 2).tolist()])


_SHORT, _MEDIUM = _rule(32), _rule(64)
_SHORT_LENGTH, _MEDIUM_LENGTH = 5.0, 16.0
# A long tail is cut into five panels, at these distances from each end.
_CUTS = (5.0, 30.0)
_LONG_NODES = 5 * _SHORT.shape[-1]


def _tanh_sinh(step: float, count: int) -> Tensor:
    t = step * np.arange(-count, count + 1)
    angle = np.pi / 2 * np.sinh(t)
    weights = step * np.pi / 4 * np.cosh(t) / np.cosh(angle) ** 2
    return constant(np.stack([1 / (1 + np.exp(-2 * angle)), weights]))


_GRADED = _tanh_sinh(1 / 24, 72)
GRADED_NODES = _GRADED.shape[-1]


def graded_rule(edges: Tensor) -> tuple[Tensor, Tensor]:
    """Nodes and weights between sorted edges, for an integrand with detail of any size at each."""
    nodes, weights = table_like(_GRADED, edges)
    starts, widths = edges[..., :-1, None], edges.diff().unsqueeze(-1)
    return (starts + widths * nodes).flatten(-2), (widths * weights).flatten(-2)


def _one_panel(rule: Tensor, integrand: Integrand, length: Tensor, *arguments: Tensor) -> Tensor:
    nodes, weights = table_like(rule, length)
    values = integrand(length.unsqueeze(-1) * nodes, *(v.unsqueeze(-1) for v in arguments))
    return product(values, weights) * length


def _five_panels(integrand: Integrand, length: Tensor, *arguments: Tensor) -> Tensor:
    near, far = (length / 5).clamp(max=_CUTS[0]), (2 * length / 5).clamp(max=_CUTS[1])
    edges = torch.stack([0 * length, near, far, length - far, length - near, length], -1)
    starts, widths = edges[..., :-1, None], edges.diff().unsqueeze(-1)
    nodes, weights = table_like(_SHORT, length)
    values = integrand((starts + widths * nodes).flatten(-2), *(v.unsqueeze(-1) for v in arguments))
    return (values * (widths * weights).flatten(-2)).sum(-1)


def integrate(
    integrand: Integrand, length: Tensor, arguments: Sequence[Tensor], width: int = 1
) -> Tensor:
    """∫ integrand(s, *arguments) ds from 0 to `length`, which is held fixed in derivatives.

    `width` is the size of the integrand's widest temporary for each node.
    """
    length = length.detach()
    anywhere = partial(_five_panels, integrand)
    if not is_readable(length, *arguments):
        return in_chunks(anywhere, length, *arguments, width=width * _LONG_NODES)
    short, medium = length <= _SHORT_LENGTH, length <= _MEDIUM_LENGTH
    pieces = [
        Piece(short, partial(_one_panel, _SHORT, integrand), (), width * _SHORT.shape[-1]),
        Piece(
            medium & ~short, partial(_one_panel, _MEDIUM, integrand), (), width * _MEDIUM.shape[-1]
        ),
        Piece(~medium, anywhere, (), width * _LONG_NODES),
    ]
    return piecewise(pieces, length, *arguments)
