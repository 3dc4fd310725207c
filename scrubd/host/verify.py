"""How `scrubd verify` reaches a daemon: the real one, or else a temporary one that it starts.

A verification is part of the stored state, so either daemon carries on what the other began.
"""

import os
import subprocess
import time
from dataclasses import dataclass, field, replace

from scrubd.config.settings import Config
from scrubd.core.codec import decode, encode
from scrubd.core.errors import ScrubdError
from scrubd.disk.verdict import judged
from scrubd.host.client import DaemonClient, DaemonDownError
from scrubd.host.client import temporary_config as temporary_config
from scrubd.linux.tools import module_argv, module_env
from scrubd.policy.health.verdict import LEVELS
from scrubd.status import DiskStatus, Places
from scrubd.store.records import Verification, VerifyRequest

_START_S_MAX, _START_POLL_S = 30.0, 0.05
_STOP_S_MAX = 5.0


@dataclass(frozen=True)
class VerifyReport:
    verification: Verification
    done_bytes: int
    disk: DiskStatus
    places: Places | None = None  # once it has ended
    unsaved: str | None = None  # why the result is not recorded
    daemon_pid: int = field(default_factory=os.getpid)

    def outcome(self, size_now_bytes: int | None) -> Verification:
        """Return the verification that has ended, judged with all that has been learnt since."""
        assert self.places
        result = replace(self.verification, cable=self.verification.cable or self.disk.cable)
        result.health = max(result.health, self.disk.health, key=lambda h: LEVELS.index(h.level))
        if size_now_bytes and size_now_bytes != result.size_bytes:
            result.other_size_bytes = size_now_bytes
        errors = [error for error in self.places.errors if error.extent.end <= result.size_bytes]
        unreadable_bytes = sum(e.length_bytes for e in errors if e.status == "unreadable")
        corrupt_bytes = sum(e.length_bytes for e in errors if e.status == "corrupt")
        result.unreadable_bytes = max(result.unreadable_bytes, unreadable_bytes)
        result.corrupt_bytes = max(result.corrupt_bytes, corrupt_bytes)
        return judged(result, self.unsaved)


class Connection:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._child: subprocess.Popen[bytes] | None = None
        self._messages = open(os.memfd_create("messages"), "w+b")  # noqa: SIM115  /tmp may be read-only

    def ask(self, step: str, request: VerifyRequest) -> VerifyReport:
        """`step` is begin, follow or stop."""
        deadline_s = time.monotonic() + _START_S_MAX
        why_down = "the daemon does not start"
        while time.monotonic() < deadline_s:
            for config in (self._config, temporary_config(self._config)):
                try:
                    reply = DaemonClient(config.socket).ask(
                        "verify", step=step, request=encode(request)
                    )
                except DaemonDownError:
                    continue
                return decode(VerifyReport, reply)
            if not self._child or self._child.poll() is not None:
                why_down = self._why_ended() or why_down
                self._start()
            time.sleep(_START_POLL_S)
        raise ScrubdError(why_down)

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
