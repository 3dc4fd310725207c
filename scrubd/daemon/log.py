"""Log lines for the journal or a terminal. Each is one line, whatever text went into it."""

import json
import logging
import os
import re
import sys
import time

from scrubd.text import printable

_PRIORITIES = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4}  # syslog's; errors are 3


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


def start_logging() -> None:
    status = os.fstat(sys.stderr.fileno())
    journal = os.environ.get("JOURNAL_STREAM") == f"{status.st_dev}:{status.st_ino}"
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter(journal=journal))
    logger = logging.getLogger("scrubd")
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    logging.raiseExceptions = False  # a log that cannot be written stops no scrubbing
