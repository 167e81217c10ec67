"""The last fit of censored data, in which a censored value's moments come from each component."""

from dataclasses import replace

from pyro_nig._fitting.loop import CaviLoop, Fit
from pyro_nig._fitting.options import Options


def refit(loop: CaviLoop, fit: Fit, options: Options) -> tuple[CaviLoop, Fit]:
    """Carry on from a `fit` that took those moments from the columns, as the search does."""
    if loop.scaler.limits is None or loop.scaler.by_component or fit.prior.n_factors:
        return loop, fit
    loop = replace(loop, scaler=replace(loop.scaler, by_component=True))
    start = loop.evaluate(fit.prior, fit.posterior)
    tol = options.tolerance(loop.weight, fit.parameters)
    return loop, loop.converge(start, tol, options.max_iter)
