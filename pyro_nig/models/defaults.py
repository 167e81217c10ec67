"""The standardisation and priors of a model that no fit has given any."""

from dataclasses import replace

import torch

from pyro_nig._fitting.priors import as_scale_matrix, per_column
from pyro_nig._fitting.specification import Specification
from pyro_nig._vi.empirical_bayes import Learning
from pyro_nig.models.batch import Batch, working_dtype
from pyro_nig.models.state import ModelState


def first_state(specification: Specification, batch: Batch) -> tuple[ModelState, Learning | None]:
    """The state that the first data give, and the hyperparameters that SVI goes on to learn."""
    values, weight = batch.pooled_sample()
    scaler, (prior, *_) = specification.prepare(values, weight)
    state = ModelState(scaler, prior, specification.start_count, working_dtype(values))
    return state, specification.learning(float(weight.sum()), values.shape[1])


def stated_state(specification: Specification) -> ModelState:
    """The state that stated priors give without data. Numbers alone describe one column."""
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
    # Two rows that stand for many: they set the scale, and the form that ample data would get.
    rows = torch.stack([loc - spread, loc + spread])
    scaler, (prior, *_) = specification.prepare(rows, ones.new_full((2,), 100.0 * columns))
    return ModelState(scaler, prior, specification.start_count, working_dtype(torch.empty(0)))
