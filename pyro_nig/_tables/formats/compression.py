"""Unpack a compressed table, within a bound on its size."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from pathlib import PurePosixPath
from typing import Any

from ..errors import TableError, listed

SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9](?:1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\x00",
    "zip": rb"PK\x03\x04",
}
# Tables of measurements shrink by far less; reading one takes several times its unpacked size.
ALWAYS_UNPACKED, MOST_GROWTH = 2**28, 50
_STEP = 2**24
_WORKBOOK_PARTS = {"[Content_Types].xml", "xl/workbook.xml", "xl/workbook.bin", "content.xml"}


def size_limit(packed: int) -> int:
    """The most bytes that a file of this size may unpack to."""
    return max(ALWAYS_UNPACKED, MOST_GROWTH * packed)


def is_workbook(data: bytes) -> bool:
    """Whether a zip file is a workbook, and not an archive of tables."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            return not _WORKBOOK_PARTS.isdisjoint(archive.namelist())
    except (zipfile.BadZipFile, ValueError, NotImplementedError) as error:
        raise TableError(f"the workbook or zip file is damaged or cut short ({error})") from error


def unpack(data: bytes, kind: str, limit: int) -> bytes:
    """Return the one file inside `data`, or refuse it if it has more than `limit` bytes."""
    openers: dict[str, Any] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
    unpacked = io.BytesIO()
    try:
        with openers.get(kind, _only_member)(io.BytesIO(data)) as stream:
            while unpacked.write(stream.read(_STEP)):
                if unpacked.tell() > limit:
                    raise TableError(
                        f"the {kind} file unpacks to more than {limit // 10**6:,} MB, over "
                        f"{MOST_GROWTH} times its size. If that is expected, unpack it first"
                    )
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise TableError(f"the {kind} file is damaged or cut short ({error})") from error
    except RuntimeError as error:  # a password, or a method that Python lacks
        raise TableError(f"the {kind} file cannot be unpacked ({error})") from error
    return unpacked.getvalue()


def _only_member(stream: io.BytesIO) -> Any:
    archive = zipfile.ZipFile(stream)
    names = [
        name
        for name in archive.namelist()
        if not name.endswith("/") and not PurePosixPath(name).name.startswith(".")
    ]
    if len(names) != 1:
        raise TableError(
            f"the zip file holds {len(names)} files ({listed(names)}); unpack it and name the table"
        )
    return archive.open(names[0])
