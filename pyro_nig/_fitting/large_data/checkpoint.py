"""A journal of the passes over the rows, from which a long fit resumes.

Given its seed, the search is deterministic. A rerun therefore asks the same questions of the data,
and the journal answers them without reading a row. Each answer is filed under a hash of its
question, so a rerun that rounds differently (on other hardware, say) is slower but still right.
"""

import hashlib
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from pyro_nig._atomic import replacing
from pyro_nig._data.source import Chunk, Rows
from pyro_nig._fitting.large_data.messages import decode, encode
from pyro_nig._version import __version__
from pyro_nig._vi.expectations import Expectations
from pyro_nig._vi.scaler import Scaler
from pyro_nig._vi.statistics import Summary

MAGIC = b"pyro-nig checkpoint\n"
_FRAME = struct.Struct("<32sQI")  # the question's hash, the answer's length, a checksum of both
_HEADER = bytes(32)


class Journal(Rows):
    """`rows`, with the result of each pass kept in the file at `path`.

    An existing file must come from the same rows and `options`. Its seed then replaces `seed`.
    """

    def __init__(self, rows: Rows, path: Path, options: dict[str, str], seed: int) -> None:
        if path.is_dir():
            raise ValueError(f"the checkpoint {path} is a folder; give the path of a file")
        self.rows, self.path = rows, path
        self.names, self.size, self._form = rows.names, rows.size, (rows.head, rows.device)
        self._places: dict[bytes, int] = {}
        self.seed = seed
        if not path.exists() or not path.stat().st_size:
            header = encode([__version__, seed, list(options.items()), rows.digest()])
            with replacing(path) as stream:
                stream.write(MAGIC + _framed(_HEADER, header))
        else:
            self.seed, self._places = self._resume(options)

    def summarise(self, expectations: Expectations, scaler: Scaler) -> Summary:
        return self._recall("summarise", expectations, scaler)

    def at(self, positions: np.ndarray) -> Chunk:
        return self._recall("at", positions)

    def worst(self, expectations: Expectations, scaler: Scaler, size: int) -> Chunk:
        return self._recall("worst", expectations, scaler, size)

    def gathered(self) -> Chunk:
        return self.rows.gathered()

    def _recall(self, method: str, *arguments: Any) -> Any:
        key = hashlib.sha256(encode([method, arguments])).digest()
        if key in self._places:
            with self.path.open("rb") as stream:
                stream.seek(self._places[key])
                found, _, message = next(_frames(stream), (None, 0, b""))
            if found != key:
                raise ValueError(f"the checkpoint {self.path} was changed during the fit")
        else:
            message = encode(getattr(self.rows, method)(*arguments))
            with self.path.open("ab") as stream:
                stream.write(_framed(key, message))
        # Fresh answers are decoded too: equal memory layouts make a rerun round in the same way.
        return decode(message)

    def _resume(self, options: dict[str, str]) -> tuple[int, dict[bytes, int]]:
        with self.path.open("r+b") as stream:
            frames = _frames(stream)
            first = next(frames, None) if stream.read(len(MAGIC)) == MAGIC else None
            if first is None:
                raise ValueError(f"{self.path} is not a pyro-nig checkpoint; choose another path")
            version, seed, earlier, digest = decode(first[2])
            self._check_origin(version, dict(earlier), options, digest)
            places, end = {}, stream.tell()
            for key, place, _ in frames:
                places[key], end = place, stream.tell()
            stream.truncate(end)  # drop an entry that a crash cut short
        return seed, places

    def _check_origin(
        self, version: str, earlier: dict[str, str], options: dict[str, str], digest: str
    ) -> None:
        changed = [f"{name}={old}" for name, old in earlier.items() if options.get(name) != old]
        if version != __version__:
            origin = f"by pyro-nig {version}"
        elif changed:
            origin = f"with other options ({', '.join(changed)})"
        elif digest != self.rows.digest():
            origin = "for other data"
        else:
            return
        raise ValueError(
            f"the checkpoint {self.path} was written {origin}; delete it or choose another path"
        )


def _framed(key: bytes, message: bytes) -> bytes:
    return _FRAME.pack(key, len(message), zlib.crc32(key + message)) + message


def _frames(stream: IO[bytes]) -> Iterator[tuple[bytes, int, bytes]]:
    """The key, place and message of each entry from here, up to the first that is damaged."""
    place, end = stream.tell(), stream.seek(0, 2)
    stream.seek(place)
    while place + _FRAME.size <= end:
        key, length, checksum = _FRAME.unpack(stream.read(_FRAME.size))
        message = stream.read(min(length, end - place))
        if len(message) != length or zlib.crc32(key + message) != checksum:
            return
        yield key, place, message
        place = stream.tell()
