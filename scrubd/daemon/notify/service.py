"""What the daemon tells the host about itself: systemd's status line, and the line at login."""

import os
from collections import Counter
from collections.abc import Callable
from contextlib import suppress

import sdnotify

from scrubd.advice.conditions import SEVERITIES, Severity
from scrubd.core.text import counted
from scrubd.policy.decisions import STATES, State

_DESCRIBE_EVERY = 4  # ticks; asking every disk is a large part of what an idle daemon does


class ServiceNotifier:
    """sdnotify drops a whole message that is not Latin-1, so nothing here holds a disk's name."""

    def __init__(self, socket_path: str) -> None:
        self._notifier = sdnotify.SystemdNotifier()
        self._notice_path = os.path.join(os.path.dirname(socket_path), "notice")
        self._watchdog = "WATCHDOG_USEC" in os.environ
        self._status, self._ticks = "", 0
        self._trouble: str | None = None

    @property
    def tick_s_max(self) -> float:
        """The watchdog wants to hear twice in its period."""
        period = os.environ.get("WATCHDOG_USEC", "")
        return int(period) / 2e6 if period.isdecimal() and int(period) else float("inf")

    def tell(self, message: str) -> None:
        self._notifier.notify(message)

    def tick(self, ask_disks: Callable[[], list[tuple[State, Severity]]], has_fault: bool) -> None:
        """`ask_disks` gives each disk's state and severity. `has_fault` is about scrubd itself."""
        if self._watchdog:
            self.tell("WATCHDOG=1")
        if self._ticks % _DESCRIBE_EVERY == 0:
            self._describe(disks := ask_disks(), _trouble([each for _, each in disks], has_fault))
        self._ticks += 1

    def _describe(self, disks: list[tuple[State, Severity]], trouble: str) -> None:
        states = Counter(state for state, _ in disks)
        doing = ", ".join(f"{states[state]} {state}" for state in STATES if states[state])
        verdict = trouble or "no new errors"
        status = f"{counted(len(disks), 'disk')}: {doing}; {verdict}" if disks else "no disks"
        if status != self._status:
            self._status = status
            self.tell(f"STATUS={status}")
        if trouble != self._trouble:
            self._trouble = trouble
            self._write_notice(trouble)

    def _write_notice(self, trouble: str) -> None:
        with suppress(OSError):
            os.unlink(self._notice_path)
        if not trouble:
            return
        # A convenience: the log and `status` say the same. Mode "x" follows no link.
        with suppress(OSError), open(self._notice_path, "x") as file:
            os.fchmod(file.fileno(), 0o644)
            file.write(f"scrubd: {trouble}; see `sudo scrubd status`\n")


def _trouble(severities: list[Severity], has_fault: bool) -> str:
    """Return what the headline of `status` says, or nothing if all is well."""
    if grave := [severity for severity in severities if severity != "info"]:
        disks = counted(len(grave), "disk needs", "disks need")
        return f"{disks} attention ({min(grave, key=SEVERITIES.index)})"
    return "the service itself needs attention" if has_fault else ""
