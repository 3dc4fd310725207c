"""Work that may hang, kept away from the threads that must not."""

import threading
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

    def __len__(self) -> int:
        return len(self._jobs)

    def submit(self, job: Callable[[], object]) -> None:
        with self._changed:
            self._jobs.append(job)
            self._changed.notify_all()
            if not self._running:
                threading.Thread(target=self._run, name=self._name, daemon=True).start()
                self._running = True

    def wait_until_done(self, limit_s: float | None = None) -> bool:
        with self._changed:
            return self._changed.wait_for(lambda: not self._jobs, limit_s)

    def _run(self) -> None:
        while self._has_job():
            self._jobs[0]()
            with self._changed:
                self._jobs.popleft()
                self._changed.notify_all()

    def _has_job(self) -> bool:
        with self._changed:
            self._running = self._changed.wait_for(lambda: bool(self._jobs), _IDLE_S)
            return self._running
