"""Writing a file so that it appears whole or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any


@contextmanager
def replacing(path: Path, mode: str = "b", **options: Any) -> Iterator[IO[Any]]:
    """Open a new file that takes the place of `path` once the block has ended without an error."""
    partial = path.parent / f".{uuid.uuid4().hex}.partial"
    try:
        with partial.open("x" + mode, **options) as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        with suppress(FileNotFoundError):  # a private file stays private
            partial.chmod(path.stat().st_mode & 0o777)
        partial.replace(path)
    except OSError as error:
        # Name the file that the caller knows. A failed write names none at all.
        if error.errno and error.filename in (None, os.fspath(partial)):
            raise type(error)(error.errno, error.strerror, os.fspath(path)) from None
        raise
    finally:
        with suppress(OSError):
            partial.unlink()
