"""The options of one run of CAVI."""

from dataclasses import dataclass

from pyro_nig import checks

MAX_ITER = 2000
#: Many rows make the last digits both dear and needless.
TOL, LOOSE_TOL, MANY_ROWS = 1e-7, 1e-5, 1000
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

    def __post_init__(self) -> None:
        if self.n_components is not None:
            checks.check_count("n_components", self.n_components, high=checks.MAX_COMPONENTS)
        checks.check_count("n_init", self.n_init)
        checks.check_count("max_iter", self.max_iter)
        if self.tol is not None:
            checks.check_number("tol", self.tol)
        checks.check_number("overlap_penalty", self.overlap_penalty)
        checks.check_choice("init", self.init, ("kmeans", "random"))

    def tolerance(self, weight: float = 0.0) -> float:
        """The gain a row at which an ascent on rows of this total `weight` ends."""
        if self.tol is None:
            return TOL if weight <= MANY_ROWS else LOOSE_TOL
        return self.tol
