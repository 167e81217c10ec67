import contextlib
import io
import json
from pathlib import Path
from typing import NamedTuple

import pytest

from pyro_nig.cli import main


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture(scope="session")
def run():
    """Run the command in this process, on streams in the given encoding."""

    def run(*arguments, encoding="utf-8"):
        out, err = (io.TextIOWrapper(io.BytesIO(), encoding, write_through=True) for _ in "12")
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
            try:
                code = main(list(map(str, arguments)))
            except SystemExit as error:
                code = error.code
        return Outcome(code, *(stream.buffer.getvalue().decode(encoding) for stream in (out, err)))

    return run


@pytest.fixture(scope="session")
def faithful():
    return Path(__file__).resolve().parents[2] / "examples" / "data" / "faithful.csv"


@pytest.fixture(scope="session")
def table(faithful, tmp_path_factory):
    """Old Faithful with a column of formulas, and classes that the first ten rows lack."""
    lines = ["note,eruptions,größe $,kind"]
    for index, line in enumerate(faithful.read_text().splitlines()[1:]):
        kind = "long" if float(line.split(",")[0]) > 3 else "short"
        lines.append(f"=A{index},{line},{kind if index >= 10 else 'NA'}")
    path = tmp_path_factory.mktemp("input") / "table.csv"
    path.write_text("\n".join(lines), "utf-8")
    return path


@pytest.fixture(scope="session")
def results(run, table, tmp_path_factory):
    """The folder and the report of one fit with every output."""
    folder = tmp_path_factory.mktemp("out") / "new" / "results"
    outcome = run("fit", table, "--truth", "KIND", "--arcsinh", 50, "--json", "--out", folder)
    return folder, outcome.json
