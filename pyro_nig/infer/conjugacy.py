"""Refuse a model whose updates are not the closed-form ones, and name what to use instead."""

from typing import Any

from pyro.poutine.condition_messenger import ConditionMessenger
from pyro.poutine.do_messenger import DoMessenger
from pyro.poutine.mask_messenger import MaskMessenger
from pyro.poutine.scale_messenger import ScaleMessenger
from torch import Tensor

from pyro_nig import _compat
from pyro_nig.guides import MeanFieldGuide
from pyro_nig.infer.randomness import PROCESS_STATE
from pyro_nig.models import NIGMixtureModel
from pyro_nig.models.plates import active_handlers, scoped
from pyro_nig.models.sites import ROW_SITES, SITES

FALLBACK = (
    "Use pyro.infer.SVI with TraceEnum_ELBO for a wrapped or conditioned mixture, "
    "pyro_nig.infer.HybridSVI for a mixture inside a larger model, and CollapsedMixtureModel "
    "under an autoguide or NUTS for other priors"
)


def check_pair(model: Any, guide: Any) -> None:
    """Require the two programs as they were written: no wrapper, override or hook."""
    for role, program, kind in (
        ("model", model, NIGMixtureModel),
        ("guide", guide, MeanFieldGuide),
    ):
        if not isinstance(program, kind):
            found = f"the {role} is a {type(program).__name__}, not a {kind.__name__}"
        elif (
            getattr(program.forward, "__func__", None) is not kind.forward
            or type(program).__call__ is not kind.__call__
            or _compat.has_forward_hooks(program)
        ):
            found = f"the {role} overrides or hooks {kind.__name__}.forward"
        else:
            continue
        raise TypeError(f"CAVI has no closed-form updates here: {found}. {FALLBACK}")
    if guide.model is not model:
        raise ValueError("the guide was built from another model; pass MeanFieldGuide(model)")


def check_unhandled(model: NIGMixtureModel) -> None:
    """Require that no handler in force fixes a site of the mixture, or weights rows unequally."""
    with PROCESS_STATE:  # the handlers of another thread's SVI are not the caller's
        scales = [handler.scale for handler in active_handlers(ScaleMessenger)]
        masks = active_handlers(MaskMessenger)
    if masks or any(isinstance(s, Tensor) and s.ndim for s in scales):
        raise ValueError(
            "closed-form updates cannot follow poutine.mask, or poutine.scale by a tensor; pass "
            "the mixture only the rows to keep, or give it sample_weight. pyro.infer.SVI can mask "
            "a whole mixture"
        )
    names = [model.site_name(site) for site in (*SITES, "splits", *ROW_SITES)]
    for handler in active_handlers(ConditionMessenger | DoMessenger):
        for name in names:
            if name in handler.data or scoped(name) in handler.data:
                raise ValueError(
                    f"CAVI has no closed-form updates here: the site {name!r} is fixed. {FALLBACK}"
                )
