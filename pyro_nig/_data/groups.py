"""Users' labels of groups, as codes."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_nig._vi.state import State


def encode(groups: Any, known: np.ndarray | None = None) -> tuple[np.ndarray, Tensor]:
    """The labels and each row's position in them: the `known` first, then the others, sorted."""
    if isinstance(groups, Tensor):
        groups = groups.numpy(force=True)
    if not hasattr(groups, "shape"):
        groups = np.array(groups, dtype=object)
    if len(groups.shape) != 1:
        raise ValueError(f"groups needs one label for each row; got shape {tuple(groups.shape)}")
    codes, found = pd.factorize(groups)
    if (codes < 0).any():
        raise ValueError(f"groups has no label at row {int((codes < 0).argmax())}")
    labels = _listed(found)
    earlier = [] if known is None else _listed(known)
    try:
        names = earlier + sorted(set(labels) - set(earlier))
    except TypeError:
        raise ValueError("groups mixes labels of several kinds, such as text and numbers") from None
    position = {name: at for at, name in enumerate(names)}
    order = np.array([position[label] for label in labels], dtype=np.int64)
    return pd.Index(names, tupleize_cols=False).to_numpy(), torch.from_numpy(order[codes])


def as_plain(labels: np.ndarray) -> dict[str, Any]:
    """The labels and their dtype, in JSON's types."""
    index = pd.Index(labels)
    plain = all(isinstance(label, str | int | float) for label in index.tolist())
    return {
        "labels": index.tolist() if plain else list(map(str, index)),  # dates return by their dtype
        "dtype": "object" if index.inferred_type == "string" else str(index.dtype),
    }


def from_plain(labels: list[Any], dtype: str) -> np.ndarray:
    return pd.Index(labels).astype(dtype).to_numpy()


def united(parts: list[Any]) -> np.ndarray:
    """The sorted labels of several shards, from the values of `as_plain` for each."""
    return encode([label for part in parts for label in _listed(from_plain(*part))])[0]


def in_sorted_order(labels: np.ndarray, state: State) -> State:
    """`state`, whose groups have these `labels`, with its groups in their sorted order."""
    assert state.groups is not None
    concentration = state.groups.concentration[:, encode(labels)[1].argsort().tolist()]
    return replace(state, groups=replace(state.groups, concentration=concentration))


def _listed(labels: Any) -> list[Any]:
    """By way of pandas, since NumPy lists some times as integers."""
    return pd.Index(labels, tupleize_cols=False).tolist()


def check_length(codes: Tensor | None, shape: tuple[int, ...]) -> None:
    if codes is not None and len(codes) != shape[0]:
        raise ValueError(
            f"groups needs one label for each row of X, which has shape {tuple(shape)}; "
            f"got shape {tuple(codes.shape)}"
        )
