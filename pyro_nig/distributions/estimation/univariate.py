"""Newton's method for a batch of series, each with its own trust radius.

The likelihood often rises all the way to a limit of the family: the normal, the inverse Gaussian
or the Cauchy distribution. In the NIG's own parameters those ways are narrow, curved ridges. So the
search moves a middle and a log width, which stay put along them, with log tail and u₀, the inverse
hyperbolic sine of skew / tail.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from pyro_nig import _checks as checks
from pyro_nig.distributions.estimation import censoring, likelihood, observations
from pyro_nig.distributions.estimation.observations import LOG_TAILS, Array
from pyro_nig.distributions.names import Names, aligned, labels_of

_MOST_STEPS = 200
# A series is done when a step promises less than this, in nats.
_GAIN = 1e-6
_LOWEST = np.array([-np.inf, -np.inf, LOG_TAILS[0], -80.0])
_HIGHEST = np.array([np.inf, np.inf, LOG_TAILS[1], 80.0])
# Imaginary nudges give the chart's first derivatives exactly, and real ones then its second.
_REAL, _IMAGINARY = 1e-7, 1e-30
_NUDGES = _REAL * np.eye(4, 5, 1)[:, :, None] + 1j * _IMAGINARY * np.eye(4)[:, None]


class _Problem(NamedTuple):
    """Standardised series with weights of mean 1, and the fixed parameters on that scale."""

    x: Array
    weights: Array
    fixed: dict[str, Array]
    #: The censored values of a single series. In `x` they have no weight.
    censored: censoring.Intervals | None = None

    def rows(self, index: Array) -> "_Problem":
        fixed = {name: value[index] for name, value in self.fixed.items()}
        return _Problem(self.x[index], self.weights[index], fixed, self.censored)

    @property
    def free(self) -> Array:
        return np.array([name not in self.fixed for name in ("loc", "scale", "tail", "skew")])

    def chart(self, point: Array) -> Array:
        """The parameters of `likelihood` at a point (4, ..., B) of the search."""
        middle, log_width, log_tail, centre = point
        fixed, zero = self.fixed, 0 * middle
        log_tail = np.log(fixed["tail"]) + zero if "tail" in fixed else log_tail
        tail = np.exp(log_tail)
        centre = np.arcsinh(fixed["skew"] / tail) if "skew" in fixed else centre
        shift = np.sinh(centre) * tail / (1 + tail)
        log_scale = log_width + np.log((1 + tail) / (1 + shift * shift)) / 2
        log_scale = np.log(fixed["scale"]) + zero if "scale" in fixed else log_scale
        loc = fixed["loc"] + zero if "loc" in fixed else middle - np.exp(log_scale) * shift
        return np.array([loc, log_scale, log_tail, centre])

    def expansion(self, point: Array) -> tuple[Array, Array, Array, Array]:
        """The value, gradient and Hessian at points (B, 4), and the chart's Jacobian."""
        moved = self.chart(
            point.T[:, None, None] + _NUDGES[..., None] * _step_sizes(point).T[:, None, None]
        )
        slopes = moved.imag.transpose(3, 1, 0, 2) / _IMAGINARY
        jacobian = slopes[:, 0]
        parameters = moved.real[:, 0, 0]
        terms = [likelihood.evaluate(self.x, self.weights, parameters)]
        if self.censored is not None:
            terms.append(self.censored.evaluate(parameters))
        value, gradient, hessian = (sum(rest, first) for first, *rest in zip(*terms, strict=True))
        bend = np.einsum("bi,bjik->bjk", gradient, slopes[:, 1:] - slopes[:, :1]) / _REAL
        hessian = jacobian.swapaxes(1, 2) @ hessian @ jacobian + bend
        return value, np.einsum("bi,bij->bj", gradient, jacobian), hessian, jacobian


def _step_sizes(point: Array) -> Array:
    """Steps of the middle are measured in the present width."""
    return np.exp(point[:, 1:2] * [1, 0, 0, 0])


def _start(x: Array, weights: Array, fixed: Mapping[str, Array]) -> Array:
    # Var X over (E |X|)² is about (1 + 1 / (4 tail)) π / 2.
    ratio = (weights * x * x).sum(-1) * weights.sum(-1) / (weights * abs(x)).sum(-1) ** 2
    tail = fixed.get("tail", 0.25 / (ratio * 2 / np.pi - 1).clip(0.02, 5))
    width = fixed["scale"] / np.sqrt(1 + tail) if "scale" in fixed else 1.5 - 0.5 / (1 + tail)
    zero = np.zeros(len(x))
    return np.stack([zero, np.log(width), np.log(tail).clip(*LOG_TAILS), zero], -1)


def _information(hessian: Array, moving: Array) -> Array:
    """Minus the Hessian, in which a coordinate that is held has no tie to the others."""
    return np.where(moving[..., None] & moving[..., None, :], -hessian, np.eye(4))


def _step(gradient: Array, hessian: Array, moving: Array, radius: Array) -> tuple[Array, Array]:
    """The quadratic model's best step within `radius` along each of its axes, and its gain."""
    curvatures, directions = np.linalg.eigh(_information(hessian, moving))
    slopes = np.einsum("bi,bij->bj", gradient * moving, directions)
    lengths = (slopes / np.maximum(curvatures, 1e-100)).clip(-radius[:, None], radius[:, None])
    gain = (lengths * (slopes - curvatures * lengths / 2)).sum(-1)
    return np.einsum("bij,bj->bi", directions, lengths) * moving, gain


@np.errstate(all="ignore")  # a trial point may overflow, and is then refused
def _maximise(problem: _Problem, point: Array) -> tuple[Array, Array]:
    """The highest point of each series, and the numbers of the series that did not reach it."""
    value, gradient, hessian, _ = problem.expansion(point)
    if not np.isfinite(hessian).all():
        raise ValueError("the likelihood overflows: the fixed parameters are too far from the data")
    best, free = point.copy(), problem.free
    active: Array = np.arange(len(point))
    radius: Array = np.ones(len(point))
    for _ in range(_MOST_STEPS):
        blocked = np.where(gradient > 0, point >= _HIGHEST, point <= _LOWEST)
        step, gain = _step(gradient, hessian, free & ~blocked, radius)
        trial, length = (
            (point + step * _step_sizes(point)).clip(_LOWEST, _HIGHEST),
            abs(step).max(-1),
        )
        # A short last step is safe without a check, and doubles the correct digits.
        going = gain > _GAIN
        best[active] = np.where((~going & (length < 1e-2))[:, None], trial, point)
        if not going.any():
            return best, active[:0]
        if not going.all():
            problem = problem.rows(going)
            state = (active, point, value, gradient, hessian, radius, trial, length, gain)
            active, point, value, gradient, hessian, radius, trial, length, gain = (
                part[going] for part in state
            )
        new_value, new_gradient, new_hessian, _ = problem.expansion(trial)
        achieved = np.where(np.isfinite(new_hessian).all((1, 2)), (new_value - value) / gain, -1)
        better = achieved > 0
        if better.all():
            point, value, gradient, hessian = trial, new_value, new_gradient, new_hessian
        else:
            point[better], value[better] = trial[better], new_value[better]
            gradient[better], hessian[better] = new_gradient[better], new_hessian[better]
        radius = np.where(achieved > 0.25, np.maximum(radius, 2 * length).clip(max=4), length / 4)
    return best, active


def _warn_of_trouble(
    problem: _Problem, point: Array, unfinished: Array, describe: Callable[[Any], str]
) -> None:
    def warn(series: Array, trouble: str) -> None:
        if len(series):
            others = f" (so too for {len(series) - 1} more series)" * (len(series) > 1)
            checks.warn(f"{describe(series[0])} {trouble}{others}", RuntimeWarning)

    # The likelihood has no bound once half of the values are equal, or a third at either end.
    narrow = np.flatnonzero(point[:, 1] < np.log(1e-2))
    if not len(narrow) and not len(unfinished):
        return
    x, weights, *_ = problem.rows(narrow)
    distances = np.where(weights > 0, abs(x - point[narrow, :1]), np.inf)
    repeats = (weights * (distances == distances.min(-1, keepdims=True))).sum(-1)
    collapsed = narrow[(3 * repeats >= weights.sum(-1)) & ("scale" not in problem.fixed)]
    warn(
        collapsed,
        "repeats one value so often that the likelihood has no maximum, and its fit has collapsed "
        "onto that value; mark the repeats as missing, or fix tail",
    )
    warn(np.setdiff1d(unfinished, collapsed), f"did not converge in {_MOST_STEPS} steps")


def _standard_errors(problem: _Problem, point: Array) -> Array:
    _, _, hessian, jacobian = problem.expansion(point)
    _, log_scale, log_tail, centre = problem.chart(point.T)[..., None]
    by_loc, by_scale, by_tail, by_centre = jacobian.swapaxes(0, 1)
    by_tail, by_centre = np.exp(log_tail) * by_tail, np.exp(log_tail) * by_centre
    by_skew = np.sinh(centre) * by_tail + np.cosh(centre) * by_centre
    jacobian = np.stack([by_loc, np.exp(log_scale) * by_scale, by_tail, by_skew], 1) * problem.free
    variances = observations.variances(_information(hessian, problem.free), jacobian)
    return np.sqrt(variances * problem.free).T


def _read(
    data: Any, weights: Any, dim: int | None
) -> tuple[Array, Array, Names | None, Callable[[Any], str]]:
    """Values and weights with each series along the last axis, and what the series are called."""
    x, names = observations.as_array(data, "x"), getattr(data, "columns", None)
    if not x.ndim:
        raise ValueError("x has too few values: it is a single number, not a series")
    dim = (-1 if names is None else 0) if dim is None else dim
    checks.check_count("dim", dim, -x.ndim, x.ndim - 1)
    by_row = names is not None and dim % 2 == 1
    along = data.T if by_row and np.ndim(weights) == 1 and hasattr(data, "iloc") else data
    counts = np.ones(x.shape[dim]) if weights is None else observations.as_weights(weights, along)
    if counts.shape not in (x.shape, (x.shape[dim],)):
        raise ValueError(
            f"weights of shape {counts.shape} do not fit x of shape {x.shape}: "
            f"they must have that shape, or ({x.shape[dim]},)"
        )
    x = np.ascontiguousarray(np.moveaxis(x, dim, -1))
    counts = np.moveaxis(counts, dim, -1) if counts.ndim > 1 else counts

    def describe(series: int) -> str:
        if names is not None and dim % 2 == 0:
            return checks.column_name(series, names)
        index = ", ".join(map(str, np.unravel_index(series, x.shape[:-1]))) if x.ndim > 1 else ""
        return f"series {index} (along dim={dim})" if index else "x"

    series = None if names is None else labels_of(getattr(data, "T", None) if by_row else data)
    return x, np.where(np.isnan(x), 0.0, counts), series, describe


def fit(
    family: Callable[..., Any],
    data: Any,
    weights: Any,
    dim: int | None,
    given: Mapping[str, Any],
    with_errors: bool,
) -> tuple[dict[str, Tensor], dict[str, Tensor], Names | None]:
    """The parameters of `NormalInverseGaussian.fit`, their standard errors, the series' names."""
    least = max(2, 1 + sum(value is None for value in given.values()))
    intervals = np.empty((0, 2))
    if censoring.is_censored_data(data):
        if weights is not None:
            raise ValueError("CensoredData does not keep its values' order, so it takes no weights")
        exact, intervals = censoring.read(data, least)
        data = np.concatenate([censoring.typical_values(intervals), exact])
    x, counts, names, describe = _read(data, weights, dim)
    *batch, length = x.shape
    x, counts = (array.reshape(int(np.prod(batch)), length) for array in (x, counts))
    held = {
        name: observations.as_fixed(aligned(value, names, name), name, tuple(batch)).reshape(-1)
        for name, value in given.items()
        if value is not None
    }
    observations.check_series(x, counts, least, describe)
    z, median, spread = observations.standardise(x, counts)
    origins = dict(zip(given, (median, 0, 0, 0), strict=True))
    multipliers = dict(zip(given, (spread, spread, 1, 1), strict=True))
    mean_count = counts.mean(-1, where=counts > 0)
    fixed = {name: (value - origins[name]) / multipliers[name] for name, value in held.items()}
    problem = _Problem(z, counts / mean_count[:, None], fixed)
    start = _start(z, problem.weights, fixed)
    if len(intervals):
        problem.weights[:, : len(intervals)] = 0
        problem = problem._replace(
            censored=censoring.Intervals.of(family, (intervals - median) / spread)
        )

    point, unfinished = _maximise(problem, start)
    _warn_of_trouble(problem, point, unfinished, describe)
    loc, log_scale, log_tail, centre = problem.chart(point.T)
    tail = np.exp(log_tail)
    found = (median + spread * loc, spread * np.exp(log_scale), tail, tail * np.sinh(centre))
    parameters, errors = dict(zip(given, found, strict=True)) | held, {}
    if with_errors:
        standard = _standard_errors(problem, point) / np.sqrt(mean_count)
        errors = {
            name: multipliers[name] * value for name, value in zip(given, standard, strict=True)
        }
    return (
        observations.like_data({name: v.reshape(batch) for name, v in parameters.items()}, data),
        observations.like_data({name: v.reshape(batch) for name, v in errors.items()}, data),
        names,
    )
