"""What a finished fit leaves behind."""

from dataclasses import dataclass
from typing import Any

from pyro_nig.conjugate.units import Units
from pyro_nig.fitting.progress import Progress


@dataclass(frozen=True, eq=False)
class State:
    """All that a model and its guide have taken from the data."""

    units: Units
    prior: Any
    posterior: Any


@dataclass(frozen=True)
class Run:
    """What `CAVI.run` reports. The fit itself is left in the model and the guide."""

    n_components: int
    elbo: float
    #: The ELBO after each sweep of the last ascent.
    elbo_trace: list[float]
    converged: bool
    #: The leading candidate throughout the run, search included.
    history: list[Progress]
