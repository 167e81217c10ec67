"""The moments of a fit's clusters, from those of their components."""

import numpy as np
import torch
from torch import Tensor

from pyro_nig.fitting.clusters import ownership
from pyro_nig.fitting.state import State
from pyro_nig.models.plug_in import as_distribution, column_margins


class ClusterMoments:
    """They are worked out in working units, where no variance can overflow."""

    def __init__(self, state: State) -> None:
        self.units, self.point = state.units, state.posterior.point()
        shares = ownership(state) * self.point.weights
        self.weights = shares.sum(-1) / shares.sum()
        #: (clusters, G): each component's share of its cluster.
        self.shares = shares / shares.sum(-1, keepdim=True)
        own = self.point.loc + self.point.drift / self.point.tail.unsqueeze(-1)
        self._means = self.shares @ own
        self._gaps = own - self._means[state.owners]

    def means(self) -> Tensor:
        return self.units.restore(self._means)

    def covariances(self, columns: list[int] | None = None, working: bool = False) -> Tensor:
        at = slice(None) if columns is None else columns
        gaps, scale = self._gaps[:, at], self.units.scale[at]
        own = as_distribution(self.point.marginal(columns), torch.float64).components
        second = own.covariance_matrix + gaps.unsqueeze(-1) * gaps.unsqueeze(-2)
        found = torch.einsum("kg,gij->kij", self.shares, second)
        return found if working else found * scale.outer(scale)

    def by_column(self) -> dict[str, np.ndarray]:
        margins, gap = column_margins(self.point), self._gaps
        variance = margins.variance
        third, fourth = margins.skewness * variance**1.5, (margins.kurtosis + 3) * variance**2
        second = self.shares @ (variance + gap**2)
        fourth = self.shares @ (fourth + 4 * third * gap + 6 * variance * gap**2 + gap**4)
        third = self.shares @ (third + 3 * variance * gap + gap**3)
        arrays = {
            "weights": self.weights,
            "tails": 1 / (self.shares @ (1 / self.point.tail)),
            "mean": self.means(),
            "std": self.units.scale * second.sqrt(),
            "skewness": third / second**1.5,
            "kurtosis": fourth / second**2 - 3,
        }
        return {name: value.cpu().numpy() for name, value in arrays.items()}
