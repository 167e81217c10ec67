"""The pictures of ``--out``, as the bytes of PNG files. matplotlib is imported on first use."""

import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

DPI = 150


class Pictures:
    """A fit, and its rows or a sample of them with their `labels`. `names` label the axes."""

    def __init__(
        self, model: Any, X: Any, labels: np.ndarray, names: Sequence[str], covariates: Any = None
    ) -> None:
        from pyro_nig.plot.scene import Scene

        self.model, self.summary = model, model.summary()
        sizes, n_rows = self.summary.sizes, len(model.labels_)
        self.scene = Scene(
            model, X, names, None, covariates, labels=labels, sizes=sizes, n_rows=n_rows
        )
        self._drawn: dict[Any, bytes] = {}

    def files(self) -> Iterator[tuple[str, bytes]]:
        from pyro_nig.plot import clusters, plot_history

        yield "history.png", as_png(lambda figure: plot_history(self.model, figure=figure))
        if self.summary.rivals:
            yield "rivals.png", self.alternatives()
        yield "histogram.png", self.histogram()
        if (count := len(self.scene.names)) > 1:
            yield "scatter.png", self.scatter(None)
            size = clusters.pairs_size(min(count, clusters.PAIRS_COLUMNS))
            yield "pairs.png", as_png(lambda it: clusters.draw_pairs(self.scene, None, it), size)

    def alternatives(self) -> bytes:
        from pyro_nig.plot import plot_rivals

        return self._once("alternatives", lambda ax: plot_rivals(self.model, ax=ax))

    def histogram(self) -> bytes:
        from pyro_nig.plot.clusters import draw_histogram

        return self._once("histogram", lambda ax: draw_histogram(self.scene, None, ax))

    def scatter(self, pair: tuple[int | str, int] | None) -> bytes:
        from pyro_nig.plot.clusters import draw_scatter

        return self._once(pair, lambda ax: draw_scatter(self.scene, pair, ax))

    def _once(self, key: Any, draw: Callable[[Any], object]) -> bytes:
        """The report shows some of the pictures that are also files."""
        if key not in self._drawn:
            self._drawn[key] = as_png(lambda figure: draw(figure.add_subplot()))
        return self._drawn[key]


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
