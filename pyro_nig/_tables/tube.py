"""What an FCS file says about its channels, besides their values."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Channel:
    """One parameter of an FCS file."""

    detector: str  # $PnN
    marker: str = ""  # $PnS
    kind: str = ""  # $PnTYPE, since FCS 3.2
    feature: str = ""  # $PnFEATURE, likewise
    #: $PnR, and the values that 0 and $PnR − 1 stand for once gain and log scale are undone.
    range: float = 0.0
    bottom: float = 0.0
    top: float = 0.0
    integer: bool = False
    #: The stored value over the one that was read, on a linear scale: $PnG, or 1 / $TIMESTEP.
    gain: float = 1.0

    @property
    def logarithmic(self) -> bool:
        return self.bottom > 0


@dataclass(frozen=True)
class Tube:
    """A channel for each column, the text of the spillover keyword, and the instrument's name."""

    channels: tuple[Channel, ...]
    spillover: str = ""
    instrument: str = ""
