"""`scrubd scan`: one pass now, with no daemon, and nothing stored."""

import dataclasses
import signal
import threading
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass

import click

from scrubd.api.disks import named_disk
from scrubd.cli import options
from scrubd.config.load import load_config
from scrubd.config.settings import Config
from scrubd.core.ranges import Extent
from scrubd.errors import Exit, ScrubdError
from scrubd.linux.io.device import Device
from scrubd.reader.scan import IdleWaiter, Scan, pieces_of, window_of
from scrubd.reader.traffic import TrafficWatch
from scrubd.text import counted
from scrubd.units import format_duration, format_size, format_speed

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
class _Target:
    """One device's scan, as far as it has come."""

    name: str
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
        with Device(disk.path) as device, closing(TrafficWatch(disk.stat_dirs)) as watch:
            idle = IdleWaiter(watch, policy) if request.idle else None
            window = window_of(device, request.start_bytes, request.end_bytes)
            advance = add_bar(self.name, window.length)
            give_up_after = None if request.keep_going else policy.give_up_after
            self.scan = Scan(device, give_up_after, idle, advance, watch)
            self.scan.run(pieces_of(window, policy, device.geometry))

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
            "unreadable": [
                {"offset_bytes": extent.start, "length_bytes": extent.length, "exact": exact}
                for extent, exact in (scan.policy.unreadable if scan else ())
            ],
        }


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

    Needs no daemon, and stores nothing. Several devices are read at the same time. A sleeping
    disk is woken. Ctrl-C stops the scan and reports what it has found.
    """
    from scrubd.cli.display import progress_bars

    request = _Request(load_config(config_path), order, idle, start_bytes, end_bytes, keep_going)
    targets = [_Target(name) for name in dict.fromkeys(devices)]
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
    return 128 + signal.SIGINT if interrupted else _exit_code(targets)


def _exit_code(targets: list[_Target]) -> int:
    """Damage outranks a failure: a script must not miss it because another disk was absent."""
    if any(target.scan and target.scan.policy.unreadable for target in targets):
        return Exit.DAMAGE
    if all(target.scan and target.scan.complete for target in targets):
        return Exit.OK
    return max(target.error.exit_code if target.error else Exit.FAILED for target in targets)


def _describe(name: str, scan: Scan, took_s: float) -> None:
    damage = scan.policy.unreadable
    verdict = counted(len(damage), "unreadable range") if damage else "no unreadable sector"
    timing = ""
    if took_s:
        timing = f" in {format_duration(took_s)} ({format_speed(scan.policy.read_bytes / took_s)})"
    extent = "" if scan.complete else "INCOMPLETE: "
    options.say(f"{name}: {extent}read {format_size(scan.policy.read_bytes)}{timing}, {verdict}")
    for found, exact in damage[:_RANGES_SHOWN_MAX]:
        note = "" if exact else ", not all of them tried"
        options.say(f"  {_sectors(found, scan.device.geometry.logical_bytes)}{note}")
    if len(damage) > _RANGES_SHOWN_MAX:
        options.say(f"  and {len(damage) - _RANGES_SHOWN_MAX:,} more, which --json lists")
    if damage:
        options.say(f"  To see what lies there: scrubd locate {name} {damage[0].extent.start}")


def _sectors(extent: Extent, sector_bytes: int) -> str:
    sectors = counted(-(-extent.length // sector_bytes), f"{sector_bytes}-byte sector")
    return f"at byte {extent.start} (LBA {extent.start // sector_bytes}): {sectors}"
