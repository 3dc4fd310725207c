"""Signs the segments that the daemon reads anyway, and tells corruption from ordinary writes.

A signature counts only while it is certain that nobody wrote to the disk since just before the
read that gave it. In any doubt the new value replaces the old: a missed comparison shows in
`verified_share`, whereas a false alarm would send someone to restore a sound disk.
"""

import logging
import threading
from collections.abc import Callable
from enum import Enum

from scrubd.core.ranges import Extent
from scrubd.linux.conditions import in_use_for_writing
from scrubd.linux.disk import Disk
from scrubd.policy.schedule.order import Layout
from scrubd.signatures.buffered_table import BufferedTable
from scrubd.signatures.signature import sign
from scrubd.signatures.table import PINNED, Record, TableHeader, Watch, next_generation, table_path
from scrubd.signatures.writes import Look, counted_a_read, look_at, quiet_between

log = logging.getLogger(__name__)


class Comparison(Enum):
    STORED = "stored"  # there was no old value, or the disk may have been written
    MATCHES = "matches"
    HEALED = "healed"  # a corrupt segment has its old signature again
    CORRUPT = "corrupt"  # said again at each read, until the segment matches or is accepted
    UNDECIDED = "undecided"  # not a whole segment, or the second read or state disk failed


def _unwritten_since(header: TableHeader, look: Look | None) -> bool:
    """Say whether the signatures that an earlier run left still hold."""
    if look is None or look.writing or header.watch is Watch.LEFT_IN_USE:
        return False
    if look.shows_write_since(header.attachment, header.writes):
        return False
    # After a reboot or a replug, only a last look can vouch for the counters that were reset.
    return look.attachment == header.attachment or header.watch is Watch.LEFT_IDLE


def _how_left(disk: Disk) -> Watch:
    if disk.sysfs_dir is None:
        return Watch.OPEN  # an image needs no last look, since its mtime outlives a reboot
    return Watch.LEFT_IN_USE if in_use_for_writing(disk) else Watch.LEFT_IDLE


def stop_watching(state_dir: str, disk_id: str) -> None:
    """Note that a disk goes on unwatched, so that no later start trusts or counts the gap."""
    table = BufferedTable(table_path(state_dir, disk_id))
    table.header = table.header._replace(verified_bytes=0, checked_bytes=0, verified_share=-1.0)
    if table.header.watch is Watch.LEFT_IDLE:
        table.header = table.header._replace(watch=Watch.OPEN)
    table.save()
    table.close()


class Signer:
    """The signatures of one attachment of one disk. No method raises for a failing state disk.

    `before_read`, `check`, `mark_unreadable` and `end_pass` belong to the thread that reads.
    """

    def __init__(self, state_dir: str, disk: Disk) -> None:
        self._disk = disk
        self._lock = threading.Lock()  # never held during a read of the disk
        self._closed = False
        self._table = BufferedTable(table_path(state_dir, disk.id))
        self._look = look_at(disk)
        self._note(self._look, quiet=_unwritten_since(self._table.header, self._look))
        self._table.header = self._table.header._replace(watch=Watch.OPEN)
        self._table.save()

    @property
    def verified_share(self) -> float | None:
        """The share of the last pass in which corruption would have been reported."""
        share = self._table.header.verified_share
        return share if share >= 0 else None

    @property
    def problem(self) -> str | None:
        if self._table.problem or self._look:
            return self._table.problem
        return "nothing can be verified: the kernel does not count all writes to this disk"

    def before_read(self) -> None:
        """Call after a rest. A write during it would otherwise cost the next read its signature."""
        with self._lock:
            self._look_again()

    def check(
        self,
        extent: Extent,
        data: memoryview,
        layout: Layout,
        reread: Callable[[], memoryview | None],
    ) -> Comparison:
        """Judge a whole segment that has just been read. `reread` may overwrite `data`."""
        signature = sign(data)
        index = extent.start // layout.segment_bytes
        with self._lock:
            if self._closed or extent != layout.segment_at(extent.start):
                return Comparison.UNDECIDED
            self._table.fit(layout.size_bytes, layout.segment_bytes)
            self._count(checked_bytes=extent.length)
            # A write that raced with the read ends this generation, and the signature with it.
            new = Record(signature, self._table.header.generation)
            self._look_again()
            verdict = self._settle(index, new, extent)
            look = self._look
        if verdict is not None:
            return verdict
        second = reread()
        if second is None:
            return Comparison.UNDECIDED
        return self._confirm(index, new._replace(signature=sign(second)), extent, look)

    def _settle(self, index: int, new: Record, extent: Extent) -> Comparison | None:
        """Return None for a difference that no write explains."""
        old = self._table.get(index)
        if old is None:
            return Comparison.UNDECIDED
        binding = old.generation in (PINNED, self._table.header.generation)
        if binding and old.signature != new.signature:
            return None
        if new != old:
            self._table.put(index, new)
        if not binding:
            return Comparison.STORED
        self._count(verified_bytes=extent.length)
        return Comparison.HEALED if old.generation == PINNED else Comparison.MATCHES

    def _confirm(self, index: int, new: Record, extent: Extent, before: Look | None) -> Comparison:
        with self._lock:
            if self._closed:
                return Comparison.UNDECIDED
            self._look_again()
            if not counted_a_read(before, self._look, extent.length):
                self._note(self._look, quiet=False)
            verdict = self._settle(index, new, extent)
            if verdict is Comparison.MATCHES:
                log.warning(
                    "wrong data on one read, right on the next: disk=%s offset_bytes=%d",
                    self._disk.id,
                    extent.start,
                )
            return verdict or self._pin(index, extent)

    def _pin(self, index: int, extent: Extent) -> Comparison:
        old = self._table.get(index)
        if old is None:
            return Comparison.UNDECIDED
        self._count(verified_bytes=extent.length)
        if old != (pinned := Record(old.signature, PINNED)):
            self._table.put(index, pinned)
            self._table.save()  # before the finding, which could never heal without it
        return Comparison.CORRUPT

    def mark_unreadable(self, extent: Extent, layout: Layout) -> None:
        """Mark the segments for `export`. They keep their signatures, in case they read again."""
        with self._lock:
            if self._closed:
                return
            self._table.fit(layout.size_bytes, layout.segment_bytes)
            for index in self._indexes(extent):
                old = self._table.get(index)
                if old and not old.unreadable:
                    self._table.put(index, old._replace(unreadable=True))

    def accept(self, extent: Extent) -> None:
        """Have the next read sign the corrupt segments here anew. Others are left as they are."""
        with self._lock:
            if self._closed:
                return
            for index in self._indexes(extent):
                old = self._table.get(index)
                if old and old.generation == PINNED:
                    self._table.put(index, Record(unreadable=old.unreadable))
            self._table.save()

    def end_pass(self) -> None:
        with self._lock:
            header = self._table.header
            if self._closed or not header.size_bytes:
                return
            # Acceleration and revisits check some segments more than once.
            share = header.verified_bytes / max(header.checked_bytes, header.size_bytes)
            self._table.header = header._replace(
                verified_bytes=0, checked_bytes=0, verified_share=share
            )
            self._table.save()

    def flush(self) -> None:
        # No look here: it would hide from `check` a write that races with the read under way.
        with self._lock:
            if not self._closed:
                self._table.save()

    def close(self) -> None:
        """Take a last look, on which a start after a reboot can rely, and save."""
        with self._lock:
            if self._closed:
                return
            self._closed = True
            # Asked first, so that the writes of an unmount in between are in the look.
            watch = _how_left(self._disk)
            if look := look_at(self._disk):
                self._note(look, quiet=quiet_between(self._look, look))
                self._table.header = self._table.header._replace(watch=watch)
            self._table.save()
            self._table.close()

    def _look_again(self) -> None:
        look = look_at(self._disk)
        self._note(look, quiet=quiet_between(self._look, look))

    def _note(self, look: Look | None, *, quiet: bool) -> None:
        header = self._table.header
        if not quiet:
            header = header._replace(generation=next_generation(header.generation))
        if look:
            header = header._replace(attachment=look.attachment, writes=look.writes)
        self._table.header, self._look = header, look

    def _count(self, *, checked_bytes: int = 0, verified_bytes: int = 0) -> None:
        header = self._table.header
        self._table.header = header._replace(
            checked_bytes=header.checked_bytes + checked_bytes,
            verified_bytes=header.verified_bytes + verified_bytes,
        )

    def _indexes(self, extent: Extent) -> range:
        header = self._table.header
        start, end = extent.clipped(Extent(0, header.size_bytes))
        if start == end:
            return range(0)
        return range(start // header.segment_bytes, -(-end // header.segment_bytes))
