"""Write an FCS file again, with each event's cluster as a further channel."""

import io
import math
import re
import warnings
from array import array
from pathlib import Path
from types import ModuleType

import numpy as np

from pyro_nig._atomic import replacing

from ..errors import import_extra, listed
from ..table import Table, free_names

#: These say where and how the values are stored, so FlowIO writes its own.
_LAYOUT = re.compile(
    r"\$(?:(?:BEGIN|END)(?:ANALYSIS|DATA|STEXT)|BYTEORD|DATATYPE|MODE|NEXTDATA|PAR|TOT|UNICODE"
    r"|P\d+(?:[BENS]|DATATYPE))"
)
_GAIN_OR_RANGE = re.compile(r"\$P\d+[GR]")
# FlowIO drops the $ of a keyword that FCS 3.1 lacks, such as $P1TYPE. This stands in for it.
_DOLLAR = "\x01"


def fcs_writer() -> ModuleType:
    return import_extra("flowio", "fcs", "FCS", "writing")


def write_fcs(path: Path, table: Table, name: str, labels: np.ndarray) -> None:
    """Write the events that `table` came from as FCS 3.1, with `labels` in the channel `name`.

    Labels that are not numbers are numbered in order, and a keyword lists them.
    """
    assert table.tube is not None
    channels = table.tube.channels
    keywords = {key: value for key, value in table.keywords.items() if not _LAYOUT.fullmatch(key)}
    detectors = [channel.detector or f"V{n}" for n, channel in enumerate(channels, 1)]
    (name,) = free_names(detectors, [name])
    if labels.dtype.kind not in "iu":
        classes, labels = np.unique(labels, return_inverse=True)
        keywords[f"{name.upper()} LABELS"] = "; ".join(f"{n}={c}" for n, c in enumerate(classes))
    keywords[f"$P{len(channels) + 1}R"] = str(labels.max() + 2)

    events, rounded = np.empty((table.n_rows, len(channels) + 1), np.float32), []
    events[:, -1] = labels
    for at, (channel, values) in enumerate(zip(channels, table.columns, strict=True)):
        events[:, at] = stored = values * channel.gain
        if channel.logarithmic:  # floats are always linear, and $PnD asks for a logarithmic axis
            decades = math.log10(channel.top / channel.bottom) * channel.range / (channel.range - 1)
            keywords[f"$P{at + 1}G"] = "1"
            keywords[f"$P{at + 1}R"] = str(math.ceil(round(channel.bottom * 10**decades, 6)))
            keywords.setdefault(f"$P{at + 1}D", f"Logarithmic,{decades:g},{channel.bottom:g}")
        elif not np.allclose(events[:, at], stored, rtol=1e-14, atol=0, equal_nan=True):
            rounded.append(channel.detector)
    if rounded:
        problem = f"{path.name} is in single precision, which rounds {listed(rounded)} to 7 digits"
        warnings.warn(problem, stacklevel=2)

    content = io.BytesIO()
    fcs_writer().create_fcs(
        content,
        array("f", events.tobytes()),
        [*detectors, name],
        [*(channel.marker for channel in channels), ""],
        # An empty value cannot be written: its two delimiters would read as an escaped one.
        {_disguised(key): value or " " for key, value in keywords.items()},
    )
    written = content.getbuffer()
    start, end = (int(bytes(written[at : at + 8])) for at in (10, 18))
    written[start:end] = bytes(written[start:end]).replace(f"/{_DOLLAR}".encode(), b"/$")
    with replacing(path) as stream:
        stream.write(written)


def _disguised(keyword: str) -> str:
    if _GAIN_OR_RANGE.fullmatch(keyword):  # FlowIO has to see these, or it writes its defaults
        return keyword
    return re.sub(r"^\$", _DOLLAR, keyword).replace("/", "//")
