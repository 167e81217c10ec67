"""Users' labels of groups, as codes."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_nig._data.labels import as_array, as_list
from pyro_nig._vi.state import State


def encode(groups: Any, known: np.ndarray | None = None) -> tuple[np.ndarray, Tensor]:
    """The labels and each row's position in them: the `known` first, then the others, sorted."""
    if isinstance(groups, Tensor):
        groups = groups.numpy(force=True)
    if not hasattr(groups, "shape"):
        tuples = isinstance(groups, list) and all(isinstance(each, tuple) for each in groups)
        groups = np.fromiter(groups, object) if tuples else np.array(groups, dtype=object)
    if len(groups.shape) != 1:
        raise ValueError(f"groups needs one label for each row; got shape {tuple(groups.shape)}")
    codes, found = pd.factorize(groups)
    if (codes < 0).any():
        raise ValueError(f"groups has no label at row {int((codes < 0).argmax())}")
    labels = as_list(found)
    earlier = [] if known is None else as_list(known)
    try:
        names = earlier + sorted(set(labels) - set(earlier))
    except TypeError:
        raise ValueError("groups mixes labels of several kinds, such as text and numbers") from None
    position = {name: at for at, name in enumerate(names)}
    order = np.array([position[label] for label in labels], dtype=np.int64)
    return as_array(names), torch.from_numpy(order[codes])


def in_sorted_order(labels: np.ndarray, state: State) -> State:
    """`state`, whose groups have these `labels`, with its groups in their sorted order."""
    assert state.groups is not None
    concentration = state.groups.concentration[:, encode(labels)[1].argsort().tolist()]
    return replace(state, groups=replace(state.groups, concentration=concentration))


def check_length(codes: Tensor | None, shape: tuple[int, ...]) -> None:
    if codes is not None and len(codes) != shape[0]:
        raise ValueError(
            f"groups needs one label for each row of X, which has shape {tuple(shape)}; "
            f"got shape {tuple(codes.shape)}"
        )
