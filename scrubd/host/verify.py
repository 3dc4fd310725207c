"""Has a daemon read whole disks: the real one, or else a temporary one that is started for it.

A verification is part of the stored state, so either daemon carries on what the other began.
"""

import os
import secrets
import subprocess
import time
from collections.abc import Callable, Iterable
from contextlib import closing, suppress
from dataclasses import dataclass, replace

from scrubd.config.settings import Config
from scrubd.core.codec import decode, encode
from scrubd.core.errors import ScrubdError
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.text import shell_word
from scrubd.core.units import MINUTE_S
from scrubd.host.access import NamedDisk, OpenHost
from scrubd.host.client import DaemonClient, DaemonDownError, temporary_config
from scrubd.host.names import drive_path
from scrubd.host.verify_report import VerifyReport
from scrubd.linux.conditions import why_in_use
from scrubd.linux.parts import part_of_drive
from scrubd.linux.tools import memory_file, module_argv, module_env
from scrubd.policy.scrubber import STANDING_BACK
from scrubd.status import DiskStatus, FindingStatus
from scrubd.store.database import StoreError
from scrubd.store.records import Relative, Verification, VerifyRequest

_START_S_MAX, _START_POLL_S = 30.0, 0.05
_OWN_START_S_MAX = 10 * MINUTE_S  # on a loaded machine, for a daemon of its own that still lives
_STOP_S_MAX = 5.0
_POLL_S_MIN, _POLL_S_MAX = 0.05, 1.0
_WAITING = ("paused", "held", "hot", "stuck", "missing", "unusable", "asleep")

AddBar = Callable[[str, int], Callable[[int], None]]


class Connection:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._child: subprocess.Popen[bytes] | None = None
        self._messages = memory_file()

    def ask(self, step: str, request: VerifyRequest) -> VerifyReport:
        """`step` is begin, follow or stop."""
        began_s, why_down = time.monotonic(), "the daemon does not start"
        while True:
            for config in (self._config, temporary_config(self._config)):
                client = DaemonClient(config.socket)
                if self._child_lives and step == "begin":  # it listens before it is ready
                    client = replace(client, wait_s=_OWN_START_S_MAX)
                with suppress(DaemonDownError):
                    reply = client.ask("verify", step=step, request=encode(request))
                    return decode(VerifyReport, reply)
            lives = self._child_lives
            if not lives:
                why_down = self._why_ended() or why_down
            if time.monotonic() > began_s + (_OWN_START_S_MAX if lives else _START_S_MAX):
                raise ScrubdError(why_down)
            if not lives:
                self._start()
            time.sleep(_START_POLL_S)

    @property
    def _child_lives(self) -> bool:
        return self._child is not None and self._child.poll() is None

    def _why_ended(self) -> str | None:
        """Raises unless it gave way to another daemon, which will answer in a moment."""
        if not self._child or not (exit_code := self._child.returncode):
            return None
        self._messages.seek(0)
        said = self._messages.read().decode(errors="replace").strip().rpartition("\n")[2]
        self.close()
        if exit_code > 0 and exit_code != os.EX_TEMPFAIL:
            raise ScrubdError(said)
        return said

    def _start(self) -> None:
        self.close()
        self._messages.seek(0)
        self._messages.truncate()
        self._child = subprocess.Popen(
            [*module_argv("scrubd.daemon.temporary"), *filter(None, [self._config.path])],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=self._messages,
            env=os.environ | module_env(),
            start_new_session=True,  # Ctrl-C is for the command, which then ends things in order
        )

    def close(self) -> None:
        child, self._child = self._child, None
        if child:
            try:
                child.communicate(timeout=_STOP_S_MAX)
            except subprocess.TimeoutExpired:
                child.kill()  # it hangs in a read, and holds nothing any more


@dataclass(frozen=True)
class VerifyOutcome:
    result: Verification
    disk: DiskStatus
    errors: list[FindingStatus]  # that are not healed
    weak: list[FindingStatus]
    attached: bool
    in_use: str | None  # how
    unjudged: list[str]  # the parts whose files scrubd cannot name
    unsaved: str | None  # why the result is not recorded


@dataclass
class VerifiedDisk:
    """One disk's verification, as far as it has come."""

    name: str
    disk: NamedDisk | None = None
    request: VerifyRequest | None = None
    report: VerifyReport | None = None
    error: ScrubdError | None = None
    advance: Callable[[int], None] = lambda length_bytes: None
    waits_in: str | None = None  # the state that was last told of
    stood_back: bool = False

    def find(self, host: OpenHost, *, erased: bool) -> None:
        try:
            self.disk = host.disk(self.name, wake=False)  # the daemon asks who is in a dock
            _check_traps(self.disk)
            relatives = _troubled_relatives(self.disk)
        except ScrubdError as error:
            self.error = error
            return
        # A link may lead to the disk again after the kernel has given it another name.
        path = os.path.abspath(self.name) if "/" in self.name else self.disk.node.path
        token, part = secrets.token_hex(8), part_of_drive(self.disk.node)
        self.request = VerifyRequest(token, path, erased, part, relatives)

    @property
    def running(self) -> bool:
        return not self.error and not (self.report and self.report.verification.ended_at)

    def step(self, step: str, daemon: Connection, tell: Callable[[str], None]) -> None:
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
            tell(f"Waiting for {self.name}, which is {state}: {report.disk.reason}")
            self.waits_in = state
        elif report.done_bytes > before_bytes:
            self.waits_in = None
        if report.disk.reason == STANDING_BACK and not self.stood_back:
            self.stood_back = True
            tell(
                f"Another program keeps using {self.name}, so scrubd stands back and reads slowly. "
                "To finish sooner, stop that program or raise busy_share."
            )

    def outcome(self) -> VerifyOutcome:
        """Call this once it has ended without an `error`."""
        from scrubd.protect.differences import unjudged_formats  # slow to import

        report, node, unjudged = self.report, None, []
        assert self.disk and report and report.places
        # It may be back under another name, and in a dock only the daemon has found its id.
        for disk_id in (self.disk.node.id, report.disk.id):
            with suppress(ScrubdError):
                node = node or self.disk.again(disk_id)
        result = report.outcome(node.size_bytes if node else None)
        errors = [error for error in report.places.errors if error.status != "healed"]
        in_use = why_in_use(node, daemon_pid=report.daemon_pid) if node else None
        # The owner should learn this when a disk is first signed, and not when it first differs.
        if node and result.verified_share == 0 and not (errors or result.erasure):
            with suppress(ScrubdError, OSError):
                unjudged = unjudged_formats(node.path, MINUTE_S)
        found = errors, report.places.weak
        return VerifyOutcome(
            result, report.disk, *found, bool(node), in_use, unjudged, report.unsaved
        )


def find_targets(host: OpenHost, names: Iterable[str], *, erased: bool) -> list[VerifiedDisk]:
    """A disk that is named twice is read once."""
    targets: dict[str, VerifiedDisk] = {}
    for target in map(VerifiedDisk, names):
        target.find(host, erased=erased)
        targets.setdefault(target.disk.node.id if target.disk else target.name, target)
    return list(targets.values())


def verify_all(
    host: OpenHost,
    targets: list[VerifiedDisk],
    add_bar: AddBar,
    tell: Callable[[str], None],
    is_interrupted: Callable[[], bool],
) -> None:
    with closing(Connection(host.config)) as daemon:
        for target in targets:
            if target.disk and target.request:
                target.advance = add_bar(target.name, target.disk.node.size_bytes)
                target.step("begin", daemon, tell)
        poll_s = _POLL_S_MIN
        while running := [target for target in targets if target.running]:
            time.sleep(poll_s)
            poll_s = min(1.1 * poll_s, _POLL_S_MAX)
            for target in running:
                target.step("stop" if is_interrupted() else "follow", daemon, tell)


def _check_traps(disk: NamedDisk) -> None:
    """A partition or a volume gets its own record, and the daemon heeds only the traps in that."""
    below = disk.traps_below()
    if traps := disk.traps() if disk.drive_id else below:
        known = RangeSet.of(disk.traps(only_own=True))
        if any(list(known.gaps(trap)) for trap in traps):
            command, path = ("scan", disk.node.path) if below else ("verify", drive_path(disk.node))
            raise ScrubdError(
                "a trap lies in it, and reading that resets the drive",
                f"scrubd {command} {shell_word(path)} reads all but the trap",
            )


def _troubled_relatives(disk: NamedDisk) -> tuple[Relative, ...]:
    """Return what is against a partition's drive, or against a drive's partitions."""
    starts_bytes = disk.sharing_sectors()
    del starts_bytes[disk.node.id]
    try:
        statuses = disk.host.statuses if starts_bytes else {}
    except StoreError:
        return ()  # the daemon will say what is wrong with the state
    relatives = []
    for other in statuses.values():
        if other.id in starts_bytes and other.health.level != "ok":
            shared = Extent(0, disk.node.size_bytes).shifted(-starts_bytes[other.id])
            # What is unreadable will be met again, but no read can show what is corrupt.
            errors = disk.host.places(other.id).errors
            corrupt = any(e.status == "corrupt" and e.extent.overlaps(shared) for e in errors)
            serial = other.smart.serial if other.smart else None
            relatives.append(Relative(other.id, serial, other.health, corrupt))
    return tuple(relatives)
