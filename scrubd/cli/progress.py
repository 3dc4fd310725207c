"""The progress bar of a command that reads one disk into a file, or against one."""

import signal
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager


@contextmanager
def progress(label: str, total_bytes: int) -> Iterator[Callable[[int], None]]:
    from scrubd.cli.display import progress_bars  # rich is slow to import

    with progress_bars() as add, ExitStack() as stack:
        # Stopping as for Ctrl-C takes the half-written file away. nohup's choice stands.
        for number in (signal.SIGTERM, signal.SIGHUP):
            if signal.getsignal(number) == signal.SIG_DFL:
                signal.signal(number, signal.default_int_handler)
                stack.callback(signal.signal, number, signal.SIG_DFL)
        yield add(label, total_bytes)
