"""Decide what has been done to a file's events: have they been transformed, or compensated?

The signs are a file's keywords, its channels' names, its values, and what a model's own events
looked like. Where they conflict, the file is refused with the flag that settles it.
"""

import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..columns.names import NameIndex
from ..columns.numeric import to_numbers
from ..errors import TableError, listed
from ..table import Table
from .channels import is_mass, named_as_compensated, role
from .preparation import Appearance, Preparation
from .spillover import Spillover, match_detectors, own_spillover

#: No arcsinh, logarithmic or logicle value passes this, and most linear ones do.
TRANSFORMED_BELOW = 20
#: On a linear scale that ends below this, as MACSQuant's 1,000 does, a dim stain stays as small.
_NARROW_SCALE = range(1000, 4097)
#: Small values are refused if a sample of the model's own events would so seldom be all small.
_BY_CHANCE = 1e-3
_SAMPLED_EVENTS, _FEWEST_BRIGHT, _BRIGHT_PROPORTION = 20_000, 10, 0.02
_SMALLEST_SPILLOVER = 10  # on the linear scale; a smaller count may well be zero by chance


@dataclass(frozen=True)
class Compensation:
    """The matrix to apply to the table's columns at `sources`, if any, and a note that says so."""

    note: str
    spillover: Spillover | None = None
    sources: tuple[int, ...] = ()
    seemed_compensated: bool = False


def is_transformed(table: Table, chosen: Sequence[int], stated: Collection[int]) -> bool:
    """Whether a tube's stains are transformed already, leaving aside those with a `stated` scale.

    Exports often transform the stains alone, so the other detectors are no evidence.
    """
    assert table.tube is not None
    channels = table.tube.channels
    dyes = [at for at, channel in enumerate(channels) if role(channel) is None]
    modelled = [at for at in dyes if at in chosen]
    stains = [at for at in dyes if at in chosen or at not in table.set_aside]
    if not modelled or any(channels[at].integer for at in modelled):
        return False
    large = [at for at in stains if not _is_small(table.columns[at]).all()]
    small = [at for at in modelled if at not in large and _has_fractions(table.columns[at])]
    if small and not large:
        return True
    doubtful = [at for at in small if at not in stated and channels[at].range not in _NARROW_SCALE]
    if doubtful:
        problem = (
            f"the values of {listed([table.names[at] for at in doubtful])} are as small as "
            f"transformed ones, while those of {listed([table.names[at] for at in large], 3)} are "
            "linear"
        )
        remedy = "Say which they are with --transformed or --no-transformed, or --cofactor NAME=0"
        if 2 * len(doubtful) >= len(modelled):
            raise TableError(f"{problem}. {remedy}")
        if not is_mass(table.tube):  # where a few metals count so little
            warnings.warn(f"{problem}. All were taken as linear. {remedy}", stacklevel=1)
    return False


def proportion_small(stains: Sequence[np.ndarray]) -> float:
    """Estimate how often an event is small in every one of these columns."""
    small = np.all(list(map(_is_small, stains)), axis=0)
    return 1.0 if small.all() else float((small.sum() + 1) / (small.size + 2))


def check_scale(table: Table, positions: Sequence[int], preparation: Preparation) -> None:
    """Refuse events that are transformed when the model's were linear, or the reverse."""
    appearance = preparation.appearance
    if appearance is None:  # only values on a wide linear scale are given such a cofactor
        stains = [at for at, each in enumerate(preparation.columns) if (each.cofactor or 0) >= 5]
        appearance = Appearance(tuple(stains), small_events=0.5)
    readings = [to_numbers(table, positions[column], []) for column in appearance.stains]
    if proportion_small(readings) < 1:
        if appearance.transformed and appearance.small_events == 1:
            raise TableError(
                "the model was fitted to events that were transformed already, and these values "
                "are linear. Transform them in the same way first; if that is done, use "
                "--transformed"
            )
    elif (
        appearance.small_events**table.n_rows < _BY_CHANCE
        and any(map(_has_fractions, readings))
        and (table.tube is None or is_transformed(table, positions, ()))
    ):
        problem = (
            "these values are so small that they seem transformed already, and the model takes "
            "linear ones. If they were prepared as the model's are, use --transformed, or in "
            "Python the pipeline's last step, as in model[-1].predict(X). If they are linear, use "
            "--no-transformed"
        )
        if preparation.appearance or not table.keywords:
            raise TableError(problem)
        warnings.warn(problem, stacklevel=1)  # release 0.2 may have been fitted to this FCS file


def as_stated(
    preparation: Preparation, transformed: bool | None, compensation: bool | None
) -> Preparation:
    """A model's preparation for events whose state the user has given."""
    if transformed is None and not compensation:
        return preparation
    appearance = preparation.appearance or Appearance((), small_events=1.0)
    if transformed:
        columns = (
            replace(each, cofactor=None, low=None, high=None) for each in preparation.columns
        )
        return Preparation(tuple(columns), appearance=Appearance((), 1.0, transformed=True))
    if transformed is not None:
        if appearance.transformed:
            raise TableError("--no-transformed: the model was fitted to transformed events")
        appearance = replace(appearance, small_events=1.0)
    if compensation:
        appearance = replace(appearance, seemed_compensated=True)
    return replace(preparation, appearance=appearance)


def choose_compensation(
    table: Table, positions: Sequence[int], preparation: Preparation
) -> Compensation:
    """How to compensate the modelled columns at `positions`, unless that has been done."""
    appearance = preparation.appearance
    needed = appearance is not None and appearance.needed_matrix
    if appearance and appearance.transformed:
        return Compensation("Not compensated: the values are transformed already.")
    if preparation.compensation == "none":
        return Compensation("Not compensated: compensation is turned off.")
    channels = table.tube.channels if table.tube else ()
    dyes = [at for at in positions if not channels or role(channels[at]) is None]
    detectors = _detectors(table, positions, preparation)
    pending = [at for at in dyes if not named_as_compensated(detectors[at])]
    if appearance and dyes and not pending:
        if preparation.compensation == "given" and not needed:
            raise TableError("--spillover: the channels' names show that they are compensated")
        return Compensation("Not compensated: the channels' names show that it has been done.")
    spillover, source = _matrix_for(table, preparation)
    if spillover is None:
        if needed:
            raise TableError(
                "the model's events were compensated, each file with its own matrix, and these "
                "have none. Give one with --spillover, or if they are compensated already use "
                "--no-compensation"
            )
        lack = "the file has no spillover matrix"
        if table.tube and "," in table.tube.spillover:
            lack = "the file's spillover matrix lists no numbers"
        return Compensation(f"Not compensated: {lack} (see --spillover).")
    if spillover.is_identity:
        return Compensation(f"Not compensated: {source} is the identity.")

    found = _locate(table, detectors, spillover, as_released=appearance is None)
    covered = [index for index, at in enumerate(found) if at in positions]
    # A model of release 0.2 used the whole matrix or none of it.
    kept = spillover.needed_for(covered) if appearance and covered else range(len(found))
    absent = [spillover.detectors[index] for index in kept if found[index] is None]
    if absent or not covered:
        problem = f"{source} covers none of {listed([table.names[at] for at in positions])}"
        if absent:
            problem = f"{source} needs {listed(absent)}, which the file lacks"
        if absent and (not channels or preparation.compensation == "given" or (needed and covered)):
            raise TableError(
                f"{problem}. Compensation needs every detector that spills into a modelled one. "
                "If the values are compensated, use --no-compensation"
            )
        if pending and (covered or needed or not absent):
            remedy = "Give another with --spillover, or if none is needed use --no-compensation"
            warnings.warn(f"not compensated: {problem}. {remedy}", stacklevel=1)
        return Compensation(f"Not compensated: {problem}.")

    spillover = spillover.restricted(kept)
    sources = tuple(at for index in kept if (at := found[index]) is not None)
    seemed_compensated = _check_values(table, sources, spillover, source, appearance)
    note = f"Compensated {len(sources)} detectors with {source} (see --no-compensation)."
    if uncovered := [table.names[at] for at in pending if at not in sources]:
        note += f" Not in the matrix, and so not compensated: {', '.join(uncovered)}."
    return Compensation(note, spillover, sources, seemed_compensated)


def _detectors(table: Table, positions: Sequence[int], preparation: Preparation) -> dict[int, str]:
    """Each column's detector. In a plain table, the model's columns are as they were in the fit."""
    if table.tube:
        return dict(enumerate(channel.detector for channel in table.tube.channels))
    modelled = zip(positions, preparation.columns, strict=True)
    return dict(enumerate(table.names)) | {at: column.detector for at, column in modelled}


def _locate(
    table: Table, names: dict[int, str], spillover: Spillover, as_released: bool
) -> list[int | None]:
    """The column of each of a matrix's detectors: by the detector's name, or else by a label."""
    if not as_released:
        names = {at: name for at, name in names.items() if not named_as_compensated(name)}
        matches = match_detectors(spillover.detectors, list(names.values()))
        found = [None if match is None else list(names)[match] for match in matches]
    else:  # release 0.2 knew no other spellings, and its models predict as they did
        found = list(map({name: at for at, name in names.items()}.get, spillover.detectors))
    index = NameIndex(table)
    for place, name in enumerate(spillover.detectors):
        if found[place] is None and len(labelled := index.matches(name)) == 1:
            found[place] = labelled[0] if labelled[0] in names else None
    if twice := {table.names[at] for at in found if at is not None and found.count(at) > 1}:
        raise TableError(f"the spillover matrix names {listed(sorted(twice))} twice")
    return found


def _is_small(values: np.ndarray) -> np.ndarray:
    return ~(np.abs(values) >= TRANSFORMED_BELOW)  # a missing value counts as small


def _has_fractions(values: np.ndarray) -> bool:
    """Counts are linear however small they are, and a channel of zeros shows nothing."""
    return bool((values % 1 > 0).any())


def _matrix_for(table: Table, preparation: Preparation) -> tuple[Spillover | None, str]:
    """The matrix to use, and whose it is."""
    if preparation.compensation == "given":
        return preparation.spillover, "the matrix of --spillover"
    if table.tube and (own := own_spillover(table.tube)):
        return own, "the file's spillover matrix"
    return preparation.spillover, "the model's spillover matrix"


def _check_values(
    table: Table,
    sources: Sequence[int],
    spillover: Spillover,
    source: str,
    appearance: Appearance | None,
) -> bool:
    """Whether the values lack the matrix's spillover; refuse them unless the user knows that."""
    step = -(-table.n_rows // _SAMPLED_EVENTS) or 1
    observed = np.stack([to_numbers(table, at, [])[::step] for at in sources], axis=1)
    absent, tested = _absent_spillover(observed[~np.isnan(observed).any(axis=1)], spillover)
    if 2 * absent <= tested:
        return False
    if appearance and appearance.seemed_compensated:
        return True
    problem = (
        f"the values seem compensated already: they lack the spillover that {source} describes, "
        f"in {absent} of the {tested} pairs of detectors where it would show. If they are, use "
        "--no-compensation; to apply the matrix regardless, use --compensation"
    )
    if appearance and absent > 1:  # a single pair may be one wrong entry of the matrix
        raise TableError(problem)
    warnings.warn(f"the matrix was applied, but {problem}", stacklevel=1)
    return True


def _absent_spillover(observed: np.ndarray, spillover: Spillover) -> tuple[int, int]:
    """Count the pairs of detectors that lack their spillover, and those that could show it.

    Other dyes only add light. So before compensation the events brightest in one dye read at
    least its spillover in every other detector, and afterwards they read about zero there.
    """
    n_bright = max(_FEWEST_BRIGHT, int(_BRIGHT_PROPORTION * len(observed)))
    if len(observed) < 2 * n_bright:
        return 0, 0
    absent = present = 0
    for dye, signal in enumerate(spillover.compensate(observed).T):
        bright = np.argpartition(signal, -n_bright)[-n_bright:]
        expected = np.outer(signal[bright], spillover.matrix[dye])
        shows = expected.min(axis=0) > _SMALLEST_SPILLOVER
        shows[dye] = False
        ratios = observed[bright][:, shows] / expected[:, shows]
        low, middle, high = np.quantile(ratios, [0.25, 0.5, 0.75], axis=0)
        # Noise, or another stain on the same cells, spreads the ratios, and then they tell nothing.
        steady = high - low < 1 / 2
        absent += int(np.sum(steady & (middle < 1 / 3)))
        present += int(np.sum(steady & (middle > 2 / 3) & (middle < 3 / 2)))
    return absent, absent + present
