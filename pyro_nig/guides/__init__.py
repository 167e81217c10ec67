"""Pyro guides for NIG mixtures."""

from pyro_nig.guides.markov import MarkovGuide
from pyro_nig.guides.mean_field import MeanFieldGuide

__all__ = ["MarkovGuide", "MeanFieldGuide"]
