"""Decides whether a file is sound, once a place that was unreadable in it reads again.

A drive gives the right bytes or none, so a marginal sector that reads is sound. So is a file that
has been restored or deleted. But `dd` and `hdparm --write-sector` make a sector read by destroying
its data, and `e2fsck -l` gives the file another block with wrong bytes. None of them changes the
file's times. `e2fsck` also clears a block of metadata that it cannot read, and files go with that.

A file's times are compared with those that it had, since the clock may have been wrong.
"""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import replace

from scrubd.core.errors import ScrubdError
from scrubd.core.findings import Finding
from scrubd.core.ranges import Extent, RangeSet, round_up
from scrubd.core.sites import DamageSite, EarlierSigns, Fate
from scrubd.core.units import KIB, MIB
from scrubd.linux.block import SECTOR_BYTES
from scrubd.linux.fsmap import FileMap
from scrubd.linux.io.device import Device
from scrubd.linux.sysfs import BOOT_ID, read_text
from scrubd.linux.volume import Volume
from scrubd.policy.differences import FileTimes
from scrubd.stack.answers import Answer, cut
from scrubd.stack.content import layer_called
from scrubd.stack.file_times import dates_of
from scrubd.stack.files import mounts_of
from scrubd.stack.layers.ext4.layer import EXT
from scrubd.stack.layers.ntfs.contents import plain_files
from scrubd.stack.layers.partition.gaps import is_blank
from scrubd.stack.layers.partition.table import read_part
from scrubd.stack.location import Location
from scrubd.stack.queries import TimeLimit, sectors_written

_EXT_SUPERBLOCK = (KIB, KIB)  # its offset and its length
_EXT_LAST_CHECK = slice(0x40, 0x44)  # within it
_AROUND_BYTES = 4 * KIB
_ROUNDING_S = 1e-5  # by which two tools may differ about one time


def evidence_of(disk: Volume, location: Location) -> EarlierSigns | None:
    """Return what `losses` will need, if the place is the only copy of some data."""
    is_ext_metadata = location.kind == "metadata" and location.trail.answer.layer in EXT
    is_only_copy = location.status == "unreadable" and not location.trail.repairer
    if not (is_only_copy and (location.kind == "file" or is_ext_metadata)):
        return None
    last_check = _last_check(location) if is_ext_metadata else None
    return EarlierSigns(write_count(disk, location.extent), _superblock(location), last_check)


def with_times(
    found: list[list[DamageSite]], now: Sequence[Location], deadline: TimeLimit
) -> list[list[DamageSite]]:
    """Add their files' times to new evidence, all from one search."""
    wanted = {(s.extent, s.inode) for sites in found for s in sites if _lacks_times(s)}
    files = [one for one in now if (one.extent, one.trail.answer.inode) in wanted]
    dates = {one.extent: its for one, its in zip(files, dates_of(files, deadline), strict=True)}

    def dated(site: DamageSite) -> DamageSite:
        if not (site.evidence and _lacks_times(site)):
            return site
        times = min(dates.get(site.extent, ()), default=None)
        return replace(site, evidence=replace(site.evidence, times=times))

    return [list(map(dated, sites)) for sites in found]


def _lacks_times(site: DamageSite) -> bool:
    return bool(site.kind == "file" and site.evidence and not site.evidence.times)


def losses(
    disk: Volume, finding: Finding, now: Sequence[Location], deadline: TimeLimit
) -> list[DamageSite]:
    """Return the parts of a finding where a file may have lost data."""
    parts = (part for part in now if not part.trail.repairer)
    return [
        replace(
            loss.to_store(disk.path),
            status="corrupt",
            one_of_several=loss.kind == "file",
            fate=fate,
            evidence=_times_alone(loss, deadline) if fate == "moved" else None,
        )
        for part in parts
        for loss, fate in _losses(disk, finding, part, deadline)
    ]


def _times_alone(file: Location, deadline: TimeLimit) -> EarlierSigns:
    return EarlierSigns(None, None, None, _times(file, deadline))


def was_moved(finding: Finding) -> bool:
    """Say whether it is a loss whose file lies elsewhere, so that its own bytes tell nothing."""
    return any(site.fate == "moved" for site in finding.locations)


def replaced(finding: Finding, now: Sequence[Location], deadline: TimeLimit) -> list[Extent]:
    """Return such a finding's extent once its file has been restored or deleted."""
    if now[0].trail.answer.is_unseen and not now[0].trail.answer.vacancy:
        return []
    site = finding.locations[0]
    times = _times(_with_file(now[0], site), deadline)
    is_untouched = times and not _changed(times, site.evidence, finding.found_unix_s)
    return [] if is_untouched else [finding.extent]


def _losses(
    disk: Volume, finding: Finding, now: Location, deadline: TimeLimit
) -> Iterator[tuple[Location, Fate]]:
    """`now` is what lies at a part of the finding."""
    since_s, answer = finding.found_unix_s, now.trail.answer
    known = [(site, site.evidence) for site in finding.locations if site.evidence]
    for then, evidence in known:
        part = replace(now, extent=now.extent.clipped(then.extent))
        if not then.extent.overlaps(now.extent):
            continue
        if then.kind == "metadata":
            if _is_cleared(disk, part, evidence):
                cleared = Answer(part.extent, answer.layer, "metadata", then.what)
                yield replace(part, trail=replace(now.trail, answer=cleared)), "cleared"
        elif now.kind != "file" or answer.inode != then.inode:
            file = _with_file(part, then)
            if answer.is_unseen and not answer.vacancy:  # it may well lie there still
                if _is_overwritten(disk, file, evidence):
                    yield file, "overwritten"
            elif times := _times(file, deadline):
                # A restore that keeps the mtime moves only the ctime. But so does a chmod, which
                # must not excuse a block that e2fsck is known to have taken away.
                changed = _changed(times, evidence, since_s)
                if not changed or (answer.retired and changed == {"changed_s"}):
                    yield file, "moved"
    of_files = [evidence for then, evidence in known if then.kind == "file"]
    if now.kind == "file" and of_files and _is_overwritten(disk, now, of_files[0]):
        times = _times(now, deadline)
        same_file = next((signs for then, signs in known if then.inode == answer.inode), None)
        if times and _changed(times, same_file, since_s) - {"changed_s"}:
            return
        if any(_is_overwritten(disk, part, of_files[0]) for part in _contents(now, deadline)):
            yield now, "overwritten"


def _is_cleared(disk: Volume, metadata: Location, then: EarlierSigns) -> bool:
    """The kernel may rewrite metadata from its cache, and zeros are common there."""
    was_checked = then.last_check not in (None, _last_check(metadata))
    return was_checked or _was_written_raw(disk, metadata, then)


def _layout(file: Location, deadline: TimeLimit) -> FileMap | None:
    """Return None where files have no map."""
    answer, volume = file.trail.answer, file.trail.volume
    if not answer.inode:
        return None
    if answer.layer == "ntfs":
        plain = plain_files(volume, [answer.inode], deadline).get(answer.inode)
        return plain[0] if plain else None
    if not (map_files := layer_called(answer.layer).map_file):
        return None
    if (layout := map_files(volume, [answer.inode], deadline).get(answer.inode)) is None:
        raise ScrubdError(f"cannot tell where {answer.what} lies")
    return layout


def _contents(file: Location, deadline: TimeLimit) -> list[Location]:
    """Leave out the sectors past the file's end, where zeros fill up its last block."""
    shift_bytes = file.trail.layers[-1].shift_bytes
    if (layout := _layout(file, deadline)) is None:
        return [file]
    size_bytes = round_up(layout.size_bytes, SECTOR_BYTES)
    padding = RangeSet.of(
        Extent(part.start + max(0, size_bytes - offset_bytes), part.end).shifted(-shift_bytes)
        for part, offset_bytes in layout.parts(file.extent.shifted(shift_bytes))
        if offset_bytes + part.length > size_bytes
    )
    return [replace(file, extent=part) for part in padding.gaps(file.extent)]


def _changed(times: FileTimes, then: EarlierSigns | None, since_s: float) -> set[str]:
    """Return the names of the times that have moved. The clock decides only where it must."""
    now = times._asdict()
    if not (then and then.times):
        return {name for name, stamp_s in now.items() if stamp_s >= since_s}
    before = FileTimes(*then.times)._asdict()
    return {name for name in now if abs(now[name] - before[name]) > _ROUNDING_S}


def _with_file(now: Location, then: DamageSite) -> Location:
    """Return a location with the file that lay there."""
    paths, hidden, layer = then.paths, then.unmounted_paths, then.layers[-1].type
    name = paths[0] if paths else f"{hidden[0]} on {now.trail.volume.label}"
    answer = Answer(now.extent, layer, "file", name, None, paths, hidden, inode=then.inode)
    return replace(now, trail=replace(now.trail, answer=answer))


def _times(file: Location, deadline: TimeLimit) -> FileTimes | None:
    """Return None for a file that is gone. Names change, so the inode is asked if it can be."""
    answer, volume = file.trail.answer, file.trail.volume
    mounted = mounts_of(volume)
    if answer.layer in (*EXT, "ntfs") or (answer.layer == "xfs" and not mounted.mounts):
        answer = replace(answer, paths=())
    elif not answer.paths:
        shown = filter(None, map(mounted.shown_at, answer.unmounted_paths))
        answer = replace(answer, paths=tuple(shown))
    (dates,) = dates_of([replace(file, trail=replace(file.trail, answer=answer))], deadline)
    return min(dates, default=None)


def _was_written_raw(disk: Volume, place: Location, then: EarlierSigns) -> bool:
    """The counters have risen, although the filesystem has not been mounted for writing since."""
    before, writes = then.writes, write_count(disk, place.extent)
    has_risen = writes and before and writes[0] == before[0] and writes != before
    return bool(has_risen and then.superblock and then.superblock == _superblock(place))


def _is_overwritten(disk: Volume, file: Location, then: EarlierSigns) -> bool:
    if _was_written_raw(disk, file, then):
        return True
    writes = write_count(disk, file.extent)
    is_unwritten = writes is not None and writes == then.writes
    with Device(disk.path) as device:
        pieces = (read_part(device, disk, p.start, p.length) for p in cut(file.extent, MIB))
        sectors = (
            data[at : at + SECTOR_BYTES]
            for data in pieces
            for at in range(0, len(data), SECTOR_BYTES)
        )
        if not any(map(is_blank, sectors)):
            return False
        # No counter shows hdparm's writes, so zeros pass only where there are more around them.
        start, end = file.extent
        around = (read_part(device, disk, at, _AROUND_BYTES) for at in (start - _AROUND_BYTES, end))
        return not (is_unwritten and all(map(is_blank, around)))


def write_count(disk: Volume, extent: Extent) -> tuple[str, int] | None:
    """Return what names this attachment, and the sectors written but those of other partitions."""
    if (count := sectors_written(disk)) is None:
        return None
    others = (part for part in disk.partitions() if not part.window.overlaps(extent))
    boot = read_text(BOOT_ID)
    attachment = f"{boot} {disk.name} {disk.text('diskseq')}"
    return attachment, count - sum(sectors_written(part) or 0 for part in others)


def _superblock(location: Location) -> int | None:
    """Return a checksum that any mount for writing changes, where there is one."""
    volume = location.trail.volume
    mounts = mounts_of(volume).mounts
    if location.trail.answer.layer not in EXT or any(mount.writable for mount in mounts):
        return None
    with Device(volume.path) as device:
        return zlib.crc32(read_part(device, volume, *_EXT_SUPERBLOCK))


def _last_check(location: Location) -> str | None:
    """Return the stamp that e2fsck leaves on an ext4 that it has checked in full."""
    volume = location.trail.volume
    with Device(volume.path) as device:
        return read_part(device, volume, *_EXT_SUPERBLOCK)[_EXT_LAST_CHECK].hex() or None
