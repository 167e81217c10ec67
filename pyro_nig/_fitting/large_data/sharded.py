"""Rows spread over the processes of a `torch.distributed` group.

The first rank alone runs the search, and the others answer its questions about their shards. No
decision is taken twice, so ranks on different hardware cannot drift apart.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_nig._data.source import Chunk, Rows
from pyro_nig._devices import HOST
from pyro_nig._fitting.large_data.link import Link
from pyro_nig._vi.expectations import Expectations
from pyro_nig._vi.scaler import Scaler
from pyro_nig._vi.statistics import Summary

_FAULTS = {"ValueError": ValueError, "TypeError": TypeError}


class _Layout(NamedTuple):
    """What a rank tells the leader about its shard."""

    options: list[list[str]]
    size: tuple[int, float]
    head: Tensor | None
    names: list[str] | None


class Shard:
    """This rank's rows. They are loaded on request, so that a fault in them reaches every rank."""

    def __init__(
        self, labels: Callable[[], Any], load: Callable[[list[Any]], Rows], options: dict[str, str]
    ) -> None:
        """`labels` describes this rank's groups, or gives None; `load` gets those of all ranks."""
        self.labels, self.load, self.options = labels, load, options
        self.rows: Rows
        self.device = HOST
        self.error: Exception | None = None

    def answer(self, rank: int, method: str, arguments: Sequence[Any]) -> tuple[Any, Any]:
        """A description of the fault or None, and the result."""
        try:
            return None, self._result(rank, method, arguments)
        except Exception as error:
            self.error = error
            return _described(error, rank), None

    def _result(self, rank: int, method: str, arguments: Sequence[Any]) -> Any:
        if method == "labels":
            return self.labels()
        if method == "load":
            self.rows = rows = self.load(*arguments)
            head = rows.head if rows.n_samples else None
            self.device = HOST if head is None else rows.device
            return _Layout(list(map(list, self.options.items())), rows.size, head, rows.names)
        if not self.rows.n_samples:
            return None
        if method == "at":
            positions, starts = arguments
            return self.rows.at(positions - dict(starts)[rank])
        return getattr(self.rows, method)(*arguments)


class ShardedRows(Rows):
    """All shards as the leader sees them, in the order of their ranks."""

    def __init__(self, link: Link, shard: Shard) -> None:
        self.link, self.shard = link, shard
        ranks = [link.leader, *link.followers]
        replies = self._ask("load", self._ask("labels"))
        layouts = dict(zip(ranks, (_Layout(*reply) for reply in replies), strict=True))
        _check_agreement(layouts)
        counts, weights = zip(*(layout.size for layout in layouts.values()), strict=True)
        self.size = sum(counts), sum(weights)
        self._starts = list(zip(ranks, np.cumsum([0.0, *weights[:-1]]), strict=True))
        filled = [layout for layout in layouts.values() if layout.head is not None]
        if not filled:
            raise ValueError("X is empty on every rank: it has 0 rows (n_samples=0)")
        self._form = (
            torch.cat([part.head for part in filled if part.head is not None]),
            shard.device,
        )
        self.names = filled[0].names

    def summarise(self, expectations: Expectations, scaler: Scaler) -> Summary:
        first, *others = self._ask("summarise", expectations, scaler)
        return sum(others, first)

    def at(self, positions: np.ndarray) -> Chunk:
        return Chunk.join(self._ask("at", positions, self._starts))

    def gathered(self) -> Chunk:
        return Chunk.join(self._ask("gathered"))

    def worst(self, expectations: Expectations, scaler: Scaler, size: int) -> Chunk:
        parts = self._ask("worst", expectations, scaler, size)
        return Chunk.join(parts).worst(expectations, scaler, size)

    def digest(self) -> str:
        return " ".join(self._ask("digest"))

    def _ask(self, method: str, *arguments: Any) -> list[Any]:
        link, shard = self.link, self.shard
        answers = link.poll([method, arguments], lambda: shard.answer(link.rank, method, arguments))
        for fault, _ in answers:
            if fault is not None:
                raise _Relayed(fault)
        return [result for _, result in answers if result is not None]


class _Relayed(Exception):
    """Carries the description of one rank's fault out of the leader's search."""


def cooperate(link: Link, shard: Shard, lead: Callable[[ShardedRows], Any]) -> Any:
    """Run `lead` on the first rank. Every rank returns its result, or raises the same error."""
    if link.rank == link.leader:
        ending = _lead(link, shard, lead)
    else:
        while (ending := link.listen())[0] not in ("done", "failed"):
            link.reply(shard.answer(link.rank, *ending))
    status, content = ending
    if status == "failed":
        kind, message = content
        raise _FAULTS.get(kind, RuntimeError)(message) from shard.error
    return content


def _lead(link: Link, shard: Shard, lead: Callable[[ShardedRows], Any]) -> tuple[str, Any]:
    try:
        with link.heartbeat():
            ending = "done", lead(ShardedRows(link, shard))
    except _Relayed as relayed:
        ending = "failed", relayed.args[0]
    except Exception as error:
        if link.breakage is not None:
            raise
        shard.error, ending = error, ("failed", _described(error, None))
    link.announce(ending)
    return ending


def _described(error: Exception, rank: int | None) -> tuple[str, str]:
    kind = next((name for name, fault in _FAULTS.items() if isinstance(error, fault)), "")
    place = "" if rank is None else f"on rank {rank}: "
    return kind, place + (str(error) if kind else f"{type(error).__name__}: {error}")


def _check_agreement(layouts: dict[int, _Layout]) -> None:
    seen: dict[str, tuple[int, Any]] = {}
    for rank, layout in layouts.items():
        facts: list[Any] = list(layout.options)
        if layout.head is not None:
            facts += [
                ("the number of columns", layout.head.shape[1]),
                ("column names", layout.names),
            ]
        for name, value in facts:
            first, expected = seen.setdefault(name, (rank, value))
            if value != expected:
                raise ValueError(
                    f"ranks {first} and {rank} differ in {name}: {expected} and {value}"
                )
