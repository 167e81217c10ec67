"""The folder that ``--out`` names."""

import hashlib
import json
import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from pyro_nig._atomic import replacing
from pyro_nig._tables import Table, refuse_input, write_h5ad, write_table
from pyro_nig.cli.pictures import as_png

#: Holds a checksum of each other file of a fit, by which the next fit knows them.
RECORD = "summary.json"


class Folder:
    """Checked before the work starts, so that a long fit is not lost to a bad path."""

    def __init__(
        self, path: Path, names: Iterable[str], inputs: Sequence[os.stat_result | None]
    ) -> None:
        self.path, self.names, self.inputs = path, list(names), list(filter(None, inputs))
        nearest = next(place for place in (path, *path.parents) if os.path.lexists(place))
        if not nearest.is_dir():
            raise ValueError(f"--out needs a folder, and {nearest} is a file")
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise ValueError(f"--out: no permission to write in {nearest}")
        for name in self.names:
            refuse_input(path / name, *self.inputs)
            if (path / name).is_dir():
                raise ValueError(f"--out: {path / name} is a folder, where a file is to go")

    def file(self, name: str) -> Path:
        assert name in self.names
        self.path.mkdir(parents=True, exist_ok=True)
        return self.path / name

    def write_text(self, name: str, text: str) -> None:
        with replacing(self.file(name)) as stream:
            stream.write(f"{text}\n".encode(errors="backslashreplace"))

    def write_picture(
        self, name: str, draw: Callable[[Any], object], size: tuple[float, float] | None = None
    ) -> None:
        with replacing(self.file(name)) as stream:
            stream.write(as_png(draw, size))

    def write_rows(self, stem: str, table: Table, results: Mapping[str, np.ndarray]) -> None:
        """Write the input's rows with their results as CSV, and as AnnData if they came so."""
        write_table(self.file(f"{stem}.csv"), table, results)
        if table.annotated is not None:
            self.write_annotated(stem, table, results)

    def write_annotated(self, stem: str, table: Table, results: Mapping[str, np.ndarray]) -> None:
        write_h5ad(self.file(f"{stem}.h5ad"), table, results)

    def remove_stale(self, familiar: Iterable[str]) -> None:
        """Remove what the last fit wrote and this one did not, unless it has changed since.

        A file with a `familiar` name that cannot be shown to be ours is left, with a warning.
        """
        recorded, kept = self._recorded(), []
        for path in sorted(self.path.iterdir()):
            if path.name in self.names or path.name not in {*recorded, *familiar}:
                continue
            plain = path.is_file() and not path.is_symlink()
            if plain and any(os.path.samestat(path.stat(), each) for each in self.inputs):
                continue
            if plain and _checksum(path) == recorded.get(path.name):
                path.unlink()
            else:
                kept.append(path.name)
        if kept:
            warnings.warn(f"not from this fit, in {self.path}: {', '.join(kept)}", stacklevel=1)

    def receipt(self) -> str:
        return f"Wrote to {self.path}: {', '.join(self.names)}"

    def listing(self) -> dict[str, list[str]]:
        return {"files": [str(self.path / name) for name in self.names]}

    def checksums(self) -> dict[str, dict[str, str]]:
        names = (name for name in self.names if name != RECORD)
        return {"checksums": {name: _checksum(self.path / name) for name in names}}

    def _recorded(self) -> dict[str, str]:
        with suppress(OSError, ValueError, LookupError, TypeError):
            return dict(json.loads((self.path / RECORD).read_bytes())["checksums"])
        return {}


def _checksum(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
