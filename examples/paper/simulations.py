"""The simulated data of Subedi and McNicholas. Each function returns rows and their true labels.

The draws use NumPy alone, so they do not depend on this package's own sampler.
"""

import numpy as np
from numpy.typing import ArrayLike

Data = tuple[np.ndarray, np.ndarray]
#: A component's rows, location, drift, tail and scale matrix.
Component = tuple[int, ArrayLike, ArrayLike, float, ArrayLike]


def draw(seed: int, *components: Component) -> Data:
    rng, parts = np.random.default_rng(seed), []
    for rows, loc, drift, tail, scale_matrix in components:
        mixing = rng.wald(1 / tail, 1, (rows, 1))
        noise = rng.multivariate_normal(np.zeros(np.size(loc)), scale_matrix, rows)
        parts.append(loc + mixing * drift + np.sqrt(mixing) * noise)
    return np.concatenate(parts), np.repeat(range(len(parts)), [len(part) for part in parts])


def classical(rows: int, alpha: float, beta: float, delta: float, mu: float) -> Component:
    return rows, [mu], [beta * delta**2], delta * (alpha**2 - beta**2) ** 0.5, [[delta**2]]


def simulation_1(seed: int) -> Data:
    """Well separated. The parameters are from a comment in the paper's source."""
    return draw(seed, classical(150, 2, 0.75, 0.5, 5), classical(150, 1.5, 0, 0.24, 10))


def simulation_2(seed: int) -> Data:
    """Less separated. The paper gives only the sizes.

    These are Simulation 1's shapes, so near that the true densities score 0.93; the paper has 0.92.
    """
    return draw(seed, classical(150, 2, 0.75, 0.5, 5), classical(155, 1.5, 0, 0.24, 7.6))


def simulation_4(seed: int) -> Data:
    """Two columns, with the paper's parameters."""
    return draw(
        seed,
        (150, [-2, -10], [0.1, 0.2], 1.2, [[1.2, 0], [0, 1.2]]),
        (200, [-10, -12], [0.2, 0.75], 0.8, [[1, 0.4], [0.4, 1]]),
    )


def simulation_5(seed: int) -> Data:
    """Ten columns that overlap in each pair. The paper gives only the sizes."""
    ones, lags = np.ones(10), np.abs(np.subtract.outer(range(10), range(10)))
    return draw(
        seed,
        (150, 0 * ones, 0.1 * ones, 1.2, 1.2 * np.eye(10)),
        (200, 3 * ones, 0.2 * ones, 0.8, 0.4**lags),
    )
