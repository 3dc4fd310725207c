"""Where an extent of a volume leads, through all the layers on it."""

from dataclasses import dataclass

from scrubd.core.places import GuestPlace, ThinPlace
from scrubd.core.ranges import Extent
from scrubd.core.sites import Layer
from scrubd.linux.volume import Volume
from scrubd.stack.answers import Answer, Repairer


@dataclass(frozen=True)
class Trail:
    """Every shift is from offsets on the volume that was asked about."""

    extent: Extent
    layers: tuple[Layer, ...]
    answer: Answer
    repairer: Repairer | None
    volume: Volume  # the last one, which gave the answer
    thin: ThinPlace | None = None
    guest: GuestPlace | None = None
