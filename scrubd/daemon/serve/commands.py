"""What the daemon does for each request on its control socket. Disks are named by id."""

import logging
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from scrubd.advice.wording import in_words
from scrubd.config.settings import Config
from scrubd.core.codec import decode, encode
from scrubd.core.errors import ScrubdError
from scrubd.core.findings import Finding
from scrubd.core.log import fields
from scrubd.core.ranges import Extent
from scrubd.core.text import counted, quoted, without_secrets
from scrubd.core.units import DURATION_S_MAX
from scrubd.daemon.notify.hook import Hook
from scrubd.daemon.notify.outbox import Outbox
from scrubd.daemon.registry import Registry
from scrubd.daemon.saver import WRITE_LIMIT_S, Saver
from scrubd.disk.findings import places_of
from scrubd.disk.save_queue import SaveQueue, Urgency
from scrubd.disk.state import DiskState
from scrubd.host.verify import VerifyReport
from scrubd.status import ActionReply, ActionResult, Mended
from scrubd.store import set_aside
from scrubd.store.records import VerifyRequest

log = logging.getLogger(__name__)

T = TypeVar("T")
Request = dict[str, Any]
# Says whether there was anything to do and what it did, or raises ScrubdError to refuse.
Action = Callable[[DiskState, Request], tuple[bool, str]]
# Has the main thread call a function with the config, and waits for that.
InMain = Callable[[Callable[[Config], None]], None]


class Commands:
    def __init__(
        self, registry: Registry, saves: SaveQueue, saver: Saver, outbox: Outbox, in_main: InMain
    ) -> None:
        self._in_main = in_main
        self.warnings: dict[str, str] = {}  # the daemon's own, by subject
        self._registry, self._saves, self._saver, self._outbox = registry, saves, saver, outbox

    def handle(self, request: Request) -> dict[str, Any]:
        name = str(request.get("command"))
        reports = {
            "status": self._status,
            "errors": self._errors,
            "test-event": self._test_event,
            "verify": self._verify,
        }
        if name not in reports and name not in _ACTIONS:
            raise ScrubdError(
                f"the daemon knows no command {quoted(name)}", "restart it after an upgrade"
            )
        reply: dict[str, Any] = encode(reports.get(name, self._act)(request))
        return reply

    def _chosen(self, request: Request) -> list[DiskState]:
        if (disk_id := request.get("disk")) is None:
            return self._registry.shown
        if states := [state for state in self._registry.states if state.id == disk_id]:
            return states
        raise ScrubdError(f"no disk has the id {quoted(str(disk_id))}", "see `scrubd status`")

    def _status(self, request: Request) -> object:
        states = self._registry.states
        disks: dict[bool, list[object]] = {True: [], False: []}
        for state, snapshot in zip(states, self._registry.snapshots(states), strict=True):
            disks[state.shown].append(snapshot.status)
        warnings = [*self.warnings.values(), *self._registry.warnings]
        warnings += set_aside.warnings_of(damaged_files := self._saver.damaged_files)
        if self._saver.problem:
            warnings.append(f"the state is not being saved: {self._saver.problem}")
        for receiver, problem in self._outbox.problems():
            warnings.append(f"{receiver.name} fails, and will be tried again: {problem}")
        return {
            "disks": disks[True],
            "former_disks": disks[False],
            "warnings": warnings,
            "state_damaged": bool(damaged_files),
        }

    def _errors(self, request: Request) -> object:
        disks = [(state.status(), state.findings()) for state in self._chosen(request)]
        self._registry.wait_until_told()
        return places_of(disks)

    def _test_event(self, request: Request) -> object:
        if not (results := self._outbox.test()):
            raise ScrubdError(
                "notify is empty, and on_event is off", "set one in the config, and reload scrubd"
            )
        commands = (each.command for each, _ in results if isinstance(each, Hook))
        return {
            "command": next(([*map(without_secrets, words)] for words in commands), None),
            "problem": next((problem for _, problem in results if problem), None),
            "receivers": [{"name": each.name, "problem": problem} for each, problem in results],
        }

    def _verify(self, request: Request) -> object:
        """A step may be asked for twice, if a daemon stopped before it could reply."""
        registry, step = self._registry, request.get("step")
        asked = _decoded(
            VerifyRequest,
            request.get("request"),
            "the request names no disk",
            "use the scrubd command",
        )
        if not registry.verified_for(asked):
            start = registry.begin_verification if step == "begin" else registry.resume_verification
            self._in_main(partial(start, asked))
            registry.wait_until_told()
        if (state := registry.verified_for(asked)) and step == "stop":
            state.stop_verification()
        verification, done_bytes = state.verification() if state else (None, 0)
        if state and not verification:
            return self._verify(request)  # it has just passed to another drive in the same dock
        if not (state and verification and verification.request == asked):
            raise ScrubdError(
                "another `scrubd verify` has started it anew, or the state was lost",
                "see `scrubd status`",
            )
        if verification.ended_at is None:
            return VerifyReport(verification, done_bytes, state.status())
        status = state.status()
        places = places_of([(status, state.findings())])
        self._in_main(registry.refresh)  # which lets go of a disk that the config does not name
        self._saves.request(Urgency.NOW, state.id)
        registry.wait_until_told(2 * WRITE_LIMIT_S)
        return VerifyReport(verification, done_bytes, status, places, self._saver.problem)

    def _act(self, request: Request) -> object:
        name, results, unchanged = request["command"], [], []
        for state in self._chosen(request):
            try:
                changed, message = _ACTIONS[name](state, request)
            except ScrubdError as error:
                results.append(
                    ActionResult(state.id, state.device, False, error.one_line(), state.shown_as)
                )
                continue
            log.info(
                "%s: %s: %s", name, message, fields(disk=state.id, dev=state.disk and state.device)
            )
            results.append(ActionResult(state.id, state.device, True, message, state.shown_as))
            unchanged += [] if changed else [state.id]
            state.wake()
        self._saves.request(Urgency.NOW, *(result.disk for result in results if result.done))
        self._registry.wait_until_told(2 * WRITE_LIMIT_S)
        is_for_all = name == "ack" and request.get("disk") is None
        if is_for_all and (done := self._saver.acknowledge_damage()):
            results.append(ActionResult("", "", True, done, "the state"))
        return ActionReply(results, self._saver.problem, tuple(unchanged))


def _decoded(kind: type[T], data: object, refusal: str, hint: str | None = None) -> T:
    try:
        return decode(kind, data)
    except (ValueError, TypeError):
        raise ScrubdError(refusal, hint) from None


def _pause(state: DiskState, request: Request) -> tuple[bool, str]:
    for_s = request.get("for_s")
    if for_s is not None and not (type(for_s) in (int, float) and 0 < for_s <= DURATION_S_MAX):
        raise ScrubdError("a pause needs a duration above zero")
    state.pause(for_s)
    return (
        True,
        f"paused for {in_words(for_s)}" if for_s else "paused until you run `scrubd resume`",
    )


def _resume(state: DiskState, request: Request) -> tuple[bool, str]:
    was_stopped, still_is = state.resume(even_if_failing=request.get("disk") is not None)
    if still_is:
        return False, f"is failing, and is left alone; `scrubd resume {state.id}` reads it again"
    return was_stopped, "resumed" if was_stopped else "was not paused"


def _now(state: DiskState, request: Request) -> tuple[bool, str]:
    if state.hurry():
        return True, "will be woken in its turn to finish its pass; `scrubd status` shows any wait"
    return True, "finishing its pass now, at full speed whenever the disk is idle"


def _recheck(state: DiskState, request: Request) -> tuple[bool, str]:
    repaired = _decoded(
        list[Extent], request.get("repaired") or [], "the ranges must be pairs of offsets"
    )
    count = state.recheck(repaired)
    return bool(count), f"reading {counted(count, 'range')} again"


def _mended(state: DiskState, request: Request) -> tuple[bool, str]:
    mended = _decoded(Mended, request.get("mended"), "that is no result of scrubd-mend")
    state.note_mended(mended)
    return True, "noted what scrubd-mend has done"


def _found(state: DiskState, request: Request) -> tuple[bool, str]:
    findings = _decoded(
        list[Finding],
        request.get("findings"),
        "the findings are malformed",
        "use the scrubd command",
    )
    if not all(0 <= f.extent.start < f.extent.end <= state.layout.size_bytes for f in findings):
        raise ScrubdError("has another size than the disk that was scanned", "scan it again")
    count = state.adopt(findings, whole=request.get("whole") is True)
    return bool(count), f"has {counted(count, 'new finding')} from a scan"


def _forget(state: DiskState, request: Request) -> tuple[bool, str]:
    state.forget()
    return True, "forgotten; its history is kept, and scrubbing resumes if it comes back"


_ACTIONS: dict[str, Action] = {
    "pause": _pause,
    "resume": _resume,
    "now": _now,
    "recheck": _recheck,
    "mended": _mended,
    "ack": lambda state, request: state.acknowledge(),
    "forget": _forget,
    "found": _found,
}
