"""NIG mixtures as Pyro models."""

from pyro_nig._fitting.priors import Priors
from pyro_nig.models.collapsed import CollapsedMixtureModel
from pyro_nig.models.markov import NIGHMMModel
from pyro_nig.models.mixture import NIGMixtureModel

__all__ = ["CollapsedMixtureModel", "NIGHMMModel", "NIGMixtureModel", "Priors"]
