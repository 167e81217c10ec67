"""Standard output and standard error."""

import io
import json
import math
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from pyro_nig.cli.arguments import in_flags

Item = TypeVar("Item")


def prepare_streams() -> None:
    """Escape what the terminal's encoding lacks, and let a closed stream swallow its text."""
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:
            setattr(sys, name, io.TextIOWrapper(io.BytesIO()))
        if isinstance(stream := getattr(sys, name), io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def tell(message: str) -> None:
    print(f"pyro-nig: {harmless(message)}", file=sys.stderr)


def harmless(text: str) -> str:
    """Text from a file, on one line and without the codes that steer a terminal."""
    return "".join(char if char.isprintable() else " " for char in text)


def on_terminal() -> bool:
    return sys.stderr.isatty()


def progress(files: Collection[Item], doing: str) -> Iterable[Item]:
    """Go through `files`, with a bar on a terminal."""
    if not on_terminal():
        return files
    from tqdm import tqdm

    return tqdm(files, doing, unit="file", leave=False)


@contextmanager
def plain_warnings() -> Iterator[list[str]]:
    """Print each warning once, as a line without source code, and collect them."""
    seen: list[str] = []

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if (text := in_flags(str(message))) not in seen:
            seen.append(text)
            tell(f"warning: {text}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        yield seen


@contextmanager
def errors_in_flags() -> Iterator[None]:
    """Name the command's flags in the errors that the library raises inside the block."""
    try:
        yield
    except ValueError as error:
        raise ValueError(in_flags(str(error))) from error


def as_json(report: dict[str, Any]) -> str:
    """Strict JSON in ASCII, with null for a number that is not finite."""
    return json.dumps(_finite(report), allow_nan=False)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
