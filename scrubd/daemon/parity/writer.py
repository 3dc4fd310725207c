"""The thread that writes one disk's parity, and knows what stands in the way of that."""

import math
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from scrubd.config.settings import Config
from scrubd.core.errors import ScrubdError
from scrubd.core.log import log_bug
from scrubd.core.protection import Covered, ParityObstacle
from scrubd.core.ranges import Extent
from scrubd.core.units import HOUR_S, KIB
from scrubd.daemon.parity.catch_up import CatchUp
from scrubd.daemon.parity.drives import ParityDisk
from scrubd.daemon.parity.left_stores import LeftStores
from scrubd.daemon.parity.queues import Copies, Upkeep, UpkeepQueue
from scrubd.daemon.parity.slot_work import Inquiry, SlotWork
from scrubd.disk.state import DiskState
from scrubd.linux.disk import Disk
from scrubd.policy.differences import NOT_YET, ChangedBlocks
from scrubd.protect.parity.store.files import (
    IndexHeader,
    Shape,
    SlotFile,
    index_path,
    opened,
    read_index_header,
)
from scrubd.protect.parity.store.index import EMPTY, Index
from scrubd.protect.parity.store.making import make_ready
from scrubd.protect.parity.store.placing import obstacle_of, refusal
from scrubd.protect.parity.store.slot import slot_bytes

_BATCH_BYTES_MAX, _BATCH_SEEKS_MAX, _BATCH_WAIT_S_MAX = 768 * KIB, 4, 2.0
_SLOW_AFTER_S, _HUNG_AFTER_S, _ANSWER_S_MAX = 4.0, 15.0, 20.0
_RETRY_S_MIN, _RETRY_S_MAX = 10.0, HOUR_S
_AWAITED_POLL_S, _WAITING_POLL_S, _IDLE_POLL_S, _SAVE_EVERY_S = 0.05, 1.0, 5.0, 60.0


class StoreWriter:
    """Any thread may call the public methods."""

    def __init__(
        self,
        state: DiskState,
        disk: Disk,
        config: Config,
        copies: Copies,
        states: Callable[[], list[DiskState]],
    ) -> None:
        self._state, self._copies, self._state_dir = state, copies, config.state_dir
        self._config, self.folder = config, disk.policy.parity_folder(config.state_dir)
        self.index: Index | None = None
        self.queue, self.catch_up = UpkeepQueue(), CatchUp(state)
        self._left = LeftStores(state, ParityDisk(states), lambda: self._config)
        self.slots, self._drives = SlotWork(state, self._left.slot_for), ParityDisk(states)
        self._opening, self._wake = threading.Lock(), threading.Event()
        self._obstacle: ParityObstacle | None = None
        self._inquiry: Inquiry | None = None
        self._is_stopping = False
        self._ready_for: object = None  # the settings for which the store was found in order
        self._stamp: object = None  # of the store, as it was left
        self._tried_for: object = None  # the verification for which it has been looked at
        self._io_since_s, self._saved_s = math.inf, -math.inf
        self._retry_s, self._backoff_s = -math.inf, _RETRY_S_MIN
        state.parity.follow(self._is_storing)
        threading.Thread(target=self._run, name="parity", daemon=True).start()

    def configure(self, disk: Disk, config: Config) -> None:
        folder = disk.policy.parity_folder(self._state_dir)
        if (folder, config) != (self.folder, self._config):
            self.folder, self._config = folder, config
            self._retry_s = self._saved_s = -math.inf
        self._wake.set()

    def fit(self, size_bytes: int, segment_bytes: int) -> None:
        """Follow the way in which the table of signatures cuts the disk."""
        if not self.folder:
            return
        with self.using_index(), self._opening:
            index = self._loaded_index()
            if index and index.shape.segment_bytes == segment_bytes:
                if size_bytes != index.header.size_bytes:
                    index.note(size_bytes=size_bytes)
                return
            header = IndexHeader(Shape.of(self._state.layout, segment_bytes), size_bytes)
            if index:
                header = index.header._replace(shape=header.shape, size_bytes=size_bytes)
            self.index = Index.create(index_path(self._state_dir, self._state.id), header)
            self._wake.set()

    @property
    def is_obstructed(self) -> bool:
        return self._obstacle is not None

    @property
    def has_caught_up(self) -> bool:
        index = self.index
        return not (self.folder and (self._obstacle or (index and self.catch_up.has_work(index))))

    def has_room(self, index: Index) -> bool:
        return not self._obstacle and self.queue.has_room(index.shape.segment_bytes)

    def submit(self, upkeep: Upkeep) -> None:
        self.queue.add(upkeep)
        if len(self.queue) in (1, _batch_slots(upkeep.index)):
            self._wake.set()

    def inquire(self, differences: list[tuple[Extent, int, int]]) -> dict[Extent, ChangedBlocks]:
        """Return the changed blocks of these, or NOT_YET where the store does not tell in time."""
        is_made = self.index and self.index.header.path
        answers = {segment: NOT_YET for segment, *_ in differences if is_made}
        self._inquiry = inquiry = Inquiry(deque(differences), answers, threading.Event())
        self._wake.set()
        until_s = time.monotonic() + _ANSWER_S_MAX
        while differences and not (self._obstacle or inquiry.ended.wait(_AWAITED_POLL_S)):
            if time.monotonic() > min(until_s, self._io_since_s + _SLOW_AFTER_S):
                break
        self._inquiry = None
        return inquiry.answers.copy()

    def watch_for_hang(self) -> None:
        if time.monotonic() - self._io_since_s > _HUNG_AFTER_S:
            held = self.folder or "the old parity"
            self._note(ParityObstacle("hung", f"the disk that holds {held} does not answer"))

    def _is_storing(self) -> bool:
        """Say whether more parity is on its way. If none is, the disk's state has all the news."""
        index, obstacle = self.index, self._obstacle
        is_busy = (
            self._copies.in_use or self.queue.pending or (index and self.catch_up.has_work(index))
        )
        is_hung = obstacle is not None and obstacle.kind == "hung"
        is_untried = self._tried_for != self._state.verifying and not is_hung
        if is_untried or (self.folder and is_busy and not obstacle):
            return True
        self._publish()
        return False

    def finish(self, limit_s: float) -> None:
        """Store what is queued. What is left stays marked as waiting."""
        self._is_stopping = True
        self._wake.set()
        self.queue.wait_until_settled(0 if self._obstacle else limit_s)
        self._publish()

    @contextmanager
    def using_index(self) -> Iterator[None]:
        """Make an obstacle of any failure."""
        try:
            yield
        except OSError as error:
            self._fail(obstacle_of(error, self._state_dir))
        except ScrubdError as error:
            self._fail(ParityObstacle("refused", error.one_line()))

    def _loaded_index(self) -> Index | None:
        if not self.index and (header := read_index_header(self._state_dir, self._state.id)):
            self.index = Index(index_path(self._state_dir, self._state.id), header)
        return self.index

    def _fail(self, obstacle: ParityObstacle) -> None:
        if (now_s := time.monotonic()) >= self._retry_s:
            self._ready_for, self._retry_s = None, now_s + self._backoff_s
            if obstacle.kind in ("damaged", "full"):  # each try costs reads of the disk
                self._backoff_s = min(2 * self._backoff_s, _RETRY_S_MAX)
        self._note(obstacle)

    def _note(self, obstacle: ParityObstacle | None) -> None:
        self.catch_up.want_round()
        self._obstacle = obstacle
        self._publish()

    def _publish(self) -> None:
        index, obstacle, protection = self.index, self._obstacle, self._state.protection
        protection.note_obstacle(obstacle if self.folder else None)
        if index:
            is_gone = obstacle is not None and obstacle.kind == "refused"
            waiting = index.waiting - (0 if obstacle else len(self.queue.pending))
            waiting_bytes = min(
                max(waiting, 0) * index.shape.segment_bytes, index.header.size_bytes
            )
            protection.note_parity(Covered(0 if is_gone else index.protected_bytes), waiting_bytes)

    # In its own thread.

    def _run(self) -> None:
        while True:
            self._wake.clear()
            wait_s, verification = _IDLE_POLL_S, self._state.verifying
            if verification and verification != self._tried_for:
                self._ready_for, self._retry_s, self._saved_s = None, -math.inf, -math.inf
                self.catch_up.want_round()
            try:
                with self.using_index():
                    wait_s = self._step()
            except Exception as error:
                log_bug(disk=self._state.id)
                self._fail(ParityObstacle("damaged", f"bug in scrubd: {error!r}"))
            if self._obstacle or not self.folder:
                self._settle(self.queue.take(len(self.queue)))
            self._publish()
            self._tried_for = verification
            self._wake.wait(wait_s)

    def _step(self) -> float:
        """Do the next thing, and return how long there is nothing more to do."""
        with self._opening:
            index = self._loaded_index()
        disk, folder, now_s = self._state.disk, self.folder, time.monotonic()
        if not folder:
            self._ready_for = self._obstacle = None
            self._drives.follow(None, self._config)
            if index and (index.waiting or index.protected_bytes):
                index.put_all(EMPTY)  # the signatures go on without it
        if index and now_s >= self._saved_s + _SAVE_EVERY_S:
            self._saved_s = now_s
            index.save()
            with self._watched():
                self._left.tell(index, is_on=bool(folder))
        if not folder or now_s < self._retry_s or not (disk or self.queue):
            return _IDLE_POLL_S
        try:
            with self._watched():
                return self._keep_up(disk or self._state.last_seen, folder, index)
        except OSError as error:
            self._fail(obstacle_of(error, folder))
            return _IDLE_POLL_S

    @contextmanager
    def _watched(self) -> Iterator[None]:
        before_s, self._io_since_s = self._io_since_s, time.monotonic()
        try:
            yield
        finally:
            self._io_since_s = before_s

    def _keep_up(self, disk: Disk, folder: str, index: Index | None) -> float:
        is_asked, drives = bool(self._state.verifying), self._drives
        drives.follow(folder, self._config)
        if drives.may_be_asleep(is_asked=is_asked):
            if not self._obstacle or self._obstacle.kind == "hung":
                self._note(ParityObstacle("asleep", f"the disk that holds {folder} may be asleep"))
            return _WAITING_POLL_S
        wanted = folder, self._config, index, index and index.header.size_bytes
        if wanted != self._ready_for or (index and self._was_touched(index)):
            if obstacle := self._make_ready(disk, folder, index):
                self._fail(obstacle)
                return _IDLE_POLL_S
            self._ready_for = wanted
        if self._obstacle:
            self._note(None)
        if index and (self.queue or (self._inquiry and self._inquiry.left)):
            return self._batch_in_s(index) or drives.turn_in_s() or self._take_turn(index)
        if index and not (self._copies.in_use or self.queue):
            self.catch_up.step(index)
        if is_asked:
            return _AWAITED_POLL_S
        return _WAITING_POLL_S if index and self.catch_up.has_work(index) else _IDLE_POLL_S

    def _was_touched(self, index: Index) -> bool:
        """Say whether another program has changed or removed the store."""
        return not self._drives.awaits_automount and _stamp_of(index.header.path) != self._stamp

    def _make_ready(self, disk: Disk, folder: str, index: Index | None) -> ParityObstacle | None:
        if not index:
            return refusal(disk, folder, self._state_dir, disk.policy.segment_bytes)
        if obstacle := make_ready(disk, folder, self._state_dir, index, self._drives.turn):
            return obstacle
        with self._turn(index) as store:
            self.slots.check_samples(store, index)
        self._left.tell(index, is_on=True)
        self.catch_up.want_round()
        return None

    @contextmanager
    def _turn(self, index: Index) -> Iterator[SlotFile]:
        with self._drives.turn():
            with opened(index.header.path, os.O_RDWR) as descriptor:
                yield SlotFile(descriptor, index.shape)
            self._stamp = _stamp_of(index.header.path)

    def _batch_in_s(self, index: Index) -> float:
        is_awaited = self._inquiry or self._is_stopping or self._state.awaits_verdict
        if is_awaited or len(self.queue) >= _batch_slots(index):
            return 0.0
        wait_s = max(self.queue.since_s + _BATCH_WAIT_S_MAX - time.monotonic(), 0.0)
        return min(wait_s, _AWAITED_POLL_S) if self._state.verifying else wait_s

    def _take_turn(self, index: Index) -> float:
        try:
            with self._turn(index) as store:
                if self.queue:
                    self._store_batch(store, index)
                elif inquiry := self._inquiry:
                    inquiry.answer(store, index)
        except FileNotFoundError:
            self._ready_for = None  # it was removed, or its disk unmounted
        return 0.0

    def _store_batch(self, store: SlotFile, index: Index) -> None:
        taken = self.queue.take(_batch_slots(index), _BATCH_SEEKS_MAX)
        try:
            self.slots.write(store, index, [one for one in taken if one.index is index])
            self._backoff_s = _RETRY_S_MIN
        except OSError as error:
            self._fail(obstacle_of(error, os.path.dirname(index.header.path)))
        finally:
            self._settle(taken)

    def _settle(self, batch: list[Upkeep]) -> None:
        """Any of these that was not stored is still marked as waiting."""
        for upkeep in batch:
            if self.queue.settle(upkeep):
                with self.using_index():
                    self.catch_up.note_explained(upkeep.index, upkeep.place)


def _stamp_of(path: str) -> object:
    with suppress(FileNotFoundError):
        status = os.lstat(path)
        return status.st_ino, status.st_size, status.st_mtime_ns
    return None


def _batch_slots(index: Index) -> int:
    return max(_BATCH_BYTES_MAX // slot_bytes(index.shape.segment_bytes), 1)
