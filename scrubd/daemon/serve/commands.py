"""What the daemon does for each request on its control socket. Disks are named by id."""

import logging
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from scrubd.config.settings import Config
from scrubd.core.codec import encode
from scrubd.core.errors import ScrubdError
from scrubd.core.log import fields
from scrubd.core.text import quoted, without_secrets
from scrubd.daemon.notify.hook import Hook
from scrubd.daemon.notify.outbox import Outbox
from scrubd.daemon.registry import Registry
from scrubd.daemon.saver import WRITE_LIMIT_S, Saver
from scrubd.disk.findings import places_of
from scrubd.disk.save_queue import SaveQueue, Urgency
from scrubd.disk.state import DiskState
from scrubd.host.client import DiskLabel
from scrubd.host.orders import ORDERS, Request, carry_out, decoded
from scrubd.host.verify_report import VerifyReport
from scrubd.status import ActionResult
from scrubd.store import set_aside
from scrubd.store.records import VerifyRequest

log = logging.getLogger(__name__)

_STALLED_S = 120.0  # as the unit's watchdog, which a container does not have

# Has the main thread call a function with the config, and waits for that.
InMain = Callable[[Callable[[Config], None]], None]


class Commands:
    def __init__(
        self,
        registry: Registry,
        saves: SaveQueue,
        saver: Saver,
        outbox: Outbox,
        in_main: InMain,
        failing_receivers: Callable[[], list[tuple[str, str]]],
    ) -> None:
        """`failing_receivers` gives the name of each, and why it fails."""
        self._in_main, self._failing_receivers = in_main, failing_receivers
        self.warnings: dict[str, str] = {}  # the daemon's own, by subject
        self._registry, self._saves, self._saver, self._outbox = registry, saves, saver, outbox
        self.ticked_s = time.monotonic()  # the main loop sets it

    @property
    def is_stalled(self) -> bool:
        return time.monotonic() - self.ticked_s > _STALLED_S

    def handle(self, request: Request) -> dict[str, Any]:
        name = str(request.get("command"))
        reports = {
            "status": self._status,
            "labels": self._labels,
            "errors": self._errors,
            "detail": self._detail,
            "test-event": self._test_event,
            "verify": self._verify,
        }
        if name not in reports and name not in ORDERS:
            raise ScrubdError(
                f"the daemon knows no command {quoted(name)}", "restart it after an upgrade"
            )
        reply: dict[str, Any] = encode(reports.get(name, self._act)(request))
        return reply

    def _chosen(self, request: Request) -> list[DiskState]:
        if (disk_id := request.get("disk")) is not None:
            return self._with_id(disk_id)
        registry = self._registry
        left_out = [
            s for s in registry.left_out() if (registry.stored_status(s) or {}).get("shown")
        ]
        return registry.shown + left_out

    def _with_id(self, disk_id: object) -> list[DiskState]:
        if states := [state for state in self._registry.known if state.id == disk_id][:1]:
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
        for name, problem in (failing := self._failing_receivers()):
            warnings.append(f"{name} fails, and will be tried again: {problem}")
        if is_stalled := self.is_stalled:
            warnings.append("the daemon's main loop hangs, so restart it")
        has_fault = self._saver.problem or failing or "reload" in self.warnings or is_stalled
        return {
            "disks": disks[True],
            "former_disks": disks[False],
            "warnings": warnings,
            "state_damaged": bool(damaged_files),
            "has_fault": bool(has_fault),
        }

    def _labels(self, request: Request) -> object:
        states = self._registry.states
        return {
            "disks": [DiskLabel(s.id, s.device, s.place, s.drive_serial, s.shown) for s in states]
        }

    def _detail(self, request: Request) -> object:
        [state] = self._with_id(request.get("disk"))
        _, detail = state.described()
        self._registry.wait_until_told()
        return detail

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
        asked = decoded(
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
        name = request["command"]
        reply = carry_out(request, self._chosen(request))
        done = [result for result in reply.results if result.done]
        for result in done:
            log.info(
                "%s: %s: %s", name, result.message, fields(disk=result.disk, dev=result.device)
            )
        self._saves.request(Urgency.NOW, *(result.disk for result in done))
        self._registry.wait_until_told(2 * WRITE_LIMIT_S)
        is_for_all = name == "ack" and request.get("disk") is None
        if is_for_all and (message := self._saver.acknowledge_damage()):
            reply.results.append(ActionResult("", "", True, message, "the state"))
        return replace(reply, unsaved=self._saver.problem)
