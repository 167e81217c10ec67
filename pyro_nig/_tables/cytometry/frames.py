"""FCS files and prepared events as data frames, for use from Python."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from ..errors import TableError
from ..options import ReadOptions
from ..reading import read_table
from ..table import Table, object_column
from ..tube import Channel, Tube
from .events import select_events
from .planning import Settings, choose_channels, plan
from .preparation import Preparation
from .spillover import read_spillover
from .state import proportion_small


def read_fcs(
    path: str | os.PathLike[str],
    columns: Sequence[str] | None = None,
    *,
    exclude: Sequence[str] | None = None,
    raw: bool = False,
    compensation: bool | None = None,
    transformed: bool | None = None,
    spillover: str | os.PathLike[str] | None = None,
    cofactor: float | Mapping[str, float] | None = None,
    censoring: bool = True,
    dataset: int | None = None,
) -> pd.DataFrame:
    """Read an FCS file's events, prepared as ``pyro-nig fit`` prepares them.

    Parameters
    ----------
    path : str or path
        An FCS file, of version 2.0 to 3.2.
    columns, exclude : sequence of str, optional
        The channels to take and to leave out, by marker or detector. By default the stained ones.
    raw : bool, default=False
        Give the channels unprepared and under their detectors' names; by default all of them.
    compensation : bool, optional
        Whether to undo the spillover that the file's matrix describes. By default it is undone
        unless the file shows that this has been done, and a file in doubt is refused.
    transformed : bool, optional
        Whether the stains have been compensated and transformed already, so that they are to stay
        as they are. By default their size tells.
    spillover : str or path, optional
        A table of the matrix to use in place of the file's.
    cofactor : float or mapping of str to float, optional
        The c of arcsinh(x / c), for every stained channel or by channel; 0 keeps one linear. By
        default it suits the instrument.
    censoring : bool, default=True
        Keep the events at a detector's limit tied at the end of their column.
    dataset : int, optional
        Which of the file's data sets to read, from 1.

    Returns
    -------
    pandas.DataFrame
        A row for each event. Its ``attrs`` hold ``notes`` on each step, ``left_out`` with a reason
        for each other channel, and the ``preparation``, which `pyro_nig.storage.save` takes.

    Raises
    ------
    ValueError
        If the file is not FCS or is damaged, or an argument does not suit it.

    References
    ----------
    Spidlen et al. (2010). Data file standard for flow cytometry, version FCS 3.1. Cytometry Part A
    77(1), 97-100.
    """
    table = read_table(path, ReadOptions(dataset=dataset))
    if table.tube is None:
        raise TableError(f"{os.fspath(path)} is not an FCS file")
    if not isinstance(cofactor, Mapping):
        cofactor = {} if cofactor is None else {"": cofactor}
    settings = Settings(
        raw=raw,
        compensation=compensation,
        transformed=transformed,
        spillover=None if spillover is None else read_spillover(spillover),
        cofactors={name: float(value) for name, value in cofactor.items()},
        censoring=censoring,
    )
    if raw and columns is None and exclude is None:
        positions, left_out = tuple(range(len(table.names))), {}
    else:
        wanted = table.names if raw and columns is None else columns
        chosen = choose_channels(table, settings, wanted, exclude=exclude or None)
        positions, left_out = chosen.positions, chosen.left_out
    preparation, notes = plan(table, positions, settings)
    if raw:
        values, notes = np.column_stack([table.columns[at] for at in positions]), table.notes
    else:
        selection = select_events(table, preparation)
        values, notes = selection.values, [*selection.notes, *notes]
    frame = pd.DataFrame(values, columns=preparation.names, copy=False)
    frame.attrs = {"notes": notes, "left_out": left_out, "preparation": preparation.to_dict()}
    if raw:
        frame.attrs["tube"] = asdict(table.tube)
    return frame


def prepare(X: Any, preparation: Preparation) -> Any:
    """A model's columns from an FCS file's path, or from a data frame or array of raw values."""
    if isinstance(X, str | os.PathLike):
        table, index = read_table(X), None
    elif isinstance(X, pd.DataFrame):
        if (done := X.attrs.get("preparation")) and not done["raw"]:
            return _already_prepared(X, Preparation.from_dict(done), preparation)
        table, index = _as_table(X, list(map(str, X.columns))), X.index
    else:
        if np.ndim(X) != 2:
            raise ValueError(f"expected rows and columns; got the shape {np.shape(X)}")
        return select_events(_as_table(pd.DataFrame(X), None), preparation).values
    return pd.DataFrame(select_events(table, preparation).values, index, preparation.names)


def _already_prepared(frame: pd.DataFrame, done: Preparation, wanted: Preparation) -> pd.DataFrame:
    """Preparing `read_fcs`'s values a second time would give wrong labels in silence."""
    cofactors = {column.name: column.cofactor for column in done.columns if column.name in frame}
    alike = done.compensation == wanted.compensation and (
        wanted.compensation != "given" or done.spillover == wanted.spillover
    )
    if not alike or any(cofactors.get(each.name, 0) != each.cofactor for each in wanted.columns):
        raise ValueError(
            "these events were prepared with other markers or settings than the model's; pass the "
            "file's path, or read it with raw=True"
        )
    # A frame keeps its attrs through arithmetic, so the values have to bear them out.
    if (
        proportion_small([frame[each.name].to_numpy() for each in wanted.columns if each.cofactor])
        < 1
    ):
        raise ValueError(
            "this frame's attrs say that read_fcs prepared it, but its values are linear; pass the "
            "file's path, or read it with raw=True"
        )
    return frame[wanted.names]


def _as_table(frame: pd.DataFrame, header: list[str] | None) -> Table:
    columns = [
        column.to_numpy(float, na_value=np.nan)
        if column.dtype.kind in "iuf"
        else object_column(column.tolist())
        for _, column in frame.items()
    ]
    rows = range(1, len(frame) + 1)
    table = Table(header=header, columns=columns, row_numbers=rows, options=ReadOptions())
    if header and (tube := frame.attrs.get("tube")):
        known = {channel["detector"]: Channel(**channel) for channel in tube["channels"]}
        channels = tuple(known.get(name, Channel(name)) for name in header)
        table.tube = Tube(channels, tube["spillover"], tube["instrument"])
    return table
