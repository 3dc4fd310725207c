"""Signs the segments that the daemon reads anyway, and compares them with their old signatures.

While the kernel's counters show that nobody has written to the disk since a signature was taken, a
difference is corruption. Any other difference is sorted by the files that lie there. A signature
is replaced only once its difference is explained, or the owner has acknowledged it.
"""

import logging
import time
from collections.abc import Iterator
from dataclasses import replace
from enum import Enum
from typing import NamedTuple

from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.units import format_size
from scrubd.linux.conditions import in_use_for_writing
from scrubd.linux.disk import Disk
from scrubd.policy.differences import WRITEBACK_S, Signed, Tally
from scrubd.policy.schedule.order import Layout
from scrubd.protect.signatures.buffered_table import BufferedTable
from scrubd.protect.signatures.cut import Cut, Sample
from scrubd.protect.signatures.differing import Differing
from scrubd.protect.signatures.history import TableHistory, VerifyMark
from scrubd.protect.signatures.table import PINNED, Record, Watch, next_generation, table_path
from scrubd.protect.signatures.writes import Look, counted_a_read, look_at

log = logging.getLogger(__name__)


class Comparison(Enum):
    STORED = "stored"  # there was no old value
    MATCHES = "matches"
    HEALED = "healed"  # a corrupt segment has its old signature again
    CORRUPT = "corrupt"  # said again at each read, until the segment matches or is accepted
    DIFFERS = "differs"  # and no write explains it, but a cable or memory can spoil a single read
    UNSORTED = "unsorted"  # it differs, but the disk may have been written since it was signed
    UNDECIDED = "undecided"  # the state disk failed


class _Counted(NamedTuple):
    """The disk's counters at the last look."""

    look: Look | None
    # Some drivers count a write when it begins. It has ended once none is in flight.
    write_under_way: bool = False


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
        self._disk = disk
        self._doubts: dict[Extent, Look | None] = {}  # the segments that await a second read
        self._table = table = BufferedTable(table_path(state_dir, disk.id))
        self._began_s = look.unix_s if look else time.time()  # of the present generation
        header = table.header
        has_stayed_attached = look is not None and look.attachment == header.attachment
        is_written = look is None or look.shows_write_since(header.attachment, header.writes)
        if not has_stayed_attached:
            self._begin_generation(look)
            # Only a last look can vouch for counters that a reboot or a replug has reset.
            table.history.note_return(stayed=header.watch is Watch.LEFT_IDLE and not disk.usb)
        if is_written or (header.watch is Watch.LEFT_IN_USE and not has_stayed_attached):
            self._note_write(look, is_seen=is_written and look is not None)
        under_way = look is not None and (look.is_vague or (look.writing and is_written))
        self._remember(_Counted(look, under_way))
        self.differing = Differing(table)
        table.header = table.header._replace(watch=Watch.OPEN)
        table.save()

    @property
    def has_doubts(self) -> bool:
        return bool(self._doubts)

    @property
    def verified_share(self) -> float | None:
        """The share of the last pass that was compared with signatures."""
        share = self._table.header.verified_share
        return share if share >= 0 else None

    @property
    def problem(self) -> str | None:
        return self._table.problem

    @property
    def written_s(self) -> float:
        """When a write to the disk was last seen or found."""
        return self._table.history.written_s

    @property
    def cut(self) -> Cut | None:
        """How the table cuts the disk, if there is a table."""
        header, grown_from_bytes = self._table.header, self._table.history.grown_from_bytes
        cut = Cut(header.size_bytes, header.segment_bytes, grown_from_bytes)
        return cut if header.size_bytes else None

    @property
    def tally(self) -> Tally:
        tally, history = self.differing.tally, self._table.history
        size_bytes = self._table.header.size_bytes
        if history.shrunk_to_bytes:
            less = format_size(size_bytes - history.shrunk_to_bytes, binary=True)
            problem = f"the disk is {less} smaller than when it was signed"
            problem += f", and {tally.problem}" if tally.problem else ""
            lost_bytes = size_bytes - self._reachable_bytes
            tally = replace(tally, problem=problem, unshown_bytes=tally.unshown_bytes + lost_bytes)
        if history.set_aside:
            problem = f"its earlier signatures were damaged, and lie in {history.set_aside}"
            tally = replace(tally, problem=problem, unshown_bytes=size_bytes)
        return tally

    @property
    def _reachable_bytes(self) -> int:
        header, shrunk_to_bytes = self._table.header, self._table.history.shrunk_to_bytes
        return shrunk_to_bytes - shrunk_to_bytes % header.segment_bytes

    def note_look(self, look: Look | None) -> None:
        """A request in flight may be a flush. It counts as a write once it has moved sectors."""
        before, write_under_way = self._counted
        if not (look and before and look.attachment == before.attachment):
            self._note_unseen(look)
        elif look.writes != before.writes or write_under_way or look.is_vague:
            self._note_write(look, is_seen=True)
            self._remember(_Counted(look, write_under_way=look.writing))
        else:
            self._remember(_Counted(look))

    def fit(self, layout: Layout) -> None:
        """Follow the disk's size. Signatures past the end of a smaller disk are not given up."""
        table, history = self._table, self._table.history
        if not (size_bytes := table.header.size_bytes):
            table.header = table.header._replace(
                size_bytes=layout.size_bytes, segment_bytes=layout.segment_bytes
            )
        elif layout.size_bytes > size_bytes and table.resize(layout.size_bytes):
            is_short = size_bytes % table.header.segment_bytes
            history.grown_from_bytes = size_bytes if is_short else history.grown_from_bytes
        history.shrunk_to_bytes = layout.size_bytes if layout.size_bytes < size_bytes else 0

    def check(self, sample: Sample) -> Comparison:
        """Judge a whole segment. After DIFFERS, its next sample settles the matter."""
        extent, table = sample.extent, self._table
        index = next(iter(table.indexes_of(extent)), 0)
        if extent != table.extent_of(index):
            return Comparison.UNDECIDED  # it was read before the table had told how it is cut
        # A write that raced with the read ends this generation, and the signature with it.
        new = Record(sample.signature, table.header.generation)
        self._date_generation()
        self.note_look(sample.look)
        if not (is_second := extent in self._doubts):
            self._count(checked_bytes=extent.length)
        elif not counted_a_read(self._doubts.pop(extent), sample.look, extent.length):
            self._note_unseen(sample.look)
        comparison = self._compare(index, new, sample)
        is_settled = is_second and not (sample.look and sample.look.writing)
        if comparison is Comparison.CORRUPT or (comparison is Comparison.DIFFERS and is_settled):
            self._count(verified_bytes=extent.length)
            self.pin(extent)
            return Comparison.CORRUPT
        if comparison is Comparison.DIFFERS:
            self._doubts[extent] = sample.look
        elif comparison is Comparison.MATCHES and is_second:
            where = f"disk={self._disk.id} offset_bytes={extent.start}"
            log.warning("wrong data on one read, right on the next: %s", where)
        return comparison

    def _compare(self, index: int, new: Record, sample: Sample) -> Comparison:
        old, history = self._table.get(index), self._table.history
        if old is None:
            return Comparison.UNDECIDED
        matches = old.signature in (new.signature, sample.signature_to_old_end)
        if old.generation and not matches:
            if old.generation == PINNED or history.holds_since(history.unbroken, old.generation):
                self.differing.forget(index)
                return Comparison.DIFFERS
            if self.differing.note_difference(index, new):
                return Comparison.CORRUPT
            self._count(verified_bytes=sample.extent.length)
            return Comparison.UNSORTED
        self.differing.forget(index)
        if new != old:
            self._table.put(index, new)
        if not old.generation:
            history.note_write()  # a change here would have passed unnoticed
            return Comparison.STORED
        self._count(verified_bytes=sample.extent.length)
        return Comparison.HEALED if old.generation == PINNED else Comparison.MATCHES

    def drop_doubt(self, extent: Extent) -> None:
        self.differing.give_up_on(extent)
        self._doubts = {at: look for at, look in self._doubts.items() if not at.overlaps(extent)}

    def pin(self, extent: Extent) -> None:
        """Keep the old signatures of corrupt segments through any write, so that they can heal."""
        for index, old in self._records(extent):
            if old.generation not in (0, PINNED):
                self._table.put(index, Record(old.signature, PINNED))

    def mark_unreadable(self, extent: Extent) -> None:
        """The segments keep their signatures, in case they read again."""
        for index, old in self._records(extent):
            if not old.unreadable:
                self._table.put(index, old._replace(unreadable=True))

    def accept(self, extent: Extent) -> None:
        """Have the next read sign the corrupt segments here anew. Others are left as they are."""
        for index, old in self._records(extent):
            if old.generation == PINNED:
                self._table.put(index, Record(unreadable=old.unreadable))
        self._table.save()

    def accept_open(self) -> None:
        """Give up the signatures that could not be compared, or whose differences are in doubt."""
        self.differing.accept_kept()
        history = self._table.history
        history.set_aside = None
        if history.shrunk_to_bytes and self._table.resize(history.shrunk_to_bytes):
            history.shrunk_to_bytes = 0
        self._table.save()

    def forget_unless(self, extent: Extent, signature: int | None) -> bool | None:
        """Drop the signature of an erased segment, unless it matches. Say whether it did, if the
        segment had one."""
        for index, old in self._records(extent):
            if old.generation and extent == self._table.extent_of(index):
                if old.signature != signature:
                    self._table.put(index, Record())
                    self.differing.forget(index)
                return old.signature == signature
        return None

    def restart_pass(self) -> None:
        self.differing.note_pass(ended=False)
        self._table.header = self._table.header._replace(verified_bytes=0, checked_bytes=0)

    def begin_verification(self, token: str) -> None:
        """Give it a generation of its own, by which `missed` tells what it has compared."""
        history = self._table.history
        if (last := history.verification) and last.token == token:
            return
        if last and last.ended:
            history.tally = Tally()  # that has been told
        self._begin_generation(None)
        self._table.history.verification = VerifyMark(token, self._table.header.generation)

    def missed(self, token: str, unreadable: RangeSet) -> Iterator[Extent]:
        """Yield the segments that a verification has not compared, as a restart can leave them."""
        self.begin_verification(token)
        history = self._table.history
        assert history.verification
        self.differing.note_pass(ended=False)
        end_bytes = self._reachable_bytes or self._table.header.size_bytes
        for index in self.differing.not_compared_since(history.verification.generation):
            extent = self._table.extent_of(index)
            if extent.end <= end_bytes and not unreadable.within(extent):
                yield extent

    def end_pass(self, token: str | None = None) -> None:
        """`token` is that of its verification, which a restart makes end a second time."""
        self.differing.note_pass(ended=True)
        header, mark = self._table.header, self._table.history.verification
        is_again = mark and mark.token == token and mark.ended
        if mark and mark.token == token:
            mark.ended = True
        if header.size_bytes:
            # Acceleration and revisits check some segments more than once.
            share = header.verified_bytes / max(header.checked_bytes, header.size_bytes)
            share = header.verified_share if is_again else share
            self._table.header = header._replace(
                verified_bytes=0, checked_bytes=0, verified_share=share
            )

    def flush(self) -> None:
        self.differing.note_unsorted(n for at in self._doubts for n in self._table.indexes_of(at))
        self._table.save()

    def close(self, *, stays: bool = True) -> None:
        """Take a last look, and save. If the disk `stays`, a start after a reboot relies on it."""
        # Asked first, so that the writes of an unmount in between are in the look.
        watch = _how_left(self._disk)
        if watch is Watch.LEFT_IDLE and not stays:
            watch = Watch.OPEN
        if look := look_at(self._disk):
            self.note_look(look)
            if look.writing:
                self._note_write(look, is_seen=False)
            self._table.header = self._table.header._replace(watch=watch)
        self.flush()
        self._table.close()

    def _begin_generation(self, look: Look | None) -> None:
        table, generation = self._table, next_generation(self._table.header.generation)
        if generation < table.header.generation:
            table.history = TableHistory.new(generation)
        table.header = table.header._replace(generation=generation)
        table.history.latest = generation
        self._began_s = look.unix_s if look else time.time()

    def _note_write(self, look: Look | None, *, is_seen: bool) -> None:
        """Call this too where a write could have passed unnoticed, and so is not seen."""
        self._begin_generation(look)
        history = self._table.history
        history.note_write()
        history.unbroken = history.latest
        if is_seen:
            history.written_s = self._began_s

    def _note_unseen(self, look: Look | None) -> None:
        """The counters are off or were reset, which is as if the disk had been away."""
        self._note_write(look, is_seen=False)
        self._table.history.note_return(stayed=False)
        self._remember(_Counted(look, write_under_way=bool(look and look.writing)))

    def _remember(self, counted: _Counted) -> None:
        self._counted = counted
        if look := counted.look:
            header = self._table.header
            self._table.header = header._replace(attachment=look.attachment, writes=look.writes)

    def _date_generation(self) -> None:
        """Note when this generation's signatures were taken. They are all as of its start."""
        history, at_s = self._table.history, self._began_s
        if history.periods and history.periods[-1].generation == history.latest:
            at_s, settled_s = history.periods[-1].signed
            if settled_s == at_s:
                return
        elif self._disk.sysfs_dir is None or not in_use_for_writing(self._disk):
            history.idle_s = at_s
        quiet_until_s = look.unix_s if (look := self._counted.look) else at_s
        idle_s = history.idle_s if history.idle_s <= at_s else 0.0  # the clock may have gone back
        settled_s = min(at_s, max(quiet_until_s - WRITEBACK_S, idle_s))
        history.note_signed(history.latest, Signed(at_s, settled_s))

    def _count(self, *, checked_bytes: int = 0, verified_bytes: int = 0) -> None:
        header = self._table.header
        self._table.header = header._replace(
            checked_bytes=header.checked_bytes + checked_bytes,
            verified_bytes=header.verified_bytes + verified_bytes,
        )

    def _records(self, extent: Extent) -> Iterator[tuple[int, Record]]:
        for index in self._table.indexes_of(extent):
            if record := self._table.get(index):
                yield index, record
