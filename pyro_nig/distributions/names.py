"""Names of columns, and the alignment of labelled input with them."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
from torch import Tensor

from pyro_nig import _checks as checks

Names = tuple[Hashable, ...]

_MOST_LISTED = 8


def as_names(names: Iterable[Hashable] | None, count: int) -> Names | None:
    """One name for each of `count` columns, or None."""
    if names is None:
        return None
    found = () if isinstance(names, str) else tuple(map(checks.plain, names))
    if len(found) != count:
        raise ValueError(f"names must hold one name for each of the {count} columns; got {names!r}")
    return found


def labels_of(value: Any) -> Names | None:
    """The labels of the last axis: a frame's columns, a Series' index or a mapping's keys."""
    if isinstance(value, Tensor):
        return None
    if isinstance(value, Mapping):
        return tuple(value)
    if hasattr(value, "columns"):
        return tuple(value.columns)
    return tuple(value.index) if hasattr(value, "iloc") else None


def stated_labels(value: Any) -> Names | None:
    """`labels_of`, unless they are 0, 1, 2, …, which pandas gives to whatever has no names."""
    labels = labels_of(value)
    return None if labels is None or labels == tuple(range(len(labels))) else labels


def aligned(value: Any, names: Names | None, argument: str) -> Any:
    """`value` with its last axis in the order of `names`. Input without labels is left alone."""
    if names is None:
        if isinstance(value, Mapping):
            raise ValueError(f"{argument} is given by name, but the columns have no names")
        return value
    labels = labels_of(value)
    if labels is None:
        return value
    if labels != names:
        if len(labels) == len(names) == len(set(names)) and set(labels) == set(names):
            if hasattr(value, "iloc"):
                position = {label: at for at, label in enumerate(labels)}
                return value.take([position[name] for name in names], axis=value.ndim - 1)
        elif isinstance(value, Mapping) or stated_labels(value) is not None:
            raise ValueError(_mismatch(labels, names, argument))
        else:
            return value
    if isinstance(value, Mapping):
        return np.stack([np.asarray(value[name]) for name in names], -1).tolist()
    return value if labels == names else value[list(names)]


def aligned_matrix(value: Any, names: Names | None, argument: str) -> Any:
    """A square matrix with both axes in the order of `names`."""
    if not hasattr(value, "iloc"):
        return value
    result = aligned(aligned(value, names, argument).T, names, argument).T
    if argument == "scale_tril" and not result.index.equals(value.index):
        raise ValueError(
            f"a Cholesky factor cannot be reordered: scale_tril must follow {_listed(names or ())}"
        )
    return result


def position_of(name: Hashable, names: Names | None) -> int:
    if names is None:
        raise ValueError(f"the columns have no names, so give a position in place of {name!r}")
    if names.count(name) != 1:
        problem = "several columns are" if name in names else "no column is"
        raise ValueError(f"{problem} named {name!r}; the names are {_listed(names)}")
    return names.index(name)


def _mismatch(labels: Names, names: Names, argument: str) -> str:
    ours, theirs = set(names), set(labels)
    problems = []
    if absent := [name for name in names if name not in theirs]:
        problems.append(f"lacks {_listed(absent)}")
    if unknown := [label for label in labels if label not in ours]:
        problems.append(f"has {_listed(unknown)}, which the distribution does not")
    problem = " and ".join(problems) or "cannot be aligned, because a name is repeated"
    return f"{argument} {problem}. Label it with {_listed(names)}, or pass an array in that order"


def _listed(names: Iterable[Hashable]) -> str:
    listed = [repr(name) for name in names]
    return ", ".join(listed[:_MOST_LISTED] + ["…"] * (len(listed) > _MOST_LISTED))
