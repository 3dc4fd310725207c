"""The disk that is to be mended, what scrubd knows of it, and how scrubd hears the result."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

from scrubd.cli.findings import pick_part
from scrubd.config.settings import Config
from scrubd.core.errors import AmbiguousError, ScrubdError
from scrubd.core.findings import Status
from scrubd.core.ranges import Extent, RangeSet, round_down
from scrubd.core.reads import Geometry
from scrubd.core.text import shell_word
from scrubd.host import offline
from scrubd.host.client import note_mended, read_places, read_status
from scrubd.host.disks import named_disk
from scrubd.linux.discovery.inventory import still_attached
from scrubd.linux.disk import Disk
from scrubd.linux.io.device import Device
from scrubd.linux.volume import Volume
from scrubd.mend.choice import Choice
from scrubd.mend.reading import Reader
from scrubd.stack.climb import Trail, climb
from scrubd.stack.location import TIME_LIMIT_S
from scrubd.stack.queries import TimeLimit
from scrubd.status import DiskStatus, FindingStatus, Mended


@dataclass(frozen=True)
class Subject:
    config: Config
    disk: Disk
    geometry: Geometry
    window: Extent  # the part of it that was named
    status: DiskStatus | None = None  # None if scrubd has no record of it
    findings: list[FindingStatus] = field(default_factory=list)  # and weak places
    choice: Choice = field(default_factory=Choice)

    @property
    def volume(self) -> Volume:
        return Volume.at(self.disk.path)

    @property
    def argument(self) -> str:
        return shell_word(self.disk.path)

    def ranges(self, status: Status) -> RangeSet:
        return RangeSet.of(finding.extent for finding in self.findings if finding.status == status)

    @property
    def traps(self) -> RangeSet:
        return RangeSet.of(f.extent for f in self.findings if f.trap and f.status == "unreadable")

    @cached_property
    def given_up(self) -> RangeSet:
        """Where an earlier run has left bytes that it could not prove."""
        return RangeSet.of(
            f.extent for f in self.findings if (f.status, f.source) == ("corrupt", "mend")
        )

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
        places = read_places(self.config, self.disk.id)
        return replace(self, findings=places.errors + places.weak)

    def reader(self) -> Reader:
        return Reader(self.volume, self.geometry.physical_bytes)

    def trails(self, extents: Iterable[Extent]) -> list[Trail]:
        """Say what lies there now. What was stored with a finding may be long out of date."""
        return climb(self.volume, RangeSet.of(extents), TimeLimit(TIME_LIMIT_S), contents=True)

    def check_attached(self) -> None:
        if not still_attached(self.disk):
            raise ScrubdError(f"{self.disk.path} is no longer the same disk", "run this again")

    def check_answers(self) -> None:
        """A failed read is the sector's own fault only if another sector reads just after it."""
        suspect = RangeSet.of(finding.extent for finding in self.findings)
        sector_bytes = self.geometry.physical_bytes
        sound = max(suspect.gaps(self.volume.whole), key=lambda gap: gap.length, default=None)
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
            note_mended(self.config, self.disk.id, mended)


def find_subject(name: str, config: Config, *, needs_record: bool) -> Subject:
    host = read_status(config)
    try:
        status, window = pick_part(name, host, config)
    except AmbiguousError:
        raise
    except ScrubdError:
        disk = named_disk(name, config)
        if needs_record:
            raise ScrubdError(
                f"scrubd has no record of {disk.path}",
                f"find its bad sectors first, with scrubd verify {shell_word(disk.path)}",
            ) from None
        status, window = None, None
    else:
        assert status
        # By id, since its last name may by now be another disk's.
        disk = offline.attached_disk(status.id, config)
    with Device(disk.path) as device:
        geometry = device.geometry
    whole = Extent(0, geometry.size_bytes)
    if status is None:
        return Subject(config, disk, geometry, whole)
    if (disk.id, geometry.size_bytes) != (status.id, status.size_bytes):
        raise ScrubdError(
            f"{disk.path} is not the disk that scrubd has read, or its size has changed",
            f"read it anew with scrubd verify {shell_word(disk.path)}",
        )
    return Subject(config, disk, geometry, window or whole, status).up_to_date()
