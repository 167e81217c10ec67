"""A copy on the host of a model and guide that are on a device, for steps with a single sync."""

from typing import Any

import torch
from torch import Tensor

from pyro_nig import _devices as devices
from pyro_nig._data.source import Chunk
from pyro_nig._devices import HOST
from pyro_nig.guides import MeanFieldGuide
from pyro_nig.models.batch import working_dtype
from pyro_nig.models.empirical import PREFIX


class Mirror:
    """`guide`'s state as it was, and what is known of the checked `rows` that it was given.

    Asking a device whether either has changed would cost a sync. So the device works out the
    answer, and spoils the rows' weights if it is yes. The sweep then has no finite ELBO.
    """

    def __init__(self, guide: MeanFieldGuide, rows: Chunk) -> None:
        self.source, self.device = guide, rows.values.device
        self.guide = guide.copy_to(HOST)
        self.shape, self.size, self.has_missing = rows.values.shape, rows.size, rows.has_missing
        self.per_row = [None if t is None else t.clone() for t in (rows.weights, rows.groups)]
        self._remember()

    def rows(self, data: Any, weight: Any, groups: Any) -> Chunk | None:
        """These arguments as rows, or None if it is plain that the mirror does not apply."""
        if not (self.source.is_fitted and isinstance(data, Tensor)):
            return None
        if (data.shape, data.device) != (self.shape, self.device):
            return None
        if data.is_complex() or _layout(now := _tensors(self.source)) != self.layout:
            return None
        values = data.detach().to(working_dtype(data))
        faults = [values.isinf(), self._flat(now) != self.flat]
        for given, kept in zip((weight, groups), self.per_row, strict=True):
            if given is None and kept is None:
                continue
            if not isinstance(given, Tensor) or kept is None or given.shape != kept.shape:
                return None
            if given.is_floating_point() and not kept.is_floating_point():
                return None
            faults.append(devices.send(given, self.device) != kept)
        weights, groups = self.per_row
        if weights is None:
            weights = values.new_ones(len(values))
        stale = torch.stack([fault.any() for fault in faults]).any()
        # A missing cell where there was none spoils the sweep by itself.
        rows = Chunk(values, weights.masked_fill(stale, torch.nan), None, groups)
        return rows.knowing(self.size, self.has_missing)

    def write_back(self) -> None:
        """Give the source the state of the copy."""
        moved = _moved(_tensors(self.guide), self.device)
        self.source.restore(moved, check=False)
        self._remember()

    def _remember(self) -> None:
        tensors = _tensors(self.source)
        self.layout, self.flat = _layout(tensors), self._flat(tensors)

    def _flat(self, tensors: dict[str, Tensor]) -> Tensor:
        return torch.cat([each.flatten() for each in tensors.values() if not each.is_cpu])


def _tensors(guide: MeanFieldGuide) -> dict[str, Tensor]:
    named = (*guide.named_parameters(), *guide.named_buffers(remove_duplicate=False))
    return {name: tensor.detach() for name, tensor in named}


def _layout(tensors: dict[str, Tensor]) -> list[tuple[str, torch.Size, Any]]:
    """All that can be compared without a sync: shapes, devices, and the values on the host."""
    return [(name, t.shape, t.tolist() if t.is_cpu else t.device) for name, t in tensors.items()]


def _moved(tensors: dict[str, Tensor], device: torch.device) -> dict[str, Tensor]:
    """Tensors without axes are a model's plain numbers, which it reads on the host."""
    arrays = {name: each for name, each in tensors.items() if each.ndim or PREFIX in name}
    moved = devices.send_together(list(arrays.values()), device)
    return tensors | dict(zip(arrays, moved, strict=True))
