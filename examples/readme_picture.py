"""Draw the README's picture: NIG and Gaussian mixtures on the same three skewed clusters.

Run ``python examples/readme_picture.py [FILE]``. Neither model is told the number of clusters.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse
from PIL import Image
from scipy import stats
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

from pyro_nig import NIGMixture
from pyro_nig.plot import plot_scatter
from pyro_nig.plot.style import colour, marker

PICTURE = Path(__file__).resolve().parent.parent / "docs" / "images" / "nig-vs-gaussian.png"
#: Each cluster's share of the rows, location and direction of skew.
CLUSTERS = [
    (0.4, (0, 0), (-1.6, 1.2)),
    (0.35, (4.5, 1.5), (1.5, 1.3)),
    (0.25, (2, -4), (1.8, -0.7)),
]


def skewed_clusters(rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Variance-gamma clusters, which belong to neither model's family."""
    rng = np.random.default_rng(0)
    shares, locations, drifts = map(np.array, zip(*CLUSTERS, strict=True))
    labels = rng.choice(len(shares), rows, p=shares)
    mixing = rng.gamma(2, 0.5, (rows, 1))
    noise = 0.7 * np.sqrt(mixing) * rng.normal(size=(rows, 2))
    return locations[labels] + mixing * drifts[labels] + noise, labels


def draw_gaussian(ax: Axes, model: GaussianMixture, X: np.ndarray) -> None:
    labels = model.predict(X)
    for index, cluster in enumerate(np.argsort(-model.weights_)):
        look = {"color": colour(index), "marker": marker(index), "s": 7, "alpha": 0.5, "lw": 0}
        ax.scatter(*X[labels == cluster].T, **look)
        variances, axes = np.linalg.eigh(model.covariances_[cluster])
        angle = np.degrees(np.arctan2(axes[1, 0], axes[0, 0]))
        for mass in (0.5, 0.8, 0.95):
            size = 2 * np.sqrt(variances * stats.chi2.ppf(mass, 2))
            ax.add_patch(
                Ellipse(model.means_[cluster], *size, angle=angle, fill=False, color=colour(index))
            )
    ax.set_xlabel("x")
    ax.spines[["top", "right"]].set_visible(False)


def main(path: Path = PICTURE, rows: int = 1500) -> None:
    X, truth = skewed_clusters(rows)
    nig = NIGMixture(random_state=0).fit(X)
    candidates = [GaussianMixture(count, n_init=3, random_state=0).fit(X) for count in range(1, 11)]
    gaussian = min(candidates, key=lambda model: model.bic(X))

    figure = Figure((9.6, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True, sharey=True)
    draw_gaussian(right, gaussian, X)
    plot_scatter(nig, X, names=["x", "y"], ax=left)
    left.get_legend().remove()
    for ax, name, model in ((left, "NIG mixture", nig), (right, "Gaussian mixture, BIC", gaussian)):
        index = adjusted_rand_score(truth, model.predict(X))
        title = f"{name}: {len(model.weights_)} clusters (adjusted Rand index {index:.2f})"
        ax.set_title(title, loc="left", fontsize="medium")
        print(title)
    figure.savefig(path, dpi=110)
    Image.open(path).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(path)  # smaller


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:2]))
