"""Inference for NIG mixtures: in closed form, beside SVI, and within it."""

from pyro_nig.infer.cavi import CAVI
from pyro_nig.infer.comparison import Comparison, compare
from pyro_nig.infer.hybrid import HybridSVI
from pyro_nig.infer.posterior import MixturePosterior

__all__ = ["CAVI", "Comparison", "HybridSVI", "MixturePosterior", "compare"]
