"""Numbers, names and tables as plain text."""

import textwrap
from collections.abc import Iterable, Sequence

NAME_WIDTH, WIDTH, LISTED = 32, 100, 20


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def printable(name: str) -> str:
    """A name on one short line, without control characters."""
    name = "".join(char if char.isprintable() else " " for char in name)
    half = NAME_WIDTH // 2
    return name if len(name) <= NAME_WIDTH else f"{name[: half - 1]}...{name[2 - half :]}"


def listing(items: Sequence[str]) -> str:
    return ", ".join(items[:LISTED]) + f" and {len(items) - LISTED:,} more" * (len(items) > LISTED)


def paragraph(text: str, indent: str = "") -> str:
    return textwrap.fill(text, WIDTH, subsequent_indent=indent, break_on_hyphens=False)


def table(rows: Iterable[Sequence[str]], left_aligned: int) -> str:
    """The first `left_aligned` columns are aligned on the left, and the others on the right."""
    cells = list(rows)
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if index < left_aligned else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        for row in cells
    )
