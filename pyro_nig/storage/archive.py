"""The container: a ZIP archive of one JSON header and named NumPy arrays."""

import io
import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pyro_nig._atomic import replacing
from pyro_nig._version import __version__

FORMAT = "pyro-nig model"
FORMAT_VERSION = 3
HEADER = "model.json"
_FOREIGN = "is not a pyro-nig model file"


class ModelFileError(ValueError):
    """A file is not a model, is damaged, or comes from a newer release."""


def write(path: Path, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
    marks = {"format": FORMAT, "format_version": FORMAT_VERSION, "written_by": __version__}
    text = json.dumps({**marks, **header}, indent=1, allow_nan=False)
    with replacing(path) as stream, zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(_member(HEADER), text)
        for name, array in arrays.items():
            with archive.open(_member(f"{name}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    content = path.read_bytes()
    if not content.startswith(b"PK\x03\x04"[: len(content)]):
        raise ModelFileError(f"{path} {_FOREIGN}")
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            names = archive.namelist()
            header = json.loads(archive.read(HEADER)) if HEADER in names else {}
            _check_marks(path, header)
            # Reading a member whole verifies its checksum before anything parses it.
            return header, {
                name.removesuffix(".npy"): np.load(io.BytesIO(archive.read(name)))
                for name in names
                if name.endswith(".npy")
            }
    except (ModelFileError, MemoryError):
        raise
    except Exception as error:  # zipfile, zlib and NumPy report damage in a dozen ways
        raise ModelFileError(f"{path} is damaged or truncated ({error})") from error


def _check_marks(path: Path, header: Any) -> None:
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise ModelFileError(f"{path} {_FOREIGN}")
    version = header.get("format_version")
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"its format version is {version!r}")
    if version > FORMAT_VERSION:
        raise ModelFileError(
            f"{path} has the newer format version {version}, and pyro-nig {__version__} reads "
            f"up to {FORMAT_VERSION}; upgrade pyro-nig"
        )


def _member(name: str) -> zipfile.ZipInfo:
    """Without a date, so that equal models give equal files."""
    member = zipfile.ZipInfo(name)
    member.compress_type = zipfile.ZIP_DEFLATED
    member.external_attr = 0o644 << 16
    return member
