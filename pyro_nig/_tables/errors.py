"""The one error that a user's file or flags can cause."""

import importlib
from collections.abc import Sequence
from types import ModuleType


class TableError(ValueError):
    """A file cannot be read or written as asked. The message names the cause and the remedy."""


def quoted(cell: object) -> str:
    """Quote a user's text for a message: short, and with control characters made visible."""
    text = str(cell).strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(names: Sequence[str], limit: int = 12) -> str:
    """Quote the first few names and count the rest."""
    shown = ", ".join(map(quoted, names[:limit]))
    return shown if len(names) <= limit else f"{shown} and {len(names) - limit} more"


def too_wide(count: int, limit: int) -> TableError:
    return TableError(
        f"there are {count:,} columns to model, and the limit is {limit:,}; "
        "choose fewer with --columns"
    )


def import_extra(module: str, extra: str, file_kind: str, doing: str = "reading") -> ModuleType:
    """Import an optional library, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise TableError(
            f"{doing} {file_kind} files needs the '{extra}' extra: pip install 'pyro-nig[{extra}]'"
        ) from error
