import numpy as np
import pandas as pd
import pytest

from benchmarks.markov import simulate
from pyro_nig import NIGHMM


@pytest.fixture(scope="session")
def series():
    """Two columns whose two regimes differ in spread alone, and the true states."""
    values, states = simulate("spread", 2, 900, seed=1)
    return pd.DataFrame(values * np.where(states, 1.5, 1)[:, None], columns=["a", "b"]), states


@pytest.fixture(scope="session")
def fitted(series):
    return NIGHMM(random_state=0).fit(series[0])
