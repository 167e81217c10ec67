"""SVI on a larger model, whose mixtures keep their closed-form updates."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import deepcopy
from typing import Any

import torch
from pyro import poutine
from pyro.infer import SVI
from torch import Tensor

from pyro_nig import _checks as checks
from pyro_nig import _devices as devices
from pyro_nig._vi.state import Run
from pyro_nig.guides import MeanFieldGuide
from pyro_nig.infer import joint, parameters
from pyro_nig.infer.closed_form import ClosedForm, warn_of_minibatch
from pyro_nig.infer.joint_guide import draw_jointly, hide_mixtures, substituted
from pyro_nig.infer.randomness import seeded
from pyro_nig.models.batch import Batch

#: A search compares fits over draws from the guide: as many as give this many rows, within bounds.
SEARCH_ROWS, SEARCH_DRAWS = 20_000, (2, 16)
_Block = ClosedForm  # the name that released pickles hold


class HybridSVI:
    """`pyro.infer.SVI` for a larger model, whose mixtures keep their closed-form updates.

    In one `step`, each mixture's sites give way to their exact term of the ELBO, which is
    differentiable in the mixture's arguments. `optim` then trains the rest of the model, and each
    mixture takes a natural-gradient step on the rows it was given.

    The guides are independent of each other, so they are too narrow where the model's sites trade
    against a mixture's parameters. Take intervals from `posterior`.

    Parameters
    ----------
    model, guide, optim, loss
        As for `SVI`. The guide need cover the model's other sites only. Calls of the mixtures'
        guides in it do nothing, and an autoguide no longer sees the mixtures' sites.
    mixtures : MeanFieldGuide, or a sequence of them
        The guides of the mixtures that `model` calls.
    step_size : float or callable, default=0.1
        The natural-gradient step, above 0 and at most 1; or a function of the number of steps
        taken so far that gives it. On all rows, 1 is a plain CAVI update.

    References
    ----------
    Hoffman, Blei, Wang and Paisley (2013). Stochastic variational inference. Journal of Machine
    Learning Research 14.
    """

    #: The parameters that steps have trained, and those loaded but not yet given to their networks.
    _trained: frozenset[str] = frozenset()
    _loaded: frozenset[str] = frozenset()

    def __init__(
        self,
        model: Callable[..., Any],
        guide: Callable[..., Any],
        optim: Any,
        loss: Any,
        *,
        mixtures: MeanFieldGuide | Sequence[MeanFieldGuide],
        step_size: float | Callable[[int], float] = 0.1,
    ) -> None:
        guides = list(mixtures) if isinstance(mixtures, Sequence) else [mixtures]
        if not guides or not all(isinstance(each, MeanFieldGuide) for each in guides):
            raise TypeError("mixtures must be the MeanFieldGuide of each mixture in the model")
        if len({id(each.model) for each in guides}) < len(guides):
            raise ValueError("mixtures holds two guides of one model")
        self.model, self.guide, self.step_size = model, guide, step_size
        self._blocks = [ClosedForm(each) for each in guides]
        self._svi, self._steps = SVI(model, guide, optim, loss), 0
        self._next_step_size()
        hide_mixtures(guide, self._blocks)

    @devices.fork_safe
    def step(self, *args: Any, **kwargs: Any) -> float:
        """Update everything once.

        Parameters
        ----------
        *args, **kwargs
            The model's arguments.

        Returns
        -------
        float
            An estimate of −ELBO from before the update.
        """
        step_size = self._next_step_size()
        self._finish_loading(args, kwargs)
        with self._closed_form(), poutine.trace(param_only=True) as used:
            loss = self._svi.step(*args, **kwargs)
        for block in self._blocks:
            block.update(step_size)
        self._steps, self._trained = self._steps + 1, self._trained.union(used.trace.nodes)
        return loss

    @devices.fork_safe
    def evaluate_loss(self, *args: Any, **kwargs: Any) -> float:
        """Estimate −ELBO, without a step.

        Parameters
        ----------
        *args, **kwargs
            The model's arguments.

        Returns
        -------
        float
        """
        self._finish_loading(args, kwargs)
        with self._closed_form(), self._noticing_residuals():
            return float(self._svi.loss(self.model, self.guide, *args, **kwargs))

    @devices.fork_safe
    def search(self, *args: Any, **kwargs: Any) -> list[Run]:
        """Choose each mixture's components anew, as `NIGMixture` would for its present rows.

        Steps keep the number of components, so call this once the rest of the model has settled.
        The new fit and the present one are both refined, and the one with the lower loss is kept.
        A cluster may have several components; `NIGMixtureModel.clusters` says which.

        Parameters
        ----------
        *args, **kwargs
            The model's arguments, for all rows. A mixture's `subsample_size` is ignored.

        Returns
        -------
        list of Run
            One for each mixture. Its ELBO is that mixture's term of the whole.
        """
        self._finish_loading(args, kwargs)
        batches: list[Batch] = []

        def observe(block: ClosedForm, batch: Batch) -> Tensor:
            batches.append(batch)
            return block.observe(batch.all_rows())

        with self._closed_form(), self._noticing_residuals():
            self._run(observe, args, kwargs)
        for batch in batches:
            warn_of_minibatch(batch)
        wanted = SEARCH_ROWS // max(batch.length for batch in batches)
        with torch.no_grad():
            for _ in range(min(max(wanted, SEARCH_DRAWS[0]), SEARCH_DRAWS[1]) - 1):
                self._run(observe, args, kwargs)
        found = [block.search() for block in self._blocks]
        for block, (state, _) in zip(self._blocks, found, strict=True):
            block.guide.set_state(state, like=block.guide.model.get_state())
        return [run for _, run in found]

    def joint_guide(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """An ordinary Pyro guide of `model`, over the user's sites and the mixtures'.

        Pass it as it is: ``Predictive(model, guide=hybrid.joint_guide, num_samples=100)``.

        Parameters
        ----------
        *args, **kwargs
            The model's arguments. A mixture that they give no data has only its global sites.

        Returns
        -------
        dict of Tensor
            The value of each site.
        """
        self._finish_loading(args, kwargs)
        return draw_jointly(self.model, self.guide, self._blocks, args, kwargs)

    def posterior(
        self,
        *args: Any,
        num_samples: int = 1000,
        method: str = "laplace",
        warmup_steps: int | None = None,
        seed: int | None = None,
        **kwargs: Any,
    ) -> dict[str, Tensor]:
        """Draw the model's latent sites jointly with the mixtures' parameters.

        The guides treat the two as independent, and so are too narrow. Here the assignments and
        mixing variables are integrated out, and a `pyro.param` keeps its value.

        Parameters
        ----------
        *args, **kwargs
            The model's arguments, with all rows.
        num_samples : int, default=1000
        method : {"laplace", "nuts"}, default="laplace"
            "laplace" is the normal approximation at the mode nearest the fit. It warns if that is
            poor, and refuses a model with a latent value for each row. "nuts" starts NUTS there,
            with that covariance as its inverse mass matrix, or else at the fit.
        warmup_steps : int, optional
            Of NUTS: by default 100, or 500 if it has to learn a mass matrix.
        seed : int, optional
            Makes the draws repeatable, and leaves torch's generator alone.

        Returns
        -------
        dict of Tensor
            The draws of each site along the first axis, as from `MCMC.get_samples`.
        """
        self._finish_loading(args, kwargs)
        options = num_samples, method, warmup_steps, seed
        return joint.sample(self.model, self.guide, self._guides, args, kwargs, *options)

    def log_likelihood(
        self, draws: Mapping[str, Tensor], *args: Any, **kwargs: Any
    ) -> dict[str, Tensor]:
        """The log density of each observation under each draw, with a row's latents integrated out.

        Parameters
        ----------
        draws : dict of Tensor
            From `posterior`.
        *args, **kwargs
            The model's arguments, for the rows of the fit or for new ones.

        Returns
        -------
        dict of Tensor
            For each observed site, of shape (draws, rows). Sample weights are not applied.
        """
        self._finish_loading(args, kwargs)
        return joint.log_likelihood(self.model, self._guides, draws, args, kwargs)

    def to_arviz(self, draws: Mapping[str, Tensor], *args: Any, **kwargs: Any) -> Any:
        """The draws and their `log_likelihood`, for ArviZ (the extra ``arviz``).

        Parameters
        ----------
        draws : dict of Tensor
            From `posterior`.
        *args, **kwargs
            The model's arguments.

        Returns
        -------
        arviz.InferenceData, or xarray.DataTree from ArviZ 1 on
        """
        self._finish_loading(args, kwargs)
        return joint.to_arviz(self.model, self._guides, draws, args, kwargs)

    def state_dict(self) -> dict[str, Any]:
        """A copy of all that training has changed, for `torch.save`.

        Returns
        -------
        dict
            The mixtures, the other parameters of the model and the guide, the optimiser's state
            and the number of steps, as tensors and plain values.
        """
        return {
            "mixtures": [deepcopy(guide.state_dict()) for guide in self._guides],
            "parameters": parameters.save(self._trained),
            "optimizer": deepcopy(self._svi.optim.get_state()),
            "steps": self._steps,
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Take up a saved state, in a `HybridSVI` that was built in the same way.

        A network that has not run yet gets its values when this object next runs the model.

        Parameters
        ----------
        state : dict
            From `state_dict`.
        """
        if lacking := {"mixtures", "parameters", "optimizer", "steps"} - state.keys():
            raise ValueError(f"this is not the state of a HybridSVI: it lacks {min(lacking)!r}")
        if (count := len(state["mixtures"])) != len(self._blocks):
            raise ValueError(f"the state has {count} mixtures, but this has {len(self._blocks)}")
        guides = self._guides
        for guide, own in zip(guides, state["mixtures"], strict=True):  # fail before any is lost
            fresh = type(guide.model).from_specification(guide.model.specification)
            MeanFieldGuide(fresh).load_state_dict(own)
        self._loaded = self._loaded.union(parameters.load(state["parameters"]))
        for guide, own in zip(guides, state["mixtures"], strict=True):
            guide.load_state_dict(own)
        self._svi.optim.optim_objs.clear()  # only new optimisers take up a saved state
        self._svi.optim.set_state(deepcopy(state["optimizer"]))
        self._steps, self._trained = state["steps"], frozenset(state["parameters"])

    @property
    def _guides(self) -> list[MeanFieldGuide]:
        return [block.guide for block in self._blocks]

    def _run(self, function: Callable[[ClosedForm, Batch], Tensor], args: Any, kwargs: Any) -> None:
        """Run the model on a draw from the guide, with `function` in place of each mixture."""
        with substituted(self._blocks, ClosedForm.stand_in):
            trace = poutine.trace(self.guide).get_trace(*args, **kwargs)
        with substituted(self._blocks, function):
            poutine.replay(self.model, trace=trace)(*args, **kwargs)

    def _finish_loading(self, args: Any, kwargs: Any) -> None:
        """Run the programs once, so that their networks take the values loaded for them."""
        if self._loaded:
            fill, device = parameters.FillModules(set(self._loaded)), torch.get_default_device()
            with poutine.block(), seeded(0, device), torch.no_grad(), fill:
                self._run(ClosedForm.stand_in, args, kwargs)
            self._loaded = frozenset()

    @contextmanager
    def _closed_form(self) -> Iterator[None]:
        for block in self._blocks:
            block.seen.clear()
        with substituted(self._blocks, ClosedForm.observe):
            yield
        if not all(block.seen for block in self._blocks):
            raise ValueError("the model never called one of the mixtures; check `mixtures`")

    def _noticing_residuals(self) -> torch.set_grad_enabled:
        """Gradients, by which a mixture knows residuals, until each has seen some."""
        return torch.set_grad_enabled(not all(guide.is_composed for guide in self._guides))

    def _next_step_size(self) -> float:
        size = self.step_size(self._steps) if callable(self.step_size) else self.step_size
        checks.check_number("step_size", size, positive=True)
        if size > 1:
            raise ValueError(f"step_size must be at most 1; got {size!r}")
        return size
