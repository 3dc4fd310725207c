"""What the daemon tells the host about itself: systemd's status line, and the line at login."""

import os
from collections import Counter
from collections.abc import Callable
from contextlib import suppress

import sdnotify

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
        self._in_trouble: int | None = None

    @property
    def tick_s_max(self) -> float:
        """The watchdog wants to hear twice in its period."""
        period = os.environ.get("WATCHDOG_USEC", "")
        return int(period) / 2e6 if period.isdecimal() and int(period) else float("inf")

    def tell(self, message: str) -> None:
        self._notifier.notify(message)

    def tick(self, ask_disks: Callable[[], list[tuple[State, bool]]]) -> None:
        """`ask_disks` gives each disk's state, and whether it has unacknowledged errors."""
        if self._watchdog:
            self.tell("WATCHDOG=1")
        if self._ticks % _DESCRIBE_EVERY == 0:
            self._describe(ask_disks())
        self._ticks += 1

    def _describe(self, disks: list[tuple[State, bool]]) -> None:
        in_trouble = sum(new_errors for _, new_errors in disks)
        states = Counter(state for state, _ in disks)
        doing = ", ".join(f"{states[state]} {state}" for state in STATES if states[state])
        verdict = f"{in_trouble} with new errors" if in_trouble else "no new errors"
        status = f"{counted(len(disks), 'disk')}: {doing}; {verdict}" if disks else "no disks"
        if status != self._status:
            self._status = status
            self.tell(f"STATUS={status}")
        if in_trouble != self._in_trouble:
            self._in_trouble = in_trouble
            self._write_notice(in_trouble)

    def _write_notice(self, in_trouble: int) -> None:
        with suppress(OSError):
            os.unlink(self._notice_path)
        if not in_trouble:
            return
        # A convenience: the log and `status` say the same. Mode "x" follows no link.
        with suppress(OSError), open(self._notice_path, "x") as file:
            os.fchmod(file.fileno(), 0o644)
            disks = counted(in_trouble, "disk")
            file.write(f"scrubd: new errors on {disks}; see `sudo scrubd status`\n")
