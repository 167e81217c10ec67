"""Which rows of a chunk to take: by position along their weight, by value or by density."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor


def stratified_positions(size: int, weight: float, rng: np.random.Generator) -> np.ndarray:
    """One draw from each equal slice of the total `weight`, so sorted data are covered evenly."""
    return (np.arange(size) + rng.random(size)) * (weight / size)


def rows_at(positions: np.ndarray, weights: Tensor, passed: float) -> tuple[np.ndarray, float]:
    """The rows that hold some of `positions`, after weight `passed`; and where they end."""
    ends = passed + np.cumsum(weights.cpu().numpy())
    end = ends[-1] if len(ends) else passed
    inside = positions[(positions >= passed) & (positions < end)]
    return np.searchsorted(ends, inside, side="right"), end


def first_copies(cells: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Where each different row of `cells` first stands, and the total weight of its copies."""
    array = np.ascontiguousarray(cells.detach().double().numpy())
    keys = array.view(f"V{array.shape[1] * array.itemsize}").ravel()
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    return torch.from_numpy(first), weights.new_tensor(np.bincount(group, weights.numpy()))


def lowest(
    density: Tensor, present: Tensor, size: int, copies: Callable[[Tensor], tuple[Tensor, Tensor]]
) -> tuple[Tensor, Tensor]:
    """The `size` different rows of lowest density among those `present`, and their weights.

    `copies` gives `first_copies` of the rows at an index.
    """
    density, available, count = density.masked_fill(~present, torch.inf), int(present.sum()), size
    while True:  # sorting every row would cost more than a sweep
        count = min(4 * count, available)
        index = density.topk(count, largest=False).indices
        first, weights = copies(index)
        if len(first) > size or count == available:  # only the last can have copies left out
            break
    kept = density[index[first]].argsort(stable=True)[:size]
    return index[first[kept]], weights[kept]
