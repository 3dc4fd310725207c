"""The I/O priority of a reading thread. It is the idle gate, not this, that protects other I/O."""

import threading
from contextlib import suppress


class IoPriority:
    """That of the process `task`, or else of the calling thread."""

    def __init__(self, task: int | None = None) -> None:
        self._task = task
        self._sharing: bool | None = None

    def follow(self, *, sharing: bool) -> None:
        """Give it the idle class, or while it takes its `busy_share`, which that
        class would starve, the lowest ordinary priority."""
        if sharing == self._sharing:
            return
        self._sharing = sharing
        import psutil  # slow to import, and a plain scan has no need of it

        with suppress(OSError, psutil.Error):  # a sandbox may forbid it
            thread = psutil.Process(self._task or threading.get_native_id())
            if sharing:
                thread.ionice(psutil.IOPRIO_CLASS_BE, 7)
            else:
                thread.ionice(psutil.IOPRIO_CLASS_IDLE)
