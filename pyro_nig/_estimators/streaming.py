"""`partial_fit`: one more batch of a stream."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from torch import Tensor

from pyro_nig import _devices as devices
from pyro_nig._data.groups import encode, in_sorted_order
from pyro_nig._data.source import Chunk
from pyro_nig._estimators import inputs
from pyro_nig._estimators.inference import Inference
from pyro_nig._fitting.large_data.stream import Stream
from pyro_nig._vi.state import Run, State

if TYPE_CHECKING:
    from pyro_nig._estimators.mixture import NIGMixture


def add_batch(model: "NIGMixture", X: Any, sample_weight: Any, groups: Any) -> None:
    inference = Inference.of(model)
    inference.require_cavi("streams and partial_fit")
    if model._coding:
        raise ValueError("partial_fit cannot continue a fit with covariates; fit all rows again")
    stream: Stream | None = getattr(model, "_stream", None)
    fitted = model.__sklearn_is_fitted__()
    first = stream is None and not fitted
    codes = _admit_groups(model, inference, groups, first)
    n_groups = len(getattr(model, "groups_", ()))
    batch = inputs.as_rows(model, X, sample_weight, reset=first, groups=codes)
    if not fitted or model.device is not None:
        model._device = batch.device
    batch = batch.to(devices.HOST).run_on(model._device)  # the stream keeps its rows on the host
    if stream is None:
        seed = inputs.as_seed(model.random_state)
        stream = Stream.after(model._state, model._run, seed) if fitted else Stream(seed)

    def search(sample: Chunk, resolution: list[float] | None) -> tuple[State, Run]:
        if sample_weight is not None and resolution is None:
            inputs.warn_of_low_weights(sample)
        sample = sample.run_on(model._device)
        if resolution is None:
            return inference.fit_with_seed(sample, n_groups, stream.seed)
        # These steps carry an earlier fit's noise over, in columns that were not rounded too.
        state, run = inference.fit_with_seed(sample, n_groups, stream.seed, resolution=resolution)
        scaler = replace(state.scaler, rounding=model._state.scaler.rounding)
        return replace(state, scaler=scaler), run

    model._stream = stream.absorb(batch, search, max(2, model.n_components or 0), n_groups)
    if (result := model._stream.result()) is None:
        return
    state, run = result
    if groups is not None:
        state = in_sorted_order(model._arrivals, state)
        codes = encode(groups, model.groups_)[1]
    model._adopt(state, run, model._dtype if fitted else batch.values.dtype)
    assert model._stream.reservoir is not None
    model._label(
        replace(batch, groups=codes), complete=False, sample=model._stream.reservoir.sample
    )


def _admit_groups(
    model: "NIGMixture", inference: Inference, groups: Any, first: bool
) -> Tensor | None:
    """The codes of a batch's groups in the stream, which numbers them as they arrive."""
    known = getattr(model, "_arrivals", getattr(model, "groups_", None))
    if not first and (groups is None) != (known is None):
        had = "no groups" if known is None else "groups"
        raise ValueError(f"the rows so far had {had}; give groups with every batch or none")
    if groups is None:
        return None
    inference.check_groups()
    model._arrivals, codes = encode(groups, known)
    model.groups_ = encode(model._arrivals)[0]
    return codes
