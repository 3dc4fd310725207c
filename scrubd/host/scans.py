"""The one way in which a command reads a disk.

It keeps off known traps, stops at `give_up_after`, has the drive's count of its failed reads known
as scrubd's own, and has what it finds stored, whether the daemon is up or down.
"""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field, replace

from scrubd.config.settings import Config
from scrubd.core.errors import Exit, ScrubdError
from scrubd.core.findings import Damage, Finding, Status
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.text import printable, shell_word
from scrubd.host.access import NamedDisk, open_host
from scrubd.host.names import drive_path
from scrubd.linux.disk import Disk
from scrubd.linux.io.device import Device
from scrubd.linux.smart.query import ask_disk
from scrubd.reader.scan import IdleWaiter, Scan, window_of
from scrubd.reader.traffic import TrafficWatch

AddBar = Callable[[str, int], Callable[[int], None]]


@contextmanager
def open_scan(
    disk: NamedDisk, *, keep_going: bool = False, read_traps: bool = False
) -> Iterator[Scan]:
    """However the command ends, the bad sectors that it has met are stored."""
    node, is_recorded = disk.node, disk.is_recorded
    with ExitStack() as opened:

        def open_node(node: Disk) -> tuple[Device, TrafficWatch]:
            device = opened.enter_context(Device(node.path))
            return device, opened.enter_context(closing(TrafficWatch(node.stat_dirs)))

        def tell_failures(count: int) -> None:
            with suppress(ScrubdError):  # a user who may read the disk need not be able to tell
                disk.order("tries", count=count)

        device, watch = open_node(node)
        has_smart = node.smart_type and node.policy.smart_every_s
        scan = Scan(
            device,
            None if keep_going else node.policy.give_up_after,
            watch,
            reopen=lambda: open_node(disk.again()),
            ask_smart=(lambda: ask_disk(node, wake=True).report) if has_smart else None,
            start_bytes=node.start_bytes,
        )
        if node.start_bytes:
            scan.open_drive = lambda: _open_drive(disk.host.disk(drive_path(node)))
        if is_recorded:
            scan.suspect, scan.on_failures = _suspect(disk), tell_failures
        findings = scan.policy.findings
        for trap in () if read_traps else disk.traps():
            findings.add(Damage(trap, exact=False, trap=True), "unreadable", "read", 0)
        known = set(findings)
        disk.host.scanned.append((node.path, findings))
        try:
            yield scan
        finally:
            if found := [f for f in findings if f.status != "healed" and f not in known]:
                _report(
                    disk, found, whole=scan.complete and scan.policy.done_bytes == node.size_bytes
                )


@contextmanager
def _open_drive(drive: NamedDisk) -> Iterator[Scan]:
    """It may have no record in which to store what is met beside the partition."""
    with open_scan(drive) as scan:
        known = set(scan.policy.findings)
        yield scan
        if not drive.is_recorded and set(scan.policy.findings) - known:
            path = drive.node.path
            line = f"warning: {path} has other bad places; run scrubd verify {shell_word(path)}"
            print(printable(line), file=sys.stderr)


def _suspect(disk: NamedDisk) -> RangeSet:
    places, at = disk.host.known_places(disk.id), disk.window.start if disk.window else 0
    bad = [place for place in places.errors if place.status == "unreadable"]
    return RangeSet.of(place.extent.shifted(-at) for place in bad + places.weak)


def _report(disk: NamedDisk, found: list[Finding], *, whole: bool) -> None:
    """It is silent about a disk that has no record, unless a daemon could be thought to know."""
    path, line = disk.node.path, None
    if not disk.is_recorded:
        with suppress(ScrubdError):
            if disk.host.status.running:
                line = (
                    f"warning: the daemon does not scrub {path}; `scrubd verify` records any disk"
                )
    else:
        try:
            disk.report(found, whole=whole)
            line = f"scrubd has recorded the damage on {path}."
        except ScrubdError as error:
            line = f"warning: the damage on {path} was not recorded: {error.one_line()}"
    if line:
        print(printable(line), file=sys.stderr)


@dataclass(frozen=True)
class ScanRequest:
    config: Config
    order: str | None
    idle: bool
    start_bytes: int | None
    end_bytes: int | None
    keep_going: bool
    read_traps: bool


@dataclass
class ScannedDisk:
    """One device of `scrubd scan`, as far as it has come. Closing it stores what was found."""

    name: str
    disk_id: str = ""
    scan: Scan | None = None
    error: ScrubdError | None = None
    took_s: float = 0.0
    _window: Extent = field(default=Extent(0, 0))
    _opened: ExitStack = field(default_factory=ExitStack)

    def run(self, request: ScanRequest, add_bar: AddBar) -> None:
        began_s = time.monotonic()
        try:
            disk = self._opened.enter_context(open_host(request.config)).disk(self.name)
            policy = replace(disk.node.policy, order=request.order or disk.node.policy.order)
            scan = self._opened.enter_context(
                disk.scan(keep_going=request.keep_going, read_traps=request.read_traps)
            )
            self._window = window_of(scan.device, request.start_bytes, request.end_bytes)
            scan.idle = IdleWaiter(policy) if request.idle else None
            scan.on_progress = add_bar(self.name, self._window.length)
            self.disk_id, self.scan = disk.id, scan
            scan.run_window(self._window, policy)
            scan.device.close()  # other disks may take hours more
        except ScrubdError as error:
            self.error = error
        self.took_s = time.monotonic() - began_s

    def close(self) -> None:
        self._opened.close()

    def found(self, status: Status) -> list[Finding]:
        """The known traps are among the unreadable ranges."""
        return self.scan.policy.findings.at(self._window, status) if self.scan else []

    @property
    def failed_reads(self) -> int:
        return self.scan.policy.triage.log.failed_reads if self.scan else 0

    @property
    def blames_cable(self) -> bool:
        return bool(self.scan and self.scan.policy.triage.log.link.blamed(time.monotonic()))

    @property
    def problem(self) -> str | None:
        if self.error:
            return self.error.one_line()
        return self.scan.problem if self.scan else None


def exit_code_of(disks: list[ScannedDisk]) -> int:
    """Damage outranks a failure: a script must not miss it because another disk was absent."""
    if any(disk.found("unreadable") for disk in disks):
        return Exit.DAMAGE
    if all(disk.scan and disk.scan.complete for disk in disks):
        return Exit.OK
    return max(disk.error.exit_code if disk.error else Exit.FAILED for disk in disks)
