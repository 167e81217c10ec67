"""Reruns the tutorials, and replaces their printed output and pictures.

Run ``python docs/refresh.py [PAGE ...]``.
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
from pathlib import Path

import matplotlib
import pyro

DOCS = Path(__file__).resolve().parent
#: A block of code, and the block of its output if one follows at once.
BLOCK = re.compile(r"^(```python\n(.*?)^```\n)(\n```text\n.*?^```\n)?", re.S | re.M)


def refresh(page: Path) -> None:
    namespace = {"__name__": "__main__"}

    def run(block: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(block[2], namespace)
        output = re.sub(r" +$", "", printed.getvalue(), flags=re.M)
        return block[1] + (f"\n```text\n{output}```\n" if output else "")

    pyro.clear_param_store()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copytree(DOCS.parent / "examples" / "data", "examples/data")
        page.write_text(BLOCK.sub(run, page.read_text("utf-8")), "utf-8")
        for picture in Path().glob("*.png"):
            shutil.copy(picture, DOCS / "images")


if __name__ == "__main__":
    matplotlib.use("agg")
    for path in [*map(Path, sys.argv[1:])] or DOCS.glob("tutorial-*.md"):
        refresh(path.resolve())
