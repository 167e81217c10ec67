"""The recursions of a hidden Markov model (Rabiner 1989), in the C kernel or in torch.

The torch versions are the reference, and run on devices. They multiply the rows' transition
matrices by a parallel prefix scan (Hassan, Särkkä and García-Fernández 2021), so the number of
operations grows only with the logarithm of the number of rows.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_nig import _devices as devices
from pyro_nig._vi.backends import compiled, select

#: Of the cubes that a scan's matrix products hold at one time.
CPU_SCAN_CELLS, ACCELERATOR_SCAN_CELLS = 2**17, 2**24

Product = Callable[[Tensor, Tensor], Tensor]


class Chain(NamedTuple):
    """A Markov chain over n rows, weighted by the rows' densities."""

    #: (n, G): each row's density in each state, up to a factor for the row.
    emission: Tensor
    #: (G + 1, G): from each state to the next, and last to a sequence's first. All are positive,
    #: but a row need not sum to one.
    transition: Tensor
    #: (n,), boolean: where a sequence begins, as one does at row 0.
    first: Tensor


class Smoothed(NamedTuple):
    probabilities: Tensor  # (n, G): of each row's state, given all rows
    scale: Tensor  # (n,): see `forward`
    counts: Tensor  # (G + 1, G): the expected number of each transition


def forward(chain: Chain) -> tuple[Tensor, Tensor]:
    """Each row's state probabilities given the rows so far, and its density given those before."""
    if not select.has_kernel(*chain):
        return torch_forward(chain)
    return _run(select.kernel.forward, chain)


def forward_backward(chain: Chain) -> Smoothed:
    if not select.has_kernel(*chain):
        return torch_forward_backward(chain)
    rows, shape = len(chain.first), chain.transition.shape
    probabilities, extra = _run(select.kernel.forward_backward, chain, shape.numel())
    return Smoothed(probabilities, extra[:rows], extra[rows:].view(shape).clone())


def viterbi(chain: Chain) -> Tensor:
    """The likeliest path of states, ``(n,)``."""
    if not select.has_kernel(*chain):
        return torch_viterbi(chain)
    return _run(select.kernel.viterbi, chain)[1].long()


def draw_path(chain: Chain, uniforms: Tensor) -> Tensor:
    """A path given all rows, by forward filtering and backward sampling from ``(n,)`` uniforms."""
    cumulative = _towards_next(chain, forward(chain)[0]).cumsum(-2)
    pointers = (cumulative[:, :-1] < uniforms[:, None, None] * cumulative[:, -1:]).sum(-2)
    return _backtrack(pointers)


def predicted(chain: Chain, filtered: Tensor) -> Tensor:
    """Each row's state probabilities given the rows before it."""
    carried = filtered.roll(1, 0) @ chain.transition[:-1]
    return torch.where(chain.first.unsqueeze(-1), chain.transition[-1], carried)


def torch_forward(chain: Chain) -> tuple[Tensor, Tensor]:
    filtered = _scan(_steps(chain), torch.matmul)
    return filtered, (predicted(chain, filtered) * chain.emission).sum(-1)


def torch_forward_backward(chain: Chain) -> Smoothed:
    emission, transition, first = chain
    filtered, scale = torch_forward(chain)
    # The density of the later rows given each state, up to a factor for the row.
    later = _scan((steps.flip(0).mT for steps in _steps(chain, backwards=True)), torch.matmul)
    later = torch.cat([later.flip(0)[1:], torch.ones_like(later[:1])])
    later = later / (filtered * later).sum(-1, keepdim=True)
    begins = first.unsqueeze(-1).to(emission.dtype)
    before = torch.cat([filtered.roll(1, 0) * (1 - begins), begins], -1)
    counts = transition * (before.T @ (emission * later / scale.unsqueeze(-1)))
    return Smoothed(filtered * later, scale, counts)


def torch_viterbi(chain: Chain) -> Tensor:
    best = _scan(_steps(chain), _max_product)
    return _backtrack(_towards_next(chain, best).argmax(-2))


def _towards_next(chain: Chain, so_far: Tensor) -> Tensor:
    """``(n, G, G)``: the weight `so_far` of each row's state, times its step to each next one."""
    ends = chain.first.roll(-1)[:, None, None]
    return so_far.unsqueeze(-1) * torch.where(ends, 1, chain.transition[:-1])


def _backtrack(pointers: Tensor) -> Tensor:
    """The path through ``(n, G)`` pointers, which give a row's state for each of the next row's."""
    shift = 1
    while shift < len(pointers):  # each row then points from twice as far ahead
        pointers = torch.cat([pointers[:-shift].gather(-1, pointers[shift:]), pointers[-shift:]])
        shift *= 2
    return pointers[:, 0]


def _steps(chain: Chain, backwards: bool = False) -> Iterator[Tensor]:
    """Each row's matrix of transition times emission, a chunk of rows at a time."""
    emission, transition, first = chain
    cells = CPU_SCAN_CELLS if emission.device == devices.HOST else ACCELERATOR_SCAN_CELLS
    step = max(1, cells // emission.shape[-1] ** 3)
    for start in range(0, len(first), step)[:: -1 if backwards else 1]:
        at = slice(start, start + step)
        yield (
            torch.where(first[at, None, None], transition[-1], transition[:-1]) * emission[at, None]
        )


def _scan(chunks: Iterator[Tensor], product: Product) -> Tensor:
    """A row of ones times every prefix of the matrices, each result scaled to sum to one."""
    found: list[Tensor] = []
    for matrices in chunks:
        shift = 1
        while shift < len(matrices):
            longer = product(matrices[:-shift], matrices[shift:])
            matrices = torch.cat([matrices[:shift], longer / longer.amax((-2, -1), keepdim=True)])
            shift *= 2
        carried = found[-1][-1:] if found else torch.ones_like(matrices[0, :1])
        vectors = product(carried, matrices).squeeze(-2)
        found.append(vectors / vectors.sum(-1, keepdim=True))
    return torch.cat(found)


def _max_product(left: Tensor, right: Tensor) -> Tensor:
    return (left.unsqueeze(-1) * right.unsqueeze(-3)).amax(-2)


def _run(recursion: Callable[..., None], chain: Chain, more: int = 0) -> tuple[Tensor, Tensor]:
    """The kernel's two outputs: one like the emissions, and one for each row and `more`."""
    outputs = np.empty(chain.emission.shape), np.zeros(len(chain.first) + more)
    recursion(*chain.emission.shape, *map(compiled.as_array, chain), *outputs)
    return torch.from_numpy(outputs[0]), torch.from_numpy(outputs[1])
