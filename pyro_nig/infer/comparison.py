"""CAVI and SVI side by side: one model, one start, one objective."""

import time
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from sklearn.metrics import adjusted_rand_score
from torch import Tensor

from pyro_nig import _checks as checks
from pyro_nig import _devices as devices
from pyro_nig._data.source import Chunk
from pyro_nig._fitting.loop import CaviLoop, Fit
from pyro_nig._fitting.options import MAX_ITER, TOL
from pyro_nig._vi.backends.update import Step
from pyro_nig._vi.empirical_bayes import Learning
from pyro_nig._vi.progress import Monitor, Progress
from pyro_nig._vi.state import State
from pyro_nig.guides import MeanFieldGuide
from pyro_nig.infer import svi
from pyro_nig.infer.conjugacy import check_pair
from pyro_nig.infer.randomness import seeded
from pyro_nig.models import NIGMixtureModel
from pyro_nig.models.batch import check_table
from pyro_nig.models.plug_in import column_margins

CLOSE = 1.0  # nats
GAP_UNITS = {
    "weights": "",
    "mean": " standard deviations",
    "stddev": " relative",
    "skewness": "",
    "tail": " relative",
}


@dataclass(frozen=True, eq=False)
class Outcome:
    """What one method reached. Times are CPU seconds of its own updates."""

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
class Comparison:
    """The result of `compare`. Print it for a report."""

    cavi: Outcome
    svi: Outcome
    #: CPU seconds of the search that both methods started from.
    search_seconds: float

    @property
    def n_components(self) -> int:
        return len(self.cavi.parameters["weights"])

    @property
    def ari(self) -> float:
        """The adjusted Rand index between the two methods' clusters."""
        return float(adjusted_rand_score(self.cavi.labels, self.svi.labels))

    @property
    def parameter_gaps(self) -> dict[str, float]:
        """The largest difference between matched components, for each kind of parameter.

        That of ``mean`` is in the component's standard deviations, and those of ``stddev`` and
        ``tail`` are relative.
        """
        ours, theirs = self.cavi.parameters, self.svi.parameters
        unit = {"mean": ours["stddev"], "stddev": ours["stddev"], "tail": ours["tail"]}
        return {
            name: float((abs(theirs[name] - ours[name]) / unit.get(name, 1)).max()) for name in ours
        }

    def to_dict(self) -> dict[str, Any]:
        """All but the labels, in types that `json.dumps` takes."""
        methods = {
            name: {
                "elbo": outcome.elbo,
                "seconds": outcome.seconds,
                "n_iter": outcome.n_iter,
                "converged": outcome.converged,
                "times": outcome.times.tolist(),
                "elbos": outcome.elbos.tolist(),
                "parameters": {key: value.tolist() for key, value in outcome.parameters.items()},
            }
            for name, outcome in (("cavi", self.cavi), ("svi", self.svi))
        }
        return {
            "n_rows": len(self.cavi.labels),
            "n_components": self.n_components,
            "ari": self.ari,
            "parameter_gaps": self.parameter_gaps,
            "search_seconds": self.search_seconds,
            **methods,
        }

    def __str__(self) -> str:
        target = max(self.cavi.elbo, self.svi.elbo) - CLOSE
        lines = [
            f"Rows: {len(self.cavi.labels):,}; components: {self.n_components} "
            f"(the search took {self.search_seconds:.2f} s)",
            "",
            f"{'':4}{'ELBO':>14}{'steps':>8}{'CPU s':>9}{'to within 1 nat':>17}",
        ]
        for name, outcome in (("CAVI", self.cavi), ("SVI", self.svi)):
            close = outcome.seconds_to(target)
            lines.append(
                f"{name:4}{outcome.elbo:14.2f}{outcome.n_iter:8}{outcome.seconds:9.3f}"
                f"{'never' if close is None else format(close, '.3f'):>17}"
                + ("" if outcome.converged else "  (not converged)")
            )
        lines += ["", f"Agreement of the clusters (adjusted Rand index): {self.ari:.3f}"]
        lines.append("Largest difference between matched components:")
        lines += [f"  {key:9}{gap:.3f}{GAP_UNITS[key]}" for key, gap in self.parameter_gaps.items()]
        return "\n".join(lines)


@devices.ignores_default
def compare(
    data: Any,
    model: NIGMixtureModel | None = None,
    *,
    n_components: int | None = None,
    seed: int | None = None,
    max_iter: int = MAX_ITER,
    progress_bar: bool = False,
) -> Comparison:
    """Fit the same mixture by CAVI and by stock SVI, and report how they differ.

    The closed-form search first settles the number of components, their form and the priors. Both
    methods then start from unskewed components on its partition, and raise the same ELBO.

    Parameters
    ----------
    data : array, data frame or tensor of shape (n, d)
        NaN marks a missing value.
    model : NIGMixtureModel, optional
        Supplies the options; it is not changed.
    n_components : int, optional
        Fix the number of components.
    seed : int, optional
        Makes all but the times repeatable, and leaves torch's generator alone.
    max_iter : int
        The most steps for either method.
    progress_bar : bool, default=False
    """
    model = NIGMixtureModel() if model is None else model
    check_pair(model, MeanFieldGuide(model))
    checks.check_count("max_iter", max_iter)
    rows, pair = Chunk(_as_tensor(data)), svi.new_pair(model)
    svi.require_plain(rows)
    with seeded(seed, rows.values.device):
        began = time.process_time()
        pair.run(rows, n_components=n_components, seed=seed, progress_bar=progress_bar)
        seconds, found = time.process_time() - began, pair._state()
        assert found is not None
        start = svi.restart(found.to(devices.HOST), rows)
        by_cavi = ascend_in_closed_form(model, start, rows, max_iter)
        by_svi = svi.ascend(model, start, rows, max_iter, TOL, progress_bar)
    return Comparison(*matched_outcomes(by_cavi, by_svi, rows), seconds)


@dataclass(frozen=True)
class _TimedLoop(CaviLoop):
    #: The CPU time at which each q(θ) came to be evaluated.
    ready: list[float] = field(default_factory=list)

    def _local_step(self, step: Step) -> Fit:
        self.ready.append(time.process_time())
        return super()._local_step(step)


@torch.no_grad()
def ascend_in_closed_form(
    model: NIGMixtureModel, start: State, rows: Chunk, max_iter: int
) -> svi.Climb:
    """CAVI's sweeps with the prior held fixed, as it is for SVI.

    As for SVI, a reading has the time at which its q(θ) was ready. The local step that measures
    it is the first half of the next sweep, and is charged to that.
    """

    def read(progress: Progress) -> None:
        readings.append(svi.Reading(len(readings), loop.ready[-1] - began, progress.elbo))

    learning = None if model._specification.preset == "paper" else Learning()
    loop = _TimedLoop(rows, start.scaler, learning, Monitor(rows.total_weight, read))
    readings = [svi.Reading(0, 0.0, float(loop.evaluate(start.prior, start.posterior).elbo))]
    began = time.process_time()
    # A copy, so that nothing cached by the first reading comes free.
    fit = loop.evaluate(start.prior, replace(start.posterior))
    result = loop.converge(fit, TOL, max_iter)
    return svi.Climb(replace(start, posterior=result.posterior), readings, result.converged)


def matched_outcomes(by_cavi: svi.Climb, by_svi: svi.Climb, rows: Chunk) -> tuple[Outcome, Outcome]:
    """Describe both, with SVI's components paired to CAVI's by the rows they share."""
    ours, theirs = (
        rows.assign(state.posterior.expectations(state.prior), state.scaler, rows.has_missing)
        for state in (by_cavi.state, by_svi.state)
    )
    shared = (ours.responsibilities @ theirs.responsibilities.T).cpu().numpy()
    first, second = linear_sum_assignment(shared, maximize=True)
    return (
        _outcome(by_cavi, ours.responsibilities, first.tolist()),
        _outcome(by_svi, theirs.responsibilities, second.tolist()),
    )


def _outcome(climb: svi.Climb, responsibilities: Tensor, order: list[int]) -> Outcome:
    scaler = climb.state.scaler
    point = climb.state.posterior[order].point().transformed(scaler.centre, scaler.scale)
    columns = column_margins(point)
    moments = (point.weights, columns.mean, columns.stddev, columns.skewness, point.tail)
    steps, times, elbos = map(np.array, zip(*climb.readings, strict=True))
    labels = responsibilities[order].argmax(0).cpu().numpy()
    parameters = {name: value.cpu().numpy() for name, value in zip(GAP_UNITS, moments, strict=True)}
    return Outcome(climb.elbo, climb.converged, int(steps[-1]), labels, times, elbos, parameters)


def _as_tensor(data: Any) -> Tensor:
    if not isinstance(data, Tensor):
        try:
            array = np.asarray(data)
            data = torch.from_numpy(array.astype(complex if np.iscomplexobj(array) else float))
        except (TypeError, ValueError) as error:
            raise ValueError(f"data must hold numbers only: {error}") from None
    check_table(data)
    return data.detach().double()
