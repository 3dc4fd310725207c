"""What the daemon does for each request on its control socket. Disks are named by id."""

import logging
import time
from collections.abc import Callable
from typing import Any

from scrubd.config.settings import Config
from scrubd.core.ranges import RangeSet
from scrubd.daemon.disk.snapshot import SETTLE_WAIT_S, snapshots, wait_until_settled
from scrubd.daemon.disk.state import DiskState
from scrubd.daemon.log import fields
from scrubd.daemon.notify.events import Event
from scrubd.daemon.notify.outbox import Batch, Outbox, run_hook
from scrubd.daemon.registry import Registry
from scrubd.daemon.saver import Saver
from scrubd.errors import ScrubdError
from scrubd.store.findings import acknowledge, finding_to_json
from scrubd.text import counted, quoted
from scrubd.units import DURATION_S_MAX, format_duration

log = logging.getLogger(__name__)

Request = dict[str, Any]
Reply = dict[str, Any]
# Changes one ward under its lock and says what it did, or raises ScrubdError to refuse.
Action = Callable[[DiskState, Request], str]


class Commands:
    def __init__(
        self, roster: Registry, saver: Saver, outbox: Outbox, config: Callable[[], Config]
    ) -> None:
        self.warnings: dict[str, str] = {}  # the daemon's own, by subject
        self._roster, self._saver, self._outbox, self._config = roster, saver, outbox, config

    def handle(self, request: Request) -> Reply:
        name = request.get("command")
        reports = {"status": self._status, "errors": self._errors, "test-event": self._test_event}
        if isinstance(name, str) and name in reports:
            return reports[name](request)
        if isinstance(name, str) and name in _ACTIONS:
            return self._act(name, request)
        raise ScrubdError(
            f"the daemon knows no command {quoted(str(name))}", "restart it after an upgrade"
        )

    def _chosen(self, request: Request) -> list[DiskState]:
        if (disk_id := request.get("disk")) is None:
            return self._roster.shown
        if wards := [ward for ward in self._roster.wards if ward.id == disk_id]:
            return wards
        raise ScrubdError(f"no disk has the id {quoted(str(disk_id))}", "see `scrubd status`")

    def _status(self, request: Request) -> Reply:
        warnings = [*self.warnings.values(), *self._roster.warnings]
        if self._saver.problem:
            warnings.append(f"the state is not being saved: {self._saver.problem}")
        if self._outbox.problem:
            warnings.append(f"on_event fails, and will be tried again: {self._outbox.problem}")
        former = [ward for ward in self._roster.wards if not ward.shown]
        return {
            "disks": [snapshot.status for snapshot in snapshots(self._roster.shown)],
            "former_disks": [snapshot.status for snapshot in snapshots(former)],
            "warnings": warnings,
        }

    def _errors(self, request: Request) -> Reply:
        errors, deadline_s = [], time.monotonic() + SETTLE_WAIT_S
        for ward in self._chosen(request):
            with ward.lock:
                wait_until_settled(ward, deadline_s)
                findings = ward.published.findings
            errors += [finding_to_json(ward.record, finding) for finding in findings]
        return {"errors": errors}

    def _test_event(self, request: Request) -> Reply:
        if not (command := self._config().on_event):
            raise ScrubdError("on_event is off", "set it in the config, and reload the daemon")
        event = Event("test", None, None, time.time(), "This is a test of scrubd's on_event.")
        return {"command": command, "problem": run_hook(command, Batch([event.to_json()]))}

    def _act(self, name: str, request: Request) -> Reply:
        results, changed = [], []
        for ward in self._chosen(request):
            result: Reply = {"disk": ward.id, "device": ward.record.device}
            try:
                with ward.lock:
                    message = _ACTIONS[name](ward, request)
            except ScrubdError as error:
                results.append(result | {"done": False, "message": error.one_line()})
                continue
            log.info("%s: %s: %s", name, message, fields(disk=ward.id, dev=ward.record.device))
            results.append(result | {"done": True, "message": message})
            changed.append(ward)
            ward.poked.set()
        self._saver.save_now(*changed)
        return {"results": results, "unsaved": self._saver.problem}


def _pause(ward: DiskState, request: Request) -> str:
    for_s, now_s = request.get("for_s"), ward.clock.now_s()
    if for_s is not None and not (type(for_s) in (int, float) and 0 < for_s <= DURATION_S_MAX):
        raise ScrubdError("a pause needs a duration above zero")
    ward.scrubber.pause(now_s + for_s if for_s else None)
    if stopped := ward.scrubber.stopped(now_s):
        ward.note_decision(stopped, now_s)
    return f"paused for {format_duration(for_s)}" if for_s else "paused until `scrubd resume`"


def _resume(ward: DiskState, request: Request) -> str:
    if not ward.scrubber.stopped(ward.clock.now_s()):
        return "was not paused"
    ward.scrubber.resume()
    ward.activity, ward.resume_s = ("resting", "resuming"), None
    return "resumed"


def _make_ready(ward: DiskState) -> None:
    """Refuse if the disk cannot be read now, and cut short its rest after trouble."""
    if ward.disk is None:
        raise ScrubdError("is missing", "attach it first")
    if stopped := ward.scrubber.stopped(ward.clock.now_s()):
        raise ScrubdError(f"is {stopped.state}", "run `scrubd resume` first")
    ward.retry_s = 0.0


def _now(ward: DiskState, request: Request) -> str:
    _make_ready(ward)
    ward.record.memory.agenda.hurry = True
    return "finishing its pass as fast as idle time allows"


def _recheck(ward: DiskState, request: Request) -> str:
    extents = list(RangeSet.of([*ward.findings.unreadable, *ward.findings.corrupt]))
    if extents:
        _make_ready(ward)
        ward.scrubber.recheck(extents)
    return f"reading {counted(len(extents), 'range')} again"


def _acknowledge(ward: DiskState, request: Request) -> str:
    return acknowledge(ward.record, ward.findings)


def _forget(ward: DiskState, request: Request) -> str:
    if ward.disk is not None:
        raise ScrubdError("is still attached", "remove it first, or give it `skip: true`")
    ward.record.forgotten, ward.record.announced = True, []
    return "forgotten; its history is kept, and it is taken up again if it comes back"


_ACTIONS: dict[str, Action] = {
    "pause": _pause,
    "resume": _resume,
    "now": _now,
    "recheck": _recheck,
    "ack": _acknowledge,
    "forget": _forget,
}
