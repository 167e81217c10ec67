"""A model's options, and the scaler and conjugate priors they give on a data set."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from pyro_nig import _checks as checks
from pyro_nig._fitting import limits
from pyro_nig._fitting.priors import Priors, as_numbers, as_scale_matrix, per_column, per_component
from pyro_nig._vi import blocks
from pyro_nig._vi.empirical_bayes import PLAIN, Learning
from pyro_nig._vi.multivariate import PINNED, Prior
from pyro_nig._vi.scaler import NOISE_FLOOR, Scaler
from pyro_nig._vi.standardise import robust_scaler
from pyro_nig._vi.univariate import UnivariatePrior

START_COMPONENTS, START_FACTORS = 10, 2  # of a fit that does not search
START_PRECISION = 0.01  # of locations and slopes, until it is learned
PRIOR_ROWS = 4096
CLIP = 6.0  # robust standard deviations; outliers must not set the starting scale
#: With fewer rows a column than this, a full matrix cannot be told from a diagonal one.
ROWS_FOR_FULL = 1.0
ROWS_FOR_FULL_PRIOR = 3.0
#: Beyond these, a search among full matrices is slow and easily misled, so diagonal ones lead.
ROWS_FOR_FULL_FIRST, FEW_COLUMNS = 10.0, 64


@dataclass(frozen=True)
class Specification:
    """The options of `NIGMixtureModel`, which documents them."""

    max_components: int | None = None
    preset: str = "auto"
    resolution: Any = "auto"
    covariance_type: str = "auto"
    skew: bool | str = "auto"
    priors: Priors | None = None
    flat_prior: float = 1e-8
    n_factors: int | None = None
    slopes: str = "each"
    censoring: Any = "auto"

    def __post_init__(self) -> None:
        if self.max_components is not None:
            checks.check_count("max_components", self.max_components, high=checks.MAX_COMPONENTS)
        checks.check_choice("preset", self.preset, ("auto", "paper"))
        checks.check_choice(
            "covariance_type", self.covariance_type, ("auto", "full", "diag", "factor")
        )
        if self.n_factors is not None:
            checks.check_count("n_factors", self.n_factors)
            if self.covariance_type not in ("auto", "factor"):
                raise ValueError(
                    f"n_factors needs covariance_type='factor'; got {self.covariance_type!r}"
                )
            object.__setattr__(self, "covariance_type", "factor")
        checks.check_choice("slopes", self.slopes, ("each", "shared"))
        object.__setattr__(self, "censoring", limits.checked(self.censoring))
        checks.check_choice("skew", self.skew, ("auto", True, False))
        object.__setattr__(self, "skew", checks.plain(self.skew))
        checks.check_number("flat_prior", self.flat_prior, positive=True)
        if not (self.priors is None or isinstance(self.priors, Priors)):
            raise ValueError(f"priors must be a pyro_nig.Priors or None; got {self.priors!r}")
        if isinstance(self.resolution, str):
            checks.check_choice("resolution", self.resolution, ("auto",))
        else:
            object.__setattr__(self, "resolution", as_numbers("resolution", self.resolution))
            if (torch.tensor(self.resolution) < 0).any():
                raise ValueError(f"resolution must not be negative; got {self.resolution!r}")
        restricted = self.covariance_type in ("diag", "factor") or self.skew is False
        if self.preset == "paper" and (restricted or self.priors is not None):
            raise ValueError(
                "preset='paper' has flat priors, full scale matrices and skew; "
                "use preset='auto' to set priors, covariance_type or skew"
            )
        self.check_count("max_components", self.max_components)

    @property
    def start_count(self) -> int:
        """The components of a fit that does not search."""
        return (self.priors or Priors()).n_components or self.max_components or START_COMPONENTS

    @property
    def chooses_skew(self) -> bool:
        """Whether the search decides on skew; a prior on the drift asks for it."""
        priors = self.priors or Priors()
        return self.skew == "auto" and priors.drift is None and priors.drift_precision is None

    def check_count(self, name: str, count: int | None) -> None:
        """Refuse a count of components that contradicts the priors."""
        stated = (self.priors or Priors()).n_components
        if stated is not None and count not in (None, stated):
            raise ValueError(
                f"{name}={count}, but the priors have a loc or a weight_concentration for each of "
                f"{stated} components; leave {name} out, or give all components one prior"
            )

    def check_covariates(self) -> None:
        if self.preset == "paper":
            raise ValueError("preset='paper' has no covariates; they need preset='auto'")
        if self.covariance_type == "factor":
            raise ValueError("covariates need covariance_type='auto', 'full' or 'diag'")
        if self.slopes == "shared" and (self.priors or Priors()).slope_precision is not None:
            raise ValueError("slopes='shared' are estimated without a prior; drop slope_precision")

    def check_columns(self, columns: int) -> None:
        full = self.covariance_type == "full" or self.preset == "paper"
        limit = checks.MAX_FULL_COLUMNS if full else checks.MAX_COLUMNS
        if columns > limit:
            kind = " with full scale matrices" if full else ""
            raise ValueError(f"the data have {columns:,} columns; the limit{kind} is {limit:,}")
        if self.covariance_type == "factor" and (self.n_factors or 1) >= columns:
            raise ValueError(
                f"a factor scale needs more columns than factors; got {self.n_factors or 1} for "
                f"n_features={columns}"
            )

    def check_groups(self) -> None:
        if self.preset == "paper":
            raise ValueError("preset='paper' has one set of weights; groups need preset='auto'")
        priors = self.priors or Priors()
        if priors.weight_prior != "dirichlet" or isinstance(priors.weight_concentration, tuple):
            raise ValueError(
                "the prior of the groups' weights is a learned Dirichlet, so groups allow neither "
                "weight_prior='dirichlet_process' nor a weight_concentration for each component"
            )

    def learning(self, weight: float, columns: int) -> Learning:
        """What empirical Bayes may change, given the rows' total `weight`."""
        if self.preset == "paper":
            return PLAIN
        priors = self.priors or Priors()
        return Learning(
            scale=priors.scale_matrix is None,
            dof=priors.dof is None,
            loc_precision=priors.loc_precision is None,
            drift_precision=priors.drift_precision is None,
            diagonal_scale=weight < ROWS_FOR_FULL_PRIOR * columns,
            slopes=priors.slope_precision is None,
        )

    def prepare(
        self, values: Tensor, weights: Tensor, covariates: Tensor | None = None
    ) -> tuple[Scaler, list[Any]]:
        """The scaler, and a starting prior for each form of scale matrix, likeliest first."""
        if covariates is not None:
            return self._prepare_regression(values, weights, covariates)
        columns = values.shape[1]
        self.check_columns(columns)
        missing = values.isnan()
        rate = weights @ missing.to(weights.dtype) / weights.sum() if missing.any() else None
        stated = limits.stated(self.censoring, values)
        if self.preset == "paper":
            if stated.isfinite().any():
                raise ValueError("preset='paper' has no censoring; limits need preset='auto'")
            scaler = replace(Scaler.identity(values), missing_rate=rate)
            return self._with_rounding(scaler), [
                _flat_prior(self.flat_prior, self._noise(scaler, 0 * scaler.scale))
            ]
        values = limits.clamped(values, stated)
        scaler, noise = robust_scaler(values, weights)
        if self.resolution == 0:
            scaler = limits.tied_at_limits_only(scaler, stated)
        scaler = replace(scaler, missing_rate=rate)
        scaler = self._with_rounding(scaler)
        sizes = self.block_sizes(float(weights.sum()), columns)
        step = -(-len(values) // PRIOR_ROWS)  # the learned scale needs no exact start
        rows = scaler.standardise(values[::step]).nan_to_num(0.0).clamp(-CLIP, CLIP)
        weights = weights[::step] * step
        noise = self._noise(scaler, noise)
        scaler = limits.with_limits(scaler, stated, values, noise)
        priors = [self.starting_prior(scaler, noise, rows, weights, size) for size in sizes]
        if self.covariance_type == "factor":
            return scaler, [
                priors[0].with_factors(self.n_factors or min(START_FACTORS, columns - 1))
            ]
        return scaler, priors

    def _prepare_regression(
        self, values: Tensor, weights: Tensor, covariates: Tensor
    ) -> tuple[Scaler, list[Prior]]:
        self.check_covariates()
        scaler, plain = self.prepare(values, weights)
        scaler = _with_covariates(scaler, covariates.to(scaler.scale), weights)
        stated, priors = self.priors or Priors(), []
        left = _unexplained(scaler.standardise(values), scaler.standardise_covariates(covariates))
        # Without ties the noise comes from the values' spacing, which the covariates widen.
        ordered = values.sort(0).values
        kept = (ordered[1:] == ordered[:-1]).any(0) | (self.resolution != "auto")
        for prior in plain:
            noise = prior.noise.where(kept, (prior.noise * left).clamp(min=NOISE_FLOOR))
            root = left.sqrt().unsqueeze(0)
            scale = prior.scale * blocks.outer(root, root, prior.block_size)
            scale = scale + blocks.from_diagonal(noise, prior.block_size)
            prior = replace(prior, noise=noise, scale=prior.scale if stated.scale_matrix else scale)
            precision, shared = stated.slope_precision or START_PRECISION, self.slopes == "shared"
            priors.append(prior.with_covariates(covariates.shape[1], precision, shared))
        return scaler, priors

    @property
    def for_search(self) -> "Specification":
        """Components are sought with full or diagonal scales, and given factors afterwards."""
        if self.covariance_type != "factor":
            return self
        return replace(self, covariance_type="auto", n_factors=None)

    def block_sizes(self, weight: float, columns: int) -> list[int]:
        if self.covariance_type != "auto" or columns == 1:
            return [columns if self.covariance_type == "full" else 1]
        stated = torch.tensor((self.priors or Priors()).scale_matrix or 0.0)
        if stated.ndim == 2 and stated.triu(1).any():  # correlations ask for full matrices
            return [columns]
        if weight <= ROWS_FOR_FULL * columns or columns > checks.MAX_FULL_COLUMNS:
            return [1]
        ample = weight >= ROWS_FOR_FULL_FIRST * columns
        if columns > FEW_COLUMNS:
            return [1, columns] if ample else [1]
        return [columns, 1] if ample else [1, columns]

    def _with_rounding(self, scaler: Scaler) -> Scaler:
        if self.resolution == "auto":
            return scaler
        steps = per_column("resolution", self.resolution, scaler.scale)
        return replace(scaler, rounding=steps.clone())

    def _noise(self, scaler: Scaler, detected: Tensor) -> Tensor:
        if self.resolution == "auto":
            return detected
        return (per_column("resolution", self.resolution, scaler.scale) / scaler.scale) ** 2 / 12

    def starting_prior(
        self, scaler: Scaler, noise: Tensor, rows: Tensor, weights: Tensor, size: int
    ) -> Prior:
        priors, mean = self.priors or Priors(), noise.new_zeros(2, len(noise))
        if priors.drift is not None:
            mean[1] = per_column("drift", priors.drift, noise) / scaler.scale
        if self.skew is False and mean[1].any():
            raise ValueError("skew=False contradicts a prior drift that is not zero")
        if priors.loc is not None:
            loc = scaler.standardise(per_component("loc", priors.loc, noise))
            mean = torch.stack([loc, mean[1].expand_as(loc)], -2)
        if priors.dof is not None and priors.dof <= size - 1:
            raise ValueError(f"dof must be above d − 1 = {size - 1}; got {priors.dof}")
        if priors.scale_matrix is None:
            proportions = (weights / weights.sum()).unsqueeze(-1)
            centred = rows - (proportions * rows).sum(0)
            scale = 0.1 * blocks.outer(proportions * centred, centred, size)
            if weights.sum() < ROWS_FOR_FULL_PRIOR * len(noise):
                scale = scale.tril().triu()
            scale = scale + blocks.from_diagonal(noise + 1e-6, size)
        elif size == 1 and torch.tensor(priors.scale_matrix).ndim < 2:  # spare d × d cells
            variances = per_column("scale_matrix", priors.scale_matrix, noise)
            if (variances <= 0).any():
                raise ValueError("scale_matrix must be symmetric and positive definite")
            scale = blocks.from_diagonal(variances / scaler.scale.square(), 1)
        else:
            matrix = as_scale_matrix(priors.scale_matrix, noise) / scaler.scale.outer(scaler.scale)
            scale = blocks.resize(matrix.unsqueeze(0), size)
        drift_precision = PINNED if self.skew is False else priors.drift_precision or 1.0
        row_precision = noise.new_tensor(
            [[priors.loc_precision or START_PRECISION, drift_precision]]
        )
        alpha = priors.weight_concentration
        return Prior(
            concentration=noise.new_tensor(alpha) if isinstance(alpha, tuple) else alpha,
            tail_loc=priors.tail_loc,
            tail_precision=priors.tail_precision,
            mean=mean,
            row_precision=torch.diag_embed(row_precision),
            dof=noise.new_tensor([priors.dof or size + 2.0]),
            scale=scale.unsqueeze(0),
            noise=noise,
            stick_breaking=priors.weight_prior == "dirichlet_process",
        )


def _with_covariates(scaler: Scaler, covariates: Tensor, weights: Tensor) -> Scaler:
    if not covariates.isfinite().all():
        raise ValueError("the covariates must be finite, with no missing values")
    proportions = (weights / weights.sum()).to(covariates)
    centre = proportions @ covariates
    scale = (proportions @ (covariates - centre).square()).sqrt()
    varies = covariates.amax(0) > covariates.amin(0)  # a sample may lack a rare category
    return replace(scaler, covariate_centre=centre, covariate_scale=scale.where(varies, 1.0))


def _unexplained(rows: Tensor, covariates: Tensor) -> Tensor:
    """The proportion of each column's variance that least squares leaves, in its observed cells."""
    seen, design = (~rows.isnan()).to(rows), pad(covariates, (1, 0), value=1.0)
    rows, size = (rows - rows.nanmean(0)).nan_to_num(0.0), design.shape[1]
    gram = seen.T @ (design.unsqueeze(-1) * design.unsqueeze(-2)).flatten(1)
    inverse = torch.linalg.pinv(gram.view(-1, size, size), hermitian=True)
    fitted = design @ (inverse @ (rows.T @ design).unsqueeze(-1)).squeeze(-1).T
    left = (seen * (rows - fitted).square()).sum(0) / rows.square().sum(0)
    return left.nan_to_num(1.0).where(seen.sum(0) > 2 * size, 1.0)


def _flat_prior(flat: float, noise: Tensor) -> Prior | UnivariatePrior:
    """Every hyperparameter at `flat`, with diagonals doubled so that the normals are proper."""
    columns = len(noise)
    gram = flat * noise.new_tensor([[[2, 1], [1, 2]]])
    mean = noise.new_full((2, columns), 1 / 3)
    if columns == 1:
        return UnivariatePrior(flat, mean, gram, gram, noise)
    scale = blocks.from_diagonal(noise.new_ones(1, columns), columns)
    return Prior(flat, 1.0, flat, mean, gram, noise.new_tensor([flat]), scale, noise, proper=False)
