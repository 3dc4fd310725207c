"""`scrubd verify`: has a daemon read whole disks, and waits for the results."""

import os
import secrets
import signal
import threading
import time
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass

import click

from scrubd.cli import options
from scrubd.cli.verify import verdict
from scrubd.config.load import load_config
from scrubd.config.settings import Config
from scrubd.core.errors import Exit, ScrubdError
from scrubd.host.disks import disk_again, named_disk
from scrubd.host.relatives import troubled_relatives
from scrubd.host.verify import Connection, VerifyReport
from scrubd.linux.disk import Disk
from scrubd.linux.parts import part_of_drive
from scrubd.store.records import VerifyRequest

_POLL_S_MIN, _POLL_S_MAX = 0.05, 1.0
_WAITING = ("paused", "held", "hot", "stuck", "missing", "unusable", "asleep")

AddBar = Callable[[str, int], Callable[[int], None]]


@dataclass
class _VerifiedDisk:
    """One disk's verification, as far as it has come."""

    name: str
    disk: Disk | None = None
    request: VerifyRequest | None = None
    report: VerifyReport | None = None
    error: ScrubdError | None = None
    advance: Callable[[int], None] = lambda length_bytes: None
    waits_in: str | None = None  # the state that was last told of

    def find(self, config: Config, *, erased: bool) -> None:
        try:
            self.disk = named_disk(self.name, config)
            relatives = troubled_relatives(self.disk, config)
        except ScrubdError as error:
            self.error = error
            return
        # A link may lead to the disk again after the kernel has given it another name.
        path = os.path.abspath(self.name) if "/" in self.name else self.disk.path
        token, part = secrets.token_hex(8), part_of_drive(self.disk)
        self.request = VerifyRequest(token, path, erased, part, relatives)

    def attached(self, config: Config) -> Disk | None:
        """A disk that has dropped off its bus may be back under another name."""
        assert self.disk
        with suppress(ScrubdError):
            return disk_again(self.disk, self.name, config)
        return None

    @property
    def running(self) -> bool:
        return not self.error and not (self.report and self.report.verification.ended_at)

    def step(self, step: str, daemon: Connection) -> None:
        assert self.request
        before_bytes = self.report.done_bytes if self.report else 0
        try:
            self.report = report = daemon.ask(step, self.request)
        except ScrubdError as error:
            self.error = error
            return
        self.advance(report.done_bytes - before_bytes)
        state = report.disk.state
        if step == "follow" and self.running and state in _WAITING and state != self.waits_in:
            options.tell(f"Waiting for {self.name}, which is {state}: {report.disk.reason}")
            self.waits_in = state
        elif report.done_bytes > before_bytes:
            self.waits_in = None


@click.command()
@click.argument("disks", metavar="DISK...", nargs=-1, required=True)
@options.config_option
@options.json_option
@click.option(
    "--erased",
    is_flag=True,
    help="Also say whether anything is left but one repeated pattern. scrubd erases nothing.",
)
def command(disks: tuple[str, ...], config_path: str | None, as_json: bool, erased: bool) -> int:
    """Read whole disks now, record the results, and give a verdict.

    Works with or without the daemon, and on disks that the config does not name. Several disks are
    read at the same time. A sleeping disk is woken, and other I/O comes first. Ctrl-C stops it.
    Exits 0 only if everything was read, the data is whole, and nothing is against the drive.
    """
    from scrubd.cli.display import progress_bars

    config, interrupted = load_config(config_path), threading.Event()
    targets = _targets(disks, config, erased=erased)

    def interrupt(number: int, frame: object) -> None:
        interrupted.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)  # a second one does not wait

    signal.signal(signal.SIGINT, interrupt)
    signal.signal(signal.SIGTERM, interrupt)
    with closing(Connection(config)) as daemon, progress_bars() as add_bar:
        _run(targets, daemon, add_bar, interrupted)
    exit_code = _report(targets, config, as_json=as_json, erased=erased)
    return 128 + signal.SIGINT if interrupted.is_set() else exit_code


def _targets(names: tuple[str, ...], config: Config, *, erased: bool) -> list[_VerifiedDisk]:
    """A disk that is named twice is read once."""
    targets: dict[str, _VerifiedDisk] = {}
    for target in map(_VerifiedDisk, names):
        target.find(config, erased=erased)
        targets.setdefault(target.disk.id if target.disk else target.name, target)
    return list(targets.values())


def _run(
    targets: list[_VerifiedDisk], daemon: Connection, add_bar: AddBar, interrupted: threading.Event
) -> None:
    for target in targets:
        if target.disk and target.request:
            target.advance = add_bar(target.name, target.disk.size_bytes)
            target.step("begin", daemon)
    poll_s = _POLL_S_MIN
    while running := [target for target in targets if target.running]:
        time.sleep(poll_s)
        poll_s = min(1.1 * poll_s, _POLL_S_MAX)
        for target in running:
            target.step("stop" if interrupted.is_set() else "follow", daemon)


def _report(targets: list[_VerifiedDisk], config: Config, *, as_json: bool, erased: bool) -> int:
    documents, exit_codes = [], []
    for target in targets:
        if target.error:
            problem = target.error.one_line()
            options.complain(
                f"{target.name} was not verified: {problem}" if target.disk else problem
            )
            documents.append(verdict.failure_json(target.name, problem, erased=erased))
            exit_codes.append(target.error.exit_code)
            continue
        assert target.report
        result = verdict.Printout.of(target.name, target.report, target.attached(config))
        documents.append(result.to_json())
        exit_codes.append(result.exit_code)
        if target.report.unsaved:
            options.complain(f"the result is not recorded: {target.report.unsaved}")
        if not as_json:
            result.say()
    if as_json:
        options.print_json({"disks": documents})
    return Exit.DAMAGE if Exit.DAMAGE in exit_codes else max(exit_codes)
