"""What each channel of a tube is for, what to call it, and which ones are stained."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from ..cells import clean, fold
from ..table import Table, free_names
from ..tube import Channel, Tube

TIME, BOOKKEEPING, SCATTER = "acquisition time", "the instrument's bookkeeping", "light scatter"
WIDTH = "a pulse's width"

_ROLE_OF_KIND = {
    "time": TIME,
    **dict.fromkeys(("forward scatter", "side scatter", "electronic volume"), SCATTER),
    **dict.fromkeys(("index", "classification"), BOOKKEEPING),
}
_ROLE_OF_NAME = {
    TIME: r"time(?: ?(?:\d+|stamp|lsw|msw)| .*)?|hdr t|tlsw|tmsw|clock",
    BOOKKEEPING: (
        r"hdr .*|(?:event|cell) ?(?:#|no|nr|num|number|id|index|count|counter|length|info)?"
        r"|(?:file|sample|batch|well|plate|tube|patient|donor|gate|cluster|population|orig\w*)"
        r" ?(?:#|no|num|number|id|index)?|index|label|individual|sort.*|tray [xy]|drop ?phase"
        r"|center|offset|residual|amplitude|bead ?dist|bc separation dist|mahalanobis dist"
        r"|(?:t ?sne|umap|opt ?sne|flowsom|phenograph).*|ratio|saturated"
        r"|(?:trigger )?pulse width|width|(?:cluster|class)(?: \d+)?"
    ),
    SCATTER: r"(?:[a-z]+ ?)?[fsb]sc(?![a-z]{2}).*|[fs]s(?:\d* .*|\d*)|.*scatter.*|light ?loss.*|ev",
}
_PULSE = re.compile(r" (a|area|int|h|height|peak|w|width|tof|log|lin)\b")
_RANK = {"h": 1, "height": 1, "peak": 1, "lin": 2}
_WIDTHS = {"w", "width", "tof"}
# FlowJo 10 writes Comp-FITC-A or FJComp-FITC-A, FlowJo 9 <FITC-A>, and R makes that X.FITC.A.
_COMPENSATED = re.compile(
    r"(?:fj)?comp(?:ensated)?[-_. ]+(.+)|<(.+)>|x\.(.+)\.|(.+?)[-_. (]+comp(?:ensated)?\)?"
)
_SPECTRAL_DETECTOR, _FEWEST_SPECTRAL = re.compile(r"(?:uv|v|b|yg|r)\d\d?"), 14
_ISOTOPE = re.compile(r"\(?(?:[a-z]{1,2} ?\d{2,3}|\d{2,3} ?[a-z]{1,2})\)? ?(?:di|dd)?")
_MASS_DETECTOR = re.compile(r".*\d\d\)? ?d[id]")
_MASS_CONTROL = re.compile(
    r"(?<![a-z])(?:dna|(?:eq)?beads?|eq|bckg|bkg|background|barcode|bc(?= ?\d)|intercalator)"
    r"(?![a-z])"
)
# No antibody carries these, and the second set is put to use only where a label says so.
_NEVER_A_TAG = re.compile(r"\(?\d*(?:bckg|ar|arar|xe|ba|pb|cs)(?: ?\d+)?\)? ?d[id]")
_SELDOM_A_TAG = re.compile(r"\(?(?:ir ?19[13]|ce ?140|i ?127|sn ?120)\)? ?d[id]")
_NO_MARKER = {"", "na", "n/a", "none", "empty", "blank", "unused", "unstained"}


def _plain(name: str) -> str:
    return " ".join(re.sub(r"[-_.]", " ", fold(name)).split())


def uncompensated_name(name: str) -> str:
    """A detector's name in lower case, without the mark that an export gives a compensated one."""
    match = _COMPENSATED.fullmatch(fold(name))
    return next(filter(None, match.groups())) if match else fold(name)


def named_as_compensated(detector: str) -> bool:
    return _COMPENSATED.fullmatch(fold(detector)) is not None


def role(channel: Channel) -> str | None:
    """What a channel records, unless that is a dye or a metal."""
    if by_kind := _ROLE_OF_KIND.get(_plain(channel.kind)):
        return by_kind
    # Some instruments number their detectors, and say only in the label that one is scatter.
    for found, pattern in _ROLE_OF_NAME.items():
        names = [channel.detector, channel.marker] if found == SCATTER else [channel.detector]
        if any(re.fullmatch(pattern, _plain(uncompensated_name(name))) for name in names):
            return found
    return WIDTH if _WIDTHS & _pulse(channel) else None


def is_mass(tube: Tube) -> bool:
    """Whether the tube went through a mass cytometer."""
    return re.search("cytof|helios|dvs", fold(tube.instrument)) is not None or any(
        fold(channel.kind) == "mass" or _MASS_DETECTOR.fullmatch(_plain(channel.detector))
        for channel in tube.channels
    )


def marker_of(channel: Channel) -> str:
    """A channel's marker, or nothing if its label only repeats the detector or the isotope."""
    label, detector = _plain(channel.marker), _plain(channel.detector)
    repeats = _stem(channel.marker) == _stem(channel.detector)
    if _MASS_DETECTOR.fullmatch(detector) and _ISOTOPE.fullmatch(label):
        # CD45 looks like an isotope of cadmium, so the mass must be the detector's too.
        repeats = re.findall(r"\d+", label) == re.findall(r"\d+", detector)
    return (
        ""
        if repeats or label in _NO_MARKER or role(channel) in (TIME, BOOKKEEPING, SCATTER)
        else clean(channel.marker)
    )


def name_by_marker(table: Table, in_matrix: Collection[int] = ()) -> None:
    """Call an FCS table's columns by their markers, and set aside all but the stained ones.

    Of a detector's readings, one that is `in_matrix` is preferred, since it can be compensated.
    """
    assert table.tube is not None
    channels = table.tube.channels
    table.set_aside = _not_stained(table.tube, table.columns, in_matrix)
    detectors = [clean(channel.detector) or f"V{n}" for n, channel in enumerate(channels, 1)]
    markers = list(map(marker_of, channels))
    used = [fold(marker) for at, marker in enumerate(markers) if at not in table.set_aside]
    names = [
        f"{marker} ({detector})"
        if marker and used.count(fold(marker)) > (position not in table.set_aside)
        else marker or detector
        for position, (marker, detector) in enumerate(zip(markers, detectors, strict=True))
    ]
    table.names = free_names((), names)
    table.aliases = {
        position: channel.marker if name == detector else detector
        for position, (name, detector, channel) in enumerate(
            zip(names, detectors, channels, strict=True)
        )
    }


def _not_stained(
    tube: Tube, columns: Sequence[np.ndarray], in_matrix: Collection[int]
) -> dict[int, str]:
    """The reason why each channel is not modelled by default."""
    channels = tube.channels
    reasons = {at: found for at, channel in enumerate(channels) if (found := role(channel))}

    def rest() -> list[int]:
        return [at for at in range(len(channels)) if at not in reasons]

    def set_aside(positions: Sequence[int], reason: str) -> None:
        if len(positions) < len(rest()):
            reasons.update(dict.fromkeys(positions, reason))

    if not rest():  # scatter is all there is
        return {at: found for at, found in reasons.items() if found != SCATTER}
    set_aside(_before_unmixing({at: channels[at] for at in rest()}), "a detector before unmixing")
    if is_mass(tube):
        controls = [at for at in rest() if _is_mass_control(channels[at])]
        set_aside(controls, "beads, barcodes, DNA or the instrument's noise")
    readings: dict[str, list[int]] = {}
    for at in rest():
        readings.setdefault(_stem(channels[at].detector), []).append(at)
    unnamed = [own for own in readings.values() if not any(marker_of(channels[at]) for at in own)]
    set_aside([at for own in unnamed for at in own], "no marker is named")
    for own in readings.values():
        if len(own) > 1 and own[0] not in reasons:
            ranks = {at: _rank(channels[at], columns[at], at in in_matrix) for at in own}
            worse = [at for at in own if ranks[at] > min(ranks.values())]
            set_aside(worse, "another reading of a detector that is used")
    return reasons


def _before_unmixing(dyes: dict[int, Channel]) -> list[int]:
    """A spectral cytometer's detectors, by their $PnTYPE or else by their many numbered names."""
    kinds = {at: _plain(channel.kind) for at, channel in dyes.items()}
    if "unmixed fluorescence" in kinds.values():
        return [at for at, kind in kinds.items() if kind == "raw fluorescence"]
    stems = {at: _stem(channel.detector) for at, channel in dyes.items() if not marker_of(channel)}
    numbered = {at: stem for at, stem in stems.items() if _SPECTRAL_DETECTOR.fullmatch(stem)}
    return list(numbered) if len(set(numbered.values())) >= _FEWEST_SPECTRAL else []


def _is_mass_control(channel: Channel) -> bool:
    detector = _plain(channel.detector)
    return bool(
        _MASS_CONTROL.search(_plain(channel.marker))
        or _NEVER_A_TAG.fullmatch(detector)
        or (_SELDOM_A_TAG.fullmatch(detector) and not marker_of(channel))
    )


def _pulse(channel: Channel) -> set[str]:
    return {*_PULSE.findall(_plain(uncompensated_name(channel.detector))), fold(channel.feature)}


def _stem(name: str) -> str:
    """What all readings of one detector have in common."""
    return re.sub("[ /]", "", _PULSE.sub("", _plain(uncompensated_name(name))))


def _rank(channel: Channel, values: np.ndarray, in_matrix: bool) -> tuple[int, ...]:
    """Orders the readings of one detector, the best first; an area comes before a height."""
    return (
        not (in_matrix or named_as_compensated(channel.detector)),
        not marker_of(channel),
        not named_as_compensated(channel.detector),
        not channel.logarithmic,
        bool(2 * np.count_nonzero(values == 0) > len(values)),
        sum(_RANK.get(word, 0) for word in _pulse(channel)),
    )
