"""The folder that ``--out`` names."""

import os
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from pyro_nig.atomic import replacing
from pyro_nig.tables import Table, refuse_input

DPI = 150


class Folder:
    """Checked before the work starts, so that a long fit is not lost to a bad path."""

    def __init__(self, path: Path, names: Iterable[str], table: Table) -> None:
        self.path, self.names = path, list(names)
        nearest = next(place for place in (path, *path.parents) if os.path.lexists(place))
        if not nearest.is_dir():
            raise ValueError(f"--out needs a folder, and {nearest} is a file")
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise ValueError(f"--out: no permission to write in {nearest}")
        for name in self.names:
            refuse_input(path / name, table)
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
        """Call `draw` with an empty figure. Without pyplot, no display is ever needed."""
        from matplotlib.figure import Figure

        from pyro_nig.plot.style import SIZE

        figure = Figure(size or SIZE, layout="constrained")
        with warnings.catch_warnings(), replacing(self.file(name)) as stream:
            warnings.filterwarnings("ignore", "Glyph .* missing")  # one for each such letter
            draw(figure)
            figure.savefig(stream, format="png", dpi=DPI)

    def receipt(self) -> str:
        return f"Wrote to {self.path}: {', '.join(self.names)}"

    def listing(self) -> dict[str, list[str]]:
        return {"files": [str(self.path / name) for name in self.names]}
