"""Reads the public names from api.md, for the generated reference and for the tests."""

import importlib
import re
from pathlib import Path
from typing import Any, NamedTuple

#: Where the classes of the section "Returned objects" are defined.
RETURNED = {
    "MixtureSummary": "pyro_nig._estimators.summary",
    "Stability": "pyro_nig._estimators.stability",
    "HMMSummary": "pyro_nig._estimators.hmm_summary",
    "Run": "pyro_nig._vi.state",
    "SetsRun": "pyro_nig._fitting.many.state",
}


class Entry(NamedTuple):
    """A row of api.md: an object, its other names, and its public members."""

    module: str
    name: str
    aliases: list[str]
    members: list[str]

    @property
    def path(self) -> str:
        return f"{self.module}.{self.name}"

    @property
    def is_exported(self) -> bool:
        return self.name not in RETURNED

    def load(self) -> Any:
        return getattr(importlib.import_module(self.module), self.name)


def entries() -> list[Entry]:
    found, module = [], ""
    for line in Path(__file__).with_name("api.md").read_text("utf-8").splitlines():
        if heading := re.fullmatch(r"## `(.+)`", line):
            module = heading[1]
        elif line.startswith("| `"):
            names, _, members, *_ = (re.findall(r"`(\w+)`", cell) for cell in line.split("|")[1:])
            found.append(Entry(RETURNED.get(names[0], module), names[0], names[1:], members))
    return found
