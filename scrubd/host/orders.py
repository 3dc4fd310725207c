"""What each order does to a disk, alike in a daemon and, with none running, in a command."""

import threading
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from scrubd.advice.wording import in_words
from scrubd.config.settings import Config
from scrubd.core.codec import decode
from scrubd.core.errors import ScrubdError
from scrubd.core.findings import Finding, Findings
from scrubd.core.ranges import Extent
from scrubd.core.text import counted
from scrubd.core.units import DURATION_S_MAX
from scrubd.disk.clock import Clock, ClockMark
from scrubd.disk.history import last_seen
from scrubd.disk.save_queue import SaveQueue
from scrubd.disk.state import DiskState
from scrubd.linux.discovery.rules import policy_of_absent
from scrubd.policy.host import Host
from scrubd.status import ActionReply, ActionResult, Mended
from scrubd.store.records import Stored, StoredDisk

T = TypeVar("T")
Request = dict[str, Any]
# Says whether there was anything to do and what it did, or raises ScrubdError to refuse.
Action = Callable[[DiskState, Request], tuple[bool, str]]


def states_of(disks: list[StoredDisk], stored: Stored, config: Config) -> list[DiskState]:
    """Return them as a daemon has them before it has looked for any disk."""
    latest_s = max((disk.record.memory.as_of_s for disk in stored.disks), default=0.0)
    mark = stored.meta.get("clock")
    clock = Clock(mark and decode(ClockMark, mark), latest_s)
    host, saves = Host(threading.Lock()), SaveQueue(clock)
    states = []
    for disk in disks:
        policy = policy_of_absent(config, last_seen(disk.record))
        states.append(DiskState(disk.record, Findings(disk.findings), policy, clock, host, saves))
    return states


def carry_out(request: Request, states: Iterable[DiskState]) -> ActionReply:
    results, unchanged = [], []
    for state in states:
        try:
            changed, message = ORDERS[request["command"]](state, request)
        except ScrubdError as error:
            done, message = False, error.one_line()
        else:
            done = True
            unchanged += [] if changed else [state.id]
            state.wake()
        results.append(ActionResult(state.id, state.device, done, message, state.shown_as))
    return ActionReply(results, unchanged=tuple(unchanged))


def decoded(kind: type[T], data: object, refusal: str, hint: str | None = None) -> T:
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
    repaired = decoded(
        list[Extent], request.get("repaired") or [], "the ranges must be pairs of offsets"
    )
    count = state.recheck(repaired)
    return bool(count), f"reading {counted(count, 'range')} again"


def _mended(state: DiskState, request: Request) -> tuple[bool, str]:
    mended = decoded(Mended, request.get("mended"), "that is no result of scrubd-mend")
    state.damage.note_mended(mended)
    return True, "noted what scrubd-mend has done"


def _found(state: DiskState, request: Request) -> tuple[bool, str]:
    findings = decoded(
        list[Finding],
        request.get("findings"),
        "the findings are malformed",
        "use the scrubd command",
    )
    if not all(0 <= f.extent.start < f.extent.end <= state.layout.size_bytes for f in findings):
        raise ScrubdError("has another size than the disk that was scanned", "scan it again")
    count = state.adopt(findings, whole=request.get("whole") is True)
    return bool(count), f"has {counted(count, 'new finding')} from a scan"


def _tries(state: DiskState, request: Request) -> tuple[bool, str]:
    count = decoded(int, request.get("count"), "that is no number of reads")
    state.note_tries(count)
    return True, f"may count {counted(count, 'failed read')} of a command"


def _forget(state: DiskState, request: Request) -> tuple[bool, str]:
    state.forget()
    stores = " and ".join(filter(None, (state.parity.stores.path, *state.parity.stores.left)))
    parity = f"; its parity stays in {stores} until you remove that" if stores else ""
    return True, f"forgotten; its history is kept, and scrubbing resumes if it comes back{parity}"


ORDERS: dict[str, Action] = {
    "pause": _pause,
    "resume": _resume,
    "now": _now,
    "recheck": _recheck,
    "mended": _mended,
    "ack": lambda state, request: state.acknowledge(),
    "forget": _forget,
    "found": _found,
    "tries": _tries,
}
NEED_THE_SERVICE = ("pause", "resume", "now", "recheck", "forget")
