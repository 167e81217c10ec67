"""The NIG mixture as a Pyro model."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import Any, Self

import torch
from torch import Tensor

from pyro_nig import _compat
from pyro_nig._fitting.priors import Priors
from pyro_nig._fitting.specification import Specification
from pyro_nig._vi.empirical_bayes import Learning
from pyro_nig.models import defaults, empirical
from pyro_nig.models.batch import Batch, working_dtype
from pyro_nig.models.covariates import check_fitted_count
from pyro_nig.models.plates import check_outside_rows
from pyro_nig.models.program import generate
from pyro_nig.models.sites import Sites, site_name
from pyro_nig.models.state import ModelState, check_data, check_names
from pyro_nig.models.stateful import StatefulModule


class NIGMixtureModel(StatefulModule):
    """A mixture of multivariate normal inverse Gaussian components, as a Pyro model.

    Its sites, all in the data's units, are ``weights``; in the plate ``components``,
    ``scale_tril`` (``scale`` for diagonal matrices or one column), ``tail``, ``loc`` and
    ``drift``; and in the plate ``rows``, ``assignment``, ``mixing``, ``obs`` and, if there are such
    cells, ``censored`` and ``missing``. A factor scale adds ``loadings`` to the first plate and
    ``factors`` to the second, and its ``scale`` is that of the noise which they leave.

    The first data it sees set its standardisation and default priors, which CAVI and SVI then
    learn. `CAVI.run` sets both anew, and SVI keeps the priors that it leaves.

    Parameters
    ----------
    max_components : int, optional
        The number of components to start from, and the most a search may find. By default ten
        start, and a search has no limit.
    resolution : "auto", float or array of shape (d,), default="auto"
        The step to which each column was rounded. A value counts as spread over its step, which
        keeps ties and collinear columns from collapsing a component. 0 turns this off.
    preset : {"auto", "paper"}, default="auto"
        "auto" standardises, and has proper, partly learned priors. "paper" has the raw data, flat
        priors, and the univariate model for one column.
    covariance_type : {"auto", "full", "diag", "factor"}, default="auto"
        The form of the components' scale matrices; "auto" lets the search choose. "factor" is a
        diagonal matrix plus one of low rank, for many correlated columns.
    skew : "auto" or bool, default="auto"
        False makes every component symmetric; "auto" lets the search choose.
    priors : Priors, optional
        Priors in the data's own units.
    flat_prior : float, default=1e-8
        The value of every hyperparameter under ``preset="paper"``.
    name : str, optional
        A prefix for the sites, as in ``"noise.weights"``. Inside a `PyroModule` it is the
        attribute's name.
    n_factors : int, optional
        Fixes that rank, and implies "factor". By default two factors start, and a search chooses.
    slopes : {"each", "shared"}, default="each"
        Whether each component has its own slopes in the `covariates`, or all share one set. Shared
        slopes are a point estimate, which the deterministic site ``shared_slopes`` shows.
    censoring : "auto", False or a list with an entry for each column, default="auto"
        A censored value says only that the true one lies at or beyond a limit. "auto" takes a
        column's lowest or highest value as a limit if far more rows have it than its neighbours,
        and False censors nothing. An entry is one of these, or ``(lower, upper)`` with None for an
        open side.

    References
    ----------
    Subedi and McNicholas (2014). Variational Bayes approximations for clustering via mixtures of
    normal inverse Gaussian distributions. arXiv:1309.1901.
    """

    __module__ = "pyro_nig.models"  # the name that pickles hold

    def __init__(
        self,
        max_components: int | None = None,
        *,
        resolution: Any = "auto",
        preset: str = "auto",
        covariance_type: str = "auto",
        skew: bool | str = "auto",
        priors: Priors | None = None,
        flat_prior: float = 1e-8,
        name: str = "",
        n_factors: int | None = None,
        slopes: str = "each",
        censoring: Any = "auto",
    ) -> None:
        if not isinstance(name, str):
            raise ValueError(f"name must be a string; got {name!r}")
        super().__init__(name)
        options = max_components, preset, resolution, covariance_type, skew, priors, flat_prior
        self._specification = Specification(*options, n_factors, slopes, censoring)
        #: Stands in for the sites while `HybridSVI` updates them in closed form.
        self._delegate: Callable[[Batch], Tensor] | None = None

    @property
    def n_components(self) -> int:
        """The number of components now: those that start, until a fit changes them."""
        count = _compat.own_buffers(self).get("count")
        return self._specification.start_count if count is None else int(count)

    @property
    def clusters(self) -> tuple[int, ...]:
        """The cluster of each component, or −1 for a background component.

        Components share a cluster only after `HybridSVI.search`, or a fit that keeps them all.
        """
        found = self.get_state().clusters if self.has_state else None
        return tuple(found or range(self.n_components))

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
    ) -> Tensor:
        """Observe `data`, or draw new rows.

        Parameters
        ----------
        data : Tensor of shape (n, d), optional
            The rows. They may depend on other sites and parameters. NaN marks a missing value.
        loc : Tensor of shape (n, d) or (n, G, d), optional
            Makes the mixture a likelihood: a row is ``loc + scale * error``, and the mixture
            describes the errors. With three axes, each component has its own location.
        scale : Tensor that broadcasts to (n, d), optional
            Positive. Like `loc`, it may depend on other sites and parameters.
        n_rows : int, optional
            The size of the data set of which `data` is a minibatch, or the number to draw.
            Without `data`, the rows of `loc` or `scale` give that number.
        subsample_size : int, optional
            Use this many rows of `data`, drawn by the plate.
        sample_weight : Tensor of shape (n,), optional
            How many times each row counts.
        weights, logits : Tensor of shape (n, G), optional
            Each row's own mixture weights, or their unnormalised logs, in place of the site
            ``weights``. They may depend on other sites and parameters.
        groups : integer Tensor of shape (n,), optional
            Each row's group, from 0. The site ``group_weights``, in the plate ``groups``, then
            replaces ``weights``. An index above any so far adds groups.
        covariates : Tensor of shape (n, m), optional
            Makes each component's location linear in them, with the site ``slopes``. The site
            ``loc`` is then the location at the covariates' means.

        Returns
        -------
        Tensor of shape (n, d)
            `data`, its minibatch, or the rows drawn.
        """
        given = n_rows, subsample_size, sample_weight, weights, logits, groups, covariates
        batch = Batch.of(self.n_components, data, loc, scale, *given)
        if self._delegate is not None:
            return self._delegate(batch)
        return generate(*self.prepare(batch, trainable=True), batch)

    # What follows is the interface for the package's guides and inference, and is not public.

    @classmethod
    def from_specification(cls, specification: Specification, name: str = "") -> Self:
        """An unfitted model with these options.

        :meta private:
        """
        model = cls(name=name)
        model._specification = specification
        return model

    @property
    def specification(self) -> Specification:
        """:meta private:"""
        return self._specification

    @property
    def dtype(self) -> torch.dtype:
        """That of the data which the state came from.

        :meta private:
        """
        return torch.float32 if _compat.own_buffers(self).get("single_precision") else torch.float64

    @property
    def has_state(self) -> bool:
        """:meta private:"""
        return bool(_compat.own_buffers(self))

    @property
    def is_substituted(self) -> bool:
        """:meta private:"""
        return self._delegate is not None

    def site_name(self, site: str) -> str:
        """:meta private:"""
        return site_name(_compat.module_name(self), site)

    @contextmanager
    def substituted(self, function: Callable[[Batch], Tensor] | None) -> Iterator[None]:
        """Let `function` answer the model's calls for a while. Calls of its guide do nothing.

        :meta private:
        """
        before, self._delegate = self._delegate, function
        try:
            yield
        finally:
            self._delegate = before

    def get_state(self, trainable: bool = False) -> ModelState:
        """The state; if `trainable`, with gradients for the hyperparameters that SVI learns.

        The module's tensors are the only copy of it, so whatever torch does to them holds.

        :meta private:
        """
        state = ModelState.from_tensors(_compat.own_buffers(self))
        if not (free := _compat.own_parameters(self)):
            return state
        with torch.set_grad_enabled(trainable and torch.is_grad_enabled()):
            return replace(state, prior=empirical.decode(state.prior, free))

    def set_state(self, state: ModelState, learning: Learning | None = None) -> None:
        """Take `state`. The hyperparameters in `learning` become parameters for SVI to train.

        :meta private:
        """
        self._assign(empirical.encode(state.prior, learning), state.to_tensors())

    def prepare(
        self, batch: Batch, trainable: bool = False, composed: bool = False
    ) -> tuple[Sites, ModelState]:
        """Start from the batch if it is the first, and check it against the state.

        `composed` says that the data depend on the rest of a model, whatever they were fitted to.

        :meta private:
        """
        check_outside_rows()
        batch.check_components(self.n_components)
        if batch.groups is not None:
            self._specification.check_groups()
        if not self.has_state and batch.data is None:
            state = defaults.stated_state(self._specification, batch.covariates)
            state = state if batch.groups is None else state.with_groups(batch.n_groups)
        else:
            if not self.has_state:
                self.start(defaults.first_state(self._specification, batch), batch)
            state = self.get_state(trainable)
            if batch.data is not None:
                check_data(state.scaler, batch.data)
            check_fitted_count(state.prior.n_covariates, batch.covariates)
            if self._follow(state, batch, composed):
                state = self.get_state(trainable)
        batch.check_columns(len(state.scaler.scale))
        dtype = state.dtype if batch.data is None else working_dtype(batch.data)
        return Sites(_compat.module_name(self), state.scaler, dtype), state

    def start(self, state: ModelState, batch: Batch) -> None:
        """Take `state`, with its unstated hyperparameters left for SVI to train on such rows.

        :meta private:
        """
        self.set_state(state, defaults.learning(self._specification, state, batch.total_weight))

    @property
    def trains_prior(self) -> bool:
        """:meta private:"""
        return bool(_compat.own_parameters(self))

    def clear(self) -> None:
        """Forget the state.

        :meta private:
        """
        self._assign({}, {})

    def restore(self, tensors: Mapping[str, Tensor]) -> None:
        """:meta private:"""
        free = {name: value for name, value in tensors.items() if name.startswith(empirical.PREFIX)}
        constants = {name: value for name, value in tensors.items() if name not in free}
        check_names(constants)
        preset = "auto" if constants.get("prior_proper") else "paper"
        if preset != self._specification.preset:
            raise ValueError(f"the state is of a model with preset={preset!r}; this one's is not")
        self._assign(free, constants)

    @torch.no_grad()
    def _follow(self, state: ModelState, batch: Batch, composed: bool) -> bool:
        """Adapt the state to a call of a new kind, or with new groups; say whether it changed."""
        specification, changed = self._specification, state
        outcome = batch.is_likelihood and batch.data is not None
        if not state.composed and (
            outcome or composed or (batch.has_gradient and self.trains_prior)
        ):
            if batch.has_gradient or not outcome:
                defaults.check_unlimited(specification)
            changed = defaults.composed_state(specification, state)
        if outcome and state.recording is None and not batch.has_gradient:
            changed = defaults.likelihood_state(
                changed, defaults.recording_of(specification, batch)
            )
        if changed is not state:
            if self.trains_prior:
                self.start(changed, batch)
            else:
                self.set_state(changed)
        if batch.n_groups > (0 if state.groups is None else state.groups.size):
            buffers = _compat.own_buffers(self)
            changed = ModelState.from_tensors(buffers).with_groups(batch.n_groups)
            buffers.update(changed.to_tensors())
        return changed is not state

    def _to_plain(self, attributes: dict[str, Any]) -> dict[str, Any]:
        del attributes["_delegate"]
        return {"options": asdict(attributes.pop("_specification"))}

    def _from_plain(self, state: Mapping[str, Any]) -> None:
        options = dict(state["options"])
        if options["priors"] is not None:
            options["priors"] = Priors(**options["priors"])
        self._specification, self._delegate = Specification(**options), None
