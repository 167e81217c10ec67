"""Rows spread over the processes of a `torch.distributed` group.

The first rank alone runs the search, and the others answer its questions about their shards. No
decision is taken twice, so ranks on different hardware cannot drift apart.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from pyro_nig.conjugate.local import Expectations
from pyro_nig.conjugate.statistics import Summary
from pyro_nig.conjugate.units import Units
from pyro_nig.infer.messages import decode, encode
from pyro_nig.infer.rows import Chunk, Rows

HEARTBEAT = 1.0  # seconds of silence after which the leader says that it is still at work
_CPU = torch.device("cpu")
_FAULTS = {"ValueError": ValueError, "TypeError": TypeError}


class Link:
    """Messages between the leader of a process group and its other ranks."""

    def __init__(self, group: Any) -> None:
        if not (dist.is_available() and dist.is_initialized()):
            raise ValueError(
                "a distributed fit needs a process group: launch with torchrun, and call "
                "torch.distributed.init_process_group first"
            )
        if not (group is True or isinstance(group, dist.ProcessGroup)):
            raise ValueError(
                f"distributed must be a bool or a process group with this rank in it; got {group!r}"
            )
        self.group = dist.group.WORLD if group is True else group
        self.leader, *self.followers = dist.get_process_group_ranks(self.group)
        self.rank = dist.get_rank()
        self.wire = torch.device("cuda") if dist.get_backend(self.group) == "nccl" else _CPU
        #: False after an exchange broke off, when any further one would hang.
        self.usable = True

    def announce(self, value: Any) -> None:
        with self._exchange():
            for part in self._packed(value):
                dist.broadcast(part, self.leader, self.group)

    def listen(self, device: torch.device) -> Any:
        return self._unpacked(lambda part: dist.broadcast(part, self.leader, self.group), device)

    def reply(self, value: Any) -> None:
        with self._exchange():
            for part in self._packed(value):
                dist.send(part, self.leader, self.group)

    def reply_of(self, rank: int, device: torch.device) -> Any:
        return self._unpacked(lambda part: dist.recv(part, rank, self.group), device)

    def _packed(self, value: Any) -> tuple[Tensor, Tensor]:
        message = torch.frombuffer(bytearray(encode(value)), dtype=torch.uint8)
        return torch.tensor([len(message)], device=self.wire), message.to(self.wire)

    def _unpacked(self, receive: Callable[[Tensor], object], device: torch.device) -> Any:
        with self._exchange():
            receive(length := torch.zeros(1, dtype=torch.int64, device=self.wire))
            receive(message := torch.empty(int(length), dtype=torch.uint8, device=self.wire))
        return decode(message.cpu().numpy().tobytes(), device)

    @contextmanager
    def _exchange(self) -> Iterator[None]:
        self.usable = False
        try:
            yield
        except RuntimeError as error:
            raise RuntimeError(
                f"rank {self.rank} lost contact with the others: a rank has died, or was silent "
                f"for longer than the process group's timeout ({error})"
            ) from error
        self.usable = True


class _Layout(NamedTuple):
    """What a rank tells the leader about its shard."""

    options: list[list[str]]
    size: tuple[int, float]
    head: Tensor | None
    names: list[str] | None


class Shard:
    """This rank's rows. They are loaded on request, so that a fault in them reaches every rank."""

    def __init__(self, load: Callable[[], Rows], options: dict[str, str]) -> None:
        self.load, self.options = load, options
        self.rows: Rows
        self.device = _CPU
        self.error: Exception | None = None

    def answer(self, rank: int, method: str, arguments: list[Any]) -> tuple[Any, Any]:
        """A description of the fault or None, and the result."""
        try:
            return None, self._result(rank, method, arguments)
        except Exception as error:
            self.error = error
            return _described(error, rank), None

    def _result(self, rank: int, method: str, arguments: list[Any]) -> Any:
        if method == "load":
            self.rows = rows = self.load()
            head = rows.head if rows.size[0] else None
            self.device = _CPU if head is None else head.device
            return _Layout(list(map(list, self.options.items())), rows.size, head, rows.names)
        if not self.rows.size[0]:
            return None
        if method == "at":
            positions, starts = arguments
            return self.rows.at(positions - dict(starts)[rank])
        return getattr(self.rows, method)(*arguments)


class ShardedRows(Rows):
    """The leader's view of all shards, in the order of their ranks."""

    def __init__(self, link: Link, shard: Shard) -> None:
        self.link, self.shard, self._last_heard = link, shard, 0.0
        ranks = [link.leader, *link.followers]
        layouts = dict(zip(ranks, (_Layout(*reply) for reply in self._ask("load")), strict=True))
        _check_agreement(layouts)
        counts, weights = zip(*(layout.size for layout in layouts.values()), strict=True)
        self.size = sum(counts), sum(weights)
        self._starts = list(zip(ranks, np.cumsum([0.0, *weights[:-1]]), strict=True))
        filled = [layout for layout in layouts.values() if layout.head is not None]
        if not filled:
            raise ValueError("X is empty on every rank: it has 0 rows (n_samples=0)")
        self.head = torch.cat(
            [part.head.to(shard.device) for part in filled if part.head is not None]
        )
        self.names = filled[0].names

    def summarise(self, expectations: Expectations, units: Units) -> Summary:
        first, *others = self._ask("summarise", expectations, units)
        return sum(others, first)

    def at(self, positions: np.ndarray) -> Chunk:
        return Chunk.join(self._ask("at", positions, self._starts))

    def gathered(self) -> Chunk:
        return Chunk.join(self._ask("gathered"))

    def worst(self, expectations: Expectations, units: Units, size: int) -> Chunk:
        parts = self._ask("worst", expectations, units, size)
        return Chunk.join(parts).worst(expectations, units, size)

    def digest(self) -> str:
        return " ".join(self._ask("digest"))

    def keep_alive(self, _: object = None) -> None:
        """Stop the other ranks from timing out while the leader searches on a sample."""
        if time.monotonic() - self._last_heard > HEARTBEAT:
            self.link.announce(["wait", []])
            self._last_heard = time.monotonic()

    def _ask(self, method: str, *arguments: Any) -> list[Any]:
        link, shard = self.link, self.shard
        link.announce([method, arguments])
        answers = [shard.answer(link.rank, method, list(arguments))]
        answers += [link.reply_of(rank, shard.device) for rank in link.followers]
        self._last_heard = time.monotonic()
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
        while (ending := link.listen(shard.device))[0] not in ("done", "failed"):
            if ending[0] != "wait":
                link.reply(shard.answer(link.rank, *ending))
    status, content = ending
    if status == "failed":
        kind, message = content
        raise _FAULTS.get(kind, RuntimeError)(message) from shard.error
    return content


def _lead(link: Link, shard: Shard, lead: Callable[[ShardedRows], Any]) -> tuple[str, Any]:
    try:
        ending = "done", lead(ShardedRows(link, shard))
    except _Relayed as relayed:
        ending = "failed", relayed.args[0]
    except Exception as error:
        if not link.usable:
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
