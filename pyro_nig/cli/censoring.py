"""Detection limits, from ``--limits`` and from cells such as ``<0.5``."""

import warnings
from argparse import Namespace
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from pyro_nig._tables import Selection, Table, TableError
from pyro_nig._tables.columns.names import NameIndex
from pyro_nig._tables.columns.selection import Bounds
from pyro_nig._tables.errors import quoted
from pyro_nig.cli.arguments import Limits

#: A cell's bound may censor as many measured values as there are such cells, or this proportion.
MOST_RECENSORED = 0.05
#: For the lower and the upper side: its sign, its cells' symbol, and its words.
SIDES = ((-1, "<", "below"), (1, ">", "above"))


def stated_limits(arguments: Namespace, table: Table, selection: Selection) -> dict[int, Limits]:
    """``--limits``, by the index of the modelled column."""
    if arguments.limits and not arguments.censoring:
        raise TableError("--limits and --no-censoring contradict each other")
    stated: dict[int, Limits] = {}
    for name, limits in arguments.limits or ():
        (position,) = NameIndex(table).find_typed([name], "--limits")
        if position not in selection.positions:
            raise TableError(f"--limits: column {quoted(name)} is not modelled")
        if (column := selection.positions.index(position)) in stated:
            raise TableError(f"--limits names column {quoted(name)} twice")
        stated[column] = limits
    return stated


def for_fit(
    stated: Mapping[int, Limits] | None,
    selection: Selection,
    cofactors: Sequence[float | None],
    blocks: Callable[[], Iterable[np.ndarray]],
) -> tuple[Any, list[str]]:
    """The estimator's `censoring`, and notes. With `stated` None, censoring is off altogether."""
    censoring: dict[int, Any] = {}
    notes = []
    for column in sorted({*(stated or ()), *selection.bounds}):
        name, bounds = quoted(selection.columns[column]), selection.bounds.get(column, Bounds())
        limits = False if stated is None else stated.get(column, (None, None))
        if limits is False:
            if column in selection.bounds:
                cell = f"<{bounds.lower:g}" if bounds.n_below else f">{bounds.upper:g}"
                raise TableError(
                    f"censoring is turned off, but column {name} has cells such as {cell}. Leave "
                    "it on, or mark them as missing with --missing"
                )
            censoring[column] = False
            continue
        ends: list[float | str] = []
        for (sign, symbol, word), given, bound, n_cells in zip(
            SIDES, limits, bounds[:2], bounds[2:], strict=True
        ):
            if given is None and not n_cells:
                ends.append("auto")
                continue
            if given is not None and sign * bound < sign * given:
                raise TableError(
                    f"column {name} has the cell {symbol}{bound:g}, which may not lie {word} the "
                    f"limit {given:g} of --limits. Widen the limit, or mark the cell with --missing"
                )
            limit = bound if given is None else given
            ends.append(end := _modelled(limit, cofactors[column]))
            beyond = np.concatenate([sign * block[:, column] >= sign * end for block in blocks()])
            n_measured = int(beyond.sum()) - n_cells
            if given is None and n_measured > max(n_cells, MOST_RECENSORED * len(beyond)):
                spec = f"{limit:g}:" if sign < 0 else f":{limit:g}"
                raise TableError(
                    f"column {name} has the cell {symbol}{limit:g}, and {n_measured:,} measured "
                    f"values at or {word} that. A column has one limit on each side, so they "
                    f"would be censored too. Accept that with --limits {name}={spec}, or mark "
                    f"the cell as missing with --missing='{symbol}{limit:g}'"
                )
            measured = f", {n_measured:,} of them written as numbers" * bool(n_cells and n_measured)
            notes.append(
                f"Column {name}: {beyond.sum():,} values are censored at or {word} {limit:g}"
                f"{measured} (see --limits)."
            )
        censoring[column] = tuple(ends)
    return False if stated is None else censoring or "auto", notes


def check_new_cells(selection: Selection, cofactors: Sequence[float | None], model: Any) -> None:
    """Warn of censored cells that the model's own limits do not cover."""
    for column, bounds in selection.bounds.items():
        for (sign, symbol, _), bound, limit in zip(
            SIDES, bounds[:2], model.censoring_[column], strict=True
        ):
            if sign * _modelled(bound, cofactors[column]) < sign * limit:
                warnings.warn(
                    f"column {quoted(selection.columns[column])} has the cell {symbol}{bound:g}, "
                    f"but the model has no limit there, so it was taken as {bound:g}. Fit with "
                    "--limits, or mark the cell with --missing",
                    stacklevel=1,
                )


def log_jacobian(
    blocks: Iterable[np.ndarray], cofactors: Sequence[float | None], limits: np.ndarray
) -> float:
    """What turns a log density of arcsinh(x / c) into one of x.

    A censored value has a probability and not a density, and no transform changes that.
    """
    total = 0.0
    for block in blocks if any(cofactors) else ():
        for values, cofactor, (low, high) in zip(block.T, cofactors, limits, strict=True):
            if cofactor:
                y = values[(low < values) & (values < high)].astype(float)
                total -= float(np.sum(np.logaddexp(y, -y) + np.log(cofactor / 2)))  # log(c cosh y)
    return total


def _modelled(value: float, cofactor: float | None) -> float:
    return float(np.arcsinh(np.divide([value], cofactor))[0]) if cofactor else value
