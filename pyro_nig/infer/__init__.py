"""Closed-form inference for NIG mixtures."""

from pyro_nig.infer.cavi import CAVI

__all__ = ["CAVI"]
