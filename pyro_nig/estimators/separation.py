"""Which columns, and which directions, tell the clusters of a fit apart."""

import numpy as np
from scipy.special import ndtri

from pyro_nig.estimators.moments import ClusterMoments

LEAST_GAP = 0.5  # standard deviations between a cluster and the rest
FALSE_ALARMS = 0.002  # the chance that any column of noise is named
#: The squared distance from which two clusters gain little by lying farther apart.
AMPLE = 16.0


def ranked_columns(moments: ClusterMoments, sizes: np.ndarray) -> tuple[np.ndarray, int]:
    """The columns from the most separating, and how many of them do separate.

    One does if it sets a cluster's mean clearly apart from the others', either alone or once the
    other columns are allowed for.
    """
    weights, means = moments.weights.cpu().numpy(), moments.working_means.cpu().numpy()
    count, columns = means.shape
    if count == 1:
        return np.arange(columns), 0
    variances, rest = _variances(moments), (1 - weights).clip(1e-12)[:, None]
    pooled = weights @ variances
    gaps = (means - weights @ means) / rest
    own = variances / sizes.clip(1)[:, None]
    errors = np.sqrt(own + pooled / (sizes.sum() - sizes).clip(1)[:, None])
    effects, errors = np.abs(gaps / np.sqrt(pooled))[None], (errors / np.sqrt(pooled))[None]
    if _is_full(moments) and (spare := sizes.sum() - columns - count) > columns:
        precision = np.linalg.pinv(_pooled(moments)[0], hermitian=True)
        slopes = gaps @ precision
        # The farther apart the clusters, the more an error in a correlation counts.
        unsure = np.sqrt(errors[0] ** 2 + (slopes * gaps).sum(-1, keepdims=True).clip(0) / spare)
        partial = np.abs(slopes) / np.sqrt(precision.diagonal().clip(1e-300))
        effects, errors = np.stack([effects[0], partial]), np.stack([errors[0], unsure])
    needed = -ndtri(FALSE_ALARMS / (2 * effects.size))
    clear = (effects > LEAST_GAP) & (effects > needed * errors)
    named = clear.any((0, 1))
    strength = (weights * rest[:, 0]) @ np.where(clear | ~named, effects, 0).max(0) ** 2
    return np.lexsort((-strength.round(12), ~named)), int(named.sum())


def discriminants(moments: ClusterMoments) -> np.ndarray:
    """``(d, 2)``: the working rows' two directions that part the clusters best.

    They are Fisher's, except that a far cluster does not outvote close ones. Two clusters' means
    give only one, so the other is where the spreads differ most, as in mclust's MclustDR.
    """
    weights, means = moments.weights.cpu().numpy(), moments.working_means.cpu().numpy()
    if full := _is_full(moments):
        pooled, covariances = _pooled(moments)
        unit = np.sqrt(pooled.diagonal())
        spreads, axes = np.linalg.eigh(pooled / np.outer(unit, unit))
        whitening = axes / np.sqrt(spreads.clip(1e-12)) / unit[:, None]
        means = means @ whitening
    else:
        whitening = (weights @ (variances := _variances(moments))) ** -0.5
        means = means * whitening
    squares = np.stack([((means - mean) ** 2).sum(-1) for mean in means])
    pulls = np.sqrt(np.outer(weights, weights)) / (squares + AMPLE)
    strengths, contrasts = np.linalg.eigh(np.diag(pulls.sum(-1)) - pulls)
    found = np.linalg.svd((contrasts * strengths.clip(0) ** 0.5).T @ means, False).Vh[:2].T
    if len(means) == 2:
        first = found[:, 0]
        if full:
            across = np.linalg.svd(first[None]).Vh[1:].T
            plane = whitening @ across
            changes, turns = np.linalg.eigh(plane.T @ (covariances[0] - covariances[1]) @ plane)
            second = across @ turns[:, np.abs(changes).argmax()]
        else:
            at = (
                (np.abs(variances[0] - variances[1]) * whitening**2 + 1e-9) * (1 - first**2)
            ).argmax()
            second = (np.arange(len(first)) == at) - first[at] * first
        found = np.stack([first, second / np.linalg.norm(second)], -1)
    return whitening @ found if full else whitening[:, None] * found


def _is_full(moments: ClusterMoments) -> bool:
    return moments.point.scale_tril.shape[-1] > 1


def _variances(moments: ClusterMoments) -> np.ndarray:
    return (moments.by_column()["std"] / moments.units.scale.cpu().numpy()) ** 2


def _pooled(moments: ClusterMoments) -> tuple[np.ndarray, np.ndarray]:
    """The covariance within clusters, and each one's own."""
    covariances = moments.covariances(working=True).cpu().numpy()
    return np.tensordot(moments.weights.cpu().numpy(), covariances, 1), covariances
