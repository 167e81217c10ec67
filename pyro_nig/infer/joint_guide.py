"""Programs that join the user's guide of a larger model to the guides of its mixtures."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from pyro import poutine
from pyro.infer.autoguide import AutoGuide
from pyro.poutine.guide import GuideMessenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from pyro_nig import _compat
from pyro_nig.infer.closed_form import ClosedForm
from pyro_nig.models.batch import Batch

Program = Callable[..., Any]


@contextmanager
def substituted(
    mixtures: Sequence[ClosedForm], function: Callable[[ClosedForm, Batch], Tensor]
) -> Iterator[None]:
    """Let `function` answer the calls of each mixture."""
    with ExitStack() as stack:
        for each in mixtures:
            stack.enter_context(each.guide.model.substituted(partial(function, each)))
        yield


class WithoutMixtureSites:
    """A model in which each mixture's term of the ELBO stands in for its sites."""

    def __init__(self, model: Program, mixtures: Sequence[ClosedForm]) -> None:
        self.model: Program = model.model if isinstance(model, WithoutMixtureSites) else model
        self.mixtures = mixtures

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        free = [each for each in self.mixtures if not each.guide.model.is_substituted]
        with substituted(free, ClosedForm.stand_in):
            return self.model(*args, **kwargs)


def hide_mixtures(guide: Program, mixtures: Sequence[ClosedForm]) -> None:
    """Keep the mixtures' sites from an autoguide, some of whose methods run the model again."""
    if isinstance(guide, AutoGuide | GuideMessenger):
        _compat.set_guide_model(guide, WithoutMixtureSites(guide.model, mixtures))


def draw_jointly(
    model: Program, guide: Program, mixtures: Sequence[ClosedForm], args: Any, kwargs: Any
) -> dict[str, Tensor]:
    """Run the user's guide, then each mixture's on the arguments that the model gives it."""
    if isinstance(guide, GuideMessenger):  # it runs the model, observations and all
        guide = poutine.block(guide, hide_fn=partial(_is_the_models, mixtures))
    showing = False

    def draw(mixture: ClosedForm, batch: Batch) -> Tensor:
        nonlocal showing
        showing = True
        try:
            return mixture.draw(batch)
        finally:
            showing = False

    def is_shown(site: Any) -> bool:
        """The model's own minibatches must be the guide's too."""
        sampled = site["type"] == "sample"
        return showing or (sampled and site_is_subsample(site) and site["name"] not in drawn)

    with poutine.trace() as tracer:
        with substituted(mixtures, ClosedForm.stand_in):
            drawn = poutine.trace(guide).get_trace(*args, **kwargs)
        with poutine.block(expose_fn=is_shown), substituted(mixtures, draw):
            poutine.replay(model, trace=drawn)(*args, **kwargs)
    sites: Any = poutine.util.prune_subsample_sites(tracer.trace).nodes
    return {name: site["value"] for name, site in sites.items() if site["type"] == "sample"}


def _is_the_models(mixtures: Sequence[ClosedForm], site: Any) -> bool:
    plates = [each.guide.model.site_name("rows") for each in mixtures]
    return site["type"] == "sample" and (site["is_observed"] or site["name"] in plates)
