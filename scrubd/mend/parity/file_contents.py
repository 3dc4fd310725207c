"""Reads a damaged file for a copy, with rebuilt bytes in the places that it must not read.

Most files are read from their volume. That keeps off traps, counts failed reads, and moves no
access time. Only btrfs is asked for its files, since it may spread them over several disks.
"""

import errno
import mmap
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from itertools import accumulate
from typing import NamedTuple

from scrubd.core.output import closing_descriptor
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.units import MIB
from scrubd.linux import fsmap
from scrubd.linux.fsmap import FileMap, Ownership
from scrubd.linux.volume import Volume
from scrubd.mend.plan.reading import Reader
from scrubd.mend.plan.subject import Subject
from scrubd.mend.targets.live_file import moved
from scrubd.protect.parity.kept.keeping import present_bytes
from scrubd.stack.answers import cut
from scrubd.stack.climb import Trail
from scrubd.stack.content import layer_called
from scrubd.stack.layers.btrfs.ioctls import Btrfs, FileExtent
from scrubd.stack.layers.btrfs.layer import logical_address
from scrubd.stack.layers.btrfs.unpacking import unpacked
from scrubd.stack.layers.ntfs.contents import plain_files
from scrubd.stack.location import TIME_LIMIT_S
from scrubd.stack.plan import RefusedError
from scrubd.stack.queries import TimeLimit

Pieces = Iterator[tuple[int, bytes]]  # each with its offset in the file; what they omit is zeros
OldBytes = Callable[[Extent], bytes]  # of an extent of the disk
_TRIES = 3  # a file with one bad sector often has a weak one too


@dataclass(frozen=True)
class DamagedFile:
    what: str
    path: str | None  # while it is mounted
    inner_path: str  # from the top of its filesystem, or of its mount
    trails: list[Trail]  # of all its damage
    status: os.stat_result | None  # of the path, when the plan was made

    @property
    def volume(self) -> Volume:
        return self.trails[0].volume

    @property
    def layer(self) -> str:
        return self.trails[0].answer.layer

    @property
    def inode(self) -> int:
        return self.trails[0].answer.inode or 0

    def check_unchanged(self) -> None:
        if self.path and self.status:
            now, then = os.lstat(self.path), self.status
            if (now.st_ctime_ns, now.st_size) != (then.st_ctime_ns, then.st_size):
                raise moved(self.path)

    @contextmanager
    def opened(self, flags: int = 0) -> Iterator[int]:
        assert self.path
        flags |= os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK | os.O_NOATIME
        with closing_descriptor(os.open(self.path, flags)) as descriptor:
            yield descriptor


class _BtrfsBlock(NamedTuple):
    addresses: Extent  # within btrfs
    shift_bytes: int  # from those to the volume
    in_a_row: Extent  # the part of the volume for which that shift holds


class FileReader:
    """Of all the files of one plan, since finding those of an NTFS reads its whole table."""

    def __init__(self, subject: Subject, files: list[DamagedFile], old_bytes: OldBytes) -> None:
        self._subject, self._files, self._old_bytes = subject, files, old_bytes
        self._ntfs_files = cache(self._find_ntfs_files)

    def _find_ntfs_files(self, volume: Volume) -> dict[int, tuple[FileMap, int]]:
        numbers = {file.inode for file in self._files if file.volume == volume}
        return plain_files(volume, numbers, TimeLimit(TIME_LIMIT_S))

    def size_and_mtime(self, file: DamagedFile) -> tuple[int, float]:
        if file.status:
            return file.status.st_size, file.status.st_mtime
        layout, _ = self._map(file)
        return layout.size_bytes, layout.modified_unix_s

    def pieces(self, file: DamagedFile) -> Pieces:
        """The last may reach past the file's end."""
        with self._subject.reader(file.volume) as reader:
            yield from (self._of_btrfs if file.layer == "btrfs" else self._by_map)(file, reader)
        file.check_unchanged()

    def _map(self, file: DamagedFile) -> tuple[FileMap, int]:
        """Also return how much of it is valid. The rest reads as zeros."""
        layout = None
        if file.layer == "ntfs":
            if found := self._ntfs_files(file.volume).get(file.inode):
                return found
            raise RefusedError("NTFS has compressed or encrypted it", "restore it from a backup")
        # Files on XFS can share a block, and a trail has the inode of any one of them.
        is_ambiguous = file.layer == "xfs" and len(file.trails[0].answer.unmounted_paths) > 1
        if file.path:
            with file.opened() as descriptor:
                layout = _mounted_map(descriptor)
        elif not is_ambiguous and (map_files := layer_called(file.layer).map_file):
            layout = map_files(file.volume, [file.inode], TimeLimit(TIME_LIMIT_S)).get(file.inode)
        if layout is None:
            raise RefusedError("scrubd-mend cannot tell where all of it lies", "mount it read-only")
        return layout, layout.size_bytes

    def _by_map(self, file: DamagedFile, reader: Reader) -> Pieces:
        layout, valid_bytes = self._map(file)
        patches = _patches(file)
        is_there = all(sum(p.length for p, _ in layout.parts(one)) == one.length for one in patches)
        if not is_there or (file.status and file.status.st_size != layout.size_bytes):
            raise moved(file.what)
        for run in (run for run in layout.runs if not run.unwritten):
            for piece in cut(run.extent, MIB):
                at = run.offset_bytes + piece.start - run.extent.start
                if at < valid_bytes:
                    yield at, self._patched(file, reader, piece)[: valid_bytes - at]
        if self._map(file)[0] != layout:  # a defragmenter leaves the times
            raise moved(file.what)

    def _patched(self, file: DamagedFile, reader: Reader, extent: Extent) -> bytes:
        """Return an extent of the file's volume."""
        patches = _patches(file)
        tries = (present_bytes(extent, RangeSet.of(patches), reader.read) for _ in range(_TRIES))
        if (found := next(filter(None, tries), None)) is None:
            raise self._more_is_lost()
        data = bytearray(found)
        for patch, shift_bytes in patches.items():
            if (part := patch.clipped(extent)).length:
                old = self._old_bytes(part.shifted(-shift_bytes))
                data[slice(*part.shifted(-extent.start))] = old
        return bytes(data)

    def _more_is_lost(self) -> RefusedError:
        return RefusedError(
            "more of it cannot be read than scrubd knows of",
            "have it read the disk, and run this again",
            f"scrubd verify {self._subject.argument}",
        )

    def _of_btrfs(self, file: DamagedFile, reader: Reader) -> Pieces:
        """btrfs fails a read of a corrupt block, and of all that it compressed with that."""
        with file.opened(os.O_DIRECT) as descriptor:
            status = os.fstat(descriptor)
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_RANDOM)  # so that it reads no further
            filesystem, rebuilt = Btrfs(descriptor), RangeSet()
            extents = list(filesystem.file_extents(status.st_ino))
            for block in _within_btrfs(file, filesystem):
                hit = [extent for extent in extents if extent.blocks.overlaps(block.addresses)]
                if not hit:
                    raise moved(file.what)
                for extent in hit:
                    for at, data in self._rebuilt(file, reader, extent, block):
                        rebuilt.add(Extent(at, at + len(data)))
                        yield at, data
            whole = Extent(0, status.st_size).widened(filesystem.block_bytes)
            for piece in (piece for part in rebuilt.gaps(whole) for piece in cut(part, MIB)):
                yield piece.start, self._read_direct(descriptor, piece)
            if list(filesystem.file_extents(status.st_ino)) != extents:
                raise moved(file.what)

    def _rebuilt(
        self, file: DamagedFile, reader: Reader, extent: FileExtent, block: _BtrfsBlock
    ) -> Pieces:
        used = Extent(extent.skipped_bytes, extent.skipped_bytes + extent.in_file.length)
        in_use = used.shifted(extent.blocks.start)
        if extent.compression:
            on_volume = extent.blocks.shifted(block.shift_bytes)
            if on_volume.clipped(block.in_a_row) != on_volume:
                raise RefusedError("it is compressed across disks", "restore it from a backup")
            packed, block_bytes = self._patched(file, reader, on_volume), block.addresses.length
            data = unpacked(packed, extent.compression, extent.unpacked_bytes, block_bytes)
            yield extent.in_file.start, data[slice(*used)]
        elif (part := block.addresses.clipped(in_use)).length:
            at = extent.in_file.start + part.start - in_use.start
            yield at, self._patched(file, reader, part.shifted(block.shift_bytes))

    def _read_direct(self, descriptor: int, piece: Extent) -> bytes:
        with mmap.mmap(-1, piece.length) as aligned:
            try:
                return aligned[: os.preadv(descriptor, [aligned], piece.start)]
            except OSError as error:
                if error.errno != errno.EIO:
                    raise
                raise self._more_is_lost() from None


def _patches(file: DamagedFile) -> dict[Extent, int]:
    """Return its damage on its volume, each part with the shift that leads there from the disk."""
    shifts = ((trail.extent, trail.layers[-1].shift_bytes) for trail in file.trails)
    return {extent.shifted(shift_bytes): shift_bytes for extent, shift_bytes in shifts}


def _within_btrfs(file: DamagedFile, filesystem: Btrfs) -> Iterator[_BtrfsBlock]:
    device = filesystem.device_id(file.volume) or 0
    for patch in _patches(file):
        for block in cut(patch.widened(filesystem.block_bytes), filesystem.block_bytes):
            stripe = next(filesystem.stripes(device, block), None)
            if not stripe or (address := logical_address(stripe, block.start)) is None:
                raise moved(file.what)
            unit = block.shifted(-stripe.extent.start).widened(stripe.unit_bytes)
            in_a_row = stripe.extent if stripe.count == 1 else unit.shifted(stripe.extent.start)
            yield _BtrfsBlock(
                Extent(address, address + block.length), block.start - address, in_a_row
            )


def _mounted_map(descriptor: int) -> FileMap | None:
    """exFAT has no FIEMAP. Neither has it holes, so its runs follow each other in the file."""
    try:
        return fsmap.file_map(descriptor)
    except OSError as error:
        if error.errno not in (errno.EOPNOTSUPP, errno.ENOTTY):
            raise
    os.fsync(descriptor)
    status, cluster_bytes = os.fstat(descriptor), os.fstatvfs(descriptor).f_bsize
    extents = fsmap.cluster_runs(descriptor, cluster_bytes, 1, lambda: None)
    starts = list(accumulate((extent.length for extent in extents), initial=0))
    runs = [Ownership(one, None, offset_bytes=at) for one, at in zip(extents, starts, strict=False)]
    layout = FileMap(status.st_size, runs, status.st_mtime, str(status.st_ctime_ns))
    return layout if starts[-1] >= status.st_size else None
