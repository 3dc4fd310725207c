"""Which disks wait to be saved, and by when. Any thread may ask for a save; the saver serves."""

import math
import threading
from enum import Enum, auto

from scrubd.core.units import MINUTE_S
from scrubd.disk.clock import Clock

_APART_S = 5.0
_FINDINGS_APART_S, _AWAITED_APART_S = 2.0, 0.6  # in a flood; and if a report waits for them


class Urgency(Enum):
    LATER = auto()  # progress within a burst
    SOON = auto()
    FINDING = auto()  # at once, except that a flood of findings shares its saves
    NOW = auto()


class SaveQueue:
    def __init__(self, clock: Clock) -> None:
        self.began_s = -math.inf  # the last save
        self._clock = clock
        self._changed = threading.Condition()
        self._dirty: set[str] = set()
        self._due_s = math.inf
        self._findings_saved_s = -math.inf
        # Saves are numbered from 1.
        self._begun = self._ended = self._awaited = self._with_findings = 0
        self._last = math.inf

    def request(self, urgency: Urgency, *disk_ids: str) -> None:
        """This never waits, so it may be called under a disk's lock."""
        if urgency is Urgency.LATER and self._dirty.issuperset(disk_ids):
            return
        with self._changed:
            due_s = {
                Urgency.LATER: self._clock.now_s() + MINUTE_S,
                Urgency.SOON: self.began_s + _APART_S,
                Urgency.FINDING: self._findings_saved_s + _FINDINGS_APART_S,
                Urgency.NOW: -math.inf,
            }[urgency]
            if urgency in (Urgency.FINDING, Urgency.NOW):
                self._awaited = self._begun + 1
            if urgency is Urgency.FINDING:
                self._with_findings = self._begun + 1
            self.request_by(due_s, *disk_ids)

    def request_by(self, due_s: float, *disk_ids: str) -> None:
        with self._changed:
            self._dirty.update(disk_ids)
            if due_s < self._due_s:
                self._due_s = due_s
                self._changed.notify_all()

    def request_last(self, *disk_ids: str) -> None:
        """Have no save begin after this one: the exit would cut it off, and leave a journal."""
        with self._changed:
            self._last = self._begun + 1
            self.request(Urgency.NOW, *disk_ids)

    def wait_until_saved(self, limit_s: float) -> bool:
        """Wait until all that is urgent so far is stored, or has failed to be, and is announced."""
        with self._changed:
            if (awaited := self._awaited) > self._begun:
                self.request_by(self._findings_saved_s + _AWAITED_APART_S)
            return self._changed.wait_for(lambda: self._ended >= awaited, limit_s)

    def begin_save(self) -> set[str] | None:
        """Wait until a save is due, and return its disks. None comes after the last."""
        with self._changed:
            if self._begun >= self._last:
                return None
            while (wait_s := self._due_s - self._clock.now_s()) > 0:
                self._changed.wait(wait_s if wait_s < math.inf else None)
            dirty, self._dirty, self._due_s = self._dirty, set(), math.inf
            self._begun += 1
            self.began_s = self._clock.now_s()
            if self._with_findings == self._begun:
                self._findings_saved_s = self.began_s
            return dirty

    def end_save(self) -> None:
        with self._changed:
            self._ended += 1
            self._changed.notify_all()
