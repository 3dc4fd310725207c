"""Standard streams on which a command can finish, whatever becomes of its output."""

import errno
import io
import os
import stat
import sys
from typing import Any

import click

from scrubd.core.errors import Exit


class Output(io.FileIO):
    """Drops all that follows a failed write. It is no failure that the reader has gone."""

    failure: OSError | None = None
    _lost = False

    def write(self, data: Any) -> int:
        if not self._lost:
            try:
                return os.write(self.fileno(), data)
            except OSError as error:
                self._lost = True
                if not self._reader_has_gone(error):
                    self.failure = error
        context = click.get_current_context(silent=True)
        if self.fileno() == 1 and context and context.params.get("watch"):
            context.exit(Exit.OK)  # --watch has no verdict to reach, and would never end
        return len(data)

    def _reader_has_gone(self, error: OSError) -> bool:
        hung_up = error.errno == errno.EIO and stat.S_ISCHR(os.fstat(self.fileno()).st_mode)
        return hung_up or isinstance(error, ConnectionError)


def take_over() -> tuple[Output, Output]:
    """Return what now lies beneath standard output and standard error. Call it before any open."""
    for descriptor in range(3):
        try:
            os.fstat(descriptor)
        except OSError:
            # Otherwise the next file to be opened would get this number, and the output with it.
            os.set_inheritable(os.open(os.devnull, os.O_RDWR), True)
    output, messages = (Output(descriptor, "w", closefd=False) for descriptor in (1, 2))
    # A caller in this process that has put its own streams in place keeps them.
    if sys.stdout is sys.__stdout__:
        sys.stdout = _as_text(output, sys.stdout)
    if sys.stderr is sys.__stderr__:
        sys.stderr = _as_text(messages, sys.stderr)
    return output, messages


def _as_text(output: Output, former: object) -> io.TextIOWrapper:
    encoding = getattr(former, "encoding", "utf-8")  # a stream that was closed is None
    buffer = io.BufferedWriter(output)
    return io.TextIOWrapper(buffer, encoding, "backslashreplace", line_buffering=True)
