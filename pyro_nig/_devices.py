"""What a device can do, and transfers to and from it. ``docs/gpu.md`` gives the whole picture."""

import os
from collections.abc import Callable, Sequence
from functools import cache, wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

HOST = torch.device("cpu")
SWITCH = "PYRO_NIG_BACKEND"
FORKED_WITHOUT_EXEC = 0x40  # PF_FORKNOEXEC, among the flags of a Linux process
_IMPORTING_PROCESS = os.getpid()

Arguments = ParamSpec("Arguments")
Outcome = TypeVar("Outcome")


def resolve(device: Any) -> torch.device:
    """The device that a user's choice stands for, with its index."""
    try:
        found = torch.empty(0, dtype=torch.float32, device=device).device
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        reason = str(error).partition("\n")[0]
        raise ValueError(f"device={device!r} is not a usable device: {reason}") from None
    if found.type == "meta":
        raise ValueError(f"device={device!r} is not a usable device: it holds no values")
    return found


def is_torch_forced() -> bool:
    """Whether the user has turned the compiled kernels off."""
    choice = os.environ.get(SWITCH) or "auto"
    if choice not in ("auto", "torch"):
        raise ValueError(f"{SWITCH} must be 'auto' or 'torch'; got {choice!r}")
    return choice == "torch"


def has_float64(device: torch.device) -> bool:
    if device.type == "xpu":
        return torch.xpu.get_device_properties(device).has_fp64
    return device.type != "mps"


def widest(device: torch.device) -> torch.dtype:
    return torch.float64 if has_float64(device) else torch.float32


def holder(device: torch.device, dtype: torch.dtype = torch.float64) -> torch.device:
    """`device` if it can hold numbers of `dtype`, or else the host."""
    return device if dtype != torch.float64 or has_float64(device) else HOST


def require_float64(device: torch.device) -> None:
    if not has_float64(device):
        raise ValueError(
            f"the Pyro model and guide keep their state in float64, which {device} lacks; give "
            "them data on the CPU, or use NIGMixture, which keeps that state on the host"
        )


def rounds_products(device: torch.device) -> bool:
    """Whether the user has let float32 matrix products drop to the ten bits of TF32."""
    setting = getattr(torch.backends.cuda.matmul, "fp32_precision", None)  # from torch 2.9
    if setting is None:
        return torch.get_float32_matmul_precision() != "highest"
    return device.type == "cuda" and setting == "tf32"


def spare_bytes(device: torch.device) -> int:
    """What may be put on the device while half of its memory stays free; 0 if that is unknown."""
    report = getattr(getattr(torch, device.type, None), "mem_get_info", None)
    if report is not None:
        free, total = report(device)
        return free - total // 2
    if device.type == "mps":
        return torch.mps.recommended_max_memory() // 2 - torch.mps.driver_allocated_memory()
    return 0


def send(tensor: Tensor, device: torch.device) -> Tensor:
    """A blocking copy to CUDA would wait for all its queued work.

    Pageable memory is staged at once. Pinned memory is not, and its owner may refill it.
    """
    staged = device.type == "cuda" and tensor.is_cpu and not tensor.is_pinned()
    return tensor.to(device, non_blocking=staged)


def send_together(
    tensors: Sequence[Tensor], device: torch.device, dtype: torch.dtype = torch.float64
) -> list[Tensor]:
    """Move `tensors`, which are on one device, to another in a single transfer of `dtype`."""
    flat = torch.cat([tensor.flatten() for tensor in tensors])
    # Widen after the transfer and narrow before it: only one side may have float64.
    flat = send(flat, device).to(dtype) if dtype == torch.float64 else send(flat.to(dtype), device)
    parts = flat.split([tensor.numel() for tensor in tensors])
    return [part.view(tensor.shape) for part, tensor in zip(parts, tensors, strict=True)]


def ignores_default(function: Callable[Arguments, Outcome]) -> Callable[Arguments, Outcome]:
    """Inside `function`, tensors are made on the host whatever `torch.set_default_device` says.

    It is `fork_safe` too.
    """

    @wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Outcome:
        if torch.empty(0).is_cpu:  # the context would slow every operation
            return function(*args, **kwargs)
        with HOST:
            return function(*args, **kwargs)

    return fork_safe(wrapped)


def fork_safe(function: Callable[Arguments, Outcome]) -> Callable[Arguments, Outcome]:
    """In a forked process, run `function` on one of torch's threads.

    A child inherits OpenMP's pool but not its threads, and would wait for them for ever.
    """

    @wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Outcome:
        if not _is_forked(os.getpid()) or (threads := torch.get_num_threads()) == 1:
            return function(*args, **kwargs)
        torch.set_num_threads(1)
        try:
            return function(*args, **kwargs)
        finally:
            torch.set_num_threads(threads)

    return wrapped


@cache
def _is_forked(process: int) -> bool:
    try:  # Linux knows it even if the fork came before this package was imported
        flags = Path(f"/proc/{process}/stat").read_bytes().rpartition(b")")[2].split()[6]
        return bool(int(flags) & FORKED_WITHOUT_EXEC) or process != _IMPORTING_PROCESS
    except (OSError, IndexError, ValueError):
        return process != _IMPORTING_PROCESS
