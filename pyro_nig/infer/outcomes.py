"""What `compare` reports."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

CLOSE = 1.0  # nats
DIFFERENCE_UNITS = {
    "weights": "",
    "mean": " standard deviations",
    "stddev": " relative",
    "skewness": "",
    "tail": " relative",
}
#: The parameters whose intervals are compared.
WIDTHS = ("weights", "mean", "scale", "tail")
LABELS = {
    "cavi": "CAVI",
    "calibrated": "CAVI, calibrated",
    "svi": "SVI",
    "mean_field": "collapsed, mean field",
    "full_rank": "collapsed, full rank",
    "nuts": "NUTS",
}


@dataclass(frozen=True, eq=False)
class Outcome:
    """What CAVI or SVI reached. Times are CPU seconds of its own updates."""

    __module__ = "pyro_nig.infer.comparison"  # the name that pickles hold

    elbo: float
    converged: bool
    n_iter: int
    #: Each row's component. SVI's components are numbered as their matches in CAVI are.
    labels: np.ndarray = field(repr=False)
    #: The curve: the exact ELBO `elbos[i]` after `times[i]` seconds, from the shared start on.
    times: np.ndarray = field(repr=False)
    elbos: np.ndarray = field(repr=False)
    #: The components' ``weights``, ``mean``, ``stddev``, ``skewness`` and ``tail``.
    parameters: dict[str, np.ndarray] = field(repr=False)

    @property
    def seconds(self) -> float:
        return float(self.times[-1])

    def seconds_to(self, elbo: float) -> float | None:
        """When the curve first reached `elbo`, or None if it never did."""
        reached = self.times[self.elbos >= elbo]
        return float(reached[0]) if len(reached) else None


@dataclass(frozen=True, eq=False)
class Trial:
    """One method under one seed. `Comparison.to_frame` describes the figures."""

    method: str
    seed: int
    seconds: float
    n_iter: int
    converged: bool
    elbo: float | None
    held_out: float | None
    ari: float
    widths: dict[str, float]
    #: Each fitted row's component, numbered as in CAVI.
    labels: np.ndarray = field(repr=False)
    #: The ELBO's curve, as in `Outcome`; empty for a method without one.
    times: np.ndarray = field(repr=False)
    elbos: np.ndarray = field(repr=False)

    def figures(self) -> dict[str, Any]:
        names = "method", "seed", "seconds", "n_iter", "converged", "elbo", "held_out", "ari"
        widths = {f"width_{name}": value for name, value in self.widths.items()}
        return {name: getattr(self, name) for name in names} | widths


@dataclass(frozen=True, eq=False)
class Comparison:
    """The result of `compare`. Print it for a report.

    Attributes
    ----------
    cavi, svi : Outcome
        Each has ``elbo``, ``seconds``, ``n_iter``, ``converged``, ``labels``, ``parameters`` and
        the curve ``times``, ``elbos``, under the first seed. `svi` is None if it was not run.
    search_seconds : float
        CPU seconds of the search that all methods started from.
    trials : tuple
        One for each row of `to_frame`, with its ``labels``, ``times`` and ``elbos`` too.
    fitted_rows : ndarray or None
        If some rows were held out, the positions of the others, to which the labels belong.
    """

    __module__ = "pyro_nig.infer.comparison"

    cavi: Outcome
    svi: Outcome | None
    search_seconds: float
    trials: tuple[Trial, ...] = field(default=(), repr=False)
    fitted_rows: np.ndarray | None = field(default=None, repr=False)

    @property
    def n_components(self) -> int:
        """The number of components that the search found."""
        return len(self.cavi.parameters["weights"])

    @property
    def ari(self) -> float:
        """The adjusted Rand index between the clusters of CAVI and of SVI."""
        return float(adjusted_rand_score(self.cavi.labels, self._svi().labels))

    @property
    def parameter_gaps(self) -> dict[str, float]:
        """The largest difference between CAVI's and SVI's components, for each parameter.

        That of ``mean`` is in the component's standard deviations, and those of ``stddev`` and
        ``tail`` are relative.
        """
        ours, theirs = self.cavi.parameters, self._svi().parameters
        unit = {"mean": ours["stddev"], "stddev": ours["stddev"], "tail": ours["tail"]}
        return {
            name: float((abs(theirs[name] - ours[name]) / unit.get(name, 1)).max()) for name in ours
        }

    def to_frame(self) -> pd.DataFrame:
        """A row for each method and seed.

        Returns
        -------
        DataFrame
            ``method`` and ``seed``; CPU ``seconds``, ``n_iter`` and ``converged``; ``elbo``, which
            NUTS and the calibration lack; ``held_out``, the mean log predictive density of a
            held-out row; ``ari``, the agreement of the labels with CAVI's; and ``width_weights``,
            ``width_mean``, ``width_scale`` and ``width_tail``, each the median ratio of a 90%
            interval's width to that of CAVI's calibrated one.
        """
        frame = pd.DataFrame([trial.figures() for trial in self.trials])
        return frame.astype({"elbo": float, "held_out": float}) if self.trials else frame

    def to_dict(self) -> dict[str, Any]:
        """All but the labels, in types that `json.dumps` takes.

        Returns
        -------
        dict
            ``trials`` holds the rows of `to_frame`.
        """
        report: dict[str, Any] = {
            "n_rows": len(self.cavi.labels),
            "n_components": self.n_components,
        }
        if self.svi is not None:
            report |= {"ari": self.ari, "parameter_gaps": self.parameter_gaps}
        report["search_seconds"] = self.search_seconds
        for name, outcome in (("cavi", self.cavi), ("svi", self.svi)):
            if outcome is not None:
                report[name] = {
                    "elbo": outcome.elbo,
                    "seconds": outcome.seconds,
                    "n_iter": outcome.n_iter,
                    "converged": outcome.converged,
                    "times": outcome.times.tolist(),
                    "elbos": outcome.elbos.tolist(),
                    "parameters": {k: value.tolist() for k, value in outcome.parameters.items()},
                }
        return report | {"trials": [trial.figures() for trial in self.trials]}

    @property
    def _is_plain(self) -> bool:
        """Whether it holds one run of CAVI and of SVI on all rows, and no more."""
        return self.svi is not None and self.fitted_rows is None and len(self.trials) <= 3

    def __str__(self) -> str:
        head = (
            f"Rows: {len(self.cavi.labels):,}; components: {self.n_components} "
            f"(the search took {self.search_seconds:.2f} s)"
        )
        return "\n".join([head, "", *(self._pair() if self._is_plain else self._table())])

    def _svi(self) -> Outcome:
        if self.svi is None:
            raise ValueError("'svi' was not among the methods; see to_frame() for those that were")
        return self.svi

    def _pair(self) -> list[str]:
        target = max(self.cavi.elbo, self._svi().elbo) - CLOSE
        lines = [f"{'':4}{'ELBO':>14}{'steps':>8}{'CPU s':>9}{'to within 1 nat':>17}"]
        for name, outcome in (("CAVI", self.cavi), ("SVI", self._svi())):
            close = outcome.seconds_to(target)
            lines.append(
                f"{name:4}{outcome.elbo:14.2f}{outcome.n_iter:8}{outcome.seconds:9.3f}"
                f"{'never' if close is None else format(close, '.3f'):>17}"
                + ("" if outcome.converged else "  (not converged)")
            )
        lines += ["", f"Agreement of the clusters (adjusted Rand index): {self.ari:.3f}"]
        lines.append("Largest difference between matched components:")
        differences = self.parameter_gaps.items()
        return lines + [f"  {k:9}{value:.3f}{DIFFERENCE_UNITS[k]}" for k, value in differences]

    def _table(self) -> list[str]:
        columns = {"seconds": ("CPU s", 3), "elbo": ("ELBO", 2), "held_out": ("held out", 3)}
        columns |= {"ari": ("ARI", 3)} | {f"width_{name}": (name, 2) for name in WIDTHS}
        frame, cells, notes = self.to_frame(), {}, []
        for method, runs in frame.groupby("method", sort=False):
            medians = runs[list(columns)].median()
            cells[LABELS[method]] = {
                title: "-" if np.isnan(medians[name]) else f"{medians[name]:.{digits}f}"
                for name, (title, digits) in columns.items()
            }
            if (failed := int((~runs["converged"]).sum())) and method != "calibrated":
                notes.append(f"Not converged: {LABELS[method]}, in {failed} of {len(runs)} runs.")
        seeds = frame["seed"].nunique()
        return [
            pd.DataFrame(cells).T.to_string(),
            "",
            *[f"Each figure is the median of {seeds} seeds."] * (seeds > 1),
            "Held out: the log predictive density of a row. ARI: agreement with CAVI's labels.",
            "Last four columns: the width of 90% intervals over that of the calibrated ones.",
            *notes,
        ]
