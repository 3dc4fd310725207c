"""Work that may hang, kept away from the threads that must not."""

import threading
import time
from collections import deque
from collections.abc import Callable

_IDLE_S = 2.0


class JobQueue:
    """Runs jobs in order, in a thread that exists only while there are some."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._changed = threading.Condition()
        self._jobs: deque[Callable[[], object]] = deque()  # the first is under way
        self._running = False
        self._cpu_clock: int | None = None  # of its thread
        self._last_seen: tuple[float | None, float] = None, 0.0  # on that clock, and since when

    def __len__(self) -> int:
        return len(self._jobs)

    def submit(self, job: Callable[[], object]) -> None:
        with self._changed:
            self._jobs.append(job)
            self._changed.notify_all()
            if not self._running:
                threading.Thread(target=self._run, name=self._name, daemon=True).start()
                self._running, self._cpu_clock = True, None

    def wait_until_done(self, limit_s: float | None = None) -> bool:
        with self._changed:
            return self._changed.wait_for(lambda: not self._jobs, limit_s)

    def stalled_s(self, now_s: float) -> float:
        """Return how long these calls have seen a job stand still. One that computes does not."""
        with self._changed:
            clock = self._cpu_clock if self._jobs else None
            cpu_s = None if clock is None else time.clock_gettime(clock)
            if cpu_s is None or cpu_s != self._last_seen[0]:
                self._last_seen = cpu_s, now_s
            return now_s - self._last_seen[1]

    def _run(self) -> None:
        with self._changed:
            self._cpu_clock = time.pthread_getcpuclockid(threading.get_ident())
        while self._has_job():
            self._jobs[0]()
            with self._changed:
                self._jobs.popleft()
                self._changed.notify_all()

    def _has_job(self) -> bool:
        with self._changed:
            self._running = self._changed.wait_for(lambda: bool(self._jobs), _IDLE_S)
            return self._running
