"""The arguments that every program of the mixture takes, checked."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from pyro_nig import checks

START_ROWS = 32768


@dataclass(frozen=True)
class Batch:
    """See `NIGMixtureModel.forward`."""

    data: Any
    n_rows: int | None = None
    subsample_size: int | None = None
    sample_weight: Any = None

    def __post_init__(self) -> None:
        if self.subsample_size is not None:
            checks.check_count("subsample_size", self.subsample_size)
        if self.data is None:
            if self.n_rows is None:
                raise ValueError("pass data, or n_rows to draw that many new rows")
            checks.check_count("n_rows", self.n_rows)
            return
        check_table(self.data, batched=True)
        if self.n_rows is not None:
            checks.check_count("n_rows", self.n_rows, low=self.length)
        if self.sample_weight is not None:
            check_weights(self.sample_weight, self.length)

    @property
    def length(self) -> int:
        return (self.n_rows or 0) if self.data is None else self.data.shape[-2]

    @property
    def repeats(self) -> float:
        """How many rows of the whole data set each given row stands for."""
        return (self.n_rows or self.length) / self.length

    def start_sample(self) -> tuple[Tensor, Tensor]:
        """Evenly spaced rows, from the first particle if there are several, and their weights."""
        if self.data is None:
            raise ValueError(
                "the mixture has no units or priors yet: fit it, or call it once with data"
            )
        values = self.data.detach().reshape(-1, *self.data.shape[-2:])[0]
        check_cells(values)
        weight = values.new_ones(len(values), dtype=torch.float64)
        if self.sample_weight is not None:
            weight = weight * self.sample_weight
        step = -(-len(values) // START_ROWS)
        return values[::step], weight[::step] * (step * self.repeats)


def check_table(data: Any, batched: bool = False) -> None:
    """Require rows and columns; `batched` allows Pyro's particle axes before them."""
    if not isinstance(data, Tensor):
        found = f"{type(data).__name__}; convert it with torch.as_tensor"
    elif data.ndim == 1:
        found = f"shape {tuple(data.shape)}; for one column, pass data[:, None]"
    elif data.ndim < 2 or (data.ndim > 2 and not batched) or not data.numel():
        found = f"shape {tuple(data.shape)}"
    elif data.is_complex():
        found = "complex numbers"
    else:
        return
    raise ValueError(f"data must be a tensor of shape (rows, columns); got {found}")


def check_weights(weight: Any, length: int) -> None:
    if not (
        isinstance(weight, Tensor)
        and weight.shape == (length,)
        and (weight.isfinite() & (weight > 0)).all()
    ):
        raise ValueError(f"sample_weight must be a tensor of {length} finite numbers above zero")


def check_cells(values: Tensor) -> None:
    if values.is_meta or values.isfinite().all():
        return
    checks.check_values(values.detach().flatten(0, -2))
    raise ValueError(
        "the data hold NaN. Only CAVI fits missing values; for SVI and MCMC, drop those rows, "
        "or fill the cells from latent sites of your own"
    )


def working_dtype(data: Tensor) -> torch.dtype:
    """float32 for data of that precision or less, and float64 for any other."""
    single = data.is_floating_point() and data.dtype != torch.float64
    return torch.float32 if single else torch.float64
