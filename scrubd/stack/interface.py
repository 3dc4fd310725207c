"""What a kind of storage can do for scrubd. Each layer gives one, and `content` lists them all."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass

from scrubd.core.errors import ScrubdError
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.sites import NextStep
from scrubd.linux.fsmap import FileMap
from scrubd.linux.volume import Volume
from scrubd.policy.differences import FileTimes
from scrubd.stack.answers import Claims, Explainer, Repairer
from scrubd.stack.queries import TimeLimit, sectors_written
from scrubd.stack.repair_verdict import LayerReport


@dataclass
class Attempt:
    """One repair. Its ranges and traps are at the addresses that the layer's check takes."""

    disk: Volume
    ranges: RangeSet
    traps: RangeSet
    tell: Callable[[str], None]  # is given a sentence before each long wait

    def __post_init__(self) -> None:
        self._written = sectors_written(self.disk)

    def wrote(self) -> bool:
        return sectors_written(self.disk) != self._written


class Rewriter(ABC):
    """Has a layer rewrite some of its bytes from their second copy."""

    def __init__(self, repairer: Repairer) -> None:
        self.repairer, self.volume, self.holder = repairer, repairer.volume, repairer.holder

    @abstractmethod
    def why_not(self) -> str | None:
        """Return the reason to leave the layer alone, if there is one."""

    @abstractmethod
    def plan(self, ranges: RangeSet) -> str:
        """Return what a dry run says."""

    @abstractmethod
    def run(self, attempt: Attempt) -> Iterator[LayerReport]:
        """Try one way after another, and say after each what has been done so far."""

    def would_read(self, wanted: Extent, traps: RangeSet) -> bool:
        return True

    def note(self) -> str:
        """Return what is added to each result."""
        return ""

    def way_on(self) -> NextStep:
        """Say what is left to do about a sector that it has not mended."""
        return NextStep(
            f"{self.holder} has checked it, and it is still unreadable; replace the disk"
        )


def _unknown(volume: Volume, kind: str, ranges: RangeSet, deadline: TimeLimit) -> Claims:
    if not kind:
        raise ScrubdError("blkid knows nothing on it", "see what uses it with lsblk and fuser")
    raise ScrubdError(
        "scrubd does not know this format", "reading every file shows which one fails"
    )


@dataclass(frozen=True)
class StorageLayer:
    formats: tuple[str, ...]  # as blkid and the table of mounts call them
    # Says what lies in some ranges of a volume, which has the format that is given.
    explain: Callable[[Volume, str, RangeSet, TimeLimit], Claims] = _unknown
    name: str | None = None  # in answers, if that is not the format's
    # Claims what the kernel has stacked on any volume, and reads no disk to do so.
    follow: Explainer | None = None
    repair: type[Rewriter] | None = None  # for the answers that name a `Repairer` of this layer
    # Raises a TrapInWayError if `explain` could read one of the traps that the volume has. Tools
    # and the kernel cannot be told what to leave out. Only `read_part` keeps off them by itself.
    check_clear: Callable[[Volume, TimeLimit], None] | None = None

    # For filesystems. The numbers are inodes, and the filesystem need not be mounted.
    names_files: bool = False
    # These two let files be mended. A file that cannot be mapped is left out.
    map_file: Callable[[Volume, Collection[int], TimeLimit], dict[int, FileMap]] | None = None
    # Yields every path from the filesystem's top with its inode, and those of a folder in a row.
    walk: Callable[[Volume, TimeLimit], Iterator[tuple[str, int]]] | None = None
    times: Callable[[Volume, Collection[int], TimeLimit], dict[int, FileTimes]] | None = None
    top_folder: Callable[[Volume, TimeLimit], int] | None = None
    mount_hides_times: bool = False  # some of them are only on the disk
    has_own_journal: Callable[[Volume, TimeLimit], bool] | None = None
