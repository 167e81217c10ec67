"""What each channel of a tube is for, what to call it, and which ones are stained."""

import re
from collections.abc import Sequence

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
        r"|(?:trigger )?pulse width|width"
    ),
    SCATTER: r"(?:[a-z]+ ?)?[fsb]sc(?![a-z]{2}).*|[fs]s(?:\d* .*|\d*)|.*scatter.*|light ?loss.*|ev",
}
_PULSE = re.compile(r" (a|area|int|h|height|peak|w|width|tof|log|lin)\b")
_RANK = {"h": 1, "height": 1, "peak": 1, "lin": 2}
_WIDTHS = {"w", "width", "tof"}
_COMPENSATED = re.compile(r"^(?:fj)?comp ")
_ISOTOPE = re.compile(r"\(?(?:[a-z]{1,2} ?\d{2,3}|\d{2,3} ?[a-z]{1,2})\)? ?(?:di|dd)?")
_MASS_DETECTOR = re.compile(r".*\d\d\)? ?d[id]")
_MASS_CONTROL = re.compile(
    r"\b(?:dna ?\d?|beads?|eq ?\d?|bckg|barcode ?\d*|bc ?\d+|intercalator)\b"
)
_NO_MARKER = {"", "na", "n/a", "none", "empty", "blank", "unused", "unstained"}


def _plain(name: str) -> str:
    return " ".join(re.sub(r"[-_.]", " ", fold(name)).split())


def role(channel: Channel) -> str | None:
    """What a channel records, unless that is a dye or a metal."""
    if by_kind := _ROLE_OF_KIND.get(fold(channel.kind)):
        return by_kind
    # Some instruments number their detectors, and say only in the label that one is scatter.
    for found, pattern in _ROLE_OF_NAME.items():
        names = [channel.detector, channel.marker] if found == SCATTER else [channel.detector]
        if any(re.fullmatch(pattern, _plain(name)) for name in names):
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
    repeats = _stem(label) == _stem(detector)
    if _MASS_DETECTOR.fullmatch(detector) and _ISOTOPE.fullmatch(label):
        # CD45 looks like an isotope of cadmium, so the mass must be the detector's too.
        repeats = re.findall(r"\d+", label) == re.findall(r"\d+", detector)
    return (
        ""
        if repeats or label in _NO_MARKER or role(channel) in (TIME, BOOKKEEPING, SCATTER)
        else clean(channel.marker)
    )


def name_by_marker(table: Table) -> None:
    """Call an FCS table's columns by their markers, and set aside all but the stained ones."""
    assert table.tube is not None
    channels = table.tube.channels
    table.set_aside = _not_stained(table.tube)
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


def _not_stained(tube: Tube) -> dict[int, str]:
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
    raw = [at for at in rest() if fold(channels[at].kind) == "raw fluorescence"]
    if any(fold(channel.kind) == "unmixed fluorescence" for channel in channels):
        set_aside(raw, "a detector before unmixing")
    if is_mass(tube):
        controls = [at for at in rest() if _MASS_CONTROL.search(_plain(channels[at].marker))]
        set_aside(controls, "beads, barcodes, DNA or background")
    set_aside([at for at in rest() if not marker_of(channels[at])], "no marker is named")
    stems = {at: _stem(_plain(channels[at].detector)) for at in rest()}
    best: dict[str, tuple[bool, int]] = {}
    for at in sorted(stems, key=lambda at: _rank(channels[at])):
        best.setdefault(stems[at], _rank(channels[at]))
    twins = [at for at, stem in stems.items() if _rank(channels[at]) > best[stem]]
    set_aside(twins, "another reading of a detector that is used")
    return reasons


def _pulse(channel: Channel) -> set[str]:
    return {*_PULSE.findall(_plain(channel.detector)), fold(channel.feature)}


def _stem(plain_name: str) -> str:
    return _PULSE.sub("", _COMPENSATED.sub("", plain_name))


def _rank(channel: Channel) -> tuple[bool, int]:
    """Of one detector's readings: compensated first, then area before height, log before linear."""
    compensated = _COMPENSATED.match(_plain(channel.detector))
    return not compensated, sum(_RANK.get(word, 0) for word in _pulse(channel))
