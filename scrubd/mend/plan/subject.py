"""The disk that is to be mended, what scrubd knows of it, and how scrubd hears the result."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cache, cached_property

from scrubd.config.settings import Config
from scrubd.core.errors import AmbiguousError, ScrubdError
from scrubd.core.findings import STATUSES, Status
from scrubd.core.ranges import Extent, RangeSet, round_down
from scrubd.core.reads import Geometry
from scrubd.core.text import shell_word
from scrubd.host.access import NamedDisk, OpenHost
from scrubd.linux.discovery.inventory import still_attached
from scrubd.linux.disk import Disk
from scrubd.linux.volume import Volume
from scrubd.mend.plan.choice import Choice
from scrubd.mend.plan.reading import Reader
from scrubd.mend.targets.target import Target, Write
from scrubd.mend.writing.own_sectors import SectorTally
from scrubd.reader.scan import Scan
from scrubd.stack.climb import Trail, climb
from scrubd.stack.location import TIME_LIMIT_S
from scrubd.stack.queries import TimeLimit
from scrubd.status import DiskStatus, FindingStatus, Mended


@dataclass(frozen=True)
class Subject:
    named: NamedDisk  # all of the disk that has the record
    scan: Scan  # through which every read goes
    window: Extent  # the part of it that was named
    status: DiskStatus | None = None  # None if scrubd has no record of it
    findings: list[FindingStatus] = field(default_factory=list)  # and weak places
    choice: Choice = field(default_factory=Choice)
    tally: SectorTally = field(default_factory=SectorTally)  # which all its copies share

    @property
    def config(self) -> Config:
        return self.named.host.config

    @property
    def disk(self) -> Disk:
        return self.named.node

    @property
    def geometry(self) -> Geometry:
        return self.scan.device.geometry

    @cached_property
    def volume(self) -> Volume:
        return Volume.at(self.disk.path)

    @property
    def argument(self) -> str:
        return shell_word(self.disk.path)

    def ranges(self, status: Status) -> RangeSet:
        """Every caller gets the same set, so none may change it."""
        return self._ranges[status]

    @cached_property
    def _ranges(self) -> dict[Status, RangeSet]:
        return {
            status: RangeSet.of(f.extent for f in self.findings if f.status == status)
            for status in STATUSES
        }

    @cached_property
    def _longest_sound(self) -> Extent | None:
        suspect = RangeSet.of(finding.extent for finding in self.findings)
        return max(suspect.gaps(self.volume.whole), key=lambda gap: gap.length, default=None)

    @property
    def traps(self) -> RangeSet:
        return self.scan.policy.findings.traps

    @cached_property
    def given_up(self) -> RangeSet:
        """Where an earlier run has left bytes that it could not prove."""
        return RangeSet.of(
            f.extent for f in self.findings if (f.status, f.source) == ("corrupt", "mend")
        )

    @cached_property
    def suspect(self) -> RangeSet:
        """What reads, but differs from its signature, though perhaps only in a part."""
        signed = (f for f in self.findings if (f.status, f.source) == ("corrupt", "signature"))
        return RangeSet.of(gap for f in signed for gap in self.ranges("unreadable").gaps(f.extent))

    @cached_property
    def untried(self) -> RangeSet:
        """The inside of each inexact finding, where no read is known to have failed."""
        edge_bytes = self.geometry.physical_bytes
        return RangeSet.of(
            Extent(f.extent.start + edge_bytes, f.extent.end - edge_bytes)
            for f in self.findings
            if f.status == "unreadable" and not f.exact
        )

    def given_up_at(self, extent: Extent) -> float | None:
        """Return when that was, if it was here."""
        if not self.given_up.within(extent):
            return None
        there = (f for f in self.findings if f.source == "mend" and f.extent.overlaps(extent))
        return min(finding.found_at for finding in there)

    def up_to_date(self) -> "Subject":
        """Return it with the findings of now. Another run may have written since they were read."""
        if self.status is None:
            return self
        places = self.named.places()
        return replace(self, findings=places.errors + places.weak)

    def reader(self, volume: Volume | None = None) -> Reader:
        """Return one of the disk, or of a volume that lies on it."""
        if volume is None or volume == self.volume:
            return Reader(self.scan, self.volume, self.traps)
        trails = self._trails_of_traps(tuple(self.traps)) if self.traps else []
        traps = RangeSet.of(
            trail.extent.shifted(layer.shift_bytes)
            for trail in trails
            for layer in trail.layers
            if layer.device == volume.label
        )
        return Reader(self.scan, volume, traps)

    @cached_property
    def _trails_of_traps(self) -> Callable[[tuple[Extent, ...]], list[Trail]]:
        return cache(self.trails)

    def trails(self, extents: Iterable[Extent]) -> list[Trail]:
        """Say what lies there now. What was stored with a finding may be long out of date."""
        return climb(self.volume, RangeSet.of(extents), TimeLimit(TIME_LIMIT_S), contents=True)

    @contextmanager
    def writing(self, target: Target) -> Iterator[Write]:
        """Every job opens its target by this.

        Its writes are told only afterwards. A count that was announced, and then not written,
        would excuse as many sectors of another program.
        """
        try:
            with self.tally.counting(self.volume, target) as write:
                yield write
        finally:
            if self.tally.own:
                with suppress(ScrubdError):  # they then count as any other writes
                    self.tell(Mended(own_sectors=self.tally.own))

    def check_attached(self) -> None:
        if not still_attached(self.disk):
            raise ScrubdError(f"{self.disk.path} is no longer the same disk", "run this again")

    def check_answers(self) -> None:
        """A failed read is the sector's own fault only if another sector reads just after it."""
        sound, sector_bytes = self._longest_sound, self.geometry.physical_bytes
        with self.reader() as reader:
            for share in (0.5, 0.25, 0.75) if sound else ():
                assert sound
                start = sound.start + round_down(int(share * sound.length), sector_bytes)
                if reader.read(Extent(start, start + sector_bytes)) is not None:
                    return
        raise ScrubdError(
            f"{self.disk.path} fails reads everywhere", "check its cable and power, and try again"
        )

    def tell(self, mended: Mended) -> None:
        """Have the result stored, whether the daemon is up or down."""
        if self.status:
            self.named.tell(mended)


def find_disk_to_mend(host: OpenHost, name: str) -> NamedDisk:
    """A disk on record goes by its id, since its last name may by now be another disk's."""
    try:
        return host.recorded(name, or_part=True)
    except AmbiguousError:
        raise
    except ScrubdError:
        return host.disk(name)


@contextmanager
def open_subject(
    named: NamedDisk, choice: Choice, *, needs_record: bool, keep_going: bool
) -> Iterator[Subject]:
    status = named.status if needs_record or named.is_recorded else None
    whole = named.whole
    with whole.scan(keep_going=keep_going) as scan:
        size_bytes, node = scan.device.geometry.size_bytes, whole.node
        own_id = named.host.disk(node.path).node.id  # a dock may hold another drive by now
        if status and (own_id, size_bytes) != (status.id, status.size_bytes):
            raise ScrubdError(
                f"{node.path} is not the disk that scrubd has read, or its size has changed",
                f"read it anew with scrubd verify {shell_word(node.path)}",
            )
        window = named.window or Extent(0, size_bytes)
        yield Subject(whole, scan, window, status, choice=choice).up_to_date()
