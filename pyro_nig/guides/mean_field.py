"""The mean-field guide of the NIG mixture."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any, cast

import pyro
import torch
from torch import Tensor

from pyro_nig import _checks as checks
from pyro_nig import _compat
from pyro_nig._fitting.many import SetsState
from pyro_nig._vi.empirical_bayes import Learning
from pyro_nig._vi.family import BasePrior
from pyro_nig._vi.multivariate import Posterior
from pyro_nig._vi.state import State
from pyro_nig._vi.univariate import UnivariatePosterior
from pyro_nig._vi.weights import GroupWeights
from pyro_nig.distributions import MixtureOfNIG
from pyro_nig.guides import estimates
from pyro_nig.guides.coordinates import decode, encode, with_fixed_parts
from pyro_nig.guides.rows import draw_local, under_groups, unstack
from pyro_nig.guides.start import cold_start, more_groups
from pyro_nig.guides.store import Lease
from pyro_nig.models import NIGMixtureModel, defaults, empirical
from pyro_nig.models.batch import Batch, check_table
from pyro_nig.models.components import draw_components, is_symmetric, weight_distribution
from pyro_nig.models.plates import mixture_shape, outer_plates
from pyro_nig.models.plug_in import as_distribution
from pyro_nig.models.program import shared_slopes_site
from pyro_nig.models.sites import Sites
from pyro_nig.models.state import AnyPrior, ModelState
from pyro_nig.models.stateful import StatefulModule, under
from pyro_nig.models.weights import draw_group_weights

CONSTANTS = ("width", "units")
GRAM = "covariate_gram"  # a further constant, with covariates
GROUPS = "log_group_concentration"  # the parameter of shape (groups, clusters)
#: The prefix of the buffers that hold a fit of many sets; and an empty one in their data's dtype.
SETS, SETS_DTYPE = "sets_", "sets_dtype"
MANY_SETS = "the guide holds many sets fitted by CAVI; use guide.distribution, or make a new guide"
REFITTED = (
    "the model was refitted or loaded without this guide; run CAVI on the two again, load the "
    "guide's state too, or make a new guide"
)


class MeanFieldGuide(_compat.NamingHooks, StatefulModule):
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
        _compat.submodules(self)["model"] = model
        self._lease = Lease()
        #: The last q(θ) set, with its coordinates: until they move, it is returned unrounded.
        self._exact: tuple[Any, Tensor] | None = None
        self._traced = False

    @property
    def model(self) -> NIGMixtureModel:
        """The model. As an ordinary submodule, it would have its sites renamed after the guide."""
        return cast(NIGMixtureModel, _compat.submodules(self)["model"])

    def forward(
        self,
        data: Tensor | None = None,
        *,
        loc: Tensor | float | None = None,
        scale: Tensor | float | None = None,
        n_rows: int | None = None,
        subsample_size: int | None = None,
        sample_weight: Tensor | None = None,
        weights: Tensor | None = None,
        logits: Tensor | None = None,
        groups: Tensor | None = None,
        covariates: Tensor | None = None,
    ) -> None:
        """Draw the latent sites; without `data`, the global ones alone.

        Parameters
        ----------
        data, loc, scale, n_rows, subsample_size, sample_weight, weights, logits, groups, covariates
            The arguments that the model is given; see `NIGMixtureModel.forward`.
        """
        if not self.model.is_substituted:
            self._follow_store()
            given = n_rows, subsample_size, sample_weight, weights, logits, groups, covariates
            self.draw(Batch.of(self.model.n_components, data, loc, scale, *given))

    @torch.no_grad()
    def responsibilities(
        self,
        data: Tensor,
        *,
        loc: Tensor | float | None = None,
        scale: Tensor | float | None = None,
        weights: Tensor | None = None,
        logits: Tensor | None = None,
        groups: Tensor | None = None,
        covariates: Tensor | None = None,
        by: str = "component",
    ) -> Tensor:
        """The posterior probability that each row belongs to each component.

        Parameters
        ----------
        data, loc, scale, weights, logits, groups, covariates
            As for `NIGMixtureModel.forward`. The rows may be new, and the fit does not change.
        by : {"component", "cluster"}, default="component"
            "cluster" adds up the components of each of `NIGMixtureModel.clusters`, and leaves out
            background components.

        Returns
        -------
        Tensor of shape (n, G), or (n, clusters)
            Each row sums to one, an outlier's too.
        """
        checks.check_choice("by", by, ("component", "cluster"))
        state, own = self.active_state(), self.model.get_state()
        check_table(data, batched=True)
        given = weights, logits, groups, covariates
        batch = Batch.of(own.n_components, data, loc, scale, None, None, None, *given)
        return estimates.responsibilities(state, own, batch, by == "cluster")

    @property
    def distribution(self) -> MixtureOfNIG:
        """The mixture at the posterior means, as `NIGMixture.distribution_` gives it.

        For a likelihood this is the distribution of the errors. Covariates are at their means.
        After a fit of many sets, its batch shape is ``(sets,)``.
        """
        if (sets := self.get_sets()) is not None:
            return as_distribution(sets.point(), self.get_buffer(SETS_DTYPE).dtype)
        return as_distribution(estimates.posterior_mean(self.active_state()), self.model.dtype)

    def point_estimate(self) -> dict[str, Tensor]:
        """A central value for each global site.

        Returns
        -------
        dict of Tensor
            By site name, for `init_to_value` or `poutine.condition`.
        """
        values = estimates.site_values(self.active_state())
        name, dtype = self.model.site_name, self.model.dtype
        return {name(site): value.to(dtype, copy=True) for site, value in values.items()}

    # What follows is the interface for the package's inference, and is not public.

    @property
    def is_fitted(self) -> bool:
        """Whether there is a q(θ), which a loaded param store may supply.

        :meta private:
        """
        self._follow_store()
        return bool(self._free) or self._holds_sets

    @property
    def is_composed(self) -> bool:
        """Whether the mixture's rows depend on other parts of a larger model.

        :meta private:
        """
        return self.model.has_state and self.model.get_state().composed

    def get_state(self) -> State:
        """The fit of a single mixture, without gradients.

        :meta private:
        """
        state = self._state()
        if self._mixtures:
            raise ValueError(
                f"this needs one mixture, but the guide holds a plate of {self._mixtures}; use "
                "SVI, HybridSVI, Predictive and guide.distribution, or a guide for each mixture"
            )
        return state

    def active_state(self) -> State:
        """The fit without switched-off components, and with an axis for each outer plate.

        :meta private:
        """
        state = self._state()
        if self._mixtures:
            return state
        return replace(state, posterior=state.posterior[state.posterior.active])

    def set_state(
        self,
        state: State,
        dtype: torch.dtype | None = None,
        learning: Learning | None = None,
        like: ModelState | None = None,
    ) -> None:
        """Put a fit into the guide and its model.

        SVI goes on to train the hyperparameters in `learning`. A fit that carries on from an
        earlier one keeps the place in a larger model of the state that it is `like`.

        :meta private:
        """
        active = state.posterior.active
        count = active.shape[-1] if active.ndim > 1 else int(active.sum())
        clusters = state.clusters if len(state.clusters or ()) == count else None
        own = ModelState(
            state.scaler,
            cast(AnyPrior, state.prior),
            count,
            dtype or self.model.dtype,
            clusters,
            state.groups,
        )
        if like is not None:
            own = replace(own, composed=like.composed, recording=like.recording)
        self.model.set_state(own, learning)
        self._set_posterior(state)

    def get_sets(self) -> SetsState | None:
        """The fit of many sets, if that is what the guide holds.

        :meta private:
        """
        buffers = _compat.own_buffers(self)
        return SetsState.from_tensors(under(SETS, buffers)) if self._holds_sets else None

    def set_sets(self, sets: SetsState, dtype: torch.dtype) -> None:
        """Hold a fit of many sets, which share no prior; the model is left unfitted.

        :meta private:
        """
        tensors = {SETS + name: value for name, value in sets.to_tensors().items()}
        self.restore(tensors | {SETS_DTYPE: torch.empty(0, dtype=dtype)})

    def prepare(self, batch: Batch, composed: bool = False) -> tuple[Sites, ModelState]:
        """Make sure of a fit that covers the batch, loaded or else from its rows.

        :meta private:
        """
        if self._holds_sets:
            raise ValueError(MANY_SETS)
        self._follow_store()
        sites, state = self.model.prepare(batch, composed=composed)
        _check_whole(batch.mixtures)
        if not self._free:
            state = self._start(state, batch)
        self._check_model(state)
        self._check_plates(batch)
        if batch.groups is not None:
            self._cover_groups(state, batch)
        return sites, state

    def enter_store(self) -> None:
        """Put the parameters into Pyro's param store, under a name that no other guide holds.

        :meta private:
        """
        if not pyro.settings.get("module_local_params"):
            self._lease.acquire(self._store_name, adopt=False)
            self._track()
            self._lease.publish()

    def draw(self, batch: Batch) -> None:
        """Run the guide's sites.

        :meta private:
        """
        sites, state = self.prepare(batch)
        self.enter_store()
        self._traced |= torch.jit.is_tracing()
        posterior, by_group = self._trainable_posterior(state.prior), None
        zero = torch.zeros_like(sites.scaler.scale)

        def draw(site: str, distribution: Any) -> Tensor:
            return zero if distribution is None else sites.sample(site, distribution)

        if batch.data is None:  # for predictions by the collapsed model, in which they are latent
            shared_slopes_site(sites, state)
        if batch.groups is not None:
            by_group = _decode_groups(state, getattr(self, GROUPS))
            draw_group_weights(sites.plate, draw, by_group, posterior.concentration)
        elif batch.log_weights is None:
            draw("weights", weight_distribution(posterior))
        with sites.plate("components", state.n_components):
            components = draw_components(
                posterior,
                sites.scaler,
                draw,
                symmetric=is_symmetric(state.prior),
                shared_slopes=state.prior.shared_slopes,
            )
        if batch.data is not None:
            with sites.rows(batch) as rows:
                weighted = under_groups(rows, by_group, posterior)
                draw_local(sites, posterior, state, components, weighted)

    def decode(self, free: Mapping[str, Tensor], prior: BasePrior | None = None) -> Any:
        """The q(θ) that these values of the guide's own parameters stand for.

        :meta private:
        """
        free = {name: value.double() for name, value in free.items()}
        posterior = decode(free, self.get_buffer("width").double())
        gram = _compat.own_buffers(self).get(GRAM)
        return with_fixed_parts(posterior, prior or self.model.get_state().prior, gram)

    def restore(self, tensors: Mapping[str, Tensor], check: bool = True) -> None:
        """:meta private:"""
        if SETS_DTYPE in tensors:
            SetsState.from_tensors(under(SETS, tensors))  # which fails if any is lacking
            self.model.clear()
            return self._assign({}, tensors)
        constants = {name: tensors[name] for name in (*CONSTANTS, *{GRAM} & tensors.keys())}
        free = {key: tensors[key] for key in tensors if key not in constants and "." not in key}
        if check:  # a state that is incomplete fails before any is lost
            decode(free, constants["width"])
        self.model.restore(under("model.", tensors))
        self._assign(free, constants)

    def copy_to(self, device: torch.device) -> "MeanFieldGuide":
        """A copy of the guide and its model that has no place in the param store.

        :meta private:
        """
        copy = MeanFieldGuide(NIGMixtureModel.from_specification(self.model.specification))
        copy.restore({name: each.to(device, copy=True) for name, each in self.state_dict().items()})
        if self._exact is not None:
            copy._exact = self._state().posterior.to(device), copy._coordinates()
        return copy

    @torch.no_grad()
    def _start(self, own: ModelState, batch: Batch) -> ModelState:
        model, posterior = self.model, cold_start(own, batch)
        own = replace(own, fitted=True)
        if not model.trains_prior:
            model.set_state(own)
        else:
            learning = defaults.learning(model.specification, own, batch.total_weight)
            if own.composed and learning is not None:  # its first prior is only a wide guess
                prior = empirical.best_prior(own.prior, unstack(posterior), learning)
                own = replace(own, prior=prior)
            model.set_state(own, learning)
        self._set_posterior(State(own.scaler, own.prior, posterior))
        return model.get_state()

    def _state(self) -> State:
        if self._holds_sets:
            raise ValueError(MANY_SETS)
        if not self.is_fitted:
            raise ValueError("the guide is not fitted yet: run CAVI or SVI first")
        if not self.model.has_state:
            raise ValueError(REFITTED)
        self._check_model(own := self.model.get_state())
        free = self._free.get(GROUPS)
        groups = None if free is None else _decode_groups(own, free.detach())
        return State(own.scaler, own.prior, self._posterior(own.prior), own.clusters, groups)

    def _posterior(self, prior: BasePrior) -> Any:
        if self._exact is not None:
            posterior, then = self._exact
            now = self._coordinates()
            if now.device == then.device and now.equal(then):
                return posterior
        with torch.no_grad():
            return self.decode(self._free, prior)

    def _trainable_posterior(self, prior: BasePrior) -> Any:
        if not pyro.settings.get("module_local_params"):
            for name in _compat.own_parameters(self.model):  # the guide holds the store's names
                pyro.param(self._parameter_name(f"model.{name}"))
        # Reading a PyroModule's parameter is its `pyro.param` statement.
        return self.decode({name: getattr(self, name) for name in self._free}, prior)

    @torch.no_grad()
    def _cover_groups(self, own: ModelState, batch: Batch) -> None:
        """Give parameters to the groups that the model has admitted."""
        assert own.groups is not None
        if len(self._free.get(GROUPS, ())) < own.groups.size:
            state = self.active_state()
            groups = more_groups(state, own, batch)
            own.groups.prior.copy_(groups.prior)  # which is the model's own tensor
            self._set_posterior(replace(state, groups=groups))

    @property
    def _holds_sets(self) -> bool:
        return SETS_DTYPE in _compat.own_buffers(self)

    @property
    def _free(self) -> dict[str, Any]:
        return dict(_compat.own_parameters(self))

    @property
    def _mixtures(self) -> tuple[int, ...]:
        """The sizes of the outer plates that the guide has parameters for."""
        return tuple(map(int, self.get_buffer("width").shape[:-2]))

    def _coordinates(self) -> Tensor:
        return torch.cat([value.detach().flatten() for value in self.parameters(recurse=False)])

    def _set_posterior(self, state: State) -> None:
        """Take the guide's part of a fit whose standardisation and prior the model has."""
        posterior, scaler, groups = state.posterior, state.scaler, state.groups
        active = posterior if posterior.active.all() else posterior[posterior.active]
        free, width = encode(
            active, is_symmetric(state.prior), state.prior.shared_slopes is not None
        )
        constants = {"width": width, "units": torch.stack([scaler.centre, scaler.scale])}
        if active.covariate_gram is not None:
            constants[GRAM] = active.covariate_gram
        if groups is not None:
            free[GROUPS] = groups.concentration[groups.firsts].T.log().contiguous()
        self._assign(free, constants)
        self._exact = posterior, self._coordinates()

    def _assign(self, free: Mapping[str, Tensor], constants: Mapping[str, Tensor]) -> None:
        super()._assign(free, constants)
        self._exact = None
        if self._traced:
            self._traced = False
            checks.warn(
                "a jitted ELBO still holds the guide's state from before this update, and would "
                "give wrong losses; make a new one before the next SVI step"
            )
        if free:
            self._track()
            if self._lease.held:
                self._lease.publish()

    def _check_model(self, own: ModelState) -> None:
        centre, scale = self.get_buffer("units").double()
        if not (
            self.get_buffer("width").shape[-2] == own.n_components
            and centre.equal(own.scaler.centre)
            and scale.equal(own.scaler.scale)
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

    def _follow_store(self) -> None:
        """Take up values that were put into the store, as any PyroModule does."""
        if self._holds_sets:  # which have no parameters
            return
        if not self._free:
            self._lease.acquire(self._store_name, adopt=True)
        if (stored := self._lease.changes()) is not None:
            self.restore(stored)

    def _track(self) -> None:
        constants = dict(self.named_buffers(remove_duplicate=False))
        self._lease.track(dict(self.named_parameters()), constants)

    @property
    def _store_name(self) -> str:
        return _compat.module_name(self) or _compat.module_name(self.model) or "mixture"

    def _parameter_name(self, name: str) -> str:
        return f"{self._lease.prefix or self._store_name}.{name}"


def _decode_groups(own: ModelState, free: Tensor) -> GroupWeights:
    """q of the groups' weights."""
    if (stated := own.groups) is None:
        raise ValueError(REFITTED)
    return replace(stated, concentration=free.double().exp().T[stated.membership.argmax(0)])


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
