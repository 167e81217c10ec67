"""The options of one run of CAVI."""

from dataclasses import dataclass

from pyro_nig import _checks as checks
from pyro_nig._fitting.search.config import SearchBudget, SeparationConfig

MAX_ITER = 2000
TOL, LOOSE_TOL = 1e-7, 1e-4
TYPICAL_ROWS, TYPICAL_PARAMETERS = 1000, 100
OVERLAP_PENALTY = 0.75


@dataclass(frozen=True)
class Options:
    """See `CAVI.run`."""

    n_components: int | None = None
    n_init: int = 1
    max_iter: int = MAX_ITER
    tol: float | None = None
    overlap_penalty: float = OVERLAP_PENALTY
    init: str = "kmeans"
    #: Whether a cluster may keep several components. A Pyro model has one for each.
    unions: bool = True
    separation: SeparationConfig = SeparationConfig()  # noqa: RUF009 (it is frozen)
    budget: SearchBudget = SearchBudget()  # noqa: RUF009

    def __post_init__(self) -> None:
        if self.n_components is not None:
            checks.check_count("n_components", self.n_components, high=checks.MAX_COMPONENTS)
        checks.check_count("n_init", self.n_init)
        checks.check_count("max_iter", self.max_iter)
        if self.tol is not None:
            checks.check_number("tol", self.tol)
        checks.check_number("overlap_penalty", self.overlap_penalty)
        checks.check_choice("init", self.init, ("kmeans", "random"))

    def tolerance(self, weight: float = TYPICAL_ROWS, parameters: int = 0) -> float:
        """The gain a row at which the CAVI loop on rows of this total `weight` ends.

        By default no sweep is made for under 1e-4 nats. That rises as rows and parameters make
        sweeps costly, and on very few rows, where the loop moves slowly along a flat ridge.
        """
        if self.tol is not None:
            return self.tol
        size, breadth = weight / TYPICAL_ROWS, max(1.0, parameters / TYPICAL_PARAMETERS)
        return min(LOOSE_TOL, TOL * max(breadth**0.5 / size, size**2, size**-2)) * breadth
