"""The moments of a fit's clusters: from those of their components, and from their rows."""

from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from pyro_nig._data.source import Chunk
from pyro_nig._fitting.clusters import ownership
from pyro_nig._vi import blocks
from pyro_nig._vi.scaler import Scaler
from pyro_nig._vi.state import State


class ClusterMoments:
    """They are worked out in standardised columns, where no variance can overflow."""

    def __init__(self, state: State) -> None:
        self.scaler, self.point = state.scaler.exact, state.posterior.point()
        joint = ownership(state) * self.point.weights
        self.weights = joint.sum(-1) / joint.sum()
        #: (clusters, G): each component's weight within its cluster.
        self.proportions = joint / joint.sum(-1, keepdim=True)
        own = self.point.loc + self.point.drift / self.point.tail.unsqueeze(-1)
        self.working_means = self.proportions @ own
        self._offsets = own - self.working_means[state.owners]

    @property
    def uncensored(self) -> "ClusterMoments":
        return self

    def along(self, directions: Tensor) -> Self:
        """The clusters of the standardised rows times `directions`, which is ``(d, k)``."""
        new, point = copy(self), self.point
        parts = directions.unflatten(0, point.scale_tril.shape[1:3])
        root = torch.einsum("gbij,bik->gbjk", point.scale_tril, parts).flatten(1, 2)
        if point.loadings is not None:
            root = torch.cat([root, point.loadings @ directions], 1)
        upper = torch.linalg.qr(root).R
        tril = upper.mT * upper.diagonal(dim1=-2, dim2=-1).sign().unsqueeze(-2)
        loc, drift = point.loc @ directions, point.drift @ directions
        new.point = replace(
            point, loc=loc, drift=drift, scale_tril=tril.unsqueeze(1), loadings=None, slopes=None
        )
        new.working_means, new._offsets = (
            self.working_means @ directions,
            self._offsets @ directions,
        )
        new.scaler = Scaler.identity(directions)
        return new

    def adjusted(self, rows: Chunk, labels: np.ndarray) -> np.ndarray:
        """The values, each moved along its cluster's slopes to the mean of any covariates."""
        values = rows.values.numpy(force=True)
        if rows.covariates is None:
            return values
        assert self.point.slopes is not None
        slopes = torch.einsum(
            "kg,gmd->kmd", self.proportions, self.point.slopes * self.scaler.scale
        )
        scores, values = (
            self.scaler.standardise_covariates(rows.covariates.cpu()),
            values.astype(float),
        )
        for cluster, own in enumerate(slopes.numpy()):
            values[labels == cluster] -= scores.numpy()[labels == cluster] @ own
        return values

    def means(self) -> Tensor:
        return self.scaler.restore(self.working_means)

    def covariances(self, working: bool = False) -> Tensor:
        return self.marginal_covariances(None, working)

    def marginal_covariances(self, columns: list[int] | None, working: bool) -> Tensor:
        at = slice(None) if columns is None else columns
        point, scale = self.point.marginal(columns).dense(), self.scaler.scale[at]
        tril, tail = point.scale_tril, point.tail[:, None, None]
        spans = torch.stack([self._offsets[:, at], point.drift / point.tail[:, None] ** 1.5], -1)
        second = blocks.to_dense(tril @ tril.mT) / tail + spans @ spans.mT
        found = torch.einsum("kg,gij->kij", self.proportions, second)
        return found if working else found * scale.outer(scale)

    def by_column(self) -> dict[str, np.ndarray]:
        offset, tail = self._offsets, self.point.tail.unsqueeze(-1)
        square, slope = self.point.scale.square(), self.point.drift / tail
        variance = (square + slope**2) / tail
        third = 3 * variance * slope / tail
        fourth = 3 * variance * (variance + (square + 5 * slope**2) / tail**2)
        second = self.proportions @ (variance + offset**2)
        fourth = self.proportions @ (
            fourth + 4 * third * offset + 6 * variance * offset**2 + offset**4
        )
        third = self.proportions @ (third + 3 * variance * offset + offset**3)
        arrays = {
            "weights": self.weights,
            "tails": 1 / (self.proportions @ (1 / self.point.tail)),
            "mean": self.means(),
            "std": self.scaler.scale * second.sqrt(),
            "skewness": third / second**1.5,
            "kurtosis": fourth / second**2 - 3,
        }
        return {name: value.cpu().numpy() for name, value in arrays.items()}


class RowTally:
    """The figures of each cluster's own rows, `adjusted`, and gathered a piece at a time."""

    def __init__(self, moments: ClusterMoments) -> None:
        self.moments = moments
        self.origins = moments.means().cpu().numpy()
        self.scale = moments.scaler.scale.cpu().numpy()
        self.sums = np.zeros((3, *self.origins.shape))
        self.low, self.high = np.full((2, *self.origins.shape), np.nan)

    def add(self, piece: Chunk, labels: np.ndarray, outlying: np.ndarray) -> None:
        values, weights = self.moments.adjusted(piece, labels), piece.row_weights.numpy(force=True)
        labels = np.where(outlying | (weights == 0), -1, labels)
        for cluster in np.flatnonzero(np.bincount(labels + 1)[1:]):
            at = np.flatnonzero(labels == cluster)
            # A column to a line, since NumPy reduces long lines fastest.
            own, weight = np.array(values.take(at, 0).T, float, order="C"), weights[at]
            self.low[cluster] = np.fmin(self.low[cluster], np.fmin.reduce(own, 1))
            self.high[cluster] = np.fmax(self.high[cluster], np.fmax.reduce(own, 1))
            with np.errstate(all="ignore"):
                own -= self.origins[cluster, :, None]
                own /= self.scale[:, None]
                own[missing := np.isnan(own)] = 0
                count = ~missing @ weight if missing.any() else np.full(len(own), weight.sum())
                self.sums[:, cluster] += count, own @ weight, own**2 @ weight

    def figures(self) -> np.ndarray:
        """``(5, clusters, d)``: the weight, mean, std, least and most; 0 where there is none."""
        count, total, squares = self.sums
        with np.errstate(all="ignore"):
            mean = self.origins + self.scale * (total / count)
            std = self.scale * np.sqrt(((squares - total**2 / count) / (count - 1)).clip(0))
        std = np.where(self.low < self.high, std, 0)
        found = np.stack([count, mean.clip(self.low, self.high), std, self.low, self.high])
        return np.where(np.isfinite(found), found, 0)
