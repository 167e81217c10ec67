"""Users' covariates as a numeric matrix, with a 0/1 column for each level but the first."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_nig import _checks as checks
from pyro_nig._data import labels
from pyro_nig._data.source import Rows
from pyro_nig._estimators.matrices import as_numbers, frame_names, is_frame
from pyro_nig._estimators.text import listing

MOST_LEVELS = 200
#: A warning is given if so few rows hold this part of a covariate's sum of squares.
WILD_ROWS, ROWS_FOR_ONE_WILD, MOST_LEVERAGE = 3, 20, 0.9
CONSTANT = 1e-13  # of a column's size: a smaller range is rounding error
COLLINEAR = 1e-6  # of a column's spread, left by the others; single precision leaves less


class Covariate(NamedTuple):
    name: str | int  # its position, if it has no name
    levels: np.ndarray | None  # None for a numeric one

    @property
    def title(self) -> str:
        return self.name if isinstance(self.name, str) else f"z{self.name}"

    @property
    def coded_names(self) -> list[str]:
        if self.levels is None:
            return [self.title]
        return [f"{self.title}[{level}]" for level in labels.as_list(self.levels)[1:]]


def coded_names(coding: Sequence[Covariate]) -> list[str]:
    return [name for each in coding for name in each.coded_names]


def describe(covariates: Any) -> list[Covariate]:
    """The name of each column, and the levels that occur in it if it is categorical."""
    found = []
    for name, cells in _columns(covariates).items():
        levels = None
        if _is_categorical(cells):
            levels = labels.as_array(_levels(cells, Covariate(name, None).title))
        found.append(Covariate(name, levels))
    return found


def has_rows(covariates: Any) -> bool:
    return covariates is not None and bool(len(next(iter(_columns(covariates).values()))))


def united(parts: Sequence[Sequence[Covariate]]) -> list[Covariate]:
    """One coding for the covariates of several ranks."""
    kinds = [[(each.name, each.levels is None) for each in part] for part in parts]
    if any(own != kinds[0] for own in kinds):
        raise ValueError("the ranks' covariates differ in their names, or in which are categorical")
    found = []
    for same in zip(*parts, strict=True):
        lists = [labels.as_list(each.levels) for each in same if each.levels is not None]
        if any(own != lists[0] for own in lists):
            every = pd.Series([level for own in lists for level in own], dtype=object)
            found.append(Covariate(same[0].name, labels.as_array(_levels(every, same[0].title))))
        else:
            found.append(same[0])
    return found


def check_levels(coding: Sequence[Covariate]) -> None:
    for each in coding:
        if each.levels is not None and len(each.levels) == 1:
            raise ValueError(
                f"covariate {each.title!r} is constant: it is {labels.as_list(each.levels)[0]!r} "
                "in every row; leave it out"
            )


def check_rank(rows: Rows, names: Sequence[str]) -> None:
    """Refuse a coded column that is constant, or a linear function of those before it."""
    parts = [
        each.covariates[each.row_weights.cpu() > 0]
        for each in rows.chunks()
        if each.covariates is not None
    ]
    cells = torch.cat(parts).numpy()
    if len(cells) <= len(names) + 1:
        raise ValueError(
            f"{len(cells):,} rows are too few for {len(names)} coded covariates and an intercept"
        )
    if (found := _first_dependent(cells)) is None:
        _warn_of_leverage(cells, names)
        return
    at, others = found
    if not others:
        raise ValueError(f"covariate {names[at]!r} is constant; leave it out")
    raise ValueError(
        f"covariate {names[at]!r} is collinear with {listing([repr(names[i]) for i in others])}, "
        "so their slopes cannot be told apart; leave one of them out"
    )


def _warn_of_leverage(cells: np.ndarray, names: Sequence[str]) -> None:
    """A row far out in a covariate draws the line to itself, so it never looks like an outlier."""
    few = min(WILD_ROWS, len(cells) // ROWS_FOR_ONE_WILD)
    for name, column in zip(names, cells.T, strict=True) if few else ():
        scaled = column / np.abs(column).max()
        squares = (scaled - scaled.mean()) ** 2
        dominant = np.partition(squares, -few)[-few:].sum() > MOST_LEVERAGE * squares.sum()
        if dominant and len(np.unique(column)) > 2:  # a rare level is no mistake
            checks.warn(
                f"covariate {name!r} has the extreme value {column[squares.argmax()]:g}, and "
                "such rows alone decide its slope; correct or drop them, or transform the covariate"
            )


def full_rank(design: Tensor) -> np.ndarray | None:
    """Without the columns that `check_rank` would refuse, as a resample may lack a rare level."""
    cells = design.numpy()
    while cells.shape[1] and (found := _first_dependent(cells)) is not None:
        cells = np.delete(cells, found[0], axis=1)
    return cells if cells.shape[1] else None


def _first_dependent(cells: np.ndarray) -> tuple[int, list[int]] | None:
    """A column, and those on which it depends."""
    cells = cells / np.abs(cells).max(0).clip(1e-300)
    if (constant := np.ptp(cells, axis=0) < CONSTANT).any():
        return int(constant.argmax()), []
    cells -= cells.mean(0)
    upper = np.asarray(np.linalg.qr(cells / np.linalg.norm(cells, axis=0), mode="r"))
    if not (dependent := np.abs(upper.diagonal()) < COLLINEAR).any():
        return None
    at = int(dependent.argmax())
    parts = np.abs(np.linalg.solve(upper[:at, :at], upper[:at, at]))
    return at, np.flatnonzero(parts > 100 * COLLINEAR).tolist()


def encode(covariates: Any, coding: Sequence[Covariate]) -> Tensor:
    """``(n, coded columns)``, in float64. Columns are matched by name if both sides have names."""
    given = _columns(covariates)
    if all(isinstance(name, str) for name in (*given, *(each.name for each in coding))):
        if absent := [each.name for each in coding if each.name not in given]:
            raise ValueError(f"covariates has no column {absent[0]!r}, which the fit had")
        columns = [given[each.name] for each in coding]
    elif len(columns := list(given.values())) != len(coding):
        names = ", ".join(repr(each.title) for each in coding)
        raise ValueError(
            f"covariates has {len(columns)} columns, but the fit had {len(coding)}: {names}"
        )
    parts = [_coded(cells, each) for cells, each in zip(columns, coding, strict=True)]
    return torch.from_numpy(np.column_stack(parts).astype(np.float64, order="C"))


def _coded(cells: pd.Series, covariate: Covariate) -> np.ndarray:
    name = f"covariate {covariate.title!r}"
    if (missing := cells.isna().to_numpy()).any():
        raise ValueError(
            f"{name} is missing at row {missing.argmax()}; only X may have missing values, so "
            "fill it in or leave the row out"
        )
    if covariate.levels is None:
        numbers = as_numbers(np.asarray(cells), name)
        if (infinite := np.isinf(numbers)).any():
            raise ValueError(f"{name} holds infinity at row {infinite.argmax()}")
        return numbers
    codes, found = pd.factorize(cells)
    known = {level: at for at, level in enumerate(labels.as_list(covariate.levels))}
    if unseen := [level for level in labels.as_list(found) if level not in known]:
        raise ValueError(
            f"{name} has the category {unseen[0]!r}, which the fit did not see; it knows "
            f"{', '.join(map(repr, known))}"
        )
    positions = np.array([known[level] for level in labels.as_list(found)], dtype=np.int64)
    return positions[codes, None] == np.arange(1, len(known))


def _columns(covariates: Any) -> dict[str | int, pd.Series]:
    """By name, or by position unless all names are text."""
    if isinstance(covariates, Tensor):
        covariates = covariates.detach().cpu().double().numpy()
    if isinstance(covariates, pd.Series):
        frame = covariates.to_frame()
    elif isinstance(covariates, pd.DataFrame):
        frame = covariates
    elif is_frame(covariates):  # Polars, Arrow and their like
        frame = pd.DataFrame(
            {name: np.asarray(covariates[name]) for name in frame_names(covariates)}
        )
    elif isinstance(covariates, Mapping):  # a scalar stands for every row, or for one
        single = not any(map(np.ndim, covariates.values()))
        frame = pd.DataFrame(dict(covariates), index=[0] if single else None)
    elif isinstance(covariates, pd.api.extensions.ExtensionArray):
        frame = pd.DataFrame({0: covariates})
    else:
        array = covariates if isinstance(covariates, np.ndarray) else np.array(covariates, object)
        if array.ndim not in (1, 2):
            raise ValueError(
                f"covariates must be of shape (rows,) or (rows, covariates); got {array.shape}"
            )
        frame = pd.DataFrame(array)
    if not frame.shape[1]:
        raise ValueError("covariates has no columns; pass None for a fit without any")
    named = all(isinstance(name, str) for name in frame.columns)
    if named and frame.columns.has_duplicates:
        name = frame.columns[frame.columns.duplicated()][0]
        raise ValueError(f"covariates has two columns named {name!r}")
    return {
        str(name) if named else at: cells.infer_objects()
        for at, (name, cells) in enumerate(frame.items())
    }


def _is_categorical(cells: pd.Series) -> bool:
    kind = pd.api.types.infer_dtype(cells, skipna=True)
    return kind in ("categorical", "string", "bytes", "boolean")


def _levels(cells: pd.Series, name: str) -> list[Any]:
    """In the order of a pandas categorical's own categories, or else sorted."""
    levels = labels.as_list(pd.Categorical(cells).remove_unused_categories().categories)
    if len(levels) > MOST_LEVELS:
        raise ValueError(
            f"covariate {name!r} has {len(levels):,} categories, and the limit is {MOST_LEVELS}; "
            "if it holds numbers, convert it"
        )
    return levels
