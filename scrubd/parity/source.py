"""Gives the bytes of a disk, through the scan that every command reads with."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import NamedTuple

from scrubd.api.disks import disk_again, named_disk, stored_disks
from scrubd.config.settings import Config
from scrubd.core.findings import Damage
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.reads import Geometry, ReadResult
from scrubd.errors import ScrubdError
from scrubd.linux.block import Block
from scrubd.linux.disk import Disk
from scrubd.linux.io.device import Device
from scrubd.linux.smart.query import ask_disk
from scrubd.parity.columns import is_blank
from scrubd.parity.layout import BLOCK_BYTES
from scrubd.reader.scan import Scan
from scrubd.reader.traffic import TrafficWatch


class Contents(NamedTuple):
    data: bytearray | None  # None stands for all zeros; what is `unread` is zeros too
    unread: list[Extent]  # unreadable, or past the end of a copy that is too short


class SourceError(ScrubdError):
    """The disk has vanished, is failing or is locked."""


class Source:
    def __init__(self, scan: Scan) -> None:
        self.scan = scan
        self._wanted = Extent(0, 0)
        self._data: bytearray | None = None
        self._got = RangeSet()

    @property
    def geometry(self) -> Geometry:
        return self.scan.device.geometry

    def read(self, extent: Extent) -> Contents:
        self._wanted, self._data, self._got = extent, None, RangeSet()
        if (piece := extent.clipped(Extent(0, self.geometry.size_bytes))).length:
            self.scan.run([piece], [self])
        if problem := self.scan.problem:
            way_out = "image it with ddrescue and use the image, or add --keep-going"
            raise SourceError(problem, way_out if self.scan.policy.gave_up else None)
        return Contents(self._data, self._got.gaps(extent))

    def observe(self, result: ReadResult) -> None:
        extent, wanted = result.extent, self._wanted
        if result.data is None or not extent.overlaps(wanted):
            return
        start, end = part = extent.clipped(wanted)
        data = result.data[start - extent.start : end - extent.start]
        if part == wanted:
            self._data = None if is_blank(data) else bytearray(data)
        else:  # round a bad sector, the rest arrives in parts
            self._data = self._data or bytearray(wanted.length)
            self._data[start - wanted.start : end - wanted.start] = data
        self._got.add(part)


@contextmanager
def open_source(disk: Disk, config: Config, *, keep_going: bool = False) -> Iterator[Source]:
    with ExitStack() as opened:

        def open_disk(disk: Disk) -> tuple[Device, TrafficWatch]:
            device = opened.enter_context(Device(disk.path))
            return device, opened.enter_context(closing(TrafficWatch(disk.stat_dirs)))

        device, watch = open_disk(disk)
        if (sector_bytes := device.geometry.logical_bytes) > BLOCK_BYTES:
            raise ScrubdError(
                f"{disk.path} has sectors of {sector_bytes:,} bytes",
                f"parity works only with sectors of up to {BLOCK_BYTES:,}",
            )
        has_smart = disk.smart_type and disk.policy.smart_every_s
        scan = Scan(
            device,
            None if keep_going else disk.policy.give_up_after,
            watch,
            reopen=lambda: open_disk(disk_again(disk, disk.path, config)),
            ask_smart=(lambda: ask_disk(disk, wake=True).report) if has_smart else None,
        )
        for trap in _known_traps(config, disk):
            scan.policy.findings.add(Damage(trap, exact=False, trap=True), "unreadable", "read", 0)
        yield Source(scan)


def _known_traps(config: Config, disk: Disk) -> list[Extent]:
    """A trap is stored before the next read, so the state has it even while the daemon runs."""
    starts_bytes = {disk.id: 0}
    if disk.sysfs_dir and disk.start_bytes:
        starts_bytes[named_disk(Block(disk.sysfs_dir).whole.node, config).id] = disk.start_bytes
    traps = (
        finding.extent.shifted(-starts_bytes[stored.record.id])
        for stored in stored_disks(config, ())
        if stored.record.id in starts_bytes
        for finding in stored.findings
        if finding.trap and finding.status == "unreadable"
    )
    whole = Extent(0, disk.size_bytes)
    return [trap.clipped(whole) for trap in traps if trap.overlaps(whole)]
