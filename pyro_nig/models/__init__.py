"""NIG mixtures as Pyro models."""

from pyro_nig.models.collapsed import CollapsedMixtureModel
from pyro_nig.models.mixture import NIGMixtureModel
from pyro_nig.models.priors import Priors

__all__ = ["CollapsedMixtureModel", "NIGMixtureModel", "Priors"]
