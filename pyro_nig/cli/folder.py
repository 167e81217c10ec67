"""The folder that ``--out`` names."""

import hashlib
import json
import os
import re
import shutil
import tempfile
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, Self

import numpy as np

from pyro_nig._atomic import replacing
from pyro_nig._tables import Table, TableError, refuse_input, write_h5ad, write_table
from pyro_nig._tables.cytometry.writing import write_fcs
from pyro_nig.cli.pictures import as_png

#: Holds a checksum of each other file of a fit, by which the next fit knows them.
RECORD = "summary.json"


class Folder:
    """Checked before the work starts, so that a long fit is not lost to a bad path.

    Files written inside a ``with`` block wait in a hidden folder, and take their places together
    once it has ended without an error. Until then the earlier results stay whole.
    """

    def __init__(
        self, path: Path, names: Iterable[str], inputs: Sequence[os.stat_result | None]
    ) -> None:
        self.path, self.names, self.inputs = path, list(names), list(filter(None, inputs))
        self.destination = path
        self.stale: list[Path] = []
        nearest = next(place for place in (path, *path.parents) if os.path.lexists(place))
        if not nearest.is_dir():
            raise ValueError(f"--out needs a folder, and {nearest} is a file")
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise ValueError(f"--out: no permission to write in {nearest}")
        for name in self.names:
            refuse_input(path / name, *self.inputs)
            if (path / name).is_dir():
                raise ValueError(f"--out: {path / name} is a folder, where a file is to go")

    def __enter__(self) -> Self:
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            self.destination = Path(tempfile.mkdtemp(".partial", ".", self.path))
        except OSError as error:
            raise OSError(error.errno, error.strerror, os.fspath(self.path)) from error
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        waiting, self.destination = self.destination, self.path
        try:
            if error is None:
                self._move_in(waiting)
                return
        except OSError as failure:
            error = failure
        finally:
            shutil.rmtree(waiting, ignore_errors=True)
        if isinstance(error, OSError | TableError):
            message = str(error)
            if isinstance(error, OSError):
                message = f"cannot write {error.filename or self.path}: {error.strerror or error}"
            message = re.sub(rf"{re.escape(waiting.name)}[/\\]", "", message)
            raise TableError(f"{message}. Nothing in {self.path} was changed") from error

    def _move_in(self, waiting: Path) -> None:
        """Give each file its place, or else put back those that were there."""
        earlier = Path(tempfile.mkdtemp(dir=waiting))
        with ExitStack() as undo:
            for name in self.names:
                new, place, old = waiting / name, self.path / name, earlier / name
                with suppress(FileNotFoundError):  # a private file stays private
                    new.chmod(place.stat().st_mode & 0o777)
                if os.path.lexists(place):
                    place.replace(old)
                    undo.callback(old.replace, place)
                new.replace(place)
                undo.callback(place.unlink)
            for path in self.stale:
                path.replace(earlier / path.name)
                undo.callback((earlier / path.name).replace, path)
            undo.pop_all()

    def file(self, name: str) -> Path:
        assert name in self.names
        assert self.destination != self.path, "write inside a with block"
        return self.destination / name

    def write_bytes(self, name: str, content: bytes) -> None:
        with replacing(self.file(name)) as stream:
            stream.write(content)

    def write_text(self, name: str, text: str) -> None:
        self.write_bytes(name, f"{text}\n".encode(errors="backslashreplace"))

    def write_picture(
        self, name: str, draw: Callable[[Any], object], size: tuple[float, float] | None = None
    ) -> None:
        self.write_bytes(name, as_png(draw, size))

    def write_rows(self, stem: str, table: Table, results: Mapping[str, np.ndarray]) -> None:
        """Write the input's rows with their results as CSV, and in its own format if asked."""
        write_table(self.file(f"{stem}.csv"), table, results)
        self.write_copy(stem, table, results)

    def write_copy(self, stem: str, table: Table, results: Mapping[str, np.ndarray]) -> None:
        if f"{stem}.h5ad" in self.names:
            write_h5ad(self.file(f"{stem}.h5ad"), table, results)
        if f"{stem}.fcs" in self.names:
            write_fcs(self.file(f"{stem}.fcs"), table, *next(iter(results.items())))

    def mark_stale(self, familiar: Iterable[str]) -> None:
        """Mark for removal what the last fit wrote and this one did not, unless it has changed.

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
                self.stale.append(path)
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
        return {"checksums": {name: _checksum(self.file(name)) for name in names}}

    def _recorded(self) -> dict[str, str]:
        with suppress(OSError, ValueError, LookupError, TypeError):
            return dict(json.loads((self.path / RECORD).read_bytes())["checksums"])
        return {}


def _checksum(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
