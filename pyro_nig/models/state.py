"""What a model has taken from data, and its form as the named tensors of a state dict."""

from collections.abc import Mapping, Sequence
from dataclasses import MISSING, dataclass, fields, replace
from typing import Any, Self

import torch
from torch import Tensor

from pyro_nig._vi.multivariate import Prior
from pyro_nig._vi.scaler import Scaler
from pyro_nig._vi.univariate import UnivariatePrior
from pyro_nig._vi.weights import GroupWeights

AnyPrior = Prior | UnivariatePrior
#: The fields whose names in a state dict the releases have fixed.
RELEASED_NAMES = {"units_point_masses": "units_piles", "units_missing_rate": "units_gaps"}
GROUP_NAMES = ("group_owners", "group_prior", "group_count")


@dataclass(frozen=True, eq=False)
class Recording:
    """How some data were rounded and censored."""

    scaler: Scaler  # with their point masses and limits
    noise: Tensor  # (d,): the rounding variance, on that scaler's standardised scale


@dataclass(frozen=True, eq=False)
class ModelState:
    """The model's part of a fit. With the guide's q(θ) it makes a `State`."""

    scaler: Scaler
    prior: AnyPrior
    n_components: int
    dtype: torch.dtype  # of the data that the state came from
    #: The cluster of each component; None if each is its own.
    clusters: Sequence[int] | None = None
    #: The groups' weights before any rows.
    groups: GroupWeights | None = None
    #: Whether the mixture's rows depend on other parts of a larger model.
    composed: bool = False
    #: That of the outcome, once the mixture has been called as a likelihood.
    recording: Recording | None = None
    #: False while the priors come from a first call alone, and no guide has started from them.
    fitted: bool = True

    def with_groups(self, count: int) -> Self:
        """With `count` groups. Until it is learned, their prior is that of the shared weights."""
        if (groups := self.groups) is None:
            prior = self.scaler.scale.new_ones(self.n_components) * self.prior.concentration
            groups = GroupWeights.even(torch.arange(len(prior), device=prior.device), prior, 0)
        concentration = groups.prior.unsqueeze(-1).expand(-1, count)
        return replace(self, groups=replace(groups, concentration=concentration))

    def to_tensors(self) -> dict[str, Tensor]:
        values = _flatten("prior", self.prior) | _flatten("units", self.scaler)
        values |= {"count": self.n_components, "single_precision": self.dtype == torch.float32}
        if self.clusters is not None and list(self.clusters) != list(range(self.n_components)):
            values["clusters"] = self.scaler.scale.new_tensor(self.clusters)
        if (groups := self.groups) is not None:
            own = groups.owners, groups.prior.clone(), groups.prior.new_tensor(groups.size)
            values |= dict(zip(GROUP_NAMES, own, strict=True))
        if self.composed:
            values["composed"] = True
        if not self.fitted:
            values["unfitted"] = True
        if self.recording is not None:
            values |= _flatten("outcome", self.recording.scaler)
            values["outcome_noise"] = self.recording.noise
        return {name: torch.as_tensor(value, dtype=torch.float64) for name, value in values.items()}

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor]) -> Self:
        """The inverse of `to_tensors`."""
        clusters = groups = recording = None
        if "clusters" in tensors:
            clusters = tuple(map(int, tensors["clusters"].tolist()))
        if "group_prior" in tensors:
            owners, prior, count = (tensors[name].double() for name in GROUP_NAMES)
            groups = GroupWeights(owners.long(), prior, prior.unsqueeze(-1).expand(-1, int(count)))
        if "outcome_noise" in tensors:
            recording = Recording(_rebuild(Scaler, "outcome", tensors), tensors["outcome_noise"])
        return cls(
            _rebuild(Scaler, "units", tensors),
            _rebuild(_prior_class(tensors), "prior", tensors),
            int(tensors["count"]),
            torch.float32 if tensors["single_precision"] else torch.float64,
            clusters,
            groups,
            "composed" in tensors,
            recording,
            "unfitted" not in tensors,
        )


def check_names(tensors: Mapping[str, Tensor]) -> None:
    """Raise KeyError for a tensor that a state needs and `tensors` lack, without reading any."""
    needed = ["count", "single_precision", *GROUP_NAMES * ("group_prior" in tensors)]
    for prefix, kind in (("prior", _prior_class(tensors)), ("units", Scaler)):
        needed += [_name(prefix, field.name) for field in fields(kind) if field.default is MISSING]
    for name in needed:
        if name not in tensors:
            raise KeyError(name)


def check_data(scaler: Scaler, data: Tensor) -> None:
    """Require the columns and the device of the mixture that has this `scaler`."""
    centre = scaler.centre
    if data.shape[-1] != len(centre):
        raise ValueError(
            f"the data have {data.shape[-1]} columns, but the mixture has {len(centre)}"
        )
    if data.device != centre.device:
        raise ValueError(
            f"the data are on {data.device}, but the mixture is on {centre.device}; "
            "move it with guide.to(device)"
        )


def _prior_class(tensors: Mapping[str, Tensor]) -> Any:
    return UnivariatePrior if "prior_mixing_gram" in tensors else Prior


def _name(prefix: str, field: str) -> str:
    return RELEASED_NAMES.get(f"{prefix}_{field}", f"{prefix}_{field}")


def _flatten(prefix: str, record: Any) -> dict[str, Any]:
    values = {_name(prefix, field.name): getattr(record, field.name) for field in fields(record)}
    return {name: value for name, value in values.items() if value is not None}


def _rebuild(kind: Any, prefix: str, tensors: Mapping[str, Tensor]) -> Any:
    """A field that an earlier release did not save takes its default."""
    values: dict[str, Any] = {}
    for field in fields(kind):
        name = _name(prefix, field.name)
        if name in tensors:
            value = tensors[name].double()
            number = field.type if field.type in (bool, int) else float
            values[field.name] = value if value.ndim else number(value)
    return kind(**values)
