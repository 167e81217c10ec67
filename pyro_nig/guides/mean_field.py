"""The mean-field guide of the NIG mixture."""

from typing import Any

from pyro_nig.models import NIGMixtureModel


class MeanFieldGuide:
    """q(π) Π q(γ) q(μ, β, Λ) Π q(z) q(u | z) for `model`."""

    def __init__(self, model: NIGMixtureModel) -> None:
        self.model = model
        self._posterior: Any = None

    def _set_posterior(self, posterior: Any) -> None:
        self._posterior = posterior
