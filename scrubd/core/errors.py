"""scrubd's own failures, and the exit codes. An unreadable sector is a finding, not a failure."""

import os
from enum import IntEnum


class Exit(IntEnum):
    OK = 0
    FAILED = 1
    USAGE = 2
    DAMAGE = 3
    CONFIG = 78


class ScrubdError(Exception):
    """The job could not be done. The message names the cause, and the hint the way out."""

    exit_code = Exit.FAILED

    def __init__(self, message: str, hint: str | None = None) -> None:
        super().__init__(message)
        self.message = message
        self.hint = hint

    def one_line(self) -> str:
        return f"{self.message}; {self.hint}" if self.hint else self.message


class UsageError(ScrubdError):
    exit_code = Exit.USAGE


class AmbiguousError(ScrubdError):
    """A command's argument names several disks."""


class ConfigError(ScrubdError):
    exit_code = Exit.CONFIG


def describe(error: OSError) -> str:
    """Return the cause of a failed system call as the middle of a sentence needs it."""
    cause = error.strerror or str(error)
    return cause[:1].lower() + cause[1:]


def describe_errno(number: int | None) -> str:
    """Return the cause of a failed read. One that came back short has no number."""
    return describe(OSError(number, os.strerror(number))) if number else "no data"
