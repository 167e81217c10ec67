"""The objects that follow from a fitted mixture."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from pyro_nig import _devices as devices
from pyro_nig._estimators.censoring import recorded_moments
from pyro_nig._estimators.columns import by_position
from pyro_nig._estimators.moments import ClusterMoments
from pyro_nig._fitting.specification import Specification
from pyro_nig._vi.parameters import Parameters
from pyro_nig._vi.scaler import Scaler
from pyro_nig._vi.state import State

if TYPE_CHECKING:  # a plain fit does not load Pyro
    from pyro_nig.distributions import MixtureOfNIG
    from pyro_nig.guides import MeanFieldGuide
    from pyro_nig.infer import MixturePosterior


class Derived:
    """Each is built when first used, because wide data make dense matrices huge."""

    def __init__(
        self,
        state: State,
        dtype: torch.dtype,
        model_options: dict[str, Any],
        names: Sequence[str] | None = None,
        device: torch.device = devices.HOST,
    ) -> None:
        self.state, self.dtype, self.names, self.device = state, dtype, names, device
        #: As they were at the time of the fit, whatever `set_params` has done since.
        self.model_options = model_options

    @cached_property
    def distribution(self) -> MixtureOfNIG:
        point, scaler = self.state.posterior.point(), self.state.scaler
        return plug_in_distribution(point, scaler, self.dtype, self.names, self.device)

    @cached_property
    @devices.ignores_default
    def covariances(self) -> np.ndarray:
        return self.moments.covariances().to(self.dtype).cpu().numpy()

    @cached_property
    def moments(self) -> ClusterMoments:
        return recorded_moments(self.state)

    @cached_property
    @devices.ignores_default
    def posterior(self) -> MixturePosterior:
        from pyro_nig.infer import MixturePosterior

        return MixturePosterior(
            self.state, self.dtype, self._specification, self.device, self.names
        )

    @cached_property
    def group_betas(self) -> np.ndarray:
        from pyro_nig.infer.calibration import group_betas
        from pyro_nig.infer.posterior import learned

        learning = learned(self._specification)
        return group_betas(self.state, learning).cpu().numpy()

    @cached_property
    @devices.ignores_default
    def guide(self) -> MeanFieldGuide:
        from pyro_nig.guides import MeanFieldGuide
        from pyro_nig.models import NIGMixtureModel

        model = NIGMixtureModel.from_specification(self._specification)
        guide = MeanFieldGuide(model)
        guide.set_state(self.state.to(devices.holder(self.device)), self.dtype)
        return guide

    @property
    def _specification(self) -> Specification:
        columns = len(self.state.scaler.scale)
        return Specification(**by_position(self.model_options, self.names, columns))


def plug_in_distribution(
    point: Parameters,
    scaler: Scaler,
    dtype: torch.dtype,
    names: Sequence[str] | None,
    device: torch.device,
    covariates: Tensor | None = None,
) -> MixtureOfNIG:
    """The mixture with these parameters, in the units of the data; a batch for `covariates`."""
    from pyro_nig.distributions import MixtureOfNIG
    from pyro_nig.models.plug_in import as_distribution

    if covariates is not None:
        point = replace(point, loc=point.located(scaler.standardise_covariates(covariates)))
    found = as_distribution(point.transformed(scaler.centre, scaler.scale), dtype, device)
    return found if names is None else MixtureOfNIG(found.weights, found.components, names=names)
