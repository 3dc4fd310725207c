"""Signs the segments that the daemon reads anyway, and tells corruption from ordinary writes.

A signature counts only while it is certain that nobody wrote to the disk since just before the
read that gave it. In any doubt the new value replaces the old: a missed comparison shows in
`verified_share`, whereas a false alarm would send someone to restore a sound disk.

A disk that has been away may have been written anywhere. Its older signatures are still compared,
and what differs is sorted by the files that lie there.
"""

import logging
import time
from collections.abc import Iterator
from enum import Enum
from typing import NamedTuple

from scrubd.core.ranges import Extent
from scrubd.linux.conditions import in_use_for_writing
from scrubd.linux.disk import Disk
from scrubd.policy.differences import WRITEBACK_S, Signed
from scrubd.policy.schedule.order import Layout
from scrubd.signatures.buffered_table import BufferedTable
from scrubd.signatures.history import History
from scrubd.signatures.returned import ReturnedDisk
from scrubd.signatures.table import PINNED, Record, TableHeader, Watch, next_generation, table_path
from scrubd.signatures.writes import Look, counted_a_read, look_at, quiet_between

log = logging.getLogger(__name__)


class Comparison(Enum):
    STORED = "stored"  # there was no old value, or the disk may have been written
    MATCHES = "matches"
    HEALED = "healed"  # a corrupt segment has its old signature again
    CORRUPT = "corrupt"  # said again at each read, until the segment matches or is accepted
    DIFFERS = "differs"  # and no write explains it, but a cable or memory can spoil a single read
    UNSORTED = "unsorted"  # it differs, but the disk has been away since it was signed
    UNDECIDED = "undecided"  # the state disk failed


class Sample(NamedTuple):
    extent: Extent
    signature: int
    look: Look | None  # taken just after the read


def _unwritten_since(header: TableHeader, look: Look | None) -> bool:
    """Say whether this host knows of no write since an earlier run's last look."""
    if look is None or look.writing or header.watch is Watch.LEFT_IN_USE:
        return False
    return not look.shows_write_since(header.attachment, header.writes)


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

    It is given the looks at the disk in the order in which they were taken, this one first.
    """

    def __init__(self, state_dir: str, disk: Disk, look: Look | None) -> None:
        self._disk, self._look = disk, look
        self._doubts: dict[Extent, Look | None] = {}  # the segments that await a second read
        self._table = BufferedTable(table_path(state_dir, disk.id))
        self._quiet_since_s = look.unix_s if look else time.time()
        header = self._table.header
        unwritten = _unwritten_since(header, look)
        if not (unwritten and look and look.attachment == header.attachment):
            self._begin_generation(look)
            # Only a last look can vouch for counters that a reboot or a replug has reset.
            stayed = header.watch is Watch.LEFT_IDLE and not disk.usb
            self._table.history.note_return(stayed=stayed)
            if not unwritten:
                self._table.history.note_write()
        self._note(look, quiet=True)
        self.returned = ReturnedDisk(self._table)
        self._table.header = self._table.header._replace(watch=Watch.OPEN)
        self._table.save()

    @property
    def has_doubts(self) -> bool:
        return bool(self._doubts)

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

    def note_look(self, look: Look | None) -> None:
        self._note(look, quiet=quiet_between(self._look, look))

    def check(self, sample: Sample, layout: Layout) -> Comparison:
        """Judge a whole segment. After DIFFERS, its next sample settles the matter."""
        extent, index = sample.extent, sample.extent.start // layout.segment_bytes
        self._fit(layout)
        # A write that raced with the read ends this generation, and the signature with it.
        new = Record(sample.signature, self._table.header.generation)
        self._date_generation()
        self.note_look(sample.look)
        if not (is_second := extent in self._doubts):
            self._count(checked_bytes=extent.length)
        elif not counted_a_read(self._doubts.pop(extent), sample.look, extent.length):
            self._note(sample.look, quiet=False)
        comparison = self._compare(index, new, extent)
        if comparison is Comparison.CORRUPT or (comparison is Comparison.DIFFERS and is_second):
            self._count(verified_bytes=extent.length)
            self.pin(extent)
            return Comparison.CORRUPT
        if comparison is Comparison.DIFFERS:
            self._doubts[extent] = sample.look
        elif comparison is Comparison.MATCHES and is_second:
            where = f"disk={self._disk.id} offset_bytes={extent.start}"
            log.warning("wrong data on one read, right on the next: %s", where)
        return comparison

    def _compare(self, index: int, new: Record, extent: Extent) -> Comparison:
        old = self._table.get(index)
        if old is None:
            return Comparison.UNDECIDED
        if self._table.history.outlived(old.generation):
            return self._compare_with_older(index, old, new, extent)
        self.returned.forget(index)  # a crash may have left it listed
        binding = old.generation in (PINNED, self._table.header.generation)
        if binding and old.signature != new.signature:
            return Comparison.DIFFERS
        if new != old:
            self._table.put(index, new)
        if not binding:
            self._table.history.note_write()
            return Comparison.STORED
        self._count(verified_bytes=extent.length)
        return Comparison.HEALED if old.generation == PINNED else Comparison.MATCHES

    def _compare_with_older(
        self, index: int, old: Record, new: Record, extent: Extent
    ) -> Comparison:
        if old.signature == new.signature:
            self.returned.note_match(index)
            self._table.put(index, new)
        elif self.returned.note_difference(index, new):
            return Comparison.CORRUPT
        self._count(verified_bytes=extent.length)
        return Comparison.MATCHES if old.signature == new.signature else Comparison.UNSORTED

    def drop_doubt(self, extent: Extent) -> None:
        self.returned.give_up_on(extent)
        self._doubts = {at: look for at, look in self._doubts.items() if not at.overlaps(extent)}

    def pin(self, extent: Extent) -> None:
        """Keep the old signatures of corrupt segments through any write, so that they can heal."""
        for index, old in self._records(extent):
            if old.generation not in (0, PINNED):
                self._table.put(index, Record(old.signature, PINNED))

    def mark_unreadable(self, extent: Extent, layout: Layout) -> None:
        """Mark the segments for `export`. They keep their signatures, in case they read again."""
        self._fit(layout)
        for index, old in self._records(extent):
            if not old.unreadable:
                self._table.put(index, old._replace(unreadable=True))

    def accept(self, extent: Extent) -> None:
        """Have the next read sign the corrupt segments here anew. Others are left as they are."""
        for index, old in self._records(extent):
            if old.generation == PINNED:
                self._table.put(index, Record(unreadable=old.unreadable))
        self._table.save()

    def forget_unless(self, extent: Extent, signature: int | None) -> bool | None:
        """Drop the signature of an erased segment, unless it matches. Say whether it did, if the
        segment had one."""
        header = self._table.header
        for index, old in self._records(extent):
            start = index * header.segment_bytes
            is_whole = extent == (start, min(start + header.segment_bytes, header.size_bytes))
            if old.generation and is_whole:
                if old.signature != signature:
                    self._table.put(index, Record())
                    self.returned.forget(index)
                return old.signature == signature
        return None

    def restart_pass(self) -> None:
        self.returned.note_pass(ended=False)
        self._table.header = self._table.header._replace(verified_bytes=0, checked_bytes=0)

    def end_pass(self) -> None:
        self.returned.note_pass(ended=True)
        header = self._table.header
        if header.size_bytes:
            # Acceleration and revisits check some segments more than once.
            share = header.verified_bytes / max(header.checked_bytes, header.size_bytes)
            self._table.header = header._replace(
                verified_bytes=0, checked_bytes=0, verified_share=share
            )

    def flush(self) -> None:
        self.returned.note_unsorted()
        self._table.save()

    def close(self, *, stays: bool = True) -> None:
        """Take a last look, and save. If the disk `stays`, a start after a reboot relies on it."""
        # Asked first, so that the writes of an unmount in between are in the look.
        watch = _how_left(self._disk)
        if watch is Watch.LEFT_IDLE and not stays:
            watch = Watch.OPEN
        if look := look_at(self._disk):
            self.note_look(look)
            self._table.header = self._table.header._replace(watch=watch)
        self.flush()
        self._table.close()

    def _fit(self, layout: Layout) -> None:
        if self._table.fit(layout.size_bytes, layout.segment_bytes):
            self._doubts.clear()
            self._table.history.unsorted, self._table.history.more_unsorted = [], 0
            self.returned = ReturnedDisk(self._table)

    def _begin_generation(self, look: Look | None) -> None:
        table, generation = self._table, next_generation(self._table.header.generation)
        if generation < table.header.generation:
            table.history = History.new(generation)
        table.header = table.header._replace(generation=generation)
        table.history.latest = generation
        self._quiet_since_s = look.unix_s if look else self._quiet_since_s

    def _date_generation(self) -> None:
        """Note when this generation's signatures were taken. They are all as of its start."""
        history, at_s = self._table.history, self._quiet_since_s
        if history.periods and history.periods[-1].generation == history.latest:
            at_s, settled_s = history.periods[-1].signed
            if settled_s == at_s:
                return
        elif self._disk.sysfs_dir is None or not in_use_for_writing(self._disk):
            history.note_signed(history.latest, Signed(at_s, at_s))
            return
        quiet_until_s = self._look.unix_s if self._look else at_s
        history.note_signed(history.latest, Signed(at_s, min(at_s, quiet_until_s - WRITEBACK_S)))

    def _note(self, look: Look | None, *, quiet: bool) -> None:
        if not quiet:
            self._begin_generation(look)
            self._table.history.note_write()
        header = self._table.header
        if look:
            header = header._replace(attachment=look.attachment, writes=look.writes)
        self._table.header, self._look = header, look

    def _count(self, *, checked_bytes: int = 0, verified_bytes: int = 0) -> None:
        header = self._table.header
        self._table.header = header._replace(
            checked_bytes=header.checked_bytes + checked_bytes,
            verified_bytes=header.verified_bytes + verified_bytes,
        )

    def _records(self, extent: Extent) -> Iterator[tuple[int, Record]]:
        header = self._table.header
        start, end = extent.clipped(Extent(0, header.size_bytes))
        if start < end:
            for index in range(start // header.segment_bytes, -(-end // header.segment_bytes)):
                if record := self._table.get(index):
                    yield index, record
