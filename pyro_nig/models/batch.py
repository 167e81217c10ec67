"""The arguments that every program of the mixture takes, checked."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from pyro_nig import _checks as checks
from pyro_nig import _devices as devices
from pyro_nig.models.plates import Layout, mixture_shape
from pyro_nig.models.weights import as_log_weights, check_groups, check_shape

START_ROWS = 32768


class Drawn(NamedTuple):
    """Some rows of a batch, with all that belongs to each."""

    values: Tensor | None  # (..., n, d)
    weight: Any  # a number, or (n,): how many rows each stands for
    log_weights: Tensor | None  # (..., n, G), if the caller gave the mixture's weights
    groups: Tensor | None = None  # (n,)

    @property
    def shape(self) -> torch.Size:
        return _rows_shape((), self.values, self.log_weights)

    def own(self, log_weights: Any) -> Tensor:
        """The rows' log weights: those they came with, or their groups' in these, or these."""
        if self.log_weights is not None:
            return self.log_weights
        return log_weights if self.groups is None else log_weights[..., self.groups, :]


@dataclass(frozen=True)
class Batch:
    """See `NIGMixtureModel.forward`."""

    data: Any
    n_rows: int | None = None
    subsample_size: int | None = None
    sample_weight: Any = None
    weights: Any = None
    logits: Any = None
    groups: Any = None

    def __post_init__(self) -> None:
        if self.weights is not None and self.logits is not None:
            raise ValueError("give weights or logits, not both")
        if self.subsample_size is not None:
            checks.check_count("subsample_size", self.subsample_size)
        if self.data is None:
            if self.n_rows is None:
                raise ValueError("pass data, or n_rows to draw that many new rows")
            checks.check_count("n_rows", self.n_rows)
        else:
            check_table(self.data, batched=True)
            devices.require_float64(self.data.device)
            if self.n_rows is not None:
                checks.check_count("n_rows", self.n_rows, low=self.length)
            if self.sample_weight is not None:
                check_weights(self.sample_weight, self.length)
        if self.groups is not None:
            if self.weights is not None or self.logits is not None:
                raise ValueError("groups learn their own weights; give groups or weights, not both")
            shape = (self.length,) if self.data is None else self.data.shape
            check_groups(self.groups, tuple(map(int, shape)))
            if self.mixtures:
                raise ValueError("groups share one mixture, so they cannot be in a plate of them")
            device = self.groups.device if self.data is None else self.data.device
            object.__setattr__(self, "groups", self.groups.to(device, torch.int64))

    @property
    def length(self) -> int:
        return (self.n_rows or 0) if self.data is None else self.data.shape[-2]

    @property
    def repeats(self) -> float:
        """How many rows of the whole data set each given row stands for."""
        return (self.n_rows or self.length) / self.length

    @cached_property
    def log_weights(self) -> Tensor | None:
        if self.logits is not None:
            return as_log_weights(self.logits, logits=True)
        return None if self.weights is None else as_log_weights(self.weights)

    @property
    def shape(self) -> torch.Size:
        """``(..., n)``, where the other axes are particles or mixtures."""
        return _rows_shape((self.length,), self.data, self.weights, self.logits)

    def all_rows(self) -> Self:
        """Without the minibatch that the plate would draw."""
        return replace(self, subsample_size=None)

    def check_components(self, count: int) -> None:
        rows = (self.length,) if self.data is None else self.data.shape[:-1]
        for name, given in (("weights", self.weights), ("logits", self.logits)):
            if given is not None:
                check_shape(name, given, (*map(int, rows), count))

    @property
    def mixtures(self) -> tuple[int, ...]:
        """The sizes of the user's plates along which the rows or their weights vary."""
        return mixture_shape(self.shape[:-1])

    def start_samples(self) -> list[Drawn]:
        """Evenly spaced rows of each mixture, from the first particle if there are several."""
        if self.data is None:
            raise ValueError("the guide is not fitted yet: run CAVI or SVI, or call it with data")
        check_cells(self.data)
        step = -(-self.length // START_ROWS)
        weight = self.data.new_full((self.length,), step * self.repeats, dtype=torch.float64)
        if self.sample_weight is not None:
            weight = weight * self.sample_weight
        layout, at = Layout(self.mixtures, self.shape), slice(0, self.length, step)
        groups = None if self.groups is None else self.groups[at]
        return [
            Drawn(
                values[at].detach(), weight[at], None if logs is None else logs[at].detach(), groups
            )
            for values, logs in zip(*map(layout.split, (self.data, self.log_weights)), strict=True)
        ]

    def pooled_sample(self) -> tuple[Tensor, Tensor]:
        """Rows of all mixtures, which together weigh as much as one mixture's."""
        values, weights, *_ = zip(*self.start_samples(), strict=True)
        pooled = torch.cat(values)
        if empty := pooled.isnan().all(0).nonzero().flatten().tolist():
            raise ValueError(
                f"column {empty[0]} has only missing values, and the first data set the "
                "mixture's units; drop the column, or start with more rows"
            )
        return pooled, torch.cat(weights) / len(weights)


def _rows_shape(least: tuple[int, ...], *tables: Tensor | None) -> torch.Size:
    shapes = [least, *(table.shape[:-1] for table in tables if table is not None)]
    return torch.broadcast_shapes(*(tuple(map(int, shape)) for shape in shapes))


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
        found = tuple(weight.shape) if isinstance(weight, Tensor) else type(weight).__name__
        raise ValueError(
            f"sample_weight must be a tensor of {length} finite numbers above zero, of shape "
            f"({length},)" + ("" if found == (length,) else f"; got {found}")
        )


def check_cells(values: Tensor) -> None:
    checks.check_values(values.detach().flatten(0, -2))


def working_dtype(data: Tensor) -> torch.dtype:
    """float32 for data of that precision or less, and float64 for any other."""
    single = data.is_floating_point() and data.dtype != torch.float64
    return torch.float32 if single else torch.float64
