"""The segments that differ from their signatures, what lies in them, and how old that is."""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Literal, NamedTuple

from scrubd.core.ranges import Extent, RangeSet

Verdict = Literal["corrupt", "written", "in doubt", "not compared", "not shown"]
EXPLAINED: tuple[Verdict, ...] = ("written", "not compared")  # and so signed anew
PATHS_MAX = 1000
MOVED_BYTES_MIN = 8192  # an old file of two blocks may differ in both because it was defragmented
WRITEBACK_S = 300.0  # within this time a write reaches the disk; the kernel aims at 30 s


class Signed(NamedTuple):
    """When a signature was taken or last matched, in seconds since 1970."""

    at_s: float  # what was modified after this is not in it
    settled_s: float  # what was modified before this had left the kernel's cache, and is in it


class FileTimes(NamedTuple):
    modified_s: float  # mtime, which any program may set
    changed_s: float  # ctime, which a rename or a chmod moves too
    created_s: float = 0.0  # where it is known


class Exemption(NamedTuple):
    """A file that may change while its mtime stays. It has no folder, since mounts move."""

    name: str
    modified_s: int | None = None  # or None, for any


@dataclass(frozen=True)
class Difference:
    """Neighbouring segments that differ, and were signed at one time."""

    extent: Extent
    signed: Signed | None
    # Whether the segment next to it is known to match its signature, or there is none.
    matches_before: bool = True
    matches_after: bool = True
    no_write_known: bool = False  # since it was signed
    stayed: bool = False  # the disk is a fixed one, and was only ever left idle
    counted: bool = False  # this host's kernel has counted all writes since
    exact: bool = False  # it is blocks that each differ, so each file in it is judged alone


class ChangedBlocks(NamedTuple):
    """Of one segment."""

    changed: list[Extent]
    blank: Sequence[Extent] = ()  # those that hold zeros now, whether they have changed or not
    were_blank: Sequence[Extent] = ()  # those that held zeros when it was signed


NOT_YET = ChangedBlocks([])  # the parity may know them, but cannot be asked for now


@dataclass(frozen=True)
class Differences:
    """What reading a disk has shown."""

    segment_bytes: int
    ranges: list[Difference]  # in order
    final: bool = True  # no more of this pass is to come
    whole: bool = False  # every segment of the disk was compared
    were_zeros: RangeSet = field(default_factory=RangeSet)  # when they were signed
    are_zeros: RangeSet = field(default_factory=RangeSet)
    exempt: tuple[Exemption, ...] = ()
    is_all: bool = True  # or else it is one batch of several
    others: RangeSet = field(default_factory=RangeSet)  # these differ too, but in another batch
    unchanged: RangeSet = field(default_factory=RangeSet)  # parts of `ranges` that get no verdict
    moved_bytes_min: int = MOVED_BYTES_MIN

    def add_blocks(self, segment: Difference, blocks: ChangedBlocks) -> None:
        """Zeros may have been moved onto zeros, so they never show that a file has stayed."""
        changed = RangeSet.of(blocks.changed)
        for extent in blocks.blank:
            self.are_zeros.add(extent)
        for extent in blocks.were_blank:
            self.were_zeros.add(extent)
        for run in RangeSet.of([*changed, *blocks.blank]).within(segment.extent):
            if changed.within(run):
                self.ranges.append(replace(segment, extent=run, exact=True))
                for extent in changed.gaps(run):
                    self.unchanged.add(extent)

    def changed_bytes(self, extent: Extent) -> int:
        return sum(part.length for part in self.unchanged.gaps(extent))

    def within(self, bounds: Extent) -> "Differences":
        """Return a part of them as a batch of its own."""
        ranges, others = [], RangeSet.of([*self.others, *(one.extent for one in self.ranges)])
        for one in (one for one in self.ranges if one.extent.overlaps(bounds)):
            others.remove(part := one.extent.clipped(bounds))
            before = one.matches_before and part.start == one.extent.start
            after = one.matches_after and part.end == one.extent.end
            ranges.append(replace(one, extent=part, matches_before=before, matches_after=after))
        is_all = self.is_all and ranges == self.ranges
        return replace(self, ranges=ranges, others=others, is_all=is_all)

    def at(self, offset_bytes: int) -> Difference:
        index = bisect_right(self.ranges, offset_bytes, key=lambda one: one.extent.start)
        return self.ranges[index - 1]


@dataclass(frozen=True)
class Filesystem:
    device: str
    made_s: float | None = None
    spans_disks: bool = False  # so its metadata may lie on another
    writable: bool = False  # it is mounted so, and its newest times may not be on the disk yet
    journaled: bool = False  # all changes to its metadata pass through a journal inside it
    # Only its files are known, so what seems "free" may be a folder. Its tables lie next to them.
    walked: bool = False
    last_used_s: float = 0.0  # the newest time of any file or folder, if it is walked
    slack_s: float = 0.0  # by how much its times may be off
    moves_data: bool = False  # by itself, whenever it is written


# folder: metadata that belongs to one name, and never changes without that name's inode.
# closed: scrubd could see into it another time. foreign: it never can. raw: no format is known.
PieceKind = Literal["file", "free", "folder", "metadata", "swap", "closed", "foreign", "raw"]


@dataclass(frozen=True)
class Piece:
    """What lies in a part of the disk now."""

    extent: Extent
    kind: PieceKind
    what: str = ""
    paths: tuple[str, ...] = ()
    times: tuple[FileTimes, ...] = ()  # of each file that has these blocks
    filesystem: Filesystem | None = None
    is_journal_or_superblock: bool = False
    times_lag: str = ""  # why the file may be newer than its times

    @property
    def exemptions(self) -> set[Exemption]:
        names = (path.rpartition("/")[2] for path in self.paths)
        return {Exemption(name, int(times.modified_s)) for name in names for times in self.times}


@dataclass(frozen=True)
class Sorted:
    extent: Extent
    verdict: Verdict
    paths: tuple[str, ...] = ()  # unless it is written, of the files that may be damaged
    reason: str = ""  # unless it is corrupt or written
    exemptions: tuple[Exemption, ...] = ()  # that acknowledging a doubt would grant


@dataclass(frozen=True)
class Tally:
    """The differences that are no finding. The names of the fields are keys of the JSON."""

    # Those that were signed anew, since the last `scrubd verify`.
    written: int = 0  # ranges
    written_bytes: int = 0
    unclear: int = 0  # that were not compared
    unclear_bytes: int = 0
    unclear_paths: tuple[str, ...] = ()
    # Those that are open, and keep their old signatures.
    unsorted_bytes: int = 0
    problem: str | None = None  # why some are not shown to be either damage or writes
    unshown_bytes: int = 0
    doubtful_bytes: int = 0
    doubtful_paths: tuple[str, ...] = ()
    unshown_paths: tuple[str, ...] = ()

    def plus(self, one: Sorted) -> "Tally":
        """The sizes of what is open are not added up, but given by `with_open`."""
        match one.verdict:
            case "written":
                total = self.written_bytes + one.extent.length
                return replace(self, written=self.written + 1, written_bytes=total)
            case "not compared":
                total = self.unclear_bytes + one.extent.length
                paths = some_paths(one.paths + self.unclear_paths)
                return replace(
                    self, unclear=self.unclear + 1, unclear_bytes=total, unclear_paths=paths
                )
            case "in doubt":
                return replace(self, doubtful_paths=some_paths(self.doubtful_paths + one.paths))
        paths = some_paths(self.unshown_paths + one.paths)
        return replace(self, unshown_paths=paths, problem=self.problem or one.reason)

    def with_open(self, unsorted_bytes: int, doubtful_bytes: int, unshown_bytes: int) -> "Tally":
        return replace(
            self,
            unsorted_bytes=unsorted_bytes,
            doubtful_bytes=doubtful_bytes,
            doubtful_paths=self.doubtful_paths if doubtful_bytes else (),
            unshown_bytes=unshown_bytes,
            unshown_paths=self.unshown_paths if unshown_bytes else (),
            problem=(self.problem or "the data there has changed") if unshown_bytes else None,
        )

    def open_as(self, other: "Tally") -> "Tally":
        """Return it with another's names for what is open."""
        doubtful, unshown = other.doubtful_paths, other.unshown_paths
        return replace(self, problem=other.problem, doubtful_paths=doubtful, unshown_paths=unshown)

    @property
    def awaits_owner(self) -> bool:
        """Say whether there is something that only an acknowledgement may give up."""
        return bool(self.doubtful_bytes or self.unshown_bytes)

    def acknowledged(self) -> "Tally":
        return self.with_open(self.unsorted_bytes, 0, 0)


def some_paths(paths: Iterable[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(paths))[:PATHS_MAX]


class Age(Enum):
    """How a file relates to a signature."""

    OLD = "old"
    NEW = "new"  # born or modified since
    TOUCHED = "touched"  # its mtime is old, although its ctime is not
    UNSETTLED = "unsettled"  # modified so shortly before, that the disk may not have had it yet
    UNDATED = "undated"  # its times or the signature's are unknown, or a clock was wrong


def age_of(piece: Piece, signed: Signed | None, now_s: float) -> Age:
    if not (piece.times and signed and is_dated_rightly(signed, piece.filesystem, now_s)):
        return Age.UNDATED
    slack_s = piece.filesystem.slack_s if piece.filesystem else 0.0
    vague = Signed(signed.at_s + slack_s, signed.settled_s - slack_s)
    ages = {_file_age(times, vague, now_s + slack_s) for times in piece.times}
    if len(ages) == 1:
        return ages.pop()
    return next((age for age in (Age.UNDATED, Age.UNSETTLED) if age in ages), Age.TOUCHED)


def is_dated_rightly(signed: Signed, filesystem: Filesystem | None, now_s: float) -> bool:
    """A signature from before its filesystem, or from the future, was dated by a wrong clock."""
    made_s = filesystem.made_s if filesystem else None
    return (made_s or 0) <= signed.at_s <= now_s


def is_made_since(signed: Signed | None, filesystem: Filesystem | None, now_s: float) -> bool:
    """Say whether a filesystem is newer than a signature, if the signature's clock was right."""
    return bool(signed and filesystem and signed.at_s < (filesystem.made_s or 0) <= now_s)


def _file_age(times: FileTimes, signed: Signed, now_s: float) -> Age:
    if max(times.changed_s, times.created_s) > now_s:
        return Age.UNDATED  # by a clock that is ahead, and so perhaps before it was signed
    modified_s = times.modified_s if times.modified_s <= now_s else 0.0
    if max(times.created_s, min(modified_s, times.changed_s)) >= signed.at_s:
        return Age.NEW
    if any(signed.settled_s <= stamp_s < signed.at_s for stamp_s in (modified_s, times.created_s)):
        return Age.UNSETTLED
    # A chown just before the signature excuses no more than one just after it.
    return Age.TOUCHED if max(modified_s, times.changed_s) >= signed.settled_s else Age.OLD
