"""Match the column names that a user types, or a model saved, to those of a file."""

import csv
import difflib
import re
from collections.abc import Callable, Sequence

from ..cells import clean, fold
from ..errors import TableError, listed, quoted
from ..table import Table


def _letters_and_digits(name: str) -> str:
    return re.sub(r"[\s_.]+|(?<=[^\W\d])-(?=\w)", "", fold(name))


# From the strictest to the loosest, so that a file may have both "x" and "X".
_SPELLINGS: tuple[Callable[[str], str], ...] = (clean, fold, _letters_and_digits)


def split_names(typed: str) -> list[str]:
    """The items of a flag's list, in which a name that holds a comma is quoted."""
    parts = next(csv.reader([clean(typed)], skipinitialspace=True), [])
    return list(filter(None, map(clean, parts)))


class NameIndex:
    """Looks up a table's columns by name."""

    def __init__(self, table: Table) -> None:
        self._names = table.names
        self._indexes = []
        for names in (dict(enumerate(table.names)), table.aliases):
            for spelling in _SPELLINGS:
                index: dict[str, list[int]] = {}
                for position, name in names.items():
                    index.setdefault(spelling(name), []).append(position)
                self._indexes.append((spelling, index))

    @staticmethod
    def alike(one: str, other: str) -> bool:
        """Whether two names differ in spelling at most."""
        return _letters_and_digits(one) == _letters_and_digits(other)

    def matches(self, name: str) -> list[int]:
        """Return the positions of the columns that a name fits best."""
        for spelling, index in self._indexes:
            if (key := spelling(name)) and key in index:
                return index[key]
        return []

    def find(self, name: str, asker: str) -> int:
        """Return the position of the one column of this name."""
        matches = self.matches(name)
        if len(matches) > 1:
            numbers = " and ".join(str(position + 1) for position in matches)
            raise TableError(
                f"{asker}: the name {quoted(name)} fits columns {numbers}. Rename one in the file"
            )
        if not matches:
            folded = {fold(known): known for known in self._names}
            close = difflib.get_close_matches(fold(name), folded, n=1, cutoff=0.5)
            guess = f" Did you mean {quoted(folded[close[0]])}?" if close else ""
            raise TableError(
                f"{asker}: there is no column {quoted(name)}.{guess} "
                f"The file has {listed(self._names, 30)}"
            )
        return matches[0]

    def find_typed(self, typed: str | Sequence[str], flag: str) -> list[int]:
        """Return the positions that a flag asks for, by name or else by number from 1."""
        if isinstance(typed, str):
            typed = [typed] if self.matches(typed) else split_names(typed)
        numbers = {str(position + 1): position for position in range(len(self._names))}
        positions = [
            numbers[name] if name in numbers and not self.matches(name) else self.find(name, flag)
            for name in filter(None, map(clean, typed))
        ]
        if not positions:
            raise TableError(f"{flag} names no column")
        self.require_distinct(positions, flag)
        return positions

    def require_distinct(self, positions: Sequence[int], asker: str) -> None:
        """Refuse a choice in which two columns would go by one name."""
        seen: dict[str, int] = {}
        for position in positions:
            name = self._names[position]
            if seen.get(name) == position:
                raise TableError(f"{asker} names column {quoted(name)} twice")
            if name in seen:
                raise TableError(
                    f"the name {quoted(name)} is duplicated, in columns {seen[name] + 1} and "
                    f"{position + 1}. Rename one, or choose other columns with --columns"
                )
            seen[name] = position
