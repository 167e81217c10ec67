"""Messages between the leader of a `torch.distributed` process group and its other ranks."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from pyro_nig import _devices as devices
from pyro_nig._fitting.large_data.messages import decode, encode

HEARTBEAT = 0.5  # seconds between the leader's signs of life


def _wire(backends: str) -> torch.device:
    """Where messages must be for a group with these `backends`, such as "cpu:gloo,cuda:nccl".

    The name of the backend does not tell: a GPU machine's default group is "undefined".
    """
    kinds = [entry.partition(":")[0] for entry in backends.split(",")]
    if "cpu" in kinds:
        return devices.HOST
    try:
        return devices.resolve(kinds[0])  # with its index, since the heartbeat's thread has its own
    except ValueError as error:
        raise ValueError(
            f"the process group has only the backends {backends}, and {error}"
        ) from None


class Link:
    """One rank's end. The leader announces and polls; the others listen and reply."""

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
        group = dist.group.WORLD if group is True else group
        self.rank = dist.get_rank()
        self.leader, *self.followers = dist.get_process_group_ranks(group)
        self._group = group
        self._broadcast = partial(dist.broadcast, src=self.leader, group=group)
        self._wire = _wire(dist.get_backend_config(group))
        self._lock = threading.Lock()
        #: Why an exchange broke off, after which any further one would hang.
        self.breakage: BaseException | None = None

    def announce(self, value: Any) -> None:
        with self._exchange():
            self._send(self._broadcast, value)

    def poll(self, request: Any, own_reply: Callable[[], Any]) -> list[Any]:
        """Every rank's reply to `request`, in the order of the ranks."""
        with self._exchange():
            self._send(self._broadcast, request)
            sources = (partial(dist.recv, src=rank, group=self._group) for rank in self.followers)
            return [own_reply(), *(self._receive(source) for source in sources)]

    def listen(self) -> Any:
        """The leader's next message that is more than a heartbeat."""
        with self._exchange():
            while (value := self._receive(self._broadcast)) is None:
                pass
            return value

    def reply(self, value: Any) -> None:
        with self._exchange():
            self._send(partial(dist.send, dst=self.leader, group=self._group), value)

    @contextmanager
    def heartbeat(self) -> Iterator[None]:
        """Keep the other ranks from timing out while the leader works alone."""
        stop = threading.Event()

        def beat() -> None:
            with suppress(RuntimeError):  # the leader's next exchange reports it
                while not stop.wait(HEARTBEAT):
                    self.announce(None)

        thread = threading.Thread(target=beat, name="pyro-nig-heartbeat", daemon=True)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join()

    def _send(self, send: Callable[[Tensor], object], value: Any) -> None:
        message = torch.frombuffer(bytearray(encode(value)), dtype=torch.uint8)
        send(torch.tensor([len(message)], device=self._wire))
        send(message.to(self._wire))

    def _receive(self, receive: Callable[[Tensor], object]) -> Any:
        receive(length := torch.zeros(1, dtype=torch.int64, device=self._wire))
        receive(message := torch.empty(int(length), dtype=torch.uint8, device=self._wire))
        return decode(message.cpu().numpy().tobytes())

    @contextmanager
    def _exchange(self) -> Iterator[None]:
        with self._lock:
            if self.breakage is None:
                try:
                    yield
                    return
                except BaseException as error:
                    self.breakage = error
                    if not isinstance(error, RuntimeError):  # Ctrl-C, say
                        raise
            raise RuntimeError(
                f"rank {self.rank} lost contact with the others: a rank has died, or was silent "
                "for longer than the process group's timeout"
            ) from self.breakage
