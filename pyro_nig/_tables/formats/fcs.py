"""Read FCS 2.0 to 3.2 list-mode files, with the liberties that instruments take."""

import math
import re
from pathlib import Path

import numpy as np

from ..errors import TableError, quoted
from ..options import ReadOptions
from ..table import Table
from ..tube import Channel, Tube

_HEADER_BYTES = 58
_SPILLOVER_KEYWORDS = ("$SPILLOVER", "SPILL", "$SPILL", "SPILLOVER")
_FLOAT_BYTES = {"F": 4, "D": 8}


def read_fcs(source: Path | bytes, options: ReadOptions) -> Table:
    """Read one data set's events, undoing the instrument's gain and log scale."""
    content = memoryview(source.read_bytes() if isinstance(source, Path) else source)
    sets = [_DataSet(content)]
    while (step := int(sets[-1].number("$NEXTDATA", 0))) > 0:
        try:
            sets.append(_DataSet(sets[-1].content[step:]))
        except TableError:  # exports keep the pointer and drop what it led to
            break
    if (options.dataset or 1) > len(sets):
        raise TableError(f"--dataset {options.dataset}: the file has only {len(sets)}")
    data = sets[(options.dataset or 1) - 1]
    channels, columns = zip(*map(data.scaled, data.parameters, data.stored()), strict=True)
    table = Table(
        header=[channel.detector for channel in channels],
        columns=list(columns),
        row_numbers=range(1, len(columns[0]) + 1),
        options=options,
        aliases={position: channel.marker for position, channel in enumerate(channels)},
        set_aside={j: "acquisition time" for j, channel in enumerate(channels) if _clock(channel)},
        keywords=data.keywords,
        tube=Tube(
            channels,
            spillover=next(filter(None, map(data.text, _SPILLOVER_KEYWORDS)), ""),
            instrument=data.text("$CYT"),
        ),
    )
    if len(sets) > 1 and options.dataset is None:
        table.notes.append(f"Read the first of the file's {len(sets)} data sets (see --dataset).")
    return table


def _damaged(cause: str) -> TableError:
    return TableError(f"the FCS file is damaged or cut short: {cause}")


def _clock(channel: Channel) -> bool:
    return "time" in (channel.detector.lower(), channel.kind.lower())


class _DataSet:
    """The keywords and the events of the data set with which `content` starts."""

    def __init__(self, content: memoryview) -> None:
        self.content, header = content, bytes(content[:_HEADER_BYTES])
        fields = [header[start : start + 8].strip(b" \0") or b"0" for start in range(10, 42, 8)]
        if header[:3] != b"FCS" or len(header) < _HEADER_BYTES or not b"".join(fields).isdigit():
            raise _damaged("its header is unreadable")
        first, last, *self.data_span = map(int, fields)
        if not _HEADER_BYTES <= first < last <= len(content):
            raise _damaged("its keywords are not where the header says")
        self.keywords = _keywords(bytes(content[first : last + 1]))
        start, end = (int(self.number(f"${edge}STEXT", 0)) for edge in ("BEGIN", "END"))
        if 0 < start < end < len(content) and content[start] == content[first]:
            self.keywords = _keywords(bytes(content[start : end + 1])) | self.keywords
        if not 0 < (count := int(self.number("$PAR"))) <= len(self.keywords):
            raise _damaged(f"$PAR is {count}")
        self.parameters = [f"$P{n}" for n in range(1, count + 1)]

    def text(self, keyword: str) -> str:
        return self.keywords.get(keyword, "")

    def number(self, keyword: str, default: float | None = None) -> float:
        text = self.text(keyword)
        if default is not None and text.upper() in ("", "NA"):
            return default
        try:
            value = float(text.replace(",", "."))
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise _damaged(f"{keyword} is {quoted(text) if text else 'absent'}")
        return value

    def datatype(self, parameter: str) -> str:
        datatype = (self.text(f"{parameter}DATATYPE") or self.text("$DATATYPE")).upper()
        if datatype not in ("I", "F", "D", "A"):
            raise _damaged(f"$DATATYPE is {quoted(datatype)}")
        return datatype

    def stored(self) -> list[np.ndarray]:
        """Each parameter's values as the file holds them."""
        if self.text("$MODE").upper() not in ("", "L"):
            raise TableError("the FCS file holds histograms, not events ($MODE is not L)")
        if self.number("$TOT", 1) == 0:
            raise TableError("the FCS file has no events")
        if self.text("$P1B") == "*":
            return self._delimited()
        widths = list(map(self._width, self.parameters))
        fields = np.split(self._records(sum(widths)), np.cumsum(widths)[:-1], axis=1)
        return list(map(self._decoded, self.parameters, fields))

    def scaled(self, parameter: str, stored: np.ndarray) -> tuple[Channel, np.ndarray]:
        """A parameter's description, and its values on a linear scale."""
        size, integer = self.number(f"{parameter}R", 0), self.datatype(parameter) in "IA"
        names = [self.text(parameter + key) for key in ("N", "S", "TYPE", "FEATURE")]
        # The ends of the scale go through the same arithmetic, so that they compare exactly.
        with np.errstate(all="ignore"):
            values = np.append(stored.astype(np.float64), (0, size - 1))
            decades, offset = self._amplification(parameter) if integer else (0, 0)
            if _clock(Channel(names[0], kind=names[2])):
                gain = 1 / (step := self.number("$TIMESTEP", 1) or 1)
                values *= step
            elif decades > 0:
                if size <= 0:
                    raise _damaged(f"{parameter}R is absent")
                values = 10 ** (decades * values / size) * (offset or 1)
                gain = 1.0
            else:
                values /= (gain := self.number(f"{parameter}G", 1) or 1)
        detector, marker, kind, feature = names
        bottom, top = values[-2:].tolist()
        channel = Channel(detector, marker, kind, feature, size, bottom, top, integer, gain)
        return channel, values[:-2]

    def _amplification(self, parameter: str) -> tuple[float, float]:
        text = self.text(f"{parameter}E")
        parts = (text or "0").split(",")
        if len(parts) == 4:  # decimal commas
            parts = [".".join(parts[:2]), ".".join(parts[2:])]
        try:
            decades, offset, *_ = map(float, [*parts, "0"])
        except ValueError:
            raise _damaged(f"{parameter}E is {quoted(text)}") from None
        return decades, offset

    def _width(self, parameter: str) -> int:
        """The bytes of one value."""
        datatype = self.datatype(parameter)
        if datatype in _FLOAT_BYTES:
            return _FLOAT_BYTES[datatype]
        bits = int(self.number(f"{parameter}B"))
        if not 0 < bits <= 64:
            raise _damaged(f"{parameter}B is {bits}")
        if datatype == "I" and bits % 8:
            raise TableError(f"FCS integers packed in {bits} bits are not supported")
        return bits if datatype == "A" else bits // 8

    def _spans(self) -> list[tuple[int, int]]:
        """The start and length of the events, by the keywords and by the header."""
        declared = [int(self.number(f"${edge}DATA", 0)) for edge in ("BEGIN", "END")]
        spans = [
            (start, end - start + 1 if end else len(self.content) - start)
            for start, end in (self.data_span, declared)
            if start >= _HEADER_BYTES
        ]
        if not spans:
            raise _damaged("it does not say where its events are")
        return spans

    def _records(self, width: int) -> np.ndarray:
        """The bytes of each event, as a row."""
        spans = self._spans()
        count = int(self.number("$TOT", (spans[0][1] + (width > 1)) // width))
        size = count * width
        start, length = min(spans, key=lambda span: abs(span[1] - size))
        present = max(0, min(length + 1, len(self.content) - start))  # the end is often one out
        surplus = bytes(self.content[start + size : start + length])
        if not 0 < size <= present or len(surplus.rstrip(b"\0 ")) >= max(width, 2):
            raise _damaged(f"it declares {count:,} events and holds {present // width:,}")
        return np.frombuffer(self.content, np.uint8, size, start).reshape(count, width)

    def _decoded(self, parameter: str, field: np.ndarray) -> np.ndarray:
        datatype, width = self.datatype(parameter), field.shape[1]
        if datatype == "A":
            return _from_ascii(np.ascontiguousarray(field).view(f"S{width}").ravel())
        little = np.zeros((len(field), 8 if datatype == "I" else width), np.uint8)
        little[:, self._significance(width)] = field
        if datatype != "I":
            return little.view(f"<f{width}").ravel()
        # Bits above the range are the instrument's own flags.
        size = int(self.number(f"{parameter}R", 0))
        bits = min((size - 1).bit_length(), 64) if size > 1 else 64
        return little.view("<u8").ravel() & np.uint64(2**bits - 1)

    def _significance(self, width: int) -> list[int]:
        """The rank of each byte of a value, from 0 for the least significant."""
        order = [int(digit) - 1 for digit in re.findall(r"\d", self.text("$BYTEORD"))]
        rising = list(range(len(order)))
        if not order or sorted(order) != rising:
            raise _damaged(f"$BYTEORD is {quoted(self.text('$BYTEORD'))}")
        if order in (rising, rising[::-1]):
            return list(range(width))[:: 1 if order == rising else -1]
        if width > len(order):
            raise TableError(f"$BYTEORD does not give the order of an FCS value's {width} bytes")
        return [rank for rank in order if rank < width]

    def _delimited(self) -> list[np.ndarray]:
        start, length = self._spans()[0]
        cells = bytes(self.content[start : start + length]).replace(b",", b" ").split()
        width = len(self.parameters)
        count = int(self.number("$TOT", len(cells) // width))
        if len(cells) != count * width:
            raise _damaged(f"it declares {count:,} events and holds {len(cells) // width:,}")
        return list(_from_ascii(np.array(cells)).reshape(count, width).T)


def _from_ascii(cells: np.ndarray) -> np.ndarray:
    try:
        return cells.astype(np.float64)
    except ValueError:
        raise _damaged("an event holds text that is not a number") from None


def _keywords(segment: bytes) -> dict[str, str]:
    """A doubled delimiter stands for itself inside a value; after a keyword, for an empty value."""
    mark = segment[:1]
    pair = rb"(?<=D)([^D]++)D((?:[^D]++|DD)*+)(?:D|\Z)".replace(b"D", b"\\x%02x" % mark[0])
    return {
        _as_text(keyword).upper(): _as_text(value.replace(mark * 2, mark))
        for keyword, value in re.findall(pair, segment)
    }


def _as_text(raw: bytes) -> str:
    raw = raw.strip(b" \t\r\n\0")
    try:
        return raw.decode()
    except UnicodeError:  # before FCS 3.1, whatever the instrument's computer used
        return raw.decode("latin-1")
