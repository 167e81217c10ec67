"""The rows of many sets: their checks, their standardisation, and the local step on them."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from pyro_nig._data.source import Rows
from pyro_nig._vi import ties
from pyro_nig._vi.backends import fused
from pyro_nig._vi.expectations import Expectations
from pyro_nig._vi.scaler import FAR, Scaler
from pyro_nig._vi.statistics import Summary


@dataclass(frozen=True, eq=False)
class Sets(Rows):
    """Rows ``(sets, n, d)``, in which padding has the weight zero and no NaN."""

    values: Tensor
    weights: Tensor  # (sets, n)
    has_missing: bool
    #: The median total weight of a set, which decides the form of the scale for all.
    typical_weight: float
    #: (sets, d): the variance of the rounding noise, once the values are standardised.
    noise: Tensor | None = None

    @classmethod
    def of(cls, data: Tensor, weights: Any) -> Self:
        """Check the user's arguments, at one sync."""
        if data.is_complex() or not data.numel():
            raise ValueError(
                "data must hold real numbers, in the shape (sets, rows, columns); got "
                f"{data.dtype} of shape {tuple(data.shape)}"
            )
        if weights is not None and not (
            isinstance(weights, Tensor) and weights.shape == data.shape[:2]
        ):
            raise ValueError(
                f"sample_weight must be a tensor of shape {tuple(data.shape[:2])}, with a weight "
                f"for each row of each set; got {getattr(weights, 'shape', type(weights))}"
            )
        values = data.detach().double()
        given = values.new_ones(()) if weights is None else weights.detach().to(values)
        weights = given.where(~values.isnan().all(-1), 0.0)
        values = values.where(weights.unsqueeze(-1) > 0, 0.0)
        totals = weights.sum(-1)
        facts = (
            ((weights >= 0) & (weights < math.inf)).all(),
            values.isnan().any(),
            totals.where(totals > 0, math.nan).nanmedian().nan_to_num(),
        )
        valid, has_missing, typical = torch.stack([fact.double() for fact in facts]).tolist()
        if not valid:
            raise ValueError("sample_weight must be finite and at least 0")
        return cls(values, weights, bool(has_missing), typical)

    def __getitem__(self, index: Tensor) -> Self:
        values, weights = self.values.index_select(0, index), self.weights.index_select(0, index)
        noise = None if self.noise is None else self.noise.index_select(0, index)
        return replace(self, values=values, weights=weights, noise=noise)

    @property
    def cell_weights(self) -> Tensor:
        """Each row's weight in its observed cells, ``(sets, n, d)``."""
        weights = self.weights.unsqueeze(-1).expand_as(self.values)
        return weights.masked_fill(self.values.isnan(), 0.0) if self.has_missing else weights

    def describe(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each column's median, robust standard deviation and rounding variance: ``(sets, d)``.

        This is `ties.describe` for a batch, without its point masses.
        """
        weights = self.cell_weights.mT
        ordered, order = self.values.mT.masked_fill(weights == 0, math.inf).contiguous().sort()
        cumulative = weights.gather(-1, order).cumsum(-1)
        total = cumulative[..., -1:]
        margin = (2.5 / total).clamp(0.05, 0.25)
        tiny = torch.full_like(margin, 1e-12)
        levels = torch.cat([tiny, margin, 0.5 + tiny, 1 - margin, 1 - tiny], -1)
        ranks = torch.searchsorted(cumulative, levels * total).clamp(max=ordered.shape[-1] - 1)
        least, low, centre, high, most = ordered.gather(-1, ranks).unbind(-1)
        scale = ((high - low) / ties.NORMAL_RANGE).where(high > low, most - least)
        return centre, scale.where(scale > 0, 1.0), _rounding_variance(ordered)

    def standardised(self, centre: Tensor, scale: Tensor, noise: Tensor) -> Self:
        values = ((self.values - centre.unsqueeze(-2)) / scale.unsqueeze(-2)).clamp(-FAR, FAR)
        return replace(self, values=values.where(self.weights.unsqueeze(-1) > 0, 0.0), noise=noise)

    def summarise(self, expectations: Expectations, scaler: Scaler) -> Summary:
        """The local step, for candidates of the shape ``(sets, starts)``.

        A prior has one rounding variance for all candidates, so each set's own is applied here.
        """
        assert self.noise is not None
        noise = self.noise[:, None, None]
        offset = expectations.offset + (expectations.precision_diagonal * noise).sum(-1)
        summary = fused.summarise(
            replace(expectations, offset=offset),
            scaler,
            self.values,
            self.weights,
            self.has_missing,
        )
        sums = summary.statistics
        return replace(summary, statistics=sums.widened(sums.inverse_mixing.unsqueeze(-1) * noise))


def _rounding_variance(ordered: Tensor) -> Tensor:
    """From sorted columns, which end in infinities where they have no value."""
    steps = ordered.diff()
    tied = (steps == 0).any(-1)
    if not tied.any():
        return torch.zeros_like(ordered[..., 0])
    first, last = (torch.searchsorted(ordered, ordered, right=right) for right in (False, True))
    padded = torch.nn.functional.pad(ordered, (1, 1), value=math.inf)
    below, above = ((padded.gather(-1, at) - ordered).abs() for at in (first, last + 1))
    # The commonest value may be a point mass, far from a continuum of others.
    count = (last - first).masked_fill(ordered.isinf(), 0)
    commonest = ordered == ordered.gather(-1, count.argmax(-1, keepdim=True))
    nearest = below.minimum(above).masked_fill(commonest | ordered.isinf(), math.nan)
    step = nearest.nanmedian(-1).values.nan_to_num()
    two_valued = ((steps > 0) & (steps < math.inf)).sum(-1) == 1
    return step.square() * tied * (1 + two_valued) / 12
