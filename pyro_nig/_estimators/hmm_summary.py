"""A fitted hidden Markov model's states, as tables."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyro_nig._estimators.moments import ClusterMoments
from pyro_nig._estimators.summary import column_names
from pyro_nig._estimators.text import counted, printable
from pyro_nig._vi.markov import Transitions

SHOWN_COLUMNS = 12
LEGEND = (
    "(duration is the expected number of rows in one visit; tail weight is the excess kurtosis\n"
    " apart from skew: 0 is Gaussian, 3 is heavy)"
)


@dataclass(frozen=True, eq=False, repr=False)
class HMMSummary:
    """The states of a fitted `NIGHMM`. Print it, or read its tables.

    Attributes
    ----------
    states : DataFrame
        For each state: the expected number of fitted ``rows``, their ``proportion``, the expected
        ``duration`` of a visit, and the ``tail weight``, which is 3 / tail.
    transitions : DataFrame
        The probability of moving from the row's state to the column's.
    moments : DataFrame
        The ``mean``, ``std``, ``skewness`` and excess ``kurtosis`` of each column in each state.
    n_rows, n_sequences : int
        The size of the fitted data.
    elbo, converged
        As on the estimator.
    """

    states: pd.DataFrame
    transitions: pd.DataFrame
    moments: pd.DataFrame
    n_rows: int
    n_sequences: int
    elbo: float
    converged: bool

    def __repr__(self) -> str:
        count = len(self.states)
        columns = len(self.moments) // count
        formats = {"rows": "{:,.0f}", "proportion": "{:.3f}", "duration": "{:,.1f}"}
        formatters = {name: text.format for name, text in formats.items()}
        states = self.states.reset_index().to_string(
            index=False, formatters=formatters, float_format="{:.2f}".format
        )
        moments = self.moments.iloc[: SHOWN_COLUMNS * count].rename(index=printable, level=0)
        parts = [
            f"{counted(count, 'state')} in {counted(self.n_rows, 'row')} of "
            f"{counted(self.n_sequences, 'sequence')} and {counted(columns, 'column')}\n"
            f"ELBO {self.elbo:,.2f}{'' if self.converged else ', and the fit did NOT converge'}",
            f"{states}\n{LEGEND}",
            f"Transition probabilities\n{self.transitions.to_string(float_format='{:.3f}'.format)}",
            moments.to_string(
                formatters=dict.fromkeys(["skewness", "kurtosis"], "{:z.2f}".format),
                float_format="{:.6g}".format,
            ),
        ]
        if columns > SHOWN_COLUMNS:
            parts.append(f"Showing the first {SHOWN_COLUMNS} of {columns:,} columns.")
        return "\n\n".join(parts)


def summarise(estimator: Any, moments: ClusterMoments, transitions: Transitions) -> HMMSummary:
    figures, counts = moments.by_column(), transitions.counts.numpy()
    matrix, rows = transitions.mean.numpy().T[:-1], counts.sum(-1)
    index = pd.RangeIndex(len(rows), name="state")
    with np.errstate(divide="ignore"):  # a single state lasts for ever
        duration = 1 / (1 - matrix.diagonal())
    states = {"rows": rows, "proportion": rows / rows.sum(), "duration": duration}
    cells = pd.MultiIndex.from_product([column_names(estimator), index], names=["column", "state"])
    return HMMSummary(
        states=pd.DataFrame(states | {"tail weight": 3 / figures["tails"]}, index),
        transitions=pd.DataFrame(matrix, index.rename("from"), index.rename("to")),
        moments=pd.DataFrame(
            {name: figures[name].T.ravel() for name in ("mean", "std", "skewness", "kurtosis")},
            cells,
        ),
        n_rows=round(rows.sum()),
        n_sequences=round(counts[:, -1].sum()),
        elbo=estimator.elbo_,
        converged=estimator.converged_,
    )
