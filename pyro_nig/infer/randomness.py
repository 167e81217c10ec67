"""Seeds that hold for a block of code only, and one thread at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from threading import RLock

import torch

from pyro_nig import _checks as checks

#: Torch's generator and Pyro's handlers, store and settings belong to the whole process.
PROCESS_STATE = RLock()


@contextmanager
def seeded(seed: int | None, device: torch.device) -> Iterator[None]:
    """Draw from `seed`, and put torch's generators back afterwards. None just follows them."""
    if seed is None:
        yield
        return
    checks.check_count("seed", seed, low=0, high=2**64 - 1)
    accelerated = device.type != "cpu"
    devices, kind = ([device], device.type) if accelerated else ([], "cuda")
    with PROCESS_STATE, torch.random.fork_rng(devices, device_type=kind):
        torch.default_generator.manual_seed(int(seed))
        if accelerated:
            state = torch.Generator(device).manual_seed(int(seed)).get_state()
            torch.get_device_module(device).set_rng_state(state, device)
        yield
