"""A drawing as the bytes of a PNG file."""

import io
import warnings
from collections.abc import Callable
from typing import Any

DPI = 150


def as_png(draw: Callable[[Any], object], size: tuple[float, float] | None = None) -> bytes:
    """Call `draw` with an empty figure. Without pyplot, no display is ever needed."""
    from matplotlib.figure import Figure

    from pyro_nig.plot.style import SIZE

    figure, stream = Figure(size or SIZE, layout="constrained"), io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # one for each such letter
        draw(figure)
        figure.savefig(stream, format="png", dpi=DPI)
    return stream.getvalue()
