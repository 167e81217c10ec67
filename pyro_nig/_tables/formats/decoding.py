"""From the bytes of a text file to its text."""

import codecs
import contextlib
import re
from collections.abc import Sequence
from typing import NamedTuple

from ..cells import fold
from ..errors import TableError

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_BYTES_SAMPLED = 65_536
_CODE_PAGES = (*(f"cp{page}" for page in (1252, 1250, 1251, *range(1253, 1259))), "cp874")
_DOUBLE_BYTE_PAGES = ("cp932", "gbk", "cp949", "cp950")
_CONTROL = re.compile("[\x00-\x08\x0e-\x19]")
_ESCAPED_RUN = re.compile("[\udc80-\udcff]+")
_CP1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}


class Decoded(NamedTuple):
    """A file's text, what was assumed about it, and the encoding to write it back in."""

    text: str
    note: str | None = None
    output_encoding: str = "utf-8"


def decode(data: bytes, encoding: str | None, names: Sequence[str] = ()) -> Decoded:
    """Decode a file and even out its line ends. Refuse one that is not text.

    The `names` that the file is expected to hold can tell its code page.
    """
    encoding = encoding or _wide_encoding(data)
    try:
        decoded = Decoded(data.decode(encoding or "utf-8"))
    except UnicodeError as error:
        if encoding:
            raise TableError(
                f"the file is not {encoding} text, or is cut short ({error}). "
                "Name its encoding with --encoding"
            ) from error
        decoded = _decode_by_names(data, names) or _decode_legacy(data)
    text = decoded.text.lstrip("\ufeff")
    sample = text[:_BYTES_SAMPLED]
    # NULs pad the text in fixed-width exports, so they alone do not make a file binary.
    controls = [char for char in _CONTROL.findall(sample) if char != "\0"]
    if len(controls) > len(sample) / 100 or (sample and not sample.strip("\0")):
        raise TableError(
            "the file holds binary data that is not Excel, Parquet, .npy, FCS or .h5ad, nor "
            "compressed by gzip, bzip2, xz or zip. If it is text, name its encoding with --encoding"
        )
    text = text.replace("\0", "").rstrip("\x1a")
    if text.count("\r") != text.count("\r\n"):
        text = re.sub(r'("[^"]*")|\r+\n|\r', lambda match: match[1] or "\n", text)
    return decoded._replace(text=text)


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # In UTF-16, every other byte of digits and delimiters is zero.
    sample = data[:_BYTES_SAMPLED]
    even, odd = sample[::2].count(0), sample[1::2].count(0)
    if max(even, odd) > len(sample) / 4 and min(even, odd) < len(sample) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode_by_names(data: bytes, names: Sequence[str]) -> Decoded | None:
    """Decode in the first Windows code page that spells every expected word that is not ASCII."""
    words = [word for word in re.findall(r"[^\W_]+", fold(" ".join(names))) if not word.isascii()]
    for page in _CODE_PAGES + _DOUBLE_BYTE_PAGES if words else ():
        top = fold(data[:_BYTES_SAMPLED].decode(page, "replace"))
        if all(word in top for word in words):
            with contextlib.suppress(UnicodeError):
                note = f"The file is not UTF-8: read it as {page} (see --encoding)."
                return Decoded(data.decode(page), note)
    return None


def _decode_legacy(data: bytes) -> Decoded:
    """Decode what is not valid UTF-8. Digits are the same in every Windows code page."""
    text = data.decode("utf-8", "surrogateescape")
    invalid = sum(map(len, _ESCAPED_RUN.findall(text)))
    valid = len(text) - len(text.encode("ascii", "ignore")) - invalid
    if valid >= 2 * invalid:
        note = "Read the bytes that are not UTF-8 as Windows-1252 (see --encoding)."
        return Decoded(text.translate(_CP1252), note)
    # Western words have an accent here and there; other scripts are long runs of high bytes.
    runs = [len(run) for run in re.findall(rb"[\x80-\xff]+", data)]
    if sum(runs) < 2 * len(runs):
        text = data.decode("ascii", "surrogateescape").translate(_CP1252)
        return Decoded(text, "The file is not UTF-8: read it as Windows-1252 (see --encoding).")
    note = (
        "The file is in an unknown code page. Numbers are not affected, but names may look wrong: "
        "name it with --encoding, such as cp1251, cp932, cp949 or gbk."
    )
    return Decoded(data.decode("latin-1"), note, output_encoding="latin-1")
