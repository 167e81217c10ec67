"""The NIG mixture as a Pyro model."""

from typing import Any

from pyro_nig.conjugate.units import Units
from pyro_nig.models.priors import Priors
from pyro_nig.models.specification import Specification


class NIGMixtureModel:
    """A mixture of multivariate normal inverse Gaussian components.

    Parameters
    ----------
    max_components : int, default=10
        The number of components to start from, and the most a search may find.
    resolution : "auto", float or array of shape (d,), default="auto"
        The step to which each column was rounded. A value counts as spread over its step, which
        keeps ties and collinear columns from collapsing a component. 0 turns this off.
    preset : {"auto", "paper"}, default="auto"
        "auto" has robust units and proper, partly learned priors. "paper" has the raw data, flat
        priors, and the univariate model for one column.
    covariance_type : {"auto", "full", "diag"}, default="auto"
        The form of the components' scale matrices; "auto" lets the search choose.
    skew : "auto" or bool, default="auto"
        False makes every component symmetric; "auto" lets the search choose.
    priors : Priors, optional
        Priors in the data's own units.
    flat_prior : float, default=1e-8
        The value of every hyperparameter under ``preset="paper"``.
    """

    def __init__(
        self,
        max_components: int = 10,
        *,
        resolution: Any = "auto",
        preset: str = "auto",
        covariance_type: str = "auto",
        skew: bool | str = "auto",
        priors: Priors | None = None,
        flat_prior: float = 1e-8,
    ) -> None:
        self._specification = Specification(
            max_components, preset, resolution, covariance_type, skew, priors, flat_prior
        )
        self._units: Units | None = None
        self._prior: Any = None

    def _set_state(self, units: Units, prior: Any, n_components: int) -> None:
        self._units, self._prior = units, prior
