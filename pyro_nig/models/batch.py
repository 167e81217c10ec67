"""The arguments that every program of the mixture takes, checked."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from pyro_nig import _checks as checks
from pyro_nig import _devices as devices
from pyro_nig.models.covariates import check_covariates
from pyro_nig.models.location_scale import as_location, as_scale
from pyro_nig.models.plates import Layout, mixture_shape
from pyro_nig.models.weights import as_log_weights, check_groups, check_shape

START_ROWS = 32768
#: For each field of `Drawn`, the number of axes after that of the rows.
EVENT_DIMS = (1, 0, 1, 0, 2, 1, 1)


class Drawn(NamedTuple):
    """Some rows of a batch, with all that belongs to each."""

    values: Any  # (..., n, d), or None if the rows are to be drawn
    weight: Any  # a number, or (n,): how many rows each stands for
    log_weights: Tensor | None  # (..., n, G), if the caller gave the mixture's weights
    groups: Tensor | None = None  # (n,)
    loc: Tensor | None = None  # (..., n, G or 1, d or 1)
    scale: Tensor | None = None  # (..., n, d or 1)
    covariates: Tensor | None = None  # (n, m)

    @property
    def shape(self) -> torch.Size:
        shapes = [
            tuple(map(int, value.shape[: value.ndim - event_dim]))
            for value, event_dim in zip(self, EVENT_DIMS, strict=True)
            if isinstance(value, Tensor)
        ]
        return torch.broadcast_shapes((), *shapes)

    def own(self, log_weights: Any) -> Tensor:
        """The rows' log weights: those they came with, or their groups' in these, or these."""
        if self.log_weights is not None:
            return self.log_weights
        return log_weights if self.groups is None else log_weights[..., self.groups, :]

    def map(self, function: Callable[[Tensor, int], Any]) -> "Drawn":
        """Apply `function` to each tensor and its number of event axes."""
        pairs = zip(self, EVENT_DIMS, strict=True)
        return Drawn._make(function(v, dims) if isinstance(v, Tensor) else v for v, dims in pairs)

    def split(self, layout: Layout) -> list["Drawn"]:
        """Each mixture's rows, one particle after another, with a weight for each."""
        weight = self.values.new_ones(layout.shape[-1], dtype=torch.float64) * self.weight
        parts = map(layout.split, self._replace(weight=weight), EVENT_DIMS)
        return [Drawn._make(each) for each in zip(*parts, strict=True)]

    @classmethod
    def pool(cls, draws: Sequence[Self]) -> Self:
        """Several draws of one mixture's rows, which together weigh as much as one."""
        rows = cls._make(
            None if parts[0] is None else torch.cat(parts).detach()
            for parts in zip(*draws, strict=True)
        )
        return rows._replace(weight=rows.weight / len(draws))


@dataclass(frozen=True)
class Batch:
    """The arguments of `NIGMixtureModel.forward`, with `loc` and `scale` in the form of `Drawn`."""

    data: Any
    n_rows: int | None = None
    subsample_size: int | None = None
    sample_weight: Any = None
    weights: Any = None
    logits: Any = None
    groups: Any = None
    covariates: Any = None
    loc: Tensor | None = None
    scale: Tensor | None = None

    @classmethod
    def of(
        cls, n_components: int, data: Any, loc: Any, scale: Any, n_rows: int | None, *others: Any
    ) -> Self:
        """From a user's arguments to a mixture of `n_components`; `others` are the next fields."""
        if data is not None:
            check_table(data, batched=True)
        if loc is not None:
            loc = as_location(loc, data, n_rows, n_components)
        scale = None if scale is None else as_scale(scale, data)
        fields: Any = {"loc": loc, "scale": scale}
        return cls(data, n_rows, *others, **fields)

    def __post_init__(self) -> None:
        if self.weights is not None and self.logits is not None:
            raise ValueError("give weights or logits, not both")
        if self.subsample_size is not None:
            checks.check_count("subsample_size", self.subsample_size)
        if self.data is not None:
            check_table(self.data, batched=True)
            devices.require_float64(self.data.device)
        if self.covariates is not None:
            check_covariates(self.covariates, self.data)
        if self.n_rows is None and not self._lengths:
            raise ValueError("pass data, or n_rows to draw that many new rows")
        if len(set(self._lengths.values()) - {1}) > 1:
            found = " and ".join(f"{name} has {count}" for name, count in self._lengths.items())
            raise ValueError(f"the numbers of rows differ: {found}")
        if self.n_rows is not None:
            checks.check_count("n_rows", self.n_rows, low=max(self._lengths.values(), default=1))
        if self.data is not None and self.sample_weight is not None:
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
    def _lengths(self) -> dict[str, int]:
        """The numbers of rows of the arguments that can set it."""
        axes = {"data": -2, "loc": -3, "scale": -2, "covariates": -2}
        tables = {name: getattr(self, name) for name in axes}
        return {name: int(t.shape[axes[name]]) for name, t in tables.items() if t is not None}

    @property
    def length(self) -> int:
        longest = max(self._lengths.values(), default=1)
        return longest if longest > 1 or self.data is not None else self.n_rows or 1

    @property
    def repeats(self) -> float:
        """How many rows of the whole data set each given row stands for."""
        return (self.n_rows or self.length) / self.length

    @property
    def total_weight(self) -> float:
        given = self.length if self.sample_weight is None else float(self.sample_weight.sum())
        return given * self.repeats

    @cached_property
    def n_groups(self) -> int:
        return 0 if self.groups is None else int(self.groups.max()) + 1

    @property
    def is_likelihood(self) -> bool:
        """Whether the mixture describes the errors of the data, rather than the data."""
        return self.loc is not None or self.scale is not None

    @property
    def has_gradient(self) -> bool:
        """Whether the data themselves depend on something that is being trained."""
        return self.data is not None and self.data.requires_grad

    @cached_property
    def log_weights(self) -> Tensor | None:
        if self.logits is not None:
            return as_log_weights(self.logits, logits=True)
        return None if self.weights is None else as_log_weights(self.weights)

    @property
    def shape(self) -> torch.Size:
        """``(..., n)``, where the other axes are particles or mixtures."""
        given = self.logits if self.weights is None else self.weights
        own = Drawn(self.data, None, given, None, self.loc, self.scale).shape
        return torch.broadcast_shapes(own, (self.length,))

    @property
    def rows(self) -> Drawn:
        """All rows, with weights that add up to the whole data set's."""
        weight: Any = self.repeats
        if self.data is not None and self.sample_weight is not None:
            weight = weight * self.sample_weight.to(self.data.device, torch.float64)
        others = self.groups, self.loc, self.scale, self.covariates
        return Drawn(self.data, weight, self.log_weights, *others)

    def all_rows(self) -> Self:
        """Without the minibatch that the plate would draw."""
        return replace(self, subsample_size=None)

    def check_components(self, count: int) -> None:
        rows = (self.length,) if self.data is None else self.data.shape[:-1]
        for name, given in (("weights", self.weights), ("logits", self.logits)):
            if given is not None:
                check_shape(name, given, (*map(int, rows), count))

    def check_columns(self, count: int) -> None:
        for name, given in (("loc", self.loc), ("scale", self.scale)):
            if given is not None and given.shape[-1] not in (1, count):
                raise ValueError(
                    f"{name} has {given.shape[-1]} columns, but the mixture has {count}; for one "
                    f"value a row, pass {name}[..., None]"
                )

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
        samples = (
            rows.map(lambda value, _: value[: self.length : step].detach())
            for rows in self.rows.split(Layout(self.mixtures, self.shape))
        )
        return [rows._replace(weight=rows.weight * step) for rows in samples]

    def pooled_sample(self) -> Drawn:
        """Rows of all mixtures, which together weigh as much as one mixture's."""
        pooled = Drawn.pool(self.start_samples())
        if empty := pooled.values.isnan().all(0).nonzero().flatten().tolist():
            raise ValueError(
                f"column {empty[0]} has only missing values, and the first data set the "
                "mixture's priors; drop the column, or start with more rows"
            )
        return pooled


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
