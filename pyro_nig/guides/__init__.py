"""Pyro guides for NIG mixtures."""

from pyro_nig.guides.mean_field import MeanFieldGuide

__all__ = ["MeanFieldGuide"]
