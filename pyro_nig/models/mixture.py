"""The NIG mixture as a Pyro model."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, fields, replace
from typing import Any

import pyro
import torch
from pyro.distributions import Categorical, Dirichlet
from torch import Tensor

from pyro_nig._fitting.priors import Priors, as_scale_matrix, per_column
from pyro_nig._fitting.specification import Specification
from pyro_nig._vi.empirical_bayes import Learning
from pyro_nig._vi.multivariate import Prior
from pyro_nig._vi.scaler import Scaler
from pyro_nig._vi.univariate import UnivariatePrior
from pyro_nig._vi.weights import GroupWeights
from pyro_nig.models import empirical
from pyro_nig.models.batch import Batch, working_dtype
from pyro_nig.models.components import Components, Draw, as_posterior, draw_components, is_symmetric
from pyro_nig.models.missing import find_missing
from pyro_nig.models.observations import ConditionalRow, Contamination, factor_law, mixing_law
from pyro_nig.models.plates import check_outside_rows, is_plated, is_supplied
from pyro_nig.models.sites import Sites
from pyro_nig.models.stateful import StatefulModule
from pyro_nig.models.supports import Presented
from pyro_nig.models.weights import draw_group_weights

#: The name of each field of `Scaler` in a state dict, which the releases have fixed.
SCALER_BUFFERS = {
    "centre": "units_centre",
    "scale": "units_scale",
    "point_masses": "units_piles",
    "missing_rate": "units_gaps",
}
GROUP_BUFFERS = ("group_owners", "group_prior", "group_count")


class NIGMixtureModel(StatefulModule):
    """A mixture of multivariate normal inverse Gaussian components, as a Pyro model.

    Its sites, all in the data's units, are ``weights``; in the plate ``components``,
    ``scale_tril`` (``scale`` for diagonal matrices or one column), ``tail``, ``loc`` and
    ``drift``; and in the plate ``rows``, ``assignment``, ``mixing``, ``obs`` and, if the rows have
    gaps, ``missing``. A factor scale adds ``loadings`` to the first plate and ``factors`` to the
    second, and its ``scale`` is that of the noise which they leave.

    The first data it sees set its working units and default priors, which CAVI and SVI then learn.
    `CAVI.run` sets both anew, and SVI keeps the priors that it leaves.

    Parameters
    ----------
    max_components : int, optional
        The number of components to start from, and the most a search may find. By default ten
        start, and a search has no limit.
    resolution : "auto", float or array of shape (d,), default="auto"
        The step to which each column was rounded. A value counts as spread over its step, which
        keeps ties and collinear columns from collapsing a component. 0 turns this off.
    preset : {"auto", "paper"}, default="auto"
        "auto" has robust units and proper, partly learned priors. "paper" has the raw data, flat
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
    ) -> None:
        if not isinstance(name, str):
            raise ValueError(f"name must be a string; got {name!r}")
        super().__init__(name)
        self._specification = Specification(
            max_components, preset, resolution, covariance_type, skew, priors, flat_prior, n_factors
        )
        #: Stands in for the sites while `HybridSVI` updates them in closed form.
        self._delegate: Callable[[Batch], Tensor] | None = None

    @property
    def n_components(self) -> int:
        """The number of components now: those that start, until a fit changes them."""
        return int(self._tensor("count")) if self._buffers else self._specification.start_count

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
    ) -> Tensor:
        """Observe `data`, or draw `n_rows` new rows; return the rows.

        Parameters
        ----------
        data : Tensor of shape (n, d), optional
            The rows. They may depend on other sites and parameters. NaN marks a missing value.
        n_rows : int, optional
            The size of the data set of which `data` is a minibatch, or the number to draw.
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
        """
        batch = Batch(data, n_rows, subsample_size, sample_weight, weights, logits, groups)
        if self._delegate is not None:
            return self._delegate(batch)
        return self._ready(batch)._generate(batch)

    def _generate(self, batch: Batch) -> Tensor:
        sites, contamination = self._sites(batch), self._contamination
        prior = self._trainable_prior()
        shared, components = self._draw_parameters(sites, batch, sites.sample, prior)
        with sites.rows(batch) as rows:
            logits = contamination.log_weights(rows.own(shared)).to(sites.dtype)
            loadings = components.loadings
            hidden = ["mixing"] if loadings is None else ["mixing", "factors"]
            assignment, enumerated = _draw_assignment(sites, logits, hidden)
            mixing = sites.sample("mixing", mixing_law(components, assignment))
            scores = None
            if loadings is not None:
                scores = sites.sample("factors", factor_law(loadings, mixing))
            law = ConditionalRow(components, contamination, assignment, mixing, scores)
            values = pyro.sample(sites.name("obs"), Presented(law, sites.dtype), obs=rows.values)
            # No site depends on the gaps, so leaving theirs out integrates it exactly.
            integrated = enumerated and not is_supplied(sites.name("missing"))
            if not integrated and find_missing(values) is not None:
                sites.sample("missing", law.missing_cells(values))
            return values

    def _draw_parameters(
        self, sites: Sites, batch: Batch, draw: Draw, prior: Any
    ) -> tuple[Any, Components]:
        """The log weights of all rows or of each group, if the batch has none; the components."""
        family = as_posterior(prior, self.n_components)

        def draw_or_fix(site: str, law: Any) -> Tensor:
            if law is None:
                return sites.fix(site, torch.zeros_like(family.mean[:, 1]), event_dim=1)
            return draw(site, law)

        weights = by_group = None
        if batch.groups is not None:
            by_group = draw_group_weights(sites.plate, draw, self._groups, family.concentration)
        elif batch.log_weights is None:
            weights = draw("weights", Dirichlet(family.concentration))
        proper = getattr(prior, "proper", True)
        with sites.plate("components", self.n_components):
            components = draw_components(
                family, sites.scaler, draw_or_fix, symmetric=is_symmetric(prior), proper=proper
            )
        if weights is None:
            return by_group, components
        # Predictive(parallel=True) hands over MCMC's draws without the axis of the rows.
        if weights.ndim > 1 and weights.shape[-2] > 1:
            draws = weights.shape[:-1]
            if not (is_plated(draws) or draws == components.tail.shape[:-1]):
                raise ValueError(
                    f"the site 'weights' has shape {tuple(family.concentration.shape)}, but was "
                    f"given {tuple(weights.shape)}; pass a vector for each row as weights=..."
                )
            weights = weights.unsqueeze(-2)
        return weights.log(), components

    def _ready(self, batch: Batch) -> "NIGMixtureModel":
        """This model; or, with no data yet, a stand-in that has the stated priors alone."""
        if self._buffers or batch.data is not None:
            return self
        model = NIGMixtureModel(**vars(self._specification), name=self._pyro_name)
        scaler, prior = _stated_prior(self._specification)
        model._set_state(scaler, prior, self.n_components, working_dtype(torch.empty(0)))
        return model

    def _sites(self, batch: Batch) -> Sites:
        """Start from the batch if this is the first, and check it against the state."""
        check_outside_rows()
        batch.check_components(self.n_components)
        if not self._buffers:
            values, weight = batch.pooled_sample()
            scaler, (prior, *_) = self._specification.prepare(values, weight)
            learning = self._specification.learning(float(weight.sum()), values.shape[1])
            self._set_state(scaler, prior, self.n_components, working_dtype(values), learning)
        if batch.groups is not None:
            self._admit(int(batch.groups.max()) + 1)
        if batch.data is None:
            return Sites(self._pyro_name, self._scaler, self._dtype)
        self._check_columns(batch.data)
        return Sites(self._pyro_name, self._scaler, working_dtype(batch.data))

    def _admit(self, count: int) -> None:
        """Make room for `count` groups. Until it is learned, their prior is that of the weights."""
        self._specification.check_groups()
        if (groups := self._groups) is None:
            prior = self._tensor("prior_concentration").repeat(self.n_components)
            prior = prior.to(self._scaler.scale.device)
            groups = GroupWeights.even(torch.arange(len(prior), device=prior.device), prior, 0)
        if count > groups.size:
            self._buffers.update(_group_buffers(groups, count))

    def _check_columns(self, data: Tensor) -> None:
        centre = self._tensor("units_centre")
        if data.shape[-1] != len(centre):
            raise ValueError(
                f"the data have {data.shape[-1]} columns, but the mixture has {len(centre)}"
            )
        if data.device != centre.device:
            raise ValueError(
                f"the data are on {data.device}, but the mixture is on {centre.device}; "
                "move it with guide.to(device)"
            )

    # The module's tensors are the only copy of the state, so whatever torch does to them holds.

    @property
    def _scaler(self) -> Scaler:
        held = {field: name for field, name in SCALER_BUFFERS.items() if name in self._buffers}
        return Scaler(**{field: self._tensor(name) for field, name in held.items()})

    @property
    def _prior(self) -> Any:
        with torch.no_grad():
            return self._trainable_prior()

    def _trainable_prior(self) -> Any:
        kind = _prior_class(self._buffers)
        values = ((field.type, self._tensor(f"prior_{field.name}")) for field in fields(kind))
        prior = kind(*(_from_tensor(value, annotation) for annotation, value in values))
        return empirical.decode(prior, self._free) if self._free else prior

    @property
    def _groups(self) -> Any:
        """The groups' weights before any rows, or None."""
        if "group_prior" not in self._buffers:
            return None
        owners, prior, count = map(self._tensor, GROUP_BUFFERS)
        return GroupWeights(owners.long(), prior, prior.unsqueeze(-1).expand(-1, int(count)))

    @property
    def _contamination(self) -> Contamination:
        rate = float(self._tensor("prior_outlier_rate"))
        return Contamination(self._scaler, self._tensor("prior_noise"), rate)

    @property
    def _dtype(self) -> torch.dtype:
        """Of the data that the state came from."""
        return torch.float32 if self._buffers.get("single_precision") else torch.float64

    def _set_state(
        self,
        scaler: Scaler,
        prior: Any,
        n_components: int,
        dtype: torch.dtype | None = None,
        learning: Learning | None = None,
        groups: GroupWeights | None = None,
    ) -> None:
        """With `learning`, those hyperparameters become parameters for SVI to train."""
        values = {f"prior_{field.name}": getattr(prior, field.name) for field in fields(prior)}
        for field, name in SCALER_BUFFERS.items():
            if getattr(scaler, field) is not None:
                values[name] = getattr(scaler, field)
        values["count"] = n_components
        if groups is not None:
            values.update(_group_buffers(groups, groups.size))
        values["single_precision"] = (dtype or self._dtype) == torch.float32
        self._assign(
            {} if learning is None else empirical.encode(prior, learning),
            {name: torch.as_tensor(value, dtype=torch.float64) for name, value in values.items()},
        )

    def _restore(self, tensors: Mapping[str, Tensor]) -> None:
        names = [f"prior_{field.name}" for field in fields(_prior_class(tensors))]
        names += ["units_centre", "units_scale", "count", "single_precision"]
        names += [name for name in ("units_piles", "units_gaps") if name in tensors]
        names += GROUP_BUFFERS * ("group_prior" in tensors)
        constants = {name: tensors[name] for name in names}
        preset = "auto" if constants.get("prior_proper") else "paper"
        if preset != self._specification.preset:
            raise ValueError(f"the state is of a model with preset={preset!r}; this one's is not")
        free = {name: value for name, value in tensors.items() if name.startswith(empirical.PREFIX)}
        self._assign(free, constants)

    def _to_plain(self, attributes: dict[str, Any]) -> dict[str, Any]:
        del attributes["_delegate"]
        return {"options": asdict(attributes.pop("_specification"))}

    def _from_plain(self, state: Mapping[str, Any]) -> None:
        options = dict(state["options"])
        if options["priors"] is not None:
            options["priors"] = Priors(**options["priors"])
        self._specification, self._delegate = Specification(**options), None


def _group_buffers(groups: GroupWeights, count: int) -> dict[str, Tensor]:
    values = groups.owners.double(), groups.prior.clone(), groups.prior.new_tensor(count)
    return dict(zip(GROUP_BUFFERS, values, strict=True))


def _stated_prior(specification: Specification) -> tuple[Scaler, Any]:
    """Units and a prior without data. Numbers alone describe one column."""
    priors = specification.priors
    if priors is None or priors.loc is None or priors.scale_matrix is None:
        raise ValueError(
            "the mixture has no units or priors yet: fit it, call it once with data, or give it "
            "Priors with loc and scale_matrix"
        )
    stated = (priors.loc, priors.drift, priors.scale_matrix, specification.resolution)
    columns = max((len(value) for value in stated if isinstance(value, tuple)), default=1)
    ones = torch.ones(columns, dtype=torch.float64)
    loc = per_column("loc", priors.loc, ones)
    spread = as_scale_matrix(priors.scale_matrix, ones).diagonal().sqrt()
    if specification.resolution == "auto":
        specification = replace(specification, resolution=0)
    # Two rows that stand for many: they set the units, and the form that ample data would get.
    rows = torch.stack([loc - spread, loc + spread])
    scaler, (prior, *_) = specification.prepare(rows, ones.new_full((2,), 100.0 * columns))
    return scaler, prior


def _draw_assignment(sites: Sites, logits: Tensor, hidden: list[str]) -> tuple[Tensor, bool]:
    """z, and whether it is enumerated. Pyro would then draw a u for each z, and not notice."""
    with pyro.poutine.trace() as tracer:
        assignment = pyro.sample(sites.name("assignment"), Categorical(logits=logits))
    (site,) = tracer.trace.nodes.values()
    enumerated = "_enumerate_dim" in (site["infer"] or ())
    for name in map(sites.name, hidden):
        if enumerated and not is_supplied(name):
            raise ValueError(
                f"the assignments cannot be summed out while {name!r} has no value. For NUTS, use "
                "CollapsedMixtureModel; for infer_discrete, condition or replay that site too, or "
                "take the assignments from MeanFieldGuide"
            )
    return assignment, enumerated


def _from_tensor(value: Tensor, annotation: Any) -> Any:
    return value if annotation is Tensor else annotation(value)


def _prior_class(tensors: Mapping[str, Any]) -> Any:
    return UnivariatePrior if "prior_mixing_gram" in tensors else Prior
