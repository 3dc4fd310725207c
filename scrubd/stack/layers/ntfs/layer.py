"""NTFS, mounted or not. Only the device is read, so it does not matter which driver has it."""

from collections.abc import Collection, Iterator
from dataclasses import replace

from scrubd.core.errors import ScrubdError
from scrubd.core.ranges import Extent, RangeSet
from scrubd.linux.fsmap import Ownership
from scrubd.linux.io.device import Device
from scrubd.linux.mounts import Mounted
from scrubd.linux.volume import Volume
from scrubd.policy.differences import FileTimes
from scrubd.stack import files
from scrubd.stack.answers import Answer, Claims
from scrubd.stack.interface import StorageLayer
from scrubd.stack.layers.ntfs import cleanness as ntfs_state
from scrubd.stack.layers.ntfs.file_table import ROOT, TABLE, Ntfs
from scrubd.stack.layers.partition.gaps import after_filesystem
from scrubd.stack.queries import TimeLimit

_FIRST_OF_USERS = 16
_CHECK = "back up the filesystem, then run chkdsk /r on it under Windows"


def explain(volume: Volume, kind: str, ranges: RangeSet, deadline: TimeLimit) -> Claims:
    mounted = files.mounts_of(volume)
    with Device(volume.path) as device:
        for answer in _answers(Ntfs(device, volume, deadline), volume, mounted, ranges, deadline):
            yield replace(answer, advice=_CHECK) if answer.kind == "metadata" else answer
    if ranges:
        raise ScrubdError("no readable record of its file table owns it", _CHECK)


def _answers(
    ntfs: Ntfs, volume: Volume, mounted: Mounted, ranges: RangeSet, deadline: TimeLimit
) -> Iterator[Answer]:
    for extent in ranges.within(ntfs.spare_boot_sector):
        yield files.metadata_answer(volume, "ntfs", extent, "the spare boot sector")
    uses = [
        Ownership(part, record.number, content=run.is_content)
        for record in ntfs.records()
        for run in record.runs
        for part in ranges.within(run.extent)
    ]
    clean = ntfs_state.state_of(ntfs, mounted)
    spare = ntfs.spare_boot_sector
    for gap in (Extent(ntfs.size_bytes, spare.start), Extent(spare.end, volume.size_bytes)):
        yield from after_filesystem(
            volume, "ntfs", gap, ntfs.cluster_bytes, clean, ranges, deadline
        )
    names = {}
    for number in {use.inode or TABLE for use in uses}:
        paths, record = ntfs.paths(number), ntfs.record(number)
        is_reserved = number < _FIRST_OF_USERS and number != ROOT
        if not is_reserved and not any(path.startswith("/$Extend/") for path in paths):
            names[number] = files.placed(paths, mounted, bool(record and record.is_folder))
    for use in (use for use in uses if use.inode not in names):
        part = "the master file table" if use.inode == TABLE else "the metadata"
        yield files.metadata_answer(volume, "ntfs", use.extent, part)
    of_users = [use for use in uses if use.inode in names]
    yield from files.file_answers(volume, "ntfs", of_users, names, clean)
    for extent in list(ranges):
        yield from files.free_answers(volume, "ntfs", ntfs.free(extent).within(extent), clean)


def _times(volume: Volume, numbers: Collection[int], deadline: TimeLimit) -> dict[int, FileTimes]:
    """A copy can carry over all of a file's own times. Those kept with its name are the disk's."""
    found = {}
    with Device(volume.path) as device:
        ntfs = Ntfs(device, volume, deadline)
        for record in ntfs.records():
            # Of a file's records, only the first has its own times.
            if record.number in numbers and record.times and record == ntfs.record(record.number):
                created_s = max(times.created_s for times in record.times)
                changed_s = max(times.changed_s for times in record.times)
                found[record.number] = FileTimes(record.times[0].modified_s, changed_s, created_s)
    return found


LAYER = StorageLayer(
    ("ntfs", "ntfs3"),
    explain,
    name="ntfs",
    names_files=True,
    times=_times,
    top_folder=lambda volume, deadline: ROOT,
    mount_hides_times=True,  # ntfs-3g gives no birth time
)
