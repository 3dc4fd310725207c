"""Opens a disk for a command that reads all of it, and keeps it off the known traps."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager

from scrubd.config.settings import Config
from scrubd.core.findings import Damage
from scrubd.core.ranges import Extent
from scrubd.host.disks import disk_again, named_disk, stored_disks
from scrubd.linux.block import Block
from scrubd.linux.disk import Disk
from scrubd.linux.io.device import Device
from scrubd.linux.smart.query import ask_disk
from scrubd.reader.scan import Scan
from scrubd.reader.traffic import TrafficWatch


@contextmanager
def open_scan(disk: Disk, config: Config, *, keep_going: bool = False) -> Iterator[Scan]:
    with ExitStack() as opened:

        def open_disk(disk: Disk) -> tuple[Device, TrafficWatch]:
            device = opened.enter_context(Device(disk.path))
            return device, opened.enter_context(closing(TrafficWatch(disk.stat_dirs)))

        device, watch = open_disk(disk)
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
        yield scan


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
