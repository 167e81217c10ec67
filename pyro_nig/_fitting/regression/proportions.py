"""How far the clusters' proportions vary with the covariates, which the model leaves out.

Both uses rest on a linear probability model, which is exact for one categorical covariate.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from pyro_nig._data.source import Chunk
from pyro_nig._fitting import clusters
from pyro_nig._fitting.loop import CaviLoop, Fit
from pyro_nig._fitting.regression import lines
from pyro_nig._vi.state import State
from pyro_nig._vi.statistics import TINY

#: A warning is given if the covariates explain this much of the variance of a cluster's membership.
MAX_EXPLAINED = 0.5


@dataclass(frozen=True)
class VaryingProportions(CaviLoop):
    """A loop on rows in memory that ranks fits as if proportions could follow the covariates.

    The ELBO alone would rather align two batches' largest clusters, and add clusters for the rest,
    than accept that the batches have other proportions.
    """

    def evidence(self, fit: Fit) -> Tensor:
        """The evidence, plus what such proportions would gain less their penalty under BIC."""
        projection, weight = self._levels
        counts, sums = fit.statistics.count.unsqueeze(-1), fit.statistics.gram[..., 1, 2:]
        varying = (torch.cat([counts, sums], -1) @ projection).clamp(min=TINY)
        varying = varying / varying.sum(-2, keepdim=True)
        constant = counts / counts.sum(-2, keepdim=True) + TINY
        gain = (varying * (varying / constant).log()).sum(-2) @ weight
        penalty = (fit.active.sum(-1) - 1) * sums.shape[-1] / 2 * math.log1p(self.weight)
        return super().evidence(fit) + (gain - penalty).nan_to_num(0.0).clamp(min=0)

    @cached_property
    def _levels(self) -> tuple[Tensor, Tensor]:
        """The map from Σ r (1, z) to the fitted r at each different z, and each z's weight."""
        assert isinstance(self.rows, Chunk)
        assert self.rows.covariates is not None
        levels, index = self.rows.covariates.unique(dim=0, return_inverse=True)
        weight = index.bincount(self.rows.row_weights)
        design = torch.nn.functional.pad(
            self.scaler.standardise_covariates(levels), (1, 0), value=1
        )
        return torch.linalg.pinv(design.T * weight @ design, hermitian=True) @ design.T, weight


def doubts(state: State, sample: Chunk) -> Iterator[str]:
    """Point out clusters that lie at other values of the covariates than the rest do."""
    if sample.covariates is None or state.n_clusters < 2 or state.groups is not None:
        return
    found = [each.responsibilities.T for _, each in clusters.memberships(state, sample)]
    members, weight = torch.cat(found), sample.row_weights
    linear = state.scaler.standardise_covariates(sample.covariates)
    design = torch.cat([linear, linear.square()], -1)  # a cluster may lie in the middle
    left = weight @ lines.residuals(members, design, weight).square()
    whole = weight @ (members - weight @ members / weight.sum()).square()
    # Adjusted for what so many covariates would explain by chance.
    spare = 1 - design.shape[1] / len(design)
    apart = (left < (1 - MAX_EXPLAINED) * spare * whole).nonzero().flatten().tolist()
    if apart:
        yield (
            f"the covariates largely decide which rows are in cluster {apart[0]}, but the model "
            "gives every row the same proportions, so its predictions from covariates alone are "
            "poor. If the clusters are pieces of one curve, add its square or a spline to the "
            "covariates; if batches differ in their proportions, pass them as groups too"
        )
