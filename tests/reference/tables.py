"""The 50-digit reference tables, and the measure of error that goes with them."""

from pathlib import Path

import numpy as np
import torch


def load(name):
    """The columns of bessel.csv, nig.csv or gig.csv as rows of a float64 tensor."""
    path = Path(__file__).with_name(f"{name}.csv")
    return torch.tensor(np.loadtxt(path, delimiter=",", skiprows=1)).T


def error(got, expected):
    """|got − expected| / max(1, |expected|); infinite where `got` is NaN."""
    got, expected = (torch.as_tensor(v, dtype=torch.float64).detach() for v in (got, expected))
    return ((got - expected).abs() / expected.abs().clamp(min=1)).nan_to_num(np.inf, np.inf)


def double(*values):
    """Each value as a float64 tensor."""
    return [torch.tensor(value, dtype=torch.float64) for value in values]
