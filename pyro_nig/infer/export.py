"""Posterior draws in ArviZ's format."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor


def require_arviz() -> Any:
    try:
        import arviz
    except ImportError:
        raise ImportError("the export needs ArviZ: pip install 'pyro-nig[arviz]'") from None
    return arviz


def check_draws(draws: Any) -> None:
    values = draws.values() if isinstance(draws, Mapping) else ()
    lengths = {len(each) if isinstance(each, Tensor) and each.ndim else 0 for each in values}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError("draws must be a dict of tensors, with the same number of draws in each")


def to_arviz(
    draws: Mapping[str, Tensor],
    log_likelihood: Mapping[str, Tensor],
    observed: Mapping[str, Tensor],
    dims: Mapping[str, list[str]] | None = None,
    coords: Mapping[str, list[Any]] | None = None,
) -> Any:
    """The draws as one chain: an ``InferenceData`` before ArviZ 1, and a ``DataTree`` since."""
    arviz = require_arviz()

    def arrays(values: Mapping[str, Tensor], chain: bool) -> dict[str, Any]:
        # A slash, which Pyro's scopes put into names, is a path to xarray.
        return {
            name.replace("/", "."): (value[None] if chain else value).numpy(force=True)
            for name, value in values.items()
        }

    groups = {
        "posterior": arrays(draws, chain=True),
        "log_likelihood": arrays(log_likelihood, chain=True),
        "observed_data": arrays(observed, chain=False),
    }
    labels = {"dims": dict(dims or {}), "coords": dict(coords or {})}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, **labels)
    return arviz.from_dict(groups, **labels)
