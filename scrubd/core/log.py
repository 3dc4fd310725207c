"""Log lines for the journal or a terminal. Each is one line, whatever text went into it."""

import json
import logging
import os
import re
import sys
import time
from contextlib import suppress
from functools import partial

from scrubd.core.background import JobQueue
from scrubd.core.text import counted, printable

log = logging.getLogger(__name__)

_PRIORITIES = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4}  # syslog's; errors are 3
_WAITING_LINES_MAX = 2000
_FLUSH_S_MAX = 0.1


def fields(**values: object) -> str:
    """Return `key=value` pairs, with quotes round a value that could pass for more than one."""
    return " ".join(f"{key}={_word(value)}" for key, value in values.items() if value is not None)


def _word(value: object) -> str:
    text = printable(value) if isinstance(value, str) else json.dumps(value)
    return json.dumps(text, ensure_ascii=False) if re.search('[ ="]', text) else text


class _Formatter(logging.Formatter):
    def __init__(self, *, journal: bool) -> None:
        super().__init__()
        self._journal = journal

    def format(self, record: logging.LogRecord) -> str:
        lines = [record.getMessage()]
        if record.exc_info:
            lines += self.formatException(record.exc_info).splitlines()
        if self._journal:
            prefix = f"<{_PRIORITIES.get(record.levelno, 3)}>"
        else:
            level = "" if record.levelno <= logging.INFO else f"{record.levelname.lower()}: "
            prefix = time.strftime("%Y-%m-%d %H:%M:%S ", time.localtime(record.created)) + level
        return "\n".join(prefix + printable(line) for line in lines)


class _BackgroundHandler(logging.Handler):
    """Writes in the background, and drops lines if standard error takes none, as a full pipe."""

    def __init__(self) -> None:
        super().__init__()
        self.dropped = self._told_dropped = 0
        self.queue = JobQueue("log")

    def emit(self, record: logging.LogRecord) -> None:
        if len(self.queue) < _WAITING_LINES_MAX:
            self.queue.submit(partial(self._write, self.format(record)))
        else:
            self.dropped += 1

    def _write(self, line: str) -> None:
        with suppress(OSError):  # a log that cannot be written stops no scrubbing
            print(line + "\n", end="", file=sys.stderr, flush=True)
        if len(self.queue) == 1 and (untold := self.dropped - self._told_dropped):
            self._told_dropped += untold
            log.warning("the log was not being read: %s dropped", counted(untold, "line"))


_writer = _BackgroundHandler()


def start_logging() -> None:
    status = os.fstat(sys.stderr.fileno())
    journal = os.environ.get("JOURNAL_STREAM") == f"{status.st_dev}:{status.st_ino}"
    _writer.setFormatter(_Formatter(journal=journal))
    logger = logging.getLogger("scrubd")
    logger.addHandler(_writer)
    logger.setLevel(logging.INFO)
    logger.propagate = False


def flush_log() -> None:
    """Give the lines so far a moment to be written."""
    _writer.queue.wait_until_done(_FLUSH_S_MAX)


def dropped_lines() -> int:
    return _writer.dropped


def log_bug(**where: object) -> None:
    """Call this while an exception that nobody expected is being handled."""
    log.exception("bug in scrubd, please report it%s", f": {fields(**where)}" if where else "")
