"""The thread of one attached disk. It schedules the read loop by what the disk's state decides."""

import math
import threading
import time
from contextlib import suppress
from functools import partial

from scrubd.core.background import JobQueue
from scrubd.core.log import log_bug
from scrubd.core.ranges import Extent
from scrubd.core.reads import ReadResult
from scrubd.core.units import HOUR_S, MINUTE_S
from scrubd.daemon.comparer import Comparer, FindKeeper
from scrubd.daemon.handle import DeviceHandle
from scrubd.disk.clock import Clock
from scrubd.disk.observers import DiskObserver, SurfaceTimes
from scrubd.disk.save_queue import SaveQueue, Urgency
from scrubd.disk.state import DiskState, Observed, RetiredError
from scrubd.linux.conditions import array_hold, holds_path, runtime_suspended
from scrubd.linux.discovery.inventory import still_attached
from scrubd.linux.disk import Disk
from scrubd.linux.io.priority import IoPriority
from scrubd.policy.decisions import Changes, Read, State, Wait
from scrubd.policy.idle import PATIENCE_S
from scrubd.policy.smart.polling import Question
from scrubd.reader.loop import read_loop
from scrubd.reader.smart_poller import SmartPoller
from scrubd.reader.traffic import OWN_WRITES_S

# `hours` follows the wall clock, and an array may begin a rebuild. Neither matters to a disk that
# is asleep, whose worker the main thread wakes when it spins up.
_WAIT_S_MAX, _ASLEEP_WAIT_S_MAX = MINUTE_S, HOUR_S
_SHORT_REST_S = 0.05  # not worth closing the disk for
_HOLD_FRESH_S = 1.0
_STORE_FIRST_S_MAX = 4.0


class Worker:
    """`tables` runs the jobs on the disk's files in `state_dir`, behind any earlier worker's."""

    def __init__(
        self,
        state: DiskState,
        disk: Disk,
        clock: Clock,
        saves: SaveQueue,
        on_battery: threading.Event,
        state_dir: str,
        tables: JobQueue,
        keeper: FindKeeper,
    ) -> None:
        self.disk, self._clock = disk, clock
        self._state, self._saves, self._on_battery = state, saves, on_battery
        self._lease = lease = state.grant_lease()
        self._handle = DeviceHandle(disk)
        self._observers: list[DiskObserver] = [
            state.durations,
            SurfaceTimes(state.note_read_time),
            Comparer(state, disk, clock, state_dir, tables, keeper),
        ]
        self._poller = SmartPoller(disk, partial(state.may_ask, lease), lease.wake.set)
        self._priority = IoPriority()
        self._holds_state = False
        self._hold: tuple[float, str | None] = (-math.inf, None)
        self._counters: list[bytes] = []
        self._read_s = -math.inf
        self._unsaved = False
        threading.Thread(target=self._run, args=[state_dir], name="worker", daemon=True).start()

    # For other threads.

    @property
    def waiting_s(self) -> float:
        """How long the disk has kept the worker waiting."""
        since_s = self._handle.waiting_since_s
        return time.monotonic() - since_s if since_s else 0.0

    def watch_for_spinup(self) -> None:
        if self._state.awaits_spinup:
            before, self._counters = self._counters, self._handle.watch.files.raw()
            if self._counters != before:
                self._lease.wake.set()

    def flush_observers(self) -> None:
        for observer in self._observers:
            observer.flush()

    def retire(self, *, for_good: bool) -> None:
        """This does not wait for the thread, which may hang in a read."""
        is_device = self.disk.sysfs_dir is not None  # asking about an image file could hang
        self._state.end_lease(vanished=is_device and not still_attached(self.disk))
        for observer in self._observers:
            observer.close(for_good=for_good)

    # In its own thread.

    def _run(self, state_dir: str) -> None:
        self._holds_state = holds_path(self.disk, state_dir)
        self._lease.wake.set()
        with suppress(RetiredError):
            while True:
                try:
                    read_loop(self._handle.read, self, self._observers)
                except RetiredError:
                    raise
                except Exception as error:
                    log_bug(disk=self.disk.id)
                    self._note_trouble("unusable", f"bug in scrubd: {error!r}")
                    self._lease.wake.wait(self._state.retry_in_s())
        self._handle.close()
        self._handle.watch.close()

    def next_read(self) -> Extent:
        handle, wake = self._handle, self._lease.wake
        while True:
            if wake.is_set():
                wake.clear()  # before deciding, so that no change is missed
                for observer in self._observers:
                    observer.resume()
            if handle.must_open and not self._state.retry_in_s():
                self._open()
                handle.close()
            decision, question, check_power, sharing = self._state.decide(self._lease, self._look())
            if isinstance(question, Question):
                self_tests = (self._state.disk or self.disk).gets_self_tests  # after any reload
                thorough = self._lease.smart.schedule.is_awaited
                self._poller.ask(
                    question, check_power=check_power, self_tests=self_tests, thorough=thorough
                )
                question = math.inf
            if isinstance(decision, Read):
                if (handle.device and not handle.device.resized()) or self._open():
                    self._priority.follow(sharing=sharing)
                    return decision.extent
            elif isinstance(decision, Wait):
                self._rest(decision, question)
            else:
                self._follow(decision)

    def record(self, result: ReadResult) -> None:
        self._read_s, self._unsaved = time.monotonic(), True
        changes = self._state.record(self._lease, result)
        if self._handle.device:
            self._handle.device.free_buffer()
        if not self._state.narrowing:
            for observer in self._observers:
                observer.note_narrowed()
        if changes:
            self._follow(changes)

    def _look(self) -> Observed:
        hold = self._why_held()
        suspended = self._handle.device is None and runtime_suspended(self.disk)
        use = self._handle.watch.look()
        if (
            use.wrote
            and self._holds_state
            and self._clock.now_s() - self._saves.began_s < OWN_WRITES_S
        ):
            use = use._replace(wrote=False)  # or each save would prolong the ride that led to it
        return Observed(use, hold, suspended, self._handle.watch.blind, self._poller.take_answer())

    def _why_held(self) -> str | None:
        if self._on_battery.is_set():
            return "the host is on battery"
        if (now_s := time.monotonic()) - self._hold[0] > _HOLD_FRESH_S:
            self._hold = now_s, array_hold(self.disk)
        return self._hold[1]

    def _rest(self, wait: Wait, ask_in_s: float) -> None:
        handle, in_burst = self._handle, wait.state in ("reading", "yielding")
        if (
            time.monotonic() - self._read_s > PATIENCE_S
            if in_burst
            else wait.wait_s > _SHORT_REST_S
        ):
            handle.close()
        if self._unsaved and not in_burst:
            self._unsaved = False
            self._saves.request(Urgency.SOON, self.disk.id)
        limit_s = _ASLEEP_WAIT_S_MAX if wait.state == "asleep" else _WAIT_S_MAX
        self._lease.wake.wait(min(wait.wait_s, ask_in_s, limit_s))
        self._lease.wake.set()

    def _open(self) -> bool:
        """Open the disk, and say whether it is as the policy took it to be."""
        retried = self._handle.must_open
        if trouble := self._handle.open():
            self._note_trouble(*trouble)
            return False
        assert self._handle.device
        return self._state.note_opened(self._lease, self._handle.device.geometry, retried=retried)

    def _follow(self, changes: Changes) -> None:
        for observer in self._observers:
            observer.note_changes(changes)
        if changes.trouble:
            self._note_trouble(
                *self._handle.explain(changes.trouble.state), changes.trouble.retry_in_s
            )
        if changes.store_first:
            self._saves.wait_until_saved(_STORE_FIRST_S_MAX)

    def _note_trouble(self, state: State, reason: str, wait_s: float | None = None) -> None:
        self._handle.close()
        self._state.note_trouble(self._lease, state, reason, wait_s or self._handle.back_off(state))
