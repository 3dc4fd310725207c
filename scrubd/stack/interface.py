"""What a kind of storage can do for scrubd. Each layer gives one, and `content` lists them all."""

from collections.abc import Callable, Collection
from dataclasses import dataclass

from scrubd.core.errors import ScrubdError
from scrubd.core.ranges import RangeSet
from scrubd.linux.fsmap import FileMap
from scrubd.linux.volume import Volume
from scrubd.policy.differences import FileTimes
from scrubd.stack.answers import Claims, Explainer
from scrubd.stack.queries import TimeLimit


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

    # For filesystems. The numbers are inodes, and the filesystem need not be mounted.
    names_files: bool = False
    map_file: Callable[[Volume, int, TimeLimit], FileMap] | None = None  # lets a file be mended
    times: Callable[[Volume, Collection[int], TimeLimit], dict[int, FileTimes]] | None = None
    top_folder: Callable[[Volume, TimeLimit], int] | None = None
    mount_hides_times: bool = False  # some of them are only on the disk
    has_own_journal: Callable[[Volume, TimeLimit], bool] | None = None
