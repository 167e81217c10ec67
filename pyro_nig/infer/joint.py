"""Joint draws of a larger model's sites and its mixtures' parameters, and their likelihood."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from pyro_nig import _checks as checks
from pyro_nig import _devices as devices
from pyro_nig.guides import MeanFieldGuide
from pyro_nig.infer import export, samplers
from pyro_nig.infer.moment_coordinates import Values
from pyro_nig.infer.randomness import seeded
from pyro_nig.infer.target import CollapsedMixture, Target, sample_sites, standing_in, trace_at

GUIDE_DRAWS = 15  # whose median is the start
#: See `samplers.Misfit`. Both are noisy, and these bounds lie above what sound models show.
MAX_EXCESS, MAX_SHIFT = 3.0, 2.0
MAX_DISTANCE = 5.0  # posterior standard deviations, from the guide's median to the mode
USE_NUTS = "Use method='nuts', which is slower but makes no such approximation"

Program = Callable[..., Any]


@devices.fork_safe
def sample(
    model: Program,
    guide: Program,
    guides: Sequence[MeanFieldGuide],
    args: Sequence[Any],
    kwargs: Mapping[str, Any],
    num_samples: int,
    method: str,
    warmup_steps: int | None = None,
    seed: int | None = None,
) -> Values:
    """See `HybridSVI.posterior`. `guides` are those of the mixtures."""
    checks.check_count("num_samples", num_samples)
    checks.check_choice("method", method, ("laplace", "nuts"))
    if warmup_steps is not None:
        checks.check_count("warmup_steps", warmup_steps, low=0)
    mixtures = [CollapsedMixture(each) for each in guides]
    with seeded(seed, mixtures[0].scaler.scale.device):
        with standing_in(guides, [lambda batch: batch.data] * len(guides)):
            start = _guide_draws(partial(guide, *args, **kwargs))
        with standing_in(guides, mixtures):
            target = Target(partial(model, *args, **kwargs), mixtures, start)
            obstacle = _obstacle(target, start)
            normal = None if obstacle else samplers.laplace(target.potential, target.start)
            if normal is not None:
                _check_converged(target, normal, start)
            if method == "nuts":
                return target.sites(_nuts(target, normal, num_samples, warmup_steps))
            if normal is None:
                obstacle = obstacle or (
                    "no mode with positive curvature was found near the guide's values. The fit "
                    "may be far from converged, or a hierarchical scale may shrink to zero there"
                )
                raise ValueError(
                    f"the Laplace approximation does not apply: {obstacle}. {USE_NUTS}"
                )
            _check_normal(target, normal, start)
            return target.sites(normal.place(normal.noise(num_samples)))


def log_likelihood(
    model: Program,
    guides: Sequence[MeanFieldGuide],
    draws: Mapping[str, Tensor],
    args: Sequence[Any],
    kwargs: Mapping[str, Any],
) -> Values:
    """See `HybridSVI.log_likelihood`."""
    return _pointwise(partial(model, *args, **kwargs), guides, draws)[0]


def to_arviz(
    model: Program,
    guides: Sequence[MeanFieldGuide],
    draws: Mapping[str, Tensor],
    args: Sequence[Any],
    kwargs: Mapping[str, Any],
) -> Any:
    """See `HybridSVI.to_arviz`."""
    export.require_arviz()
    return export.to_arviz(draws, *_pointwise(partial(model, *args, **kwargs), guides, draws))


@torch.no_grad()
def _guide_draws(guide: Callable[[], Any]) -> Values:
    drawn = defaultdict(list)
    for _ in range(GUIDE_DRAWS):
        for site in sample_sites(trace_at(guide, {})):
            drawn[site["name"]].append(site["value"])
    return {name: torch.stack(values) for name, values in drawn.items()}


def _obstacle(target: Target, own: Values) -> str | None:
    """Why a Laplace approximation must not be tried, if there is a reason."""
    sizes = {name: shape.numel() for name, shape in target.shapes.items() if name in own}
    n_rows = max(mixture.n_rows for mixture in target.mixtures)
    if 2 * sum(sizes.values()) >= n_rows:
        return (
            f"the model has {sum(sizes.values()):,} latent values for {n_rows:,} rows, the largest "
            f"site being {max(sizes, key=sizes.__getitem__)!r}. With about one for each row, the "
            "joint mode fits the noise and lies far from the bulk of the posterior"
        )
    if len(target.start) > (limit := samplers.MAX_LAPLACE_SIZE):
        return f"there are {len(target.start):,} parameters, and the limit is {limit:,}"
    return None


def _sites_beyond(target: Target, own: Values, distances: Tensor, bound: float) -> str:
    """The quoted names of the model's `own` sites that have a coordinate beyond `bound`."""
    parts = zip(target.shapes, distances.abs().split(target.sizes), strict=False)
    return ", ".join(repr(name) for name, each in parts if name in own and (each > bound).any())


def _check_converged(target: Target, normal: samplers.Normal, own: Values) -> None:
    distances = (normal.centre - target.start) / normal.root.norm(dim=-1)
    if far := _sites_beyond(target, own, distances, MAX_DISTANCE):
        checks.warn(
            f"the fit has not converged: the guide's median of {far} is over {MAX_DISTANCE:g} "
            "standard deviations from the mode. These draws start from the mode, but the guides "
            "and the search's components describe the fit; take more steps"
        )


def _check_normal(target: Target, normal: samplers.Normal, own: Values) -> None:
    excess, shift = samplers.misfit(target.potential, normal)
    if shifted := _sites_beyond(target, own, shift, MAX_SHIFT):
        symptom = f"the draws of {shifted} are likely to be off centre"
    elif excess > MAX_EXCESS:
        symptom = f"a typical draw fits {excess:,.0f} nats worse than it should, which harms LOO"
    else:
        return
    checks.warn(
        f"the posterior is far from normal: {symptom}. Usual causes are a hierarchical scale, "
        "needless components (call search), and a site that repeats the mixture's own scale. "
        + USE_NUTS
    )


def _nuts(
    target: Target, normal: samplers.Normal | None, n_samples: int, warmup_steps: int | None
) -> Tensor:
    chain = samplers.nuts(target.potential, target.start, normal, n_samples, warmup_steps)
    if not chain.mixed:
        checks.warn(
            f"NUTS has not mixed well: the largest split R-hat is {chain.r_hat:.2f}, and "
            f"{chain.n_divergences} of {n_samples} transitions diverged. Raise num_samples and "
            "warmup_steps, or reparameterise the model"
        )
    return chain.draws


@devices.fork_safe
@torch.no_grad()
def _pointwise(
    program: Callable[[], Any], guides: Sequence[MeanFieldGuide], draws: Mapping[str, Tensor]
) -> tuple[Values, Values]:
    """Each observed site's log-likelihood under each draw, and the values that no draw changes."""
    export.check_draws(draws)
    logs, observed, varying = defaultdict(list), dict[str, Tensor](), set()
    with standing_in(guides, [CollapsedMixture(each) for each in guides]):
        for values in zip(*draws.values(), strict=True):
            for site in sample_sites(trace_at(program, dict(zip(draws, values, strict=True)))):
                name, value, kind = site["name"], site["value"], site["infer"]
                if not site["is_observed"]:
                    raise ValueError(f"draws has no values for the site {name!r}")
                if name in draws or kind.get("_deterministic") or kind.get("is_auxiliary"):
                    continue
                each = site["fn"].log_prob(value)
                logs[name].append(each if site["mask"] is None else each.where(site["mask"], 0))
                if not torch.allclose(
                    observed.setdefault(name, value), value, 0, 0, equal_nan=True
                ):
                    varying.add(name)
    observed = {name: value for name, value in observed.items() if name not in varying}
    return {name: torch.stack(each) for name, each in logs.items()}, observed
