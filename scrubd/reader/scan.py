"""Reads ranges of an open device from start to end, with no pace and no stored state."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from scrubd.config.settings import Policy
from scrubd.core.findings import Damage, Findings
from scrubd.core.ranges import Extent, RangeSet, round_down, round_up
from scrubd.core.reads import Geometry, Outcome
from scrubd.errors import UsageError, describe
from scrubd.linux.io.device import Device
from scrubd.linux.io.priority import IoPriority
from scrubd.policy.faults.failure_budget import FailureBudget
from scrubd.policy.faults.narrowing import OTHER_TRIES_MAX, Ending, Examination
from scrubd.policy.idle import Gate
from scrubd.policy.schedule.order import layout_for
from scrubd.reader.traffic import TrafficWatch


def window_of(device: Device, start_bytes: int | None, end_bytes: int | None) -> Extent:
    """Return the whole sectors between two offsets that a user gave."""
    size_bytes, sector_bytes, _ = device.geometry
    start = start_bytes or 0
    end = size_bytes if end_bytes is None else min(end_bytes, size_bytes)
    if start >= end:
        raise UsageError(
            f"nothing to read from byte {start} to byte {end} of {device.path}",
            f"give a --start below --end and below its size of {size_bytes} bytes",
        )
    return Extent(round_down(start, sector_bytes), min(round_up(end, sector_bytes), size_bytes))


def pieces_of(window: Extent, policy: Policy, geometry: Geometry) -> Iterator[Extent]:
    """Yield a window's segments in the policy's order."""
    layout = layout_for(policy, geometry._replace(size_bytes=window.length))
    for step in range(layout.steps):
        start, end = extent = layout.extent_at(step)
        yield Extent(window.start + start, window.start + end) if window.start else extent


class IdleWaiter:
    """Holds a scan back while others use the disk, by the daemon's own rule."""

    def __init__(self, stat_dirs: Sequence[str], policy: Policy) -> None:
        self._watch = TrafficWatch(stat_dirs)
        self._gate = Gate()
        self._policy = policy
        self._priority = IoPriority()

    def wait(self) -> None:
        while True:
            self._gate.note_use(self._watch.look(), now_s := time.monotonic())
            if not (wait_s := self._gate.wait_s(now_s, self._policy, blind=self._watch.blind)):
                break
            time.sleep(wait_s)
        self._priority.follow(sharing=self._gate.sharing)

    def note_read(self, extent: Extent, duration_s: float) -> None:
        self._watch.note_own_read(extent.length)
        self._gate.note_read(duration_s, time.monotonic(), self._policy)

    def close(self) -> None:
        self._watch.close()


@dataclass
class Scan:
    """One scan, whose fields say at any moment what it has learnt so far.

    `on_data` gets each extent that read well with its bytes, which the next read overwrites; a
    piece without a fault comes whole. `on_piece` gets each piece once it is done with.
    """

    device: Device
    give_up_after: int | None = Policy().give_up_after
    idle: IdleWaiter | None = None
    on_data: Callable[[Extent, memoryview], None] | None = None
    on_piece: Callable[[Extent], None] | None = None
    read_bytes: int = 0
    complete: bool = False  # every byte was read, or is in `unreadable`
    problem: str | None = None  # why not, and the way out
    _findings: Findings = field(default_factory=Findings)
    _strain: FailureBudget = field(default_factory=FailureBudget)
    _last_good_bytes: int | None = None

    @property
    def unreadable(self) -> list[Damage]:
        return [Damage(finding.extent, finding.exact) for finding in self._findings]

    def run(self, pieces: Iterable[Extent]) -> "Scan":
        for piece in pieces:
            if (outcome := self._read(piece, piece)) is Outcome.OK:
                self.read_bytes += piece.length
            elif not self._follow_up(piece, outcome):
                return self
            if self.on_piece:
                self.on_piece(piece)
        self.complete = self.problem is None
        return self

    def _follow_up(self, piece: Extent, outcome: Outcome) -> bool:
        """Narrow a piece whose read has failed, and say whether the scan can go on."""
        examination = self._examine(piece, outcome)
        for _ in range(OTHER_TRIES_MAX - 1):
            if examination.ending is Ending.OTHER:
                examination = self._examine(piece, self._read(piece, piece))
        self.read_bytes += examination.good.size_bytes
        if examination.ending is not Ending.DONE:
            self.problem = self._explain(examination)
        return examination.ending in (Ending.DONE, Ending.OTHER)

    def _examine(self, piece: Extent, outcome: Outcome) -> Examination:
        """`outcome` is that of reading the piece whole, so the search starts from nothing known."""
        known = RangeSet(list(self._findings.unreadable.edges))
        known.remove(piece)
        examination = Examination(
            piece,
            self.device.geometry,
            known,
            spent=self._spent,
            last_good_bytes=self._last_good_bytes,
        )
        while True:
            examination.record(outcome)
            while examination.found:
                self._findings.add(examination.found.pop(), "unreadable", "read", 0.0)
            if examination.ending:
                self._strain.settle(time.monotonic(), counts=True)
                return examination
            outcome = self._read(examination.wanted, piece)

    def _read(self, extent: Extent, piece: Extent) -> Outcome:
        if self.idle:
            self.idle.wait()
        began_s = time.monotonic()
        outcome = self.device.read(extent)
        duration_s = time.monotonic() - began_s
        if self.idle:
            self.idle.note_read(extent, duration_s)
        if outcome is Outcome.OK:
            self._last_good_bytes = extent.start
            if self.on_data and piece.overlaps(extent):
                self.on_data(extent, self.device.data(extent))
        elif outcome is Outcome.BAD:
            self._strain.hold(duration_s)
        return outcome

    def _spent(self) -> bool:
        limit = self.give_up_after
        return limit is not None and self._strain.used_share(limit, time.monotonic()) >= 1

    def _explain(self, examination: Examination) -> str:
        path, error = self.device.path, self.device.last_error
        cause = describe(error) if error else "no data"
        match examination.ending:
            case Ending.GONE:
                return f"{path} vanished or shrank while it was read; check its cable and power"
            case Ending.DEAD:
                return f"every read of {path} fails ({cause}); see the kernel's log (dmesg)"
            case Ending.SPENT:
                return f"{path} is failing, and more reads would harm it; copy the data off now"
        return (
            f"{path} could not be read at byte {examination.piece.start} ({cause}), which is no "
            "fault of the medium; see the kernel's log (dmesg)"
        )
