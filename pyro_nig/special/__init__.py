"""The logarithm of the modified Bessel function of the second kind, in torch."""

from pyro_nig.special.bessel import log_bessel_k, log_bessel_kve
from pyro_nig.special.recurrence import log_kve_and_ratio as log_kve_and_ratio

__all__ = ["log_bessel_k", "log_bessel_kve"]
