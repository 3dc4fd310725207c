"""The thread of one attached disk: gather what is true, ask the policy, do what it says."""

import logging
import math
import threading
import time

from scrubd.core.ranges import Extent
from scrubd.core.reads import Outcome
from scrubd.daemon.disk.handle import DeviceHandle
from scrubd.daemon.disk.smart_poller import SmartPoller
from scrubd.daemon.disk.state import DiskState
from scrubd.daemon.disk.verifier import Verifier
from scrubd.daemon.log import fields
from scrubd.daemon.saver import Saver
from scrubd.linux.conditions import array_hold, holds_path, runtime_suspended
from scrubd.linux.disk import Disk
from scrubd.linux.io.priority import IoPriority
from scrubd.policy.decisions import Changes, Facts, Read, State, Wait
from scrubd.policy.idle import PATIENCE_S, UNUSED, Use
from scrubd.units import MINUTE_S

log = logging.getLogger(__name__)

_WAIT_S_MAX = MINUTE_S  # timers stand still in a suspend, and `hours` follows the wall clock
_SHORT_REST_S = 0.05  # not worth closing the disk for
_QUICK_READ_S, _STREAK_S_MAX = 0.001, 0.02
_HOLD_FRESH_S = 1.0
_OWN_WRITES_S = 35.0  # by then the kernel has written back all that a save left


class Surroundings:
    """What all workers share of the host."""

    def __init__(self, state_dir: str, saver: Saver) -> None:
        self.state_dir = state_dir
        self.saver = saver
        self.on_battery = False


class _Retired(Exception):
    """The disk is detached, or the daemon stops. What this worker learns no longer counts."""


class Worker:
    def __init__(self, ward: DiskState, disk: Disk, surroundings: Surroundings) -> None:
        self.ward, self.disk = ward, disk
        self.access = DeviceHandle(disk)
        self.checking = Verifier(ward, disk, surroundings.state_dir)
        self._surroundings, self._saver = surroundings, surroundings.saver
        self._poller = SmartPoller(ward, disk, self._saver)
        self._poked = ward.poked = threading.Event()
        self._retired = False
        self._holds_state = False
        self._hold: tuple[float, str | None] = (-math.inf, None)
        self._priority = IoPriority()
        self._read_s = -math.inf
        self._unsaved = False
        self._rested = True

    def start(self, after: threading.Thread | None) -> None:
        """`after` is what `retire` returned for the disk's last worker."""
        threading.Thread(target=self._run, args=(after,), name="worker", daemon=True).start()

    def retire(self, *, watching_ends: bool) -> threading.Thread:
        """Return at once, with the thread that closes the signatures: either disk may hang."""
        with self.ward.lock:
            self._retired = self._poller.retired = True
            self.ward.scrubber.abandon(self.ward.clock.now_s())
            self.ward.record.memory.sleep.end_ride()
            self.ward.trouble, self.ward.retry_s = None, 0.0
        self._poked.set()
        closing = threading.Thread(
            target=self.checking.close, kwargs={"watching_ends": watching_ends}, daemon=True
        )
        closing.start()
        return closing

    def _run(self, after: threading.Thread | None) -> None:
        poked = self._poked
        if after:
            after.join()
        self._holds_state = holds_path(self.disk, self._surroundings.state_dir)
        while not self._retired:
            if poked.is_set():
                poked.clear()  # before deciding, so that no change is missed
            try:
                wait_s = self._step()
            except _Retired:
                break
            except Exception as error:
                log.exception("bug in scrubd, please report it: %s", fields(disk=self.ward.id))
                self._note_trouble(("unusable", f"bug in scrubd: {error!r}"))
                wait_s = self.ward.retry_s - time.monotonic()
            if wait_s > 0:
                self._rested = True
                poked.wait(0 if self._retired else min(wait_s, _WAIT_S_MAX))
        self.access.close()
        self.access.watch.close()

    def _step(self) -> float:
        """Do one thing, and return how long to wait before the next."""
        access = self.access
        retry_in_s = self.ward.retry_s - time.monotonic()
        if access.must_open and retry_in_s <= 0:
            self._open()
            access.close()
            return 0.0
        self.checking.prepare(after_rest=self._rested)
        self._rested = False
        decision, ask_in_s = self._decide(retry_in_s)
        if isinstance(decision, Wait):
            self._rest(decision)
            return min(decision.wait_s, ask_in_s)
        if isinstance(decision, Changes):
            self._settle(decision)
        elif (access.device and not access.device.resized()) or self._open():
            self._read(decision.extent)
        return 0.0

    def _decide(self, retry_in_s: float) -> tuple[Read | Wait | Changes, float]:
        ward, scrubber, clock = self.ward, self.ward.scrubber, self.ward.clock
        hold = self._why_held()
        suspended = self.access.device is None and runtime_suspended(self.disk)
        use = self._others_use()
        with ward.lock:
            self._check_retired()
            now_s = clock.now_s()
            scrubber.note_use(use, now_s)
            if suspended and not use.in_flight:
                scrubber.memory.sleep.note_standby()
            ask_in_s = self._poller.step(now_s)
            decision: Read | Wait | Changes
            if (hold_s := self._poller.asking.hold_reads_s(now_s)) and not scrubber.stopped(now_s):
                decision = Wait("resting", "asking the drive how it is", hold_s)
            else:
                week_s = clock.week_s() if scrubber.policy.hours.share < 1 else 0.0
                facts = Facts(now_s, week_s, hold, self.access.watch.blind, max(retry_in_s, 0))
                decision = scrubber.next(facts)
            if isinstance(decision, Changes):
                ward.take_news(decision)
            else:
                ward.note_decision(decision, now_s)
        return decision, ask_in_s

    def _why_held(self) -> str | None:
        if self._surroundings.on_battery:
            return "the host is on battery"
        if (now_s := time.monotonic()) - self._hold[0] > _HOLD_FRESH_S:
            self._hold = now_s, array_hold(self.disk)
        return self._hold[1]

    def _others_use(self) -> Use:
        use = self.access.watch.look()
        if (
            use.wrote
            and self._holds_state
            and time.monotonic() - self._saver.saved_s < _OWN_WRITES_S
        ):
            return use._replace(wrote=False)  # or each save would prolong the ride that led to it
        return use

    def _rest(self, wait: Wait) -> None:
        if wait.state in ("reading", "yielding"):
            if time.monotonic() - self._read_s > PATIENCE_S:
                self.access.close()
            return
        if wait.wait_s > _SHORT_REST_S:
            self.access.close()
        if self._unsaved:
            self._unsaved = False
            self._saver.save_soon(self.ward)

    def _open(self) -> bool:
        """Open the disk, and say whether it is as the policy took it to be."""
        retrying = self.access.must_open
        if trouble := self.access.open():
            self._note_trouble(trouble)
            return False
        assert self.access.device
        with self.ward.lock:
            self._check_retired()
            if retrying:
                self.ward.trouble = None
            return not self.ward.note_geometry(self.access.device.geometry)

    def _read(self, extent: Extent) -> None:
        ward, access = self.ward, self.access
        self._priority.follow(sharing=ward.scrubber.gate.sharing)
        outcome, duration_s = access.read(extent)
        if outcome is Outcome.OK and self.checking.signer:
            self._check_signature(extent)
        self._record(extent, outcome, duration_s)
        if outcome is Outcome.OK and duration_s < _QUICK_READ_S and not self.checking.signer:
            self._read_streak()

    def _read_streak(self) -> None:
        """On a very fast disk, deciding on each read would take a third of the time."""
        ward, scrubber, access = self.ward, self.ward.scrubber, self.access
        with ward.lock:
            extents, began_s = scrubber.streak(), ward.clock.now_s()
        durations_s: list[float] = []
        use, failure, now_s = UNUSED, None, began_s
        for extent in extents:
            if self._poked.is_set() or now_s - began_s > _STREAK_S_MAX:
                break
            if (use := self._others_use()).touched or not scrubber.pay(extent, now_s):
                break
            outcome, duration_s = access.read(extent)
            if outcome is not Outcome.OK:
                failure = extent, outcome, duration_s
                break
            durations_s.append(duration_s)
            now_s = ward.clock.now_s()
        with ward.lock:
            self._check_retired()
            scrubber.note_use(use, now_s)
            failed = failure[0] if failure else None
            read_bytes = scrubber.record_streak(len(durations_s), failed, began_s, now_s)
            ward.count_reads(read_bytes, durations_s)
        if failure:
            self._record(*failure)

    def _record(self, extent: Extent, outcome: Outcome, duration_s: float) -> None:
        ward, access = self.ward, self.access
        self._read_s, self._unsaved = time.monotonic(), True
        with ward.lock:
            self._check_retired()
            news = ward.record_read(extent, outcome, duration_s, access.error_name)
        self._saver.save_later(ward)
        if news:
            self._settle(news)

    def _check_signature(self, extent: Extent) -> None:
        device = self.access.device
        assert device

        def reread() -> memoryview | None:
            return device.data(extent) if self.access.read(extent)[0] is Outcome.OK else None

        if news := self.checking.check(extent, device.data(extent), reread):
            self._settle(news)

    def _settle(self, news: Changes) -> None:
        """Follow up what the ward has just taken in."""
        ward = self.ward
        try:
            self.checking.follow(news)
            if news.found or news.healed or news.gave_up:
                self._saver.save_now(ward, wait_s=0)  # so that a flood of findings shares saves
            elif news.ended:
                self._saver.save_soon(ward)
        finally:
            with ward.lock:
                ward.settling = False
                ward.lock.notify_all()
        if news.trouble:
            self._note_trouble(self.access.explain(news.trouble))

    def _note_trouble(self, trouble: tuple[State, str]) -> None:
        wait_s = self.access.back_off(trouble[0])
        with self.ward.lock:
            if not self._retired:
                self.ward.scrubber.abandon(self.ward.clock.now_s())
                self.ward.trouble, self.ward.retry_s = trouble, time.monotonic() + wait_s

    def _check_retired(self) -> None:
        if self._retired:
            raise _Retired
