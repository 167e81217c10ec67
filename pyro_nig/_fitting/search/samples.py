"""Samples for the search, weighted by the evidence that they hold."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from pyro_nig._data.source import Chunk, Rows
from pyro_nig._fitting.search.config import SeparationConfig
from pyro_nig._vi.expectations import Expectations
from pyro_nig._vi.family import BasePrior
from pyro_nig._vi.scaler import Scaler
from pyro_nig._vi.standardise import RELATED_NOISE_FLOOR

POINT_MASS = 8  # typical rows; a heavier one is no mere copy
PROBES = 256
APART = 1.5  # times the radius that holds as many rows around its nearest neighbour
FEWEST_ISOLATED, ISOLATED_FRACTION = 10, 0.2


def coarsened(sample: Chunk, config: SeparationConfig, components: int = 1) -> Chunk:
    """`sample` with its evidence capped (the coarsened posterior of Miller and Dunson).

    No real cluster is exactly NIG, so with enough rows each is better fitted by several.
    """
    most = np.clip(config.coarse_rows_per_column * sample.values.shape[1], *config.coarse_rows)
    most = float(max(most, config.rows_per_component * components))
    return sample if sample.total_weight <= most else sample.scaled(most / sample.total_weight)


def grid_noise(scaler: Scaler, prior: BasePrior) -> Tensor:
    """The part of the prior's noise variance that is due to rounding, and so hides a dip."""
    if scaler.rounding is None:
        return prior.noise
    return prior.noise.minimum((scaler.rounding / scaler.scale) ** 2 / 6 + RELATED_NOISE_FLOOR)


def independent(sample: Chunk, scaler: Scaler, noise: Tensor) -> tuple[Chunk, bool]:
    """The distinct rows of `sample`, such that copies and large weights are no fresh evidence.

    Rows on a crowded grid repeat by chance. A row with no neighbour on the grid does not, so such
    rows show how many copies one observation has. Also returns whether no tie is due to chance.
    """
    if sample.row_weights.max() <= 1:
        return sample, False
    steps = scaler.standardise(sample.values).nan_to_num(0.0) / (12 * noise + 1e-24).sqrt()
    probes = slice(None, None, -(-len(steps) // PROBES))
    isolated = (torch.cdist(steps[probes], steps, p=torch.inf) < 1.5).sum(-1) == 1
    copies = sample.row_weights[probes][isolated].cpu().numpy()
    if len(copies) < max(FEWEST_ISOLATED, ISOLATED_FRACTION * len(isolated)):
        return sample, False
    copies = np.minimum(copies, np.quantile(copies, 0.9))  # a point mass is not typical
    weight = sample.row_weights * min(
        1.0, copies.sum() / (copies @ copies)
    )  # Kish's effective size
    if len(copies) <= (1 - ISOLATED_FRACTION) * len(isolated):
        return replace(sample, weights=weight), False
    # A point mass keeps enough weight to get a component, but not so much as to drown the others.
    light = (2 * weight).clamp(max=1)
    heavy = weight.clamp(max=max(4.0 * POINT_MASS, float(light.sum()) / 10))
    return replace(sample, weights=torch.where(weight > POINT_MASS, heavy, light)), True


def without_spikes(rows: Tensor, weight: Tensor, unit_weight: Tensor | float) -> Tensor:
    """The weights with which a heavy row counts once, unless it lies apart from all the others."""
    if len(rows) <= POINT_MASS + 1 or not (heavy := weight > POINT_MASS * unit_weight).any():
        return weight
    distance, nearest = torch.cdist(rows[heavy], rows).topk(2, largest=False)
    spacing = torch.cdist(rows[nearest[:, 1]], rows).kthvalue(POINT_MASS + 1).values
    inside = heavy.masked_scatter(heavy, distance[:, 1] < APART * spacing)
    return torch.where(inside, unit_weight, weight)


def enriched(
    sample: Chunk,
    fraction: float,
    rows: Rows,
    expectations: Expectations,
    scaler: Scaler,
    size: int,
) -> tuple[Chunk, Tensor]:
    """A stand-in for all `rows`: the least explained of them, and `sample` for the others.

    `sample` holds this `fraction` of their evidence. Also returns the weight that one independent
    row has at each place.
    """
    worst = rows.worst(expectations, scaler, size)
    worst = worst.scaled(sample.total_weight / (fraction * rows.total_weight))
    edge = worst.log_density(expectations, scaler).max()
    inner = sample[sample.log_density(expectations, scaler) > edge].scaled(1 / fraction)
    single = max(1.0, sample.total_weight / (fraction * rows.n_samples))
    unit_weight = [
        torch.full_like(inner.row_weights, 1 / fraction),
        torch.full_like(worst.row_weights, single),
    ]
    return Chunk.join([inner, worst]), torch.cat(unit_weight)
