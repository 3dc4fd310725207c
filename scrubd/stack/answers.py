"""What a layer says of some bytes: where they lie in the layer above, or what they are."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from scrubd.core.errors import ScrubdError
from scrubd.core.places import ThinPlace
from scrubd.core.proof import Check
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.sites import Kind, NextStep, SecondCopy
from scrubd.linux.volume import Volume
from scrubd.stack.queries import TimeLimit

_CHUNKS_MAX = 250_000


class Repairer(NamedTuple):
    """A layer that holds the bytes a second time."""

    type: str  # the name of its layer
    volume: Volume  # the array, or the device of the btrfs, the pool or the OSD
    shift_bytes: int  # added to an offset, gives the address that a check or a scrub takes
    degraded: bool
    instead: NextStep | None = None  # what to do, where `scrubd repair` cannot or must not help
    pool: str = ""
    title: str = ""  # what a sentence calls it, if not by its volume
    if_corrupt: NextStep | None = None  # None: it cannot tell which copy is right
    if_degraded: NextStep | None = None
    is_slow: bool = False  # it can only go through all that it holds

    @property
    def holder(self) -> str:
        return self.title or self.volume.label

    @property
    def second_copy(self) -> SecondCopy:
        steps = self.instead, self.if_corrupt, self.if_degraded
        return SecondCopy(self.holder, self.degraded, *steps, self.is_slow)


@dataclass(frozen=True)
class Step:
    """`extent` of this volume is the bytes of `upper` from `upper_start` on."""

    extent: Extent
    layer: str
    upper: Volume
    upper_start: int
    detail: str | None = None
    repairer: Repairer | None = None
    thin: ThinPlace | None = None
    if_free: "Step | Answer | None" = None  # another owner of the same bytes, which may use them


class IdleVolume(NamedTuple):
    """A logical volume that is not active."""

    name: str  # GROUP/VOLUME
    shift_bytes: int | None  # added to an offset, gives that in the volume
    origin: str | None = None  # of a snapshot


class Vacancy(NamedTuple):
    """What a layer knows of a place that seems free."""

    clean: Check = Check("clean", text="its layer may not be in a clean state; back up the disk")
    unused: Check = Check("unused", text="nothing shows that it is unused; back up the disk")


@dataclass(frozen=True)
class Answer:
    """`extent` of this volume goes no higher."""

    extent: Extent
    layer: str
    kind: Kind
    what: str  # a noun phrase: "an inode table of the ext4 on /dev/sda1"
    advice: str | None = None  # for when no layer can repair it; None: what is usual for the kind
    paths: tuple[str, ...] = ()
    unmounted_paths: tuple[str, ...] = ()  # from the filesystem's top, for want of a mount
    repairer: Repairer | None = None
    command: str | None = None  # that follows `advice`
    inode: int | None = None  # of the file
    owner: int | None = None  # the inode of a folder, or of a file whose name was not found
    is_folder: bool = False
    allocatable: bool = False  # it is free space of a mounted filesystem, open to a new file
    vacancy: Vacancy | None = None  # from which `free_space.decide` may make the kind "free"
    retired: bool = False  # it is on the filesystem's list of bad blocks
    thin: ThinPlace | None = None
    idle: IdleVolume | None = None  # that it lies in
    starts: bool = False  # the advice is to assemble, unlock or mount something
    in_use: bool = False  # another program has the volume open, so no command is safe
    # It comes from a walk through a mount. If its kind is "unknown", no file was found there.
    walked: bool = False
    born_s: float = 0.0  # the file's birth time, if the search has read that itself

    @property
    def is_unseen(self) -> bool:
        """Say whether anything may lie there, even a file."""
        return self.kind == "unknown" and not self.walked


Claims = Iterator[Step | Answer]
# Claims some or all of the ranges. What it leaves is offered to the next.
Explainer = Callable[[Volume, RangeSet, TimeLimit], Iterable[Step | Answer]]


def shifted(
    ranges: RangeSet,
    window: Extent,
    layer: str,
    upper: Volume,
    upper_start: int = 0,
    detail: str | None = None,
) -> Claims:
    """Claim what lies in a window that the layer above takes over as it is."""
    for extent in ranges.within(window):
        yield Step(extent, layer, upper, upper_start + extent.start - window.start, detail)


def answered(
    extents: Iterable[Extent], layer: str, kind: Kind, what: str, advice: str | None = None
) -> Claims:
    return (Answer(extent, layer, kind, what, advice) for extent in list(extents))


def cut(extent: Extent, unit_bytes: int, origin: int = 0) -> Iterator[Extent]:
    """Cut an extent at every multiple of a unit, counted from `origin`."""
    start = extent.start
    while start < extent.end:
        end = min(extent.end, start + unit_bytes - (start - origin) % unit_bytes)
        yield Extent(start, end)
        start = end


def chunks(extents: Iterable[Extent], chunk_bytes: int, origin: int) -> Iterator[Extent]:
    """Cut extents into the chunks of a striped layer, as long as there are not too many."""
    for count, piece in enumerate(p for one in extents for p in cut(one, chunk_bytes, origin)):
        if count >= _CHUNKS_MAX:
            raise ScrubdError(f"that is over {_CHUNKS_MAX:,} chunks", "ask about a smaller part")
        yield piece
