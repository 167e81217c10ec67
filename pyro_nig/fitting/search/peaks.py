"""How many separate peaks the components of a fit make."""

import torch
from scipy.sparse.csgraph import connected_components

from pyro_nig.conjugate.statistics import TINY
from pyro_nig.conjugate.units import Units
from pyro_nig.fitting.ascent import Fit
from pyro_nig.sweep import local

STEPS = 9
MIN_DEPTH = 0.05  # of a valley, in log density


def count_peaks(fit: Fit) -> int:
    """Count the groups of components with no valley on the line between their centres."""
    expectations, statistics = fit.posterior.point().expectations(), fit.statistics
    # Weighting by 1/u puts a skewed component's centre close to its mode.
    centres = statistics.origin + statistics.cross[:, 0] / (statistics.gram[:, 0, :1] + TINY)
    along = torch.linspace(0, 1, STEPS, dtype=centres.dtype, device=centres.device)[:, None, None]
    joined = []
    for centre in centres:
        line = torch.lerp(centre, centres, along).flatten(0, 1)
        density = local.local_step(expectations, Units.identity(line), line).log_mixture
        density = density.view(STEPS, -1)
        rim = torch.minimum(density.cummax(0).values, density.flip(0).cummax(0).values.flip(0))
        joined.append((rim - density).amax(0) < MIN_DEPTH)
    return int(connected_components(torch.stack(joined).cpu().numpy(), directed=False)[0])
