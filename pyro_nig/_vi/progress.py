"""What a running fit tells its caller."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from tqdm import tqdm

BAR_DELAY = 1.0  # seconds; a quick fit shows no bar


class Progress(NamedTuple):
    """The state of the leading candidate.

    While the search works on a sample, `elbo` is scaled up to all rows.
    """

    sweep: int
    elbo: float
    n_components: int


class Monitor:
    """Counts sweeps, keeps the history, and feeds a callback and a progress bar."""

    def __init__(
        self,
        weight: float = 1.0,
        callback: Callable[[Progress], object] | None = None,
        bar: tqdm | None = None,
    ) -> None:
        self.weight, self.callback, self.bar = weight, callback, bar
        self.sweeps = 0
        self.history: list[Progress] = []

    def count_sweep(self) -> None:
        self.sweeps += 1
        if self.bar is not None:
            self.bar.update()

    def report(self, elbo: float, n_components: int, weight: float) -> None:
        """Record an ELBO that was measured on rows of this total `weight`."""
        progress = Progress(self.sweeps, elbo * (self.weight / weight), n_components)
        self.history.append(progress)
        if self.bar is not None:
            self.bar.set_postfix_str(f"{n_components} components, ELBO {progress.elbo:.1f}", False)
        if self.callback is not None:
            self.callback(progress)


@contextmanager
def monitored(
    weight: float, progress_bar: bool, callback: Callable[[Progress], object] | None = None
) -> Iterator[Monitor]:
    with tqdm(unit=" sweeps", delay=BAR_DELAY, leave=False, disable=not progress_bar) as bar:
        yield Monitor(weight, callback, bar)
