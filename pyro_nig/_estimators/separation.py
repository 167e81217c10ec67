"""Which columns, and which directions, tell the clusters of a fit apart."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from pyro_nig._estimators.moments import ClusterMoments

LEAST_DIFFERENCE = 0.5  # standard deviations between a cluster's mean and that of the rest
#: Between distant clusters even a weak correlation gives a column a large partial effect. So
#: leaving the column out must also lose this part of their squared Mahalanobis distance.
LEAST_LOSS = 0.1
FALSE_ALARMS = 0.002  # the chance that any column of noise is named
#: The squared distance from which two clusters gain little by lying farther apart.
AMPLE = 16.0


class Ranking(NamedTuple):
    order: list[int]  # the columns, from the most separating
    n_separating: int  # how many of them do separate
    joint: list[int]  # those among them that do so only in combination with others


def ranked_columns(moments: ClusterMoments, sizes: np.ndarray) -> Ranking:
    """A column separates if it sets a cluster's mean clearly apart from that of the others.

    It may do so alone, or once the other columns are allowed for.
    """
    weights, means = moments.weights.cpu().numpy(), moments.working_means.cpu().numpy()
    count, columns = means.shape
    if count == 1:
        return Ranking(list(range(columns)), 0, [])
    variances, rest = _variances(moments), (1 - weights).clip(1e-12)[:, None]
    pooled = weights @ variances
    differences = (means - weights @ means) / rest
    own = variances / sizes.clip(1)[:, None]
    error = np.sqrt((own + pooled / (sizes.sum() - sizes).clip(1)[:, None]) / pooled)
    effects, errors = [np.abs(differences / np.sqrt(pooled))], [error]
    within = _Within(moments)
    if within.rank and (spare := sizes.sum() - within.rank - count) > within.rank:
        slopes = within.direction(within.whitened(differences))
        squared_distances = (slopes * differences).sum(-1, keepdims=True).clip(0)
        partial = np.abs(slopes) / np.sqrt(within.precisions)
        effects.append(np.where(partial**2 > LEAST_LOSS * squared_distances, partial, 0))
        # The farther apart the clusters, the more an error in a correlation counts.
        errors.append(np.sqrt(error**2 + squared_distances / spare))
    effect = np.stack(effects)
    needed = -ndtri(FALSE_ALARMS / (2 * effect.size))
    clear = (effect > LEAST_DIFFERENCE) & (effect > needed * np.stack(errors))
    named = clear.any((0, 1))
    strength = (weights * rest[:, 0]) @ np.where(clear | ~named, effect, 0).max(0) ** 2
    order = np.lexsort((-strength.round(12), ~named)).tolist()
    return Ranking(order, int(named.sum()), np.flatnonzero(named & ~clear[0].any(0)).tolist())


def discriminants(moments: ClusterMoments) -> np.ndarray:
    """``(d, 2)``: the two directions in the standardised columns that separate the clusters best.

    They are Fisher's, except that a far cluster does not outvote close ones. Two clusters' means
    give only one, so the other is where the spreads differ most, as in mclust's MclustDR.
    """
    weights, means = moments.weights.cpu().numpy(), moments.working_means.cpu().numpy()
    within = _Within(moments)
    means = within.whitened(means)
    squares = np.stack([((means - mean) ** 2).sum(-1) for mean in means])
    pulls = np.sqrt(np.outer(weights, weights)) / (squares + AMPLE)
    strengths, contrasts = np.linalg.eigh(np.diag(pulls.sum(-1)) - pulls)
    found = np.linalg.svd((contrasts * strengths.clip(0) ** 0.5).T @ means, False).Vh[:2]
    if len(means) == 2:
        first = found[0]
        if _is_full(moments):
            across = np.linalg.svd(first[None]).Vh[1:]
            plane, (one, other) = within.direction(across), _covariances(moments)
            changes, turns = np.linalg.eigh(plane @ (one - other) @ plane.T)
            second = turns[:, np.abs(changes).argmax()] @ across
        else:
            one, other = _variances(moments)
            at = ((np.abs(one - other) / (one + other) + 1e-9) * (1 - first**2)).argmax()
            second = (np.arange(len(first)) == at) - first[at] * first
        found = np.stack([first, second / np.linalg.norm(second)])
    return within.direction(found).T


class _Within:
    """The pooled covariance. With columns divided by `unit`, it is the identity off its `axes`."""

    def __init__(self, moments: ClusterMoments) -> None:
        weights, point = moments.weights.cpu().numpy(), moments.point
        variances = weights @ _variances(moments)
        self.unit = np.sqrt(variances)
        self.axes, self.spreads = np.zeros((len(variances), 0)), np.zeros(0)
        if _is_full(moments):
            pooled = np.tensordot(weights, _covariances(moments), 1)
            spreads, self.axes = np.linalg.eigh(pooled / np.outer(self.unit, self.unit))
            self.spreads = spreads.clip(1e-12)
        elif point.loadings is not None:
            roots = (moments.weights @ moments.proportions / point.tail).sqrt()[:, None, None]
            factors = (roots * point.loadings).flatten(0, 1).cpu().numpy()
            factors = factors * np.sqrt(variances / (weights @ _variances(moments.uncensored)))
            self.unit = np.sqrt((variances - (factors**2).sum(0)).clip(1e-12 * variances))
            self.axes, sizes, _ = np.linalg.svd((factors / self.unit).T, False)
            self.spreads = 1 + sizes**2
        self.rank = len(self.spreads)

    @property
    def precisions(self) -> np.ndarray:
        """The diagonal of its inverse."""
        return (1 + self.axes**2 @ (1 / self.spreads - 1)).clip(1e-12) / self.unit**2

    def whitened(self, rows: np.ndarray) -> np.ndarray:
        return self._shrunk(rows / self.unit)

    def direction(self, whitened: np.ndarray) -> np.ndarray:
        """The standardised columns' weights that give these directions among whitened rows."""
        return self._shrunk(whitened) / self.unit

    def _shrunk(self, rows: np.ndarray) -> np.ndarray:
        return rows + (rows @ self.axes * (self.spreads**-0.5 - 1)) @ self.axes.T


def _is_full(moments: ClusterMoments) -> bool:
    return moments.point.scale_tril.shape[-1] > 1


def _variances(moments: ClusterMoments) -> np.ndarray:
    return (moments.by_column()["std"] / moments.scaler.scale.cpu().numpy()) ** 2


def _covariances(moments: ClusterMoments) -> np.ndarray:
    return moments.covariances(working=True).cpu().numpy()
