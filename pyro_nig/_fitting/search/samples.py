"""Samples for the search, weighted by the evidence that they hold."""

import numpy as np
import torch
from torch import Tensor

from pyro_nig._data.source import Chunk, Rows
from pyro_nig._fitting.search.config import SeparationConfig
from pyro_nig._vi.expectations import Expectations
from pyro_nig._vi.scaler import Scaler

POINT_MASS = 5.0  # typical rows; a heavier one is no mere copy
PROBES = 256
FEWEST_ISOLATED, ISOLATED_FRACTION = 10, 0.2


def coarsened(sample: Chunk, config: SeparationConfig) -> Chunk:
    """`sample` with its evidence capped (the coarsened posterior of Miller and Dunson).

    No real cluster is exactly NIG, so with enough rows each is better fitted by several.
    """
    most = float(
        np.clip(config.coarse_rows_per_column * sample.values.shape[1], *config.coarse_rows)
    )
    return sample if sample.total_weight <= most else sample.scaled(most / sample.total_weight)


def independent(sample: Chunk, scaler: Scaler, noise: Tensor) -> Chunk:
    """The distinct rows of `sample`, such that copies and large weights are no fresh evidence.

    Rows on a crowded grid repeat by chance. A row with no neighbour on the grid does not, so such
    rows show how many copies one observation has.
    """
    if sample.weight.max() <= 1:
        return sample
    steps = scaler.standardise(sample.values).nan_to_num(0.0) / (12 * noise + 1e-24).sqrt()
    probes = slice(None, None, -(-len(steps) // PROBES))
    isolated = (torch.cdist(steps[probes], steps, p=torch.inf) < 1.5).sum(-1) == 1
    copies = sample.weight[probes][isolated].cpu().numpy()
    if len(copies) < max(FEWEST_ISOLATED, ISOLATED_FRACTION * len(isolated)):
        return sample
    copies = np.minimum(copies, np.quantile(copies, 0.9))  # a point mass is not typical
    weight = sample.weight * min(1.0, copies.sum() / (copies @ copies))  # Kish's effective size
    if len(copies) > (1 - ISOLATED_FRACTION) * len(isolated):  # hardly any tie is chance
        weight = torch.where(weight > POINT_MASS, weight, (2 * weight).clamp(max=1))
    return Chunk(sample.values, weight)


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
        torch.full_like(inner.weight, 1 / fraction),
        torch.full_like(worst.weight, single),
    ]
    return Chunk.join([inner, worst]), torch.cat(unit_weight)
