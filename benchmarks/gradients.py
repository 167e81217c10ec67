"""The cost of a log density with its gradient, beside Student's t, and what NUTS gains."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest.mock import patch

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS
from torch import Tensor

from benchmarks.timing import cpu_seconds, print_table
from pyro_nig.distributions import MNIG, NIG, fused
from pyro_nig.special import bessel, log_bessel_k

SIZES = (100, 10_000, 100_000, 1_000_000)
DTYPES = (torch.float32, torch.float64)


def differentiated(family: Callable[..., Any], x: Tensor, *values: Any) -> Callable[[], object]:
    """What one step of SVI or NUTS does: build, evaluate, and differentiate in each parameter."""
    parameters = [torch.as_tensor(value, dtype=x.dtype).requires_grad_() for value in values]
    return lambda: torch.autograd.grad(family(*parameters).log_prob(x).sum(), parameters)


def tasks(case: str, size: int, dtype: torch.dtype) -> list[Callable[[], object]]:
    """Ours and the peer's, on `size` numbers."""
    if case.startswith("NIG"):
        x = NIG(0.0, 1.0, 0.7, 0.3).sample((size,)).to(dtype)
        loc = torch.zeros(size) if "location" in case else 0.0
        scale = torch.ones(size) if "scale" in case else 1.0
        return [
            differentiated(NIG, x, loc, scale, 0.7, 0.3),
            differentiated(dist.StudentT, x, 4.0, loc, scale),
        ]
    columns = int(case.split()[1])
    loc, drift, root = torch.zeros(columns), torch.full((columns,), 0.3), torch.eye(columns)
    x = MNIG(loc, drift, 0.7, root).sample((size // columns,)).to(dtype)
    return [
        differentiated(MNIG, x, loc, drift, 0.7, root),
        differentiated(dist.MultivariateStudentT, x, 4.0, loc, root),
    ]


def densities() -> Iterator[list[str]]:
    cases = ["NIG", "NIG, a location for each value", "NIG, a location and a scale for each"]
    for case in [*cases, "MNIG, 2 columns", "MNIG, 5 columns", "MNIG, 20 columns"]:
        cells = [case]
        for size in SIZES:
            repeats = max(5, min(50, 10**6 // size))
            times = [cpu_seconds(*tasks(case, size, dtype), repeats=repeats) for dtype in DTYPES]
            cells.append(" / ".join(f"{own / peer:.1f}" for own, peer in times))
        yield cells


def saved_bytes(task: Callable[[], object]) -> int:
    """The memory of the tensors that `task` saves for the backward pass."""
    storages = {}

    def note(tensor: Tensor) -> Tensor:
        storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        task()
    return sum(storage.nbytes() for storage in storages.values())


def taped(task: Callable[[], Any]) -> Any:
    """Run `task` as `torch.func` and tracing do: autograd follows every plain operation."""
    with (
        patch.object(bessel, "is_recorded", lambda *_: False),
        patch.object(fused, "is_recorded", lambda *_: False),
        patch.object(fused, "has_kernel", lambda *_: False),
    ):
        return task()


def bessel_function() -> Iterator[list[str]]:
    x = torch.logspace(-2, 3, 20_000, dtype=torch.float64).requires_grad_()
    each = (10 * torch.rand_like(x)).requires_grad_()
    for name, order, inputs in [("order 3", 3.0, [x]), ("an order for each x", each, [each, x])]:
        value = partial(log_bessel_k, order, x)

        def gradient(value: Callable[[], Tensor] = value, inputs: list[Tensor] = inputs) -> None:
            torch.autograd.grad(value().sum(), inputs)

        size = len(inputs) * x.nbytes
        own, plain = cpu_seconds(gradient, partial(taped, gradient))
        saved = (f"{saved_bytes(task) / size:.0f}" for task in (value, partial(taped, value)))
        yield [name, *saved, f"{plain / own:.1f}"]


def nuts_step(y: Tensor, student: bool = False) -> float:
    """CPU seconds for each gradient that NUTS takes in a regression."""
    z, calls = torch.linspace(-1, 1, len(y), dtype=y.dtype), 0

    def model() -> None:
        nonlocal calls
        calls += 1
        intercept, slope, skew = pyro.sample("real", dist.Normal(y.new_zeros(3), 3).to_event())
        scale, tail = pyro.sample("positive", dist.LogNormal(y.new_zeros(2), 1).to_event())
        loc = intercept + slope * z
        errors = dist.StudentT(tail, loc, scale) if student else NIG(loc, scale, tail, skew)
        with pyro.plate("rows", len(y)):
            pyro.sample("y", errors, obs=y)

    pyro.set_rng_seed(0)
    start = time.process_time()
    MCMC(NUTS(model, max_tree_depth=4), 10, 10, disable_progbar=True).run()
    return (time.process_time() - start) / calls


def nuts() -> Iterator[list[str]]:
    for rows in (200, 2000, 20_000):
        y = NIG(0.0, 1.0, 0.7, 0.3).sample((rows,)).double()
        own, plain, peer = nuts_step(y), taped(partial(nuts_step, y)), nuts_step(y, student=True)
        yield [f"{rows:,}", f"{plain / own:.1f}", f"{own / peer:.1f}"]


def main() -> None:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    header = ["time over Student's t, float32 / float64", *(f"{size:,}" for size in SIZES)]
    print_table(header, densities())
    print()
    header = ["log K", "saved, over its inputs", "the same when taped", "times as fast as taped"]
    print_table(header, bessel_function())
    print()
    print_table(["rows in NUTS", "times as fast as taped", "time over Student's t"], nuts())


if __name__ == "__main__":
    main()
