"""Rows that are read afresh in every pass, because they do not fit in memory."""

from collections.abc import Callable, Iterable, Iterator

import torch
from torch import Tensor

from pyro_nig._data.source import Chunk, Rows, chunk_rows

SAME_ROWS = (
    "a source must give the same rows in the same order each time it is read (do not shuffle, "
    "and start afresh on each call); use partial_fit for data that can be read only once"
)


class Batches(Rows):
    """The rows of the ``(n, d)`` tensors that `read` yields, with the other per-row tensors.

    They are regrouped into the chunks of a data set in memory, so the sizes of the batches cannot
    change a result.
    """

    def __init__(
        self,
        read: Callable[[], Iterable[Tensor]],
        weights: Tensor | None = None,
        groups: Tensor | None = None,
        worker: torch.device | None = None,
        covariates: Tensor | None = None,
    ) -> None:
        self.read, self.worker = read, worker
        self.per_row = {"sample_weight": weights, "groups": groups, "covariates": covariates}
        self._count: int | None = None
        self._first_row: Tensor | None = None

    def chunks(self) -> Iterator[Chunk]:
        count, given = 0, self.per_row.values()
        for values in _regrouped(self.read()):
            if not count:
                self._check_first_row(values[0])
                self._form = Chunk(values, worker=self.worker)._form  # spares a reading
            start, count = count, count + len(values)
            if all(each is None or count <= len(each) for each in given):
                weights, *others = (None if each is None else each[start:count] for each in given)
                yield Chunk(values, weights, None, *others, worker=self.worker)
        self._check_count(count)

    def _check_first_row(self, row: Tensor) -> None:
        row = row.cpu().double().nan_to_num(torch.inf)
        if self._first_row is not None and not torch.equal(row, self._first_row):
            raise ValueError(f"X began with another row than before; {SAME_ROWS}")
        self._first_row = row

    def _check_count(self, count: int) -> None:
        if self._count not in (None, count):
            raise ValueError(f"X gave {self._count:,} rows and then {count:,}; {SAME_ROWS}")
        for name, each in self.per_row.items():
            if each is not None and len(each) != count:
                raise ValueError(f"{name} has {len(each):,} entries for {count:,} rows")
        self._count = count


def _regrouped(batches: Iterable[Tensor]) -> Iterator[Tensor]:
    held: list[Tensor] = []
    count = 0
    for batch in batches:
        step = chunk_rows(batch.shape[1])
        while count + len(batch) >= step:
            last, batch = batch[: step - count], batch[step - count :]
            yield torch.cat([*held, last]) if held else last
            held, count = [], 0
        if len(batch):
            held.append(batch.clone())  # a reader may fill the same buffer again
            count += len(batch)
    if held:
        yield torch.cat(held)
