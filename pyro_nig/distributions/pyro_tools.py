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
        law, event_dim = self._unwrap(msg["fn"])
        if not isinstance(law, NormalInverseGaussian | MultivariateNormalInverseGaussian):
            raise TypeError(f"NIGReparam needs a NIG or MNIG site; got {type(law).__name__}")
        # Of mean 1 whatever the tail, which suits a guide's starting point.
        prior = self._wrap(InverseGaussian(1.0, law.tail), event_dim - law.event_dim)
        mixing = pyro.sample(f"{msg['name']}_mixing", prior) / law.tail
        normal: Any
        if isinstance(law, NormalInverseGaussian):
            normal = Normal(law.loc + law.scale * law.skew * mixing, law.scale * mixing.sqrt())
        else:
            tril = law.scale_tril * mixing.sqrt()[..., None, None]
            normal = MultivariateNormal(law.loc + law.drift * mixing[..., None], scale_tril=tril)
        wrapped = self._wrap(normal, event_dim)
        return {"fn": wrapped, "value": msg["value"], "is_observed": msg["is_observed"]}


def _rebuild(law: Any, change: Callable[[Tensor], Tensor]) -> Any:
    """Change every parameter. Each starts with the batch shape, and may have axes after it."""
    if isinstance(law, MixtureOfNIG):
        return law._with(_rebuild(law.components, change), change)
    parameters = {name: change(getattr(law, name)) for name in law.arg_constraints}
    return type(law)(**parameters, validate_args=law._validate_args)


def _reshape_batch(law: Any, batch_shape: torch.Size) -> Any:
    rank = len(law.batch_shape)
    return _rebuild(law, lambda value: value.reshape((*batch_shape, *value.shape[rank:])))


def _drop_prefix(law: Any, data: Tensor) -> Any:
    """Steps are independent, so those that were observed say nothing about the rest."""
    before_time = (slice(None),) * (len(law.shape()) - 2)
    return _rebuild(law, lambda value: value[(*before_time, slice(data.size(-2), None))])


for _family in (ScalarFamily, MultivariateNormalInverseGaussian, MixtureOfNIG):
    reshape_batch.register(_family, _reshape_batch)
    prefix_condition.register(_family, _drop_prefix)
