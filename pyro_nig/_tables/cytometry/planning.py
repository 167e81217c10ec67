"""Choose a preparation that suits a tube, where the user's settings leave it open."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..columns.annotations import Covariates
from ..columns.names import NameIndex
from ..columns.selection import Names, Selection, select_columns
from ..errors import TableError
from ..table import Table
from ..tube import Channel
from .channels import BOOKKEEPING, TIME, is_mass, marker_of, name_by_marker, role
from .events import compensated, describe_limits, find_channels
from .preparation import Appearance, Column, Limit, Preparation
from .spillover import Spillover, match_detectors, own_spillover
from .state import choose_compensation, is_transformed, proportion_small

MASS_COFACTOR = 5.0
FLOW_COFACTOR, FLOW_RANGE = 150.0, 2**18
_FEWEST_TIED, _TIED_OVER_NEIGHBOUR = 10, 5


@dataclass(frozen=True)
class Settings:
    """The user's say in the preparation.

    `cofactors` maps a channel's name, or "" for every stained channel, to its cofactor; 0 leaves
    it linear. ``None`` leaves `compensation` and `transformed` to the file's own signs.
    """

    raw: bool = False
    compensation: bool | None = None
    transformed: bool | None = None
    spillover: Spillover | None = None
    cofactors: Mapping[str, float] = field(default_factory=dict)
    censoring: bool = True

    def __post_init__(self) -> None:
        if self.raw and (self.spillover or self.cofactors):
            raise TableError("--raw leaves no room for --spillover or --cofactor")
        if self.transformed and (self.spillover or self.compensation):
            raise TableError("transformed values cannot be compensated; leave --transformed out")
        if self.transformed and any(self.cofactors.values()):
            raise TableError("--transformed and --cofactor contradict each other")
        if self.spillover and self.compensation is False:
            raise TableError("--spillover and --no-compensation contradict each other")
        for cofactor in self.cofactors.values():
            if not 0 <= cofactor < math.inf:
                raise TableError(f"--cofactor must be finite and not negative; got {cofactor}")

    @property
    def compensation_mode(self) -> str:
        return "given" if self.spillover else "none" if self.compensation is False else "file"


def choose_channels(
    table: Table,
    settings: Settings,
    columns: Names = None,
    truth: Names = None,
    *,
    groups: str | None = None,
    covariates: Covariates = None,
    exclude: Names = None,
) -> Selection:
    """`select_columns` for an FCS table: unless it is to stay raw, by marker and only stains."""
    if not settings.raw:
        assert table.tube is not None
        spillover, in_matrix = _spillover(table, settings), set()
        if spillover and not spillover.is_identity:
            detectors = [channel.detector for channel in table.tube.channels]
            found = [match_detectors([name], spillover.detectors)[0] for name in detectors]
            in_matrix = {at for at, place in enumerate(found) if place is not None}
        name_by_marker(table, in_matrix)
    return select_columns(
        table, columns, truth, groups=groups, covariates=covariates, exclude=exclude
    )


def plan(
    table: Table, positions: Sequence[int], settings: Settings
) -> tuple[Preparation, list[str]]:
    """The preparation of these columns of an FCS table, and notes on what it found."""
    assert table.tube is not None
    channels = table.tube.channels
    columns = [
        Column(table.names[at], channels[at].detector, marker_of(channels[at])) for at in positions
    ]
    if settings.raw:
        return Preparation(tuple(columns), raw=True), []
    transformed = _is_transformed(table, positions, settings)
    stains = [column for column, at in enumerate(positions) if role(channels[at]) is None]
    appearance = Appearance(
        tuple(stains),
        proportion_small([table.columns[positions[column]] for column in stains]),
        transformed,
        seemed_compensated=bool(settings.compensation),
    )
    mode = "none" if transformed else settings.compensation_mode
    spillover = None if transformed else _spillover(table, settings)
    preparation = Preparation(tuple(columns), mode, spillover, appearance=appearance)
    compensation = choose_compensation(table, positions, preparation)
    appearance = replace(
        appearance,
        needed_matrix=compensation.spillover is not None,
        seemed_compensated=compensation.seemed_compensated,
    )
    notes: list[str] = []
    if transformed and not settings.transformed:
        notes.append(
            "The stains' values are so small that they seem transformed already "
            "(see --no-transformed)."
        )
    cofactors = _cofactors(table, settings, transformed, compensation.sources)
    columns = [
        replace(column, cofactor=cofactors.get(at) or None)
        for column, at in zip(columns, positions, strict=True)
    ]
    if settings.censoring:
        values = compensated(table, positions, compensation)
        columns = [
            _with_limits(column, channels[at], table.columns[at], own)
            for column, at, own in zip(columns, positions, values, strict=True)
        ]
        notes += _unused_limits(table, positions)
    return replace(preparation, columns=tuple(columns), appearance=appearance), notes


def plan_alike(table: Table, first: Preparation, settings: Settings) -> Preparation:
    """The preparation of a further tube of a study, which must be like the `first` one."""
    own, _ = plan(table, find_channels(table, first)[0], settings)
    for wanted, found in zip(first.columns, own.columns, strict=True):
        if not NameIndex.alike(wanted.marker or wanted.detector, found.marker or found.detector):
            raise TableError(
                f"the markers differ: {found.detector} has {found.marker or 'none'} here, and "
                f"{wanted.marker or 'none'} in the first file"
            )
    scales = [_scale(each, table, settings) for each in (own, first)]
    if scales[0] != scales[1] and settings.transformed is None:
        raise TableError(
            f"its values seem {scales[0]}, and those of the first file {scales[1]}. Use files on "
            "one scale; if they all are, say which with --transformed or --no-transformed"
        )
    return own


def _scale(preparation: Preparation, table: Table, settings: Settings) -> str:
    appearance = preparation.appearance
    assert appearance is not None
    # A cofactor that is given makes each tube count as linear, so then its values must tell.
    given = table.options.arcsinh or any(settings.cofactors.values())
    small = given and appearance.small_events == 1
    return "transformed" if appearance.transformed or small else "linear"


def _spillover(table: Table, settings: Settings) -> Spillover | None:
    assert table.tube is not None
    uses_own = settings.compensation_mode == "file" and not settings.transformed
    return own_spillover(table.tube) if uses_own else settings.spillover


def _is_transformed(table: Table, positions: Sequence[int], settings: Settings) -> bool:
    """Reconcile the file's signs with the user's flags."""
    if table.options.arcsinh and (settings.cofactors or settings.transformed):
        other = "--cofactor" if settings.cofactors else "--transformed"
        raise TableError(f"--arcsinh transforms every column; leave it or {other} out")
    if settings.transformed is not None:
        return settings.transformed
    index = NameIndex(table)
    stated = [index.find(name, "--cofactor") for name in settings.cofactors if name]
    for_all = "" in settings.cofactors or table.options.arcsinh
    if not is_transformed(table, positions, positions if for_all else stated):
        return False
    problem = "the stains' values are so small that they seem transformed already"
    if settings.spillover:
        raise TableError(
            f"{problem}, and only linear values can be compensated. If they are linear, use "
            "--no-transformed"
        )
    if table.options.arcsinh or any(settings.cofactors.values()):
        remedy = "If they are linear, --no-transformed says so"
        warnings.warn(f"{problem}, but were taken as linear, as asked. {remedy}", stacklevel=2)
        return False
    return True


def _cofactors(
    table: Table, settings: Settings, transformed: bool, mixed: Sequence[int]
) -> dict[int, float]:
    """The cofactor of each channel by position; `mixed` are those that are compensated."""
    assert table.tube is not None
    dyes = {at: each for at, each in enumerate(table.tube.channels) if role(each) is None}
    if transformed or table.options.arcsinh:
        return {}
    if "" in settings.cofactors:
        cofactors = dict.fromkeys(dyes, settings.cofactors[""])
    elif is_mass(table.tube):
        cofactors = dict.fromkeys(dyes, MASS_COFACTOR)
    else:
        linear = _linear_cofactor(table, dyes)
        cofactors = {at: _flow_cofactor(each, at in mixed, linear) for at, each in dyes.items()}
    index = NameIndex(table)
    named = {name: value for name, value in settings.cofactors.items() if name}
    return cofactors | {index.find(name, "--cofactor"): value for name, value in named.items()}


def _flow_cofactor(channel: Channel, is_compensated: bool, linear: float) -> float:
    if channel.logarithmic:
        # From the bottom of its scale the arcsinh is the amplifier's own logarithm; compensation
        # spreads the first decade across zero.
        return _rounded(channel.bottom * (10 if is_compensated else 1))
    on_log_scale = "log" in channel.detector.lower() and 0 < channel.range <= 4096
    return 0 if on_log_scale else linear


def _linear_cofactor(table: Table, dyes: Mapping[int, Channel]) -> float:
    """150 for an 18-bit scale, and in proportion for the instrument's own."""
    size = max((channel.range for channel in dyes.values()), default=0)
    # Software that rewrites a file often puts the largest value there, which says nothing.
    if size < 1000 or not (math.log2(size).is_integer() or math.log10(size).is_integer()):
        return FLOW_COFACTOR
    scaled = FLOW_COFACTOR * size / FLOW_RANGE
    if size >= FLOW_RANGE:
        return _rounded(scaled) if size <= 2**24 else FLOW_COFACTOR
    values = np.concatenate([table.columns[at] for at in dyes])
    negative = values[values < 0]
    if (values > size).any() or all(channel.integer for channel in dyes.values()):
        return FLOW_COFACTOR
    # A cofactor inside the noise around zero would split the unstained events in two.
    noise = -np.quantile(negative, 0.05) if len(negative) else 0
    return _rounded(min(FLOW_COFACTOR, max(scaled, noise)))


def _rounded(value: float) -> float:
    return float(f"{value:.2g}")


def _with_limits(
    column: Column, channel: Channel, readings: np.ndarray, values: np.ndarray
) -> Column:
    known = np.isfinite(readings) & np.isfinite(values)
    readings, values = readings[known], values[known]
    if not len(readings) or readings.min() == readings.max():
        return column
    low = _upper_limit(-readings, -values, readings.min() == channel.bottom)
    highest, step = readings.max(), channel.top / max(channel.range - 1, 1)
    high = None
    if highest > channel.top / 2:
        high = _upper_limit(readings, values, channel.top <= highest <= channel.top + step)
    return replace(column, low=low and Limit(0.0 - low.reading, 0.0 - low.end), high=high)


def _upper_limit(readings: np.ndarray, values: np.ndarray, at_scale_end: bool) -> Limit | None:
    """A limit at the highest reading, if many events are tied there."""
    highest = readings.max()
    tied = readings == highest
    count, others = int(tied.sum()), readings[~tied]
    least = 2
    if not at_scale_end:
        neighbours = np.count_nonzero(others == others.max())
        least = max(_FEWEST_TIED, _TIED_OVER_NEIGHBOUR * int(neighbours))
    if count < least:
        return None
    # A dye alone reaches the limit at the limit's own value, so that is the column's end. It
    # moves outwards if it would censor more of the other events than are tied.
    rank = max(0, len(others) - count - 1)
    return Limit(float(highest), float(max(highest, np.partition(values[~tied], rank)[rank])))


def _unused_limits(table: Table, positions: Sequence[int]) -> list[str]:
    assert table.tube is not None
    unused = {
        at: channel
        for at, channel in enumerate(table.tube.channels)
        if at not in positions and role(channel) not in (TIME, BOOKKEEPING)
    }
    readings = [table.columns[at] for at in unused]
    columns = [
        _with_limits(Column(table.names[at], "", ""), channel, own, own)
        for (at, channel), own in zip(unused.items(), readings, strict=True)
    ]
    counts = describe_limits(columns, readings)
    note = (
        f"Events at the limit of a channel that is left out, censored only if it is used: {counts}."
    )
    return [note] if counts else []
