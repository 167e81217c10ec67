"""The variance that the mean field leaves out, from a Laplace approximation to the likelihood."""

from dataclasses import replace

import torch
from torch import Tensor

from pyro_nig import _checks as checks
from pyro_nig._vi.empirical_bayes import Learning
from pyro_nig._vi.multivariate import Parameters, Posterior, Prior
from pyro_nig._vi.scaler import Scaler
from pyro_nig._vi.state import State
from pyro_nig._vi.statistics import TINY
from pyro_nig._vi.univariate import UnivariatePosterior
from pyro_nig.infer.information import CELLS, TAIL, WEIGHT, Information, Moves, add_rows, as_matrix
from pyro_nig.models.components import multiply
from pyro_nig.models.plug_in import column_margins

#: The likelihood is taken as quadratic in log(1 + GAUSSIAN_TAIL / γ), which is 0 for a Gaussian.
GAUSSIAN_TAIL = 8.0
TAIL_NODES, TAIL_REACH = 401, 6.0
LITTLE_CENSORED, MOSTLY_CENSORED = 0.05, 0.8  # of a component's values in one column


class Calibration:
    """Adds to draws from the mean field of `state` the variance that they lack."""

    def __init__(self, state: State, learned: Learning) -> None:
        self.information = information = Information(_multivariate(state), learned)
        self.state = state = information.state
        self.point = information.point.transformed(state.scaler.centre, state.scaler.scale)
        of_prior = information.of_prior(as_fitted=False)
        observed, complete = torch.zeros_like(of_prior), information.of_prior(as_fitted=True)
        for sample in information.samples():
            at, responsibilities = sample.source, sample.responsibilities
            each = information.counts[at] / len(responsibilities)
            add_rows(
                observed,
                sample,
                each * responsibilities.unsqueeze(-1) * responsibilities.unsqueeze(-2),
            )
            complete[at, :, at] += each * sample.complete.T @ sample.complete
        root = information.whitening(as_matrix(complete))
        kept, axes = torch.linalg.eigh(root @ as_matrix(observed + of_prior) @ root.T)
        kept, axes = kept.clamp(1e-12, 1), root.T @ axes
        #: Its product with its transpose is the missing covariance.
        self.root = axes * (1 / kept - 1).sqrt()
        if state.prior.shared_slopes is not None:  # a point estimate, with no variance of its own
            self.root = torch.cat([self.root, root[-information.n_slopes :].T], -1)
        missing = self.root.square().sum(-1).view(information.count, -1)[:, TAIL]
        own = 1 / (1 + information.posterior.tail_precision * information.point.tail.square())
        self.tail_deviation = (own + missing).sqrt()
        ridges = (axes / kept)[TAIL :: information.width] @ axes.T  # how all moves with each tail
        of_rows, of_rest = ((ridges @ as_matrix(p) * ridges).sum(-1) for p in (observed, of_prior))
        #: Of the precision of each log tail, the fraction that the rows give.
        self.tail_evidence = of_rows / (of_rows + of_rest)

    def steps(self, count: int) -> Moves:
        """Draws of the missing variance. The mean, skew and slopes move in the data's units."""
        information = self.information
        noise = self.root.new_empty(count, self.root.shape[-1]).normal_()
        steps = (noise @ self.root.T).unflatten(-1, (information.count, -1))
        moves = information.split(torch.einsum("sgk,gkr->sgr", steps, information.basis))
        unit = self.point.scale_tril / self.point.tail.sqrt()[..., None, None, None]
        slopes = moves.slopes.unflatten(-1, (self.state.prior.n_covariates, moves.mean.shape[-1]))
        return moves._replace(
            mean=multiply(unit, moves.mean),
            skew=multiply(unit, moves.skew),
            slopes=multiply(unit.unsqueeze(1), slopes),
        )

    def widen(self, drawn: Parameters, moves: Moves) -> Parameters:
        """Mean-field draws, each moved by one of the `steps`."""
        information, point = self.information, self.point
        mean = means(drawn) + moves.mean
        skew = drawn.drift / drawn.tail.unsqueeze(-1) + moves.skew
        offsets = (drawn.tail / point.tail).log().unsqueeze(-1) + moves.tail
        tail = self._reshaped(offsets.squeeze(-1))
        # The same to first order, but normal in the whitened drift, as the drift's prior is.
        fitted = point.drift / point.tail.unsqueeze(-1) * ~information.prior.symmetric
        skew = (skew + offsets / 2 * fitted) * (point.tail / tail).sqrt().unsqueeze(-1)
        factor = self._stretched(drawn.scale_tril, moves.scale)
        growth, loadings = (tail / drawn.tail).sqrt()[..., None, None], drawn.loadings
        if loadings is not None:
            change = loadings.new_zeros(*loadings.shape[:-1], loadings.shape[-2])
            loadings = _filled(change, information.turns, moves.loadings) @ loadings * growth
        weights = (drawn.weights.log() + moves.weight.squeeze(-1)).softmax(-1)
        drift, factor = skew * tail.unsqueeze(-1), factor * growth.unsqueeze(-1)
        slopes = None if drawn.slopes is None else drawn.slopes + moves.slopes
        return Parameters(weights, mean - skew, drift, tail, factor, loadings, slopes)

    def _stretched(self, factor: Tensor, moves: Tensor) -> Tensor:
        entries = self.information.entries
        if entries.shape[-1] == len(self.state.scaler.scale):
            return factor * moves.exp().unflatten(-1, (factor.shape[-3], 1, -1))
        return factor @ _filled(torch.zeros_like(factor), entries, moves.unsqueeze(-2))

    def _reshaped(self, offsets: Tensor) -> Tensor:
        """Tails from normal `offsets` of their logs, by way of their quantiles.

        Rows bound a light tail from below only, so the posterior is far from normal. Its exact
        prior is used, and a likelihood of the same curvature whose slope keeps the mode in place.
        """
        prior, deviation = self.information.prior, self.tail_deviation.unsqueeze(-1)
        fitted = self.information.point.tail.unsqueeze(-1)
        if not prior.proper:
            return fitted.T * offsets.exp()
        nodes = torch.linspace(-1, 1, TAIL_NODES, dtype=fitted.dtype, device=fitted.device)
        grid = TAIL_REACH * deviation * nodes
        tail, precision = fitted * grid.exp(), prior.tail_precision
        bent = (GAUSSIAN_TAIL / fitted).log1p() - (GAUSSIAN_TAIL / tail).log1p()
        bent = bent * (1 + fitted / GAUSSIAN_TAIL)
        curvature = self.tail_evidence.unsqueeze(-1) / deviation.square()
        others = (deviation**-2 - curvature - 1 - precision * fitted.square()).clamp(min=0)
        slope = precision * fitted * (fitted - prior.tail_loc) - 1
        # A slope beyond what so few rows could give comes from the other priors.
        of_rows = slope.clamp(-2 * curvature.sqrt(), 2 * curvature.sqrt())
        log_density = bent * (of_rows - curvature * bent / 2)
        log_density = log_density + grid * (slope - of_rows + 1 - others * grid / 2)
        mass = (log_density - precision * (tail - prior.tail_loc).square() / 2).softmax(-1)
        below = mass.cumsum(-1) - mass / 2
        levels = torch.special.ndtr(offsets.T / deviation).clamp(1e-9, 1 - 1e-9).contiguous()
        after = torch.searchsorted(below, levels).clamp(1, TAIL_NODES - 1)
        low, high = below.gather(-1, after - 1), below.gather(-1, after)
        part = ((levels - low) / (high - low).clamp(min=1e-300)).clamp(0, 1)
        return (fitted * grid.gather(-1, after - 1).lerp(grid.gather(-1, after), part).exp()).T


def means(draws: Parameters) -> Tensor:
    return draws.loc + draws.drift / draws.tail.unsqueeze(-1)


def by_cluster(
    drawn: Parameters, owned: Tensor, moves: Moves | None
) -> tuple[Tensor, Tensor, Tensor | None]:
    """The clusters' weights, means and slopes, from mean-field draws; `owned` is (clusters, G).

    The components of one cluster can trade rows almost freely, so their `moves` are large and
    cancel only to first order. They are applied to first order here, by the delta method.
    """
    masses = owned * drawn.weights.unsqueeze(-2)
    weights = masses.sum(-1)
    within = masses / weights.clamp(min=TINY).unsqueeze(-1)

    def average(own: Tensor, name: str) -> Tensor:
        mean = within @ own
        if moves is None:
            return mean
        moved = getattr(moves, name).flatten(2) + moves.weight * own
        return mean + within @ moved - (within @ moves.weight) * mean

    if moves is not None:
        weights = weights * (within @ moves.weight).squeeze(-1).exp()
    slopes = drawn.slopes
    if slopes is not None:
        slopes = average(slopes.flatten(2), "slopes").unflatten(-1, slopes.shape[2:])
    return weights / weights.sum(-1, keepdim=True), average(means(drawn), "mean"), slopes


def group_betas(state: State, learned: Learning) -> Tensor:
    """``(groups, clusters, 2)``: a Beta distribution for each proportion in each group.

    Where clusters overlap, a proportion is uncertain through its group's own assignments and
    through the components too. The Beta is widened to the variance that these give.
    """
    assert state.groups is not None
    groups, information = state.groups, Information(state, learned)
    owned, prior = groups.membership, groups.prior[groups.firsts]
    concentration, pooled = groups.concentration[groups.firsts].T, state.posterior.concentration
    within = pooled / (owned.T @ (owned @ pooled))
    counts = (groups.counts.clamp(min=0) * within.unsqueeze(-1)).T
    ratios = (groups.concentration / groups.totals).T * within / pooled
    shared = information.of_prior(as_fitted=False)
    own = torch.diag(prior).repeat(len(counts), 1, 1)
    cross = shared.new_zeros(len(counts), len(owned), *shared.shape[2:])
    for sample in information.samples():
        near, (rows, size) = sample.near, sample.responsibilities.shape
        pairs = shared.new_zeros(rows, size, size)
        step = max(1, CELLS // (rows * size))
        for at in (slice(start, start + step) for start in range(0, len(counts), step)):
            responsibilities = sample.responsibilities * ratios[at, None, near]
            responsibilities = responsibilities / responsibilities.sum(-1, keepdim=True)
            weighted = responsibilities * (counts[at, sample.source, None, None] / rows)
            pairs += torch.einsum("jna,jnb->nab", weighted, responsibilities)
            for position, component in enumerate(near.tolist()):
                block = (weighted * responsibilities[..., position, None]).mT @ sample.scores[
                    :, position
                ]
                cross[at, :, component] += owned[:, near] @ block
        add_rows(shared, sample, pairs)
    own += cross[..., WEIGHT] @ owned.T
    response = torch.linalg.solve(own, cross.flatten(2))
    schur = as_matrix(shared) - cross.flatten(2).flatten(0, 1).T @ response.flatten(0, 1)
    # A cluster's log weight in a group is the group's own plus that of its components.
    response.view_as(cross)[..., WEIGHT] -= owned * within
    response = response @ information.whitening(schur).T
    covariance = own.inverse() + response @ response.mT

    real = slice(state.n_clusters)  # proportions leave out the background
    concentration, covariance = concentration[:, real], covariance[:, real, real]
    identity = torch.diag(torch.ones_like(prior[real]))
    others = concentration.unsqueeze(-2) * (1 - identity)
    rest = others.sum(-1).clamp(min=1e-300)
    log_odds = identity - others / rest.unsqueeze(-1)
    variance = (log_odds @ covariance * log_odds).sum(-1)
    shrink = ((1 / concentration + 1 / rest) / variance).clamp(max=1)
    return torch.stack([concentration, rest], -1) * shrink.unsqueeze(-1)


def check_censoring(scaler: Scaler, point: Parameters) -> None:
    """Warn if a fit, with this standardised `point`, has an error that no calibration measures."""
    if scaler.bounds is None:
        return
    columns = column_margins(point)
    lower, upper = (scaler.bounds.unsqueeze(1) - columns.mean) / columns.stddev
    censored = torch.special.ndtr(lower) + torch.special.ndtr(-upper)
    if scaler.by_component and censored.max() > MOSTLY_CENSORED:
        component, column = divmod(int(censored.argmax()), censored.shape[-1])
        checks.warn(
            f"component {component} is nearly all censored in column {column}, so its parameters "
            "there are extrapolated from few values, and their intervals are unreliable"
        )
    if not scaler.by_component and censored.max() > LITTLE_CENSORED:
        checks.warn(
            "this fit took censored values' moments from their columns, so the intervals of a "
            "censored component are biased and too narrow; state the limits with censoring=, and "
            "use a covariance_type other than 'factor'"
        )


def _filled(matrix: Tensor, entries: Tensor, moves: Tensor) -> Tensor:
    """`matrix` with `moves` at its `entries`; those on the diagonal are logs."""
    rows, columns = entries
    matrix[..., rows, columns] = torch.where(rows == columns, moves.exp(), moves)
    return matrix


def _multivariate(state: State) -> State:
    """The active components; for the univariate model, as the other model would have fitted."""
    prior, posterior = state.prior, state.posterior[state.posterior.active]
    if not isinstance(posterior, UnivariatePosterior):
        return replace(state, posterior=posterior)
    point, count = posterior.point(), posterior.mixing_gram[:, 0, 1]
    tail, ones = point.tail, torch.ones_like(count)
    covariance = torch.stack([ones, -tail, -tail, tail * (tail + 1)], -1) / count.unsqueeze(-1)
    posterior = Posterior(
        posterior.concentration,
        torch.stack([point.loc, point.drift], -2),
        covariance.unflatten(-1, (2, 2)),
        count,
        point.scale_tril * count.sqrt()[:, None, None, None],
        tail,
        count / tail,
    )
    nothing = torch.zeros_like(prior.noise)
    flat = Prior(
        prior.concentration,
        0.0,
        0.0,
        prior.mean,
        prior.row_precision,
        nothing,
        nothing.view(1, 1, 1, 1),
        prior.noise,
        proper=False,
    )
    return replace(state, prior=flat, posterior=posterior)
