"""What Pyro's tools must be told about each family: how to reshape it, and its normal form."""

from collections.abc import Callable
from typing import Any

import pyro
import torch
from pyro.contrib.forecast.util import prefix_condition, reshape_batch
from pyro.distributions import MultivariateNormal, Normal
from pyro.infer.reparam.reparam import Reparam
from torch import Tensor

from pyro_nig.distributions.base import ScalarFamily
from pyro_nig.distributions.inverse_gaussian import InverseGaussian
from pyro_nig.distributions.mixture import MixtureOfNIG
from pyro_nig.distributions.multivariate_normal_inverse_gaussian import (
    MultivariateNormalInverseGaussian,
)
from pyro_nig.distributions.normal_inverse_gaussian import NormalInverseGaussian


class NIGReparam(Reparam):
    """Write a NIG or MNIG site as a normal one, given a new latent site ``{name}_mixing``.

    It is to these families what Pyro's `StudentTReparam` is to Student's t, and with
    `LinearHMMReparam` gives a state-space model skewed, heavy-tailed noise.

    Examples
    --------
    >>> def model():
    ...     pyro.sample("x", NormalInverseGaussian(0.0, 1.0, 2.0, 0.5))
    >>> augmented = pyro.poutine.reparam(model, {"x": NIGReparam()})
    >>> pyro.poutine.trace(augmented).get_trace().stochastic_nodes
    ['x_mixing', 'x']
    """

    def apply(self, msg: Any) -> Any:
        """Sample the mixing variable; `pyro.poutine.reparam` calls this.

        Parameters
        ----------
        msg : dict
            Pyro's message for the site.

        Returns
        -------
        dict
            The message for the site, now with a normal distribution.
        """
        distribution, event_dim = self._unwrap(msg["fn"])
        if not isinstance(distribution, NormalInverseGaussian | MultivariateNormalInverseGaussian):
            raise TypeError(
                f"NIGReparam needs a NIG or MNIG site; got {type(distribution).__name__}"
            )
        # Of mean 1 whatever the tail, which suits a guide's starting point.
        prior = self._wrap(
            InverseGaussian(1.0, distribution.tail), event_dim - distribution.event_dim
        )
        mixing = pyro.sample(f"{msg['name']}_mixing", prior) / distribution.tail
        normal: Any
        if isinstance(distribution, NormalInverseGaussian):
            normal = Normal(
                distribution.loc + distribution.scale * distribution.skew * mixing,
                distribution.scale * mixing.sqrt(),
            )
        else:
            tril = distribution.scale_tril * mixing.sqrt()[..., None, None]
            normal = MultivariateNormal(
                distribution.loc + distribution.drift * mixing[..., None], scale_tril=tril
            )
        wrapped = self._wrap(normal, event_dim)
        return {"fn": wrapped, "value": msg["value"], "is_observed": msg["is_observed"]}


def _rebuild(distribution: Any, change: Callable[[Tensor], Tensor]) -> Any:
    """Change every parameter. Each starts with the batch shape, and may have axes after it."""
    if isinstance(distribution, MixtureOfNIG):
        return distribution._with(_rebuild(distribution.components, change), change)
    parameters = {
        name: change(getattr(distribution, name)) for name in distribution.arg_constraints
    }
    if isinstance(distribution, MultivariateNormalInverseGaussian):
        return type(distribution)(
            **parameters, validate_args=distribution._validate_args, names=distribution.names
        )
    return type(distribution)(**parameters, validate_args=distribution._validate_args)


def _reshape_batch(distribution: Any, batch_shape: torch.Size) -> Any:
    rank = len(distribution.batch_shape)
    return _rebuild(distribution, lambda value: value.reshape((*batch_shape, *value.shape[rank:])))


def _drop_prefix(distribution: Any, data: Tensor) -> Any:
    """Steps are independent, so those that were observed say nothing about the rest."""
    before_time = (slice(None),) * (len(distribution.shape()) - 2)
    return _rebuild(distribution, lambda value: value[(*before_time, slice(data.size(-2), None))])


for _family in (ScalarFamily, MultivariateNormalInverseGaussian, MixtureOfNIG):
    reshape_batch.register(_family, _reshape_batch)
    prefix_condition.register(_family, _drop_prefix)
