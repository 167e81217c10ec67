"""The fit's records as bytes, for other processes and for checkpoints. Nothing is pickled."""

import json
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_nig._data.source import Chunk
from pyro_nig._devices import HOST
from pyro_nig._vi.expectations import Expectations, Loadings, Regression
from pyro_nig._vi.multivariate import Posterior, Prior
from pyro_nig._vi.progress import Progress
from pyro_nig._vi.scaler import Scaler
from pyro_nig._vi.state import AlternativeCount, Run, State
from pyro_nig._vi.statistics import Statistics, Summary
from pyro_nig._vi.univariate import UnivariatePosterior, UnivariatePrior
from pyro_nig._vi.weights import GroupWeights

_PASSES = (Chunk, Expectations, GroupWeights, Loadings, Regression, Statistics, Summary, Scaler)
_RESULTS = (
    Posterior,
    Prior,
    Progress,
    AlternativeCount,
    Run,
    State,
    UnivariatePosterior,
    UnivariatePrior,
)
_RECORDS: dict[str, Any] = {kind.__name__: kind for kind in (*_PASSES, *_RESULTS)}


def encode(value: Any) -> bytes:
    """One line of JSON for the structure, and then the cells of its tensors and arrays."""
    cells: list[bytes] = []

    def describe(value: Any) -> Any:
        if isinstance(value, Tensor | np.ndarray):
            array = value.detach().cpu().numpy() if isinstance(value, Tensor) else value
            cells.append(array.tobytes())
            return {
                "Tensor" if isinstance(value, Tensor) else "array": [array.dtype.str, array.shape]
            }
        if (name := type(value).__name__) in _RECORDS:
            return {name: [describe(getattr(value, field)) for field in value.__match_args__]}
        if isinstance(value, list | tuple):
            return list(map(describe, value))
        return value.item() if isinstance(value, np.generic) else value

    structure = json.dumps(describe(value), separators=(",", ":"))
    return b"".join([structure.encode(), b"\n", *cells])


def decode(message: bytes) -> Any:
    """The inverse of `encode`, with tensors on the host and lists for tuples."""
    offset = message.index(b"\n") + 1

    def build(node: dict[str, Any]) -> Any:
        nonlocal offset
        ((name, fields),) = node.items()
        if name in _RECORDS:
            return _RECORDS[name](*fields)
        dtype, shape = fields
        array = np.frombuffer(message, dtype, math.prod(shape), offset).reshape(shape)
        offset += array.nbytes
        return torch.tensor(array, device=HOST) if name == "Tensor" else array

    return json.loads(message[:offset], object_hook=build)
