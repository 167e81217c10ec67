"""The mean-field guide of the NIG mixture."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any, cast

import pyro
import torch
from pyro.distributions import Dirichlet
from torch import Tensor

from pyro_nig import _checks as checks
from pyro_nig._vi import blocks
from pyro_nig._vi.multivariate import Parameters, Posterior
from pyro_nig._vi.state import State
from pyro_nig._vi.univariate import UnivariatePosterior
from pyro_nig._vi.weights import GroupWeights
from pyro_nig.distributions import MixtureOfNIG
from pyro_nig.guides.coordinates import decode, encode
from pyro_nig.guides.rows import draw_local, under_groups
from pyro_nig.guides.start import cold_start, more_groups
from pyro_nig.guides.store import Lease
from pyro_nig.models import NIGMixtureModel
from pyro_nig.models.batch import Batch
from pyro_nig.models.components import draw_components, is_symmetric
from pyro_nig.models.plates import mixture_shape, outer_plates
from pyro_nig.models.plug_in import as_distribution
from pyro_nig.models.sites import Sites
from pyro_nig.models.stateful import StatefulModule, under
from pyro_nig.models.weights import draw_group_weights, mean_group_weights

CONSTANTS = ("width", "units")
GROUPS = "log_group_concentration"  # the parameter of shape (groups, clusters)
REFITTED = (
    "the model was refitted or loaded without this guide; run CAVI on the two again, load the "
    "guide's state too, or make a new guide"
)


class MeanFieldGuide(StatefulModule):
    """q(π) Π q(γ) q(μ, β, Σ) Π q(z) q(u | z) for `model`, trained by `CAVI` or by `SVI`.

    Its parameters describe the global factors alone. Each row's factors are the best ones given
    those, so the guide serves new rows and minibatches too. `TraceEnum_ELBO` sums the assignments
    out, and `Trace_ELBO` draws them. Under a factor scale, the loadings join μ and β, and each row
    has q(f | u, z) too.

    An untrained guide starts from k-means on the first data it sees; if those vary along an outer
    plate, each mixture there gets its own parameters. Its `state_dict` includes the model's.

    Parameters
    ----------
    model : NIGMixtureModel
        The mixture itself, without effect handlers; wrap the guide in those as you wrap the model.
    """

    __module__ = "pyro_nig.guides"  # the name that pickles hold

    def __init__(self, model: NIGMixtureModel) -> None:
        if not isinstance(model, NIGMixtureModel):
            raise TypeError(
                f"MeanFieldGuide needs a NIGMixtureModel; got {type(model).__name__}. Build the "
                "guide from the bare mixture, then train the wrapped or larger model with "
                "pyro.infer.SVI or HybridSVI; any other model needs an autoguide"
            )
        super().__init__()
        self._modules["model"] = model
        self._lease = Lease()
        #: The last q(θ) set, with its coordinates: until they move, it is returned unrounded.
        self._exact: tuple[Any, Tensor] | None = None
        self._traced = False

    @property
    def model(self) -> NIGMixtureModel:
        """The model. As an ordinary submodule, it would have its sites renamed after the guide."""
        return cast(NIGMixtureModel, self._modules["model"])

    def forward(
        self,
        data: Tensor | None = None,
        *,
        n_rows: int | None = None,
        subsample_size: int | None = None,
        sample_weight: Tensor | None = None,
        weights: Tensor | None = None,
        logits: Tensor | None = None,
        groups: Tensor | None = None,
    ) -> None:
        """Draw the latent sites for the model's arguments; without `data`, the global ones."""
        model = self.model
        if model._delegate is not None:
            return
        batch = Batch(data, n_rows, subsample_size, sample_weight, weights, logits, groups)
        sites = self._start(batch)
        self._traced |= torch.jit.is_tracing()
        posterior, prior, by_group = self._trainable_posterior(), model._prior, None
        zero = torch.zeros_like(sites.scaler.scale)

        def draw(site: str, law: Any) -> Tensor:
            return zero if law is None else sites.sample(site, law)

        if groups is not None:
            by_group = self._decode_groups(getattr(self, GROUPS))
            draw_group_weights(sites.plate, draw, by_group, posterior.concentration)
        elif batch.log_weights is None:
            draw("weights", Dirichlet(_as_site(posterior.concentration)))
        with sites.plate("components", model.n_components):
            components = draw_components(
                posterior, sites.scaler, draw, symmetric=is_symmetric(prior)
            )
        if data is not None:
            with sites.rows(batch) as rows:
                draw_local(
                    sites, posterior, prior, components, under_groups(rows, by_group, posterior)
                )

    @property
    def distribution(self) -> MixtureOfNIG:
        """The mixture at the posterior means, as `NIGMixture.distribution_` gives it."""
        return as_distribution(self._point(), self.model._dtype)

    def point_estimate(self) -> dict[str, Tensor]:
        """A central value for each global site, for `init_to_value` or `poutine.condition`."""
        point = self._point()
        values = {site: value for site, value in vars(point).items() if value is not None}
        values["scale_tril"] = blocks.to_dense(point.dense().scale_tril)
        values["scale"] = point.scale_tril.norm(dim=-1).flatten(-2)
        values["weights"] = _as_site(point.weights)
        if (groups := self._groups) is not None:
            values |= mean_group_weights(groups, self._active_posteriors.concentration)
        sites = Sites(self.model._pyro_name, self.model._scaler, self.model._dtype)
        return {
            sites.name(site): value.to(sites.dtype, copy=True) for site, value in values.items()
        }

    def _point(self) -> Parameters:
        self._follow_store(adopt=True)
        posterior, scaler = _require(self._active_posteriors), self.model._scaler
        return posterior.point().transformed(scaler.centre, scaler.scale)

    def _start(self, batch: Batch) -> Sites:
        """Make sure of a state, loaded or else from the batch, and of its place in the store."""
        self._follow_store(adopt=True)
        model = self.model
        sites = model._sites(batch)
        _check_whole(batch.mixtures)
        if not self._parameters:
            self._set_posterior(cold_start(model._prior, sites.scaler, batch, model.n_components))
        self._check_model()
        self._check_plates(batch)
        if batch.groups is not None:
            self._cover_groups(batch)
        if not pyro.settings.get("module_local_params"):
            self._lease.acquire(self._store_name, adopt=False)
            self._track()
            self._lease.publish()
        return sites

    @torch.no_grad()
    def _cover_groups(self, batch: Batch) -> None:
        """Give parameters to the groups that the model has admitted."""
        model, held = self.model, self._groups
        if held is None or held.size < model._groups.size:
            posterior = self._posterior
            state = State(model._scaler, model._prior, posterior[posterior.active], groups=held)
            groups = more_groups(state, model._groups, batch)
            model._tensor("group_prior").copy_(groups.prior)
            self._set_posterior(state.posterior, groups)

    @property
    def _groups(self) -> GroupWeights | None:
        """q of the groups' weights without gradients, or None."""
        free = self._free.get(GROUPS)
        return None if free is None else self._decode_groups(free.detach())

    def _decode_groups(self, free: Tensor) -> GroupWeights:
        if (stated := self.model._groups) is None:
            raise ValueError(REFITTED)
        return replace(stated, concentration=free.double().exp().T[stated.membership.argmax(0)])

    def _fitted_posterior(self) -> Any:
        self._follow_store(adopt=True)
        return _require(self._posterior)

    @property
    def _mixtures(self) -> tuple[int, ...]:
        """The sizes of the outer plates that the guide has parameters for."""
        return tuple(map(int, self.get_buffer("width").shape[:-2]))

    @property
    def _posterior(self) -> Any:
        """`_posteriors`, for the tools that work on one mixture."""
        posterior = self._posteriors
        if posterior is not None and self._mixtures:
            raise ValueError(
                f"this needs one mixture, but the guide holds a plate of {self._mixtures}; use "
                "SVI, HybridSVI, Predictive and guide.distribution, or a guide for each mixture"
            )
        return posterior

    @property
    def _active_posteriors(self) -> Any:
        posterior = self._posteriors
        return posterior if posterior is None or self._mixtures else posterior[posterior.active]

    @property
    def _posteriors(self) -> Any:
        """q(θ) without gradients, or None before the first data."""
        self._follow_store(adopt=False)
        if not self._parameters:
            return None
        self._check_model()
        if self._exact is not None:
            posterior, then = self._exact
            now = self._coordinates()
            if now.device == then.device and now.equal(then):
                return posterior
        with torch.no_grad():
            return self._decode(self._free)

    def _trainable_posterior(self) -> Any:
        if not pyro.settings.get("module_local_params"):
            for name in self.model._free:  # the guide holds the names in the store
                pyro.param(self._pyro_get_fullname(f"model.{name}"))
        # Reading a PyroModule's parameter is its `pyro.param` statement.
        return self._decode({name: getattr(self, name) for name in self._free})

    def _decode(self, free: Mapping[str, Tensor]) -> Any:
        return decode({name: value.double() for name, value in free.items()}, self._tensor("width"))

    def _coordinates(self) -> Tensor:
        return torch.cat([value.detach().flatten() for value in self.parameters(recurse=False)])

    def _set_posterior(self, posterior: Any, groups: GroupWeights | None = None) -> None:
        """Take a q(θ) that belongs to the model's present units and prior."""
        active, scaler = posterior.active, self.model._scaler
        symmetric = is_symmetric(self.model._prior)
        free, width = encode(posterior if active.all() else posterior[active], symmetric)
        if groups is not None:
            free[GROUPS] = groups.concentration[groups.firsts].T.log().contiguous()
        self._assign(free, {"width": width, "units": torch.stack([scaler.centre, scaler.scale])})
        self._exact = posterior, self._coordinates()

    def _restore(self, tensors: Mapping[str, Tensor], check: bool = True) -> None:
        constants = {name: tensors[name] for name in CONSTANTS}
        free = {key: tensors[key] for key in tensors if key not in CONSTANTS and "." not in key}
        if check:  # a state that is incomplete fails before any is lost
            decode(free, constants["width"])
        self.model._restore(under("model.", tensors))
        self._assign(free, constants)

    def _assign(self, free: Mapping[str, Tensor], constants: Mapping[str, Tensor]) -> None:
        super()._assign(free, constants)
        self._exact = None
        if self._traced:
            self._traced = False
            checks.warn(
                "a jitted ELBO still holds the guide's state from before this update, and would "
                "give wrong losses; make a new one before the next SVI step"
            )
        self._track()
        if self._lease.held:
            self._lease.publish()

    def _check_model(self) -> None:
        model, scaler = self.model, self._tensor("units")
        if not (
            model._buffers
            and self.get_buffer("width").shape[-2] == model.n_components
            and scaler[0].equal(model._scaler.centre)
            and scaler[1].equal(model._scaler.scale)
        ):
            raise ValueError(REFITTED)

    def _check_plates(self, batch: Batch) -> None:
        held, asked = self._mixtures, batch.mixtures
        _check_whole(held)
        plates = outer_plates(held)
        present = mixture_shape([1 if plate is None else plate.size for plate in plates])
        if not (_within(held, present) and _within(asked, held)):
            raise ValueError(
                f"the guide holds mixtures of shape {held}, set by its first data, but this call "
                f"has {asked or present} in its outer plates; call it in the same plates, or make "
                "a new guide"
            )

    def _to_plain(self, attributes: dict[str, Any]) -> dict[str, Any]:
        del attributes["_lease"], attributes["_traced"]
        if (exact := attributes.pop("_exact")) is None:
            return {"exact": None}
        posterior, coordinates = exact
        values = {field.name: getattr(posterior, field.name) for field in fields(posterior)}
        return {"exact": (values, coordinates)}

    def _from_plain(self, state: Mapping[str, Any]) -> None:
        self._lease, self._exact, self._traced = Lease(), None, False
        if state["exact"] is not None:
            values, coordinates = state["exact"]
            kind = UnivariatePosterior if "mixing_gram" in values else Posterior
            self._exact = kind(**values), coordinates

    def _follow_store(self, adopt: bool) -> None:
        """Take up values that were put into the store, as any PyroModule does."""
        if adopt and not self._parameters:
            self._lease.acquire(self._store_name, adopt=True)
        if (stored := self._lease.changes()) is not None:
            self._restore(stored)

    def _track(self) -> None:
        constants = dict(self.named_buffers(remove_duplicate=False))
        self._lease.track(dict(self.named_parameters()), constants)

    @property
    def _store_name(self) -> str:
        return self._pyro_name or self.model._pyro_name or "mixture"

    def _pyro_get_fullname(self, name: str) -> str:
        return f"{self._lease.prefix or self._store_name}.{name}"

    def _pyro_set_supermodule(self, name: str, context: Any) -> None:
        # The model belongs to its own parent, which names its sites.
        self._pyro_name, self._pyro_context = name, context


def _require(posterior: Any) -> Any:
    if posterior is None:
        raise ValueError("the guide is not fitted yet: run CAVI or SVI first")
    return posterior


def _as_site(weights: Tensor) -> Tensor:
    """In an outer plate, the weights' batch shape keeps a place for the plate over rows."""
    return weights.unsqueeze(-2) if weights.ndim > 1 else weights


def _check_whole(mixtures: tuple[int, ...]) -> None:
    for size, plate in zip(mixtures, outer_plates(mixtures), strict=True):
        if size > 1 and plate is not None and plate.subsample_size != plate.size:
            raise ValueError(
                f"the plate {plate.name!r} of mixtures cannot be subsampled; subsample their "
                "rows, or use CollapsedMixtureModel under an autoguide"
            )


def _within(inner: tuple[int, ...], outer: tuple[int, ...]) -> bool:
    pairs = zip(reversed(inner), reversed(outer), strict=False)
    return len(inner) <= len(outer) and all(size in (1, other) for size, other in pairs)
