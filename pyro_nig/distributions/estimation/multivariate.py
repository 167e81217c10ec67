"""L-BFGS on the MNIG's own density, in coordinates like those of `univariate`."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from pyro_nig import _checks as checks
from pyro_nig import _devices as devices
from pyro_nig.distributions.base import triangular_root
from pyro_nig.distributions.estimation import observations
from pyro_nig.distributions.estimation.observations import LOG_TAILS, Array
from pyro_nig.distributions.names import aligned, labels_of

_MOST_STEPS = 2000
# The least fraction of a column's variance that the columns before it must leave unexplained.
_COLLINEAR = 1e-12


class _Problem(NamedTuple):
    """Standardised rows, weights that sum to 1, and the fixed parameters on that scale."""

    family: Callable[..., Any]
    rows: Tensor
    weights: Tensor
    fixed: dict[str, Tensor]
    #: The root of the rows' scatter. Coordinates are relative to it, so all have similar curvature.
    frame: Tensor

    def chart(self, point: Tensor) -> dict[str, Tensor]:
        """The parameters at a point: log tail, a middle, drift / tail whitened, and a width."""
        fixed, columns = self.fixed, len(self.frame)
        log_tail, middle, centre, entries = point.split(
            [1, columns, columns, len(point) - 2 * columns - 1]
        )
        tail = fixed.get("tail", log_tail[0].exp())
        lower = torch.ones_like(self.frame, dtype=torch.bool).tril()
        width = torch.zeros_like(self.frame).masked_scatter(lower, entries)
        root = self.frame @ (width.tril(-1) + width.diag().exp().diag()) * (1 + tail).sqrt()
        if "drift" not in fixed:
            # Narrow the scale along the drift, by as much as the drift widens the distribution.
            shift = centre * tail / (1 + tail)
            cosh = (1 + shift @ shift).sqrt()
            root = root - torch.outer(root @ shift, shift) / (cosh * (cosh + 1))
        root = fixed.get("scale_tril", root)
        drift = fixed.get("drift", tail * root @ centre)
        loc = fixed.get("loc", self.frame @ middle - drift / (1 + tail))
        tril = fixed.get("scale_tril", triangular_root(root))
        return {"loc": loc, "drift": drift, "tail": tail, "scale_tril": tril}

    def loss(self, point: Tensor) -> Tensor:
        distribution = self.family(**self.chart(point), validate_args=False)
        return -distribution.log_prob(self.rows) @ self.weights

    def loss_and_gradient(self, values: Array) -> tuple[float, Array]:
        point = _tensor(values).requires_grad_()
        loss = self.loss(point)
        (gradient,) = torch.autograd.grad(loss, point)
        if not (loss.isfinite() and gradient.isfinite().all()):
            return 1e100, np.zeros_like(values)  # makes the line search step back
        return loss.item(), gradient.numpy()


def _tensor(values: Array) -> Tensor:
    return torch.from_numpy(np.array(values, float))


def _scatter_root(z: Array, weights: Array, names: Any) -> Array:
    """The root of the scatter of Student's t on 4 degrees of freedom, which no far row sways."""
    columns, distances = z.shape[1], (z * z).sum(-1)
    for _ in range(10):
        pull = weights * (4 + columns) / (4 + distances)
        weighted = z * np.sqrt(pull / pull.sum())[:, None]
        # Centred, so that a column which is a constant plus others is found too.
        weighted -= np.outer(np.sqrt(pull / pull.sum()), np.average(z, 0, pull))
        root = np.linalg.qr(weighted)[1].T
        if (explained := root.diagonal() ** 2 <= _COLLINEAR * (root**2).sum(-1)).any():
            raise ValueError(
                f"{checks.column_name(explained.argmax(), names)} is a linear function of the "
                "columns before it, so the rows have no density; leave it out"
            )
        distances = (np.linalg.solve(root, z.T) ** 2).sum(0)
    return root * np.sign(root.diagonal())


def _read(data: Any, weights: Any, names: Any) -> tuple[Array, Array]:
    x = observations.as_array(data, "X")
    if x.ndim != 2 or not 0 < x.shape[1] <= checks.MAX_FULL_COLUMNS:
        raise ValueError(
            f"X must have shape (rows, columns), with 1 to {checks.MAX_FULL_COLUMNS:,} columns; "
            f"got {x.shape}. NIG.fit takes a single series"
        )
    counts = np.ones(len(x)) if weights is None else observations.as_weights(weights, data)
    if counts.shape != x.shape[:1]:
        raise ValueError(f"weights of shape {counts.shape} do not fit X of shape {x.shape}")
    counts = np.where(np.isnan(x).all(-1), 0.0, counts)
    if (missing := np.isnan(x) & (counts > 0)[:, None]).any():
        row, column = np.argwhere(missing)[0]
        raise ValueError(
            f"{checks.column_name(column, names)} is missing at row {row}; drop such rows, or use "
            "NIGMixture(n_components=1), which fits rows with missing values"
        )
    observations.check_series(
        x.T,
        np.broadcast_to(counts, x.T.shape),
        x.shape[1] + 4,
        lambda i: checks.column_name(i, names),
    )
    return x[counts > 0], counts[counts > 0]


def _standard_errors(problem: _Problem, point: Tensor) -> dict[str, Array]:
    """For a total weight of 1."""
    columns = len(problem.frame)
    sizes = {
        "tail": 1,
        "loc": columns,
        "drift": columns,
        "scale_tril": columns * (columns + 1) // 2,
    }
    free = np.repeat([name not in problem.fixed for name in sizes], list(sizes.values()))
    information = torch.autograd.functional.hessian(problem.loss, point).numpy()[free][:, free]
    jacobians = torch.autograd.functional.jacobian(lambda p: (*problem.chart(p).values(),), point)
    return {
        name: np.sqrt(
            observations.variances(information, np.atleast_2d(jacobian.numpy()[..., free]))
        ).reshape(value.shape)
        for (name, value), jacobian in zip(problem.chart(point).items(), jacobians, strict=True)
    }


@devices.fork_safe
@torch.inference_mode(False)
@torch.enable_grad()
def fit(
    family: Callable[..., Any], data: Any, weights: Any, given: Mapping[str, Any], with_errors: bool
) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """The parameters of `MultivariateNormalInverseGaussian.fit`, and their errors if wanted."""
    names = labels_of(data)
    x, counts = _read(data, weights, names)
    columns = x.shape[1]
    shapes = dict(zip(given, [(columns,), (columns,), (), (columns, columns)], strict=True))
    held = {
        name: observations.as_fixed(aligned(value, names, name), name, shapes[name])
        for name, value in given.items()
        if value is not None
    }
    tril = held.get("scale_tril", np.eye(columns))
    if np.triu(tril, 1).any() or (tril.diagonal() <= 0).any():
        raise ValueError("a fixed scale_tril must be lower triangular, with a positive diagonal")
    z, median, spread = observations.standardise(x.T, np.broadcast_to(counts, x.T.shape))
    origins = dict(zip(given, (median, 0, 0, 0), strict=True))
    multipliers = dict(zip(given, (spread, spread, 1, spread[:, None]), strict=True))
    fixed = {
        name: _tensor((value - origins[name]) / multipliers[name]) for name, value in held.items()
    }
    frame = _tensor(_scatter_root(z.T, counts, names))
    problem = _Problem(family, _tensor(z.T), _tensor(counts / counts.sum()), fixed, frame)

    start = np.zeros(1 + 2 * columns + columns * (columns + 1) // 2)
    result = scipy.optimize.minimize(
        problem.loss_and_gradient,
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=[LOG_TAILS] + [(None, None)] * (len(start) - 1),
        options={"maxiter": _MOST_STEPS, "maxcor": 30, "ftol": 1e-13, "gtol": 1e-8},
    )
    point = _tensor(result.x)
    found = {name: value.numpy() for name, value in problem.chart(point).items()}
    if result.nit == _MOST_STEPS or abs(result.jac).max() > 1e-2:
        checks.warn(
            "the fit did not converge. The likelihood has no maximum if many rows repeat one "
            "value; drop the repeats, or fix tail",
            RuntimeWarning,
        )
    parameters = {
        name: origins[name] + multipliers[name] * value for name, value in found.items()
    } | held
    errors = _standard_errors(problem, point) if with_errors else {}
    errors = {
        name: multipliers[name] * value / np.sqrt(counts.sum()) for name, value in errors.items()
    }
    return observations.like_data(parameters, data), observations.like_data(errors, data)
