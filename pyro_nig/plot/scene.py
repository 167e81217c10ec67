"""What the pictures of clusters show: the rows, the ranges and the fitted curves."""

from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any, Self

import numpy as np
import torch
from sklearn.utils.validation import check_is_fitted

from pyro_nig._data.source import Chunk
from pyro_nig._devices import HOST
from pyro_nig._estimators import inputs
from pyro_nig._estimators.columns import position
from pyro_nig._estimators.mixture import NIGMixture
from pyro_nig._estimators.moments import ClusterMoments, RowTally
from pyro_nig._estimators.outliers import GOLDEN_RATIO
from pyro_nig._estimators.separation import discriminants, ranked_columns
from pyro_nig._estimators.summary import cluster_sizes, column_names
from pyro_nig._estimators.text import printable
from pyro_nig._vi.scaler import Scaler
from pyro_nig.models.plug_in import as_distribution
from pyro_nig.plot.pairs import separating_pairs

Column = int | str
Names = Sequence[str] | Mapping[Column, str] | None

REACH = 7.0  # standard deviations; a row beyond every cluster's reach does not stretch an axis
ROWS_A_CLUSTER = 150  # drawn even of a rare cluster
MAX_BINS = 120
MANY_CLUSTERS = 8  # from which contours would hide the rows
JUDGED_ROWS = 20_000  # by which pairs of columns are chosen
AXIS_LETTERS, PIECE_CELLS = 50, 2**22
CONTOUR_MASSES = (0.95, 0.8, 0.5)
#: Standard scores that are dense at a cluster's sharp peak and sparse in its tails.
GRID = 0.5 * np.sinh(np.linspace(-3.2, 3.2, 101))


def check_mixture(model: Any) -> None:
    if not isinstance(model, NIGMixture):
        raise TypeError(
            f"expected a NIGMixture; got {type(model).__name__}. For a pipeline, pass its last "
            "step and the transformed rows"
        )
    check_is_fitted(model)


class Scene:
    """A fitted mixture and some rows.

    The rows' `labels` may be known. If the rows are a sample, `sizes` and `n_rows` count all.
    """

    def __init__(
        self,
        model: NIGMixture,
        X: Any,
        names: Names = None,
        groups: Any = None,
        covariates: Any = None,
        *,
        labels: np.ndarray | None = None,
        sizes: np.ndarray | None = None,
        n_rows: int | None = None,
    ) -> None:
        check_mixture(model)
        rows = model._rows(X, covariates=covariates)
        whole = rows if isinstance(rows, Chunk) else rows.gathered()
        self.model, self.rows = model, whole.to(HOST)
        if labels is None and groups is None and _are_fitted_rows(model, self.rows):
            labels, sizes = model.labels_, cluster_sizes(model)
        if labels is None:
            values = inputs.named(self.rows.values.numpy(), model._names)
            labels = model.predict(values, groups, covariates=covariates)
        self.labels, self.n_rows = labels, n_rows or len(labels)
        self.sizes = np.bincount(labels, minlength=model.n_components_) if sizes is None else sizes
        self.names = _axis_names(column_names(model), names)
        self._recorded = model._derived.moments
        self.values = self._recorded.adjusted(self.rows, labels)
        #: Whether the fitted density can be drawn over the rows.
        self.has_contours = len(self.sizes) < MANY_CLUSTERS
        self._show(self._recorded.uncensored)

    def _show(self, clusters: ClusterMoments) -> None:
        self._clusters, self.moments = clusters, clusters.by_column()
        self._scaler, self._point = clusters.scaler.to("cpu"), clusters.point.to("cpu")
        self._proportions = clusters.proportions.cpu().numpy()

    def projected(self) -> Self:
        """The scene along the two directions that separate the clusters best."""
        directions, values = discriminants(self._recorded), self.values
        if np.isnan(values).any():
            values = self._recorded.adjusted(self.model._imputed(self.rows), self.labels)
        # What a standard deviation of each column, within clusters, adds along each direction.
        spreads = self.moments["weights"] @ self._recorded.by_column()["std"]
        spreads = spreads / self._scaler.scale.numpy()
        loadings = directions * spreads[:, None]
        signs = np.sign(loadings[np.abs(loadings).argmax(0), [0, 1]])
        new, axes = copy(self), torch.from_numpy(directions * signs)
        pieces = np.array_split(values, -(-values.size // PIECE_CELLS))
        scores = (
            self._scaler.standardise(torch.from_numpy(piece.astype(float))) for piece in pieces
        )
        new.values = torch.cat([piece @ axes for piece in scores]).numpy()
        new.names = [
            _axis_label(number, own, self.names)
            for number, own in enumerate((loadings * signs).T, 1)
        ]
        new.has_contours &= self._recorded is self._clusters  # a sum of clipped values is no NIG
        new._show(self._clusters.along(axes.to(self._clusters.weights.device)))
        new._recorded = new._clusters
        return new

    @property
    def covariates(self) -> list[str]:
        return list(getattr(self.model, "covariate_names_", ()))

    def strongest_regressions(self, most: int) -> list[tuple[str, int]]:
        """Pairs of a numeric covariate and a column, by the size of their standardised slopes."""
        assert self._point.slopes is not None
        sizes = torch.einsum("g,gmd->md", self._point.weights, self._point.slopes.abs()).numpy()
        pairs = zip(*np.unravel_index(np.argsort(-sizes, axis=None), sizes.shape), strict=True)
        named = [(self.covariates[covariate], int(column)) for covariate, column in pairs]
        return [pair for pair in named if pair[0] in self.model.covariate_names_in_][:most]

    def regression(self, covariate: str, index: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A covariate, a column adjusted for the others, and each cluster's intercept and slope."""
        assert self.rows.covariates is not None
        assert self._scaler.covariate_centre is not None
        at = self.covariates.index(covariate)
        x, centre = self.rows.covariates[:, at].numpy(), float(self._scaler.covariate_centre[at])
        slopes = self.model.coef_[:, at, index]
        lines = np.column_stack([self.moments["mean"][:, index] - slopes * centre, slopes])
        return x, self.column(index) + slopes[self.labels] * (x - centre), lines

    def column(self, index: int) -> np.ndarray:
        return self.values[:, index].astype(float)

    def choose(self, columns: Sequence[Column] | Column | None, count: int) -> list[int]:
        """The positions of `columns`, or of the `count` that jointly separate the clusters best."""
        if columns is None:
            order = ranked_columns(self._recorded, self.sizes).order
            if 1 < count < len(order) and len(self.sizes) > 1:
                rows = self.sample(JUDGED_ROWS)
                pairs = separating_pairs(self.values[rows], self.labels[rows], count // 2, order)
                order = list(dict.fromkeys([*np.ravel(pairs).tolist(), *order]))
            return sorted(order[:count])
        wanted = [columns] if isinstance(columns, str | int | np.integer) else columns
        positions = [position(column, self.names, len(self.names)) for column in wanted]
        if not positions or len(set(positions)) < len(positions):
            raise ValueError(f"columns must be distinct, and at least one; got {columns!r}")
        return positions

    def limits(self, index: int) -> tuple[float, float]:
        mean, std = self.moments["mean"][:, index], self.moments["std"][:, index]
        low, high = (mean - REACH * std).min(), (mean + REACH * std).max()
        values = self.column(index)
        near = values[(values >= low) & (values <= high)]
        if len(near) and near.min() < near.max():
            low, high = near.min(), near.max()
        margin = 0.06 * (high - low)
        return low - margin, high + margin

    def sample(self, size: int) -> np.ndarray:
        """About `size` rows, the same ones each time, with every cluster among them."""
        counts = np.bincount(self.labels).clip(1)
        rates = np.maximum(size / len(self.labels), ROWS_A_CLUSTER / counts)
        # Not a seeded generator, whose draws could be the very ones that made simulated rows.
        draws = np.arange(len(self.labels)) * GOLDEN_RATIO % 1
        return np.flatnonzero(draws < rates[self.labels])

    def histogram(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """Densities and bin edges. Bins hold equal numbers of a rounded column's steps."""
        (low, high), values = self.limits(index), self.column(index)
        values = values[~np.isnan(values)]
        width = (high - low) / np.clip(2 * len(values) ** 0.5, 10, MAX_BINS)
        levels = np.unique(values[:10_000])
        levels = levels[(levels >= low) & (levels <= high)]
        if len(levels) > 1:
            spacings = np.diff(levels)
            step = spacings.min()
            if step > width / 20 and np.allclose(
                spacings / step, (spacings / step).round(), atol=0.05
            ):
                width = step * max(1, round(width / step))
                low = levels[0] - step / 2 - width * np.ceil((levels[0] - low) / width)
        edges = low + width * np.arange(np.ceil((high - low) / width) + 1)
        return np.histogram(values, edges)[0] / (max(len(values), 1) * width), edges

    def curves(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """Positions ``(m,)`` along a column, and each cluster's weighted density."""
        low, high = self.limits(index)
        peaks = self.moments["mean"][:, index] + np.outer(GRID, self.moments["std"][:, index])
        x = np.union1d(np.linspace(low, high, 400), peaks.clip(low, high))
        density = self._density([index], np.tile(x[:, None, None], (len(self.sizes), 1))) / float(
            self._scaler.scale[index]
        )
        return x, density * self.moments["weights"]

    def contours(self, pair: list[int]) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each cluster, a grid ``(m, m, 2)`` and the mass that is denser than each point.

        The grid follows the cluster's own axes, so a thin or tiny cluster is still smooth.
        """
        covariances = self._clusters.marginal_covariances(pair, working=True)
        variances, axes = np.linalg.eigh(_correlations(covariances.cpu().numpy()))
        frames = axes * np.sqrt(variances.clip(1e-12))[:, None, :]
        scores = np.einsum("gij,abj->abgi", frames, np.stack(np.meshgrid(GRID, GRID), -1))
        points = self.moments["mean"][:, pair] + self.moments["std"][:, pair] * scores
        area = np.outer(np.gradient(GRID), np.gradient(GRID)).ravel()
        found = []
        for cluster, density in enumerate(np.moveaxis(self._density(pair, points), -1, 0)):
            order = np.argsort(-density, axis=None)
            mass = np.cumsum((density.ravel() * area)[order])
            inside = (mass / mass[-1])[np.argsort(order)].reshape(density.shape)
            found.append((points[:, :, cluster], inside))
        return found

    def _density(self, columns: list[int], points: np.ndarray) -> np.ndarray:
        """Each cluster's standardised density, at its own points ``(..., clusters, k)``."""
        scaler = Scaler(self._scaler.centre[columns], self._scaler.scale[columns])
        working = scaler.standardise(torch.from_numpy(points))
        components = as_distribution(self._point.marginal(columns), torch.float64).components
        each = components.log_prob(working[..., self.model.component_clusters_, :])
        return each.exp().numpy() @ self._proportions.T


def _are_fitted_rows(model: NIGMixture, rows: Chunk) -> bool:
    """Whether `labels_`, which knows the rows' groups, gives each cluster its recorded range."""
    if rows.n_samples != len(model.labels_) or model._row_figures is None:
        return False
    tally = RowTally(model._derived.moments)
    tally.add(rows, model.labels_, model.outliers_)
    return np.array_equal(tally.figures()[3:], model._row_figures[3:])


def _axis_names(own: list[str], given: Names) -> list[str]:
    if isinstance(given, Mapping):
        new = {position(column, own, len(own)): str(name) for column, name in given.items()}
        return [new.get(at, name) for at, name in enumerate(own)]
    names = own if given is None else list(map(str, given))
    if len(names) != len(own):
        raise ValueError(f"got {len(names)} names for {len(own)} columns")
    return names


def _axis_label(number: int, loadings: np.ndarray, names: Sequence[str]) -> str:
    """A direction's largest terms, as many as fit."""
    terms = ""
    for at in np.argsort(-np.abs(loadings)):
        term = f" {'−' if loadings[at] < 0 else '+'} {abs(loadings[at]):.2f} {printable(names[at])}"
        if abs(loadings[at]) < 0.005 or (terms and len(terms + term) > AXIS_LETTERS):
            terms += " …"
            break
        terms += term
    return f"direction {number}\n{terms.removeprefix(' + ')}"


def _correlations(covariance: np.ndarray) -> np.ndarray:
    std = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
    return covariance / std[:, :, None] / std[:, None, :]
