"""`scrubd scan`: one pass now, with no daemon and no state. A running daemon is told of damage."""

import dataclasses
import signal
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass

import click

from scrubd.advice.wording import TRAP_WARNING
from scrubd.cli import options
from scrubd.cli.scan_findings import pass_on
from scrubd.config.load import load_config
from scrubd.config.settings import Config
from scrubd.core.errors import Exit, ScrubdError
from scrubd.core.findings import Finding
from scrubd.core.ranges import Extent
from scrubd.core.text import counted
from scrubd.core.units import format_duration, format_size, format_speed
from scrubd.host.disks import disk_again, named_disk
from scrubd.linux.disk import Disk
from scrubd.linux.io.device import Device
from scrubd.linux.smart.query import ask_disk
from scrubd.reader.scan import IdleWaiter, Scan, pieces_of, window_of
from scrubd.reader.traffic import TrafficWatch

_RANGES_SHOWN_MAX = 50

AddBar = Callable[[str, int], Callable[[int], None]]


@dataclass(frozen=True)
class _Request:
    config: Config
    order: str | None
    idle: bool
    start_bytes: int | None
    end_bytes: int | None
    keep_going: bool


@dataclass
class _ScannedDisk:
    """One device's scan, as far as it has come."""

    name: str
    disk_id: str = ""
    scan: Scan | None = None
    error: ScrubdError | None = None
    took_s: float = 0.0

    def run(self, request: _Request, add_bar: AddBar) -> None:
        began_s = time.monotonic()
        try:
            self._run(request, add_bar)
        except ScrubdError as error:
            self.error = error
        self.took_s = time.monotonic() - began_s

    def _run(self, request: _Request, add_bar: AddBar) -> None:
        disk = named_disk(self.name, request.config)
        policy = dataclasses.replace(disk.policy, order=request.order or disk.policy.order)
        with ExitStack() as opened:

            def open_disk(disk: Disk) -> tuple[Device, TrafficWatch]:
                device = opened.enter_context(Device(disk.path))
                return device, opened.enter_context(closing(TrafficWatch(disk.stat_dirs)))

            device, watch = open_disk(disk)
            window = window_of(device, request.start_bytes, request.end_bytes)
            has_smart = disk.smart_type and policy.smart_every_s
            self.disk_id, self.scan = (
                disk.id,
                Scan(
                    device,
                    None if request.keep_going else policy.give_up_after,
                    watch,
                    IdleWaiter(policy) if request.idle else None,
                    add_bar(self.name, window.length),
                    lambda: open_disk(disk_again(disk, self.name, request.config)),
                    (lambda: ask_disk(disk, wake=True).report) if has_smart else None,
                ),
            )
            self.scan.run(pieces_of(window, policy, device.geometry))

    @property
    def unreadable(self) -> list[Finding]:
        return self.scan.policy.findings.of("unreadable") if self.scan else []

    @property
    def problem(self) -> str | None:
        if self.error:
            return self.error.one_line()
        return self.scan.problem if self.scan else None

    def to_json(self) -> dict[str, object]:
        scan = self.scan
        return {
            "device": self.name,
            "size_bytes": scan and scan.device.geometry.size_bytes,
            "sector_bytes": scan and scan.device.geometry.logical_bytes,
            "read_bytes": scan.policy.read_bytes if scan else 0,
            "complete": bool(scan and scan.complete),
            "problem": self.problem,
            "unreadable": [_place(f) | {"exact": f.exact} for f in self.unreadable],
            "traps": [_place(f) for f in self.unreadable if f.trap],
            "weak": [
                {"disk": self.disk_id, **_place(place), "reason": place.reason}
                for place in (scan.policy.findings.of("weak") if scan else ())
            ],
            "failed_reads": scan.policy.triage.log.failed_reads if scan else 0,
            "cable": bool(scan and _blames_cable(scan)),
            "locked_bytes": scan.policy.locked_bytes if scan else 0,
        }


def _place(finding: Finding) -> dict[str, object]:
    return {"offset_bytes": finding.extent.start, "length_bytes": finding.extent.length}


def _blames_cable(scan: Scan) -> bool:
    return scan.policy.triage.log.link.blamed(time.monotonic())


@click.command()
@click.argument("devices", metavar="DEVICE...", nargs=-1, required=True)
@options.config_option
@options.json_option
@click.option(
    "--order",
    type=click.Choice(["staggered", "sequential"], case_sensitive=False),
    help="sequential is faster on a hard disk; staggered meets a cluster of errors sooner. "
    "[default: as in the config]",
)
@click.option("--idle", is_flag=True, help="Yield to other I/O, as the daemon does.")
@click.option("--start", "start_bytes", type=options.BYTES, help="Start at this byte offset.")
@click.option("--end", "end_bytes", type=options.BYTES, help="End before this byte offset.")
@click.option("--keep-going", is_flag=True, help="Do not stop at give_up_after failed reads.")
def command(
    devices: tuple[str, ...],
    config_path: str | None,
    as_json: bool,
    order: str | None,
    idle: bool,
    start_bytes: int | None,
    end_bytes: int | None,
    keep_going: bool,
) -> int:
    """Read disks or image files once, now, at full speed.

    Needs no daemon, and stores nothing itself; a running daemon is told what was found. Several
    devices are read at the same time. A sleeping disk is woken. Ctrl-C stops the scan and reports
    what it has found.
    """
    from scrubd.cli.display import progress_bars

    request = _Request(load_config(config_path), order, idle, start_bytes, end_bytes, keep_going)
    targets = [_ScannedDisk(name) for name in dict.fromkeys(devices)]
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    interrupted = False
    with progress_bars() as add_bar:
        threads = [
            threading.Thread(target=target.run, args=(request, add_bar), daemon=True)
            for target in targets
        ]
        try:
            for thread in threads:
                thread.start()
            for thread in threads:
                thread.join()
        except KeyboardInterrupt:
            interrupted = True
    if as_json:
        options.print_json({"disks": [target.to_json() for target in targets]})
    for target in targets:
        if target.scan and not as_json:
            _describe(target.name, target.scan, target.took_s)
        if target.problem:
            options.complain(target.problem)
        _tell_daemon(target, request)
    return 128 + signal.SIGINT if interrupted else _exit_code(targets)


def _tell_daemon(target: _ScannedDisk, request: _Request) -> None:
    if (scan := target.scan) and (found := target.unreadable + scan.policy.findings.of("weak")):
        whole = scan.complete and request.start_bytes is None and request.end_bytes is None
        pass_on(found, target.disk_id, scan.device.path, request.config, whole=whole)


def _exit_code(targets: list[_ScannedDisk]) -> int:
    """Damage outranks a failure: a script must not miss it because another disk was absent."""
    if any(target.unreadable for target in targets):
        return Exit.DAMAGE
    if all(target.scan and target.scan.complete for target in targets):
        return Exit.OK
    return max(target.error.exit_code if target.error else Exit.FAILED for target in targets)


def _describe(name: str, scan: Scan, took_s: float) -> None:
    policy = scan.policy
    damage, weak = policy.findings.of("unreadable"), policy.findings.of("weak")
    verdict = counted(len(damage), "unreadable range") if damage else "no unreadable sector"
    timing = ""
    if took_s:
        timing = f" in {format_duration(took_s)} ({format_speed(policy.read_bytes / took_s)})"
    extent = "" if scan.complete else "INCOMPLETE: "
    options.say(f"{name}: {extent}read {format_size(policy.read_bytes)}{timing}, {verdict}")
    _list(damage, scan)
    if weak:
        options.say(f"  {counted(len(weak), 'weak place')}, to be copied while there is time:")
        _list(weak, scan)
    failed = counted(policy.triage.log.failed_reads, "read")
    if _blames_cable(scan):
        options.say(f"  {failed} failed at random: check the cable and the power supply.")
    elif policy.triage.log.failed_reads and not (damage or weak or scan.problem):
        options.say(f"  {failed} failed while the disk did not answer: see dmesg.")
    if first := next(iter(damage + weak), None):
        options.say(f"  To see what lies there: scrubd locate {name} {first.extent.start}")


def _list(findings: list[Finding], scan: Scan) -> None:
    for finding in findings[:_RANGES_SHOWN_MAX]:
        note = finding.reason or ("" if finding.exact else "not all of them tried")
        sectors = _sectors(finding.extent, scan.device.geometry.logical_bytes)
        options.say(f"  {sectors}{note and ', '}{note}")
        if finding.trap:
            options.say(f"    {TRAP_WARNING}")
    if len(findings) > _RANGES_SHOWN_MAX:
        options.say(f"  and {len(findings) - _RANGES_SHOWN_MAX:,} more, which --json lists")


def _sectors(extent: Extent, sector_bytes: int) -> str:
    sectors = counted(-(-extent.length // sector_bytes), f"{sector_bytes}-byte sector")
    return f"at byte {extent.start} (LBA {extent.start // sector_bytes}): {sectors}"
