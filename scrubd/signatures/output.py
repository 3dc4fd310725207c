"""Puts a signature file in place whole or not at all, and never where a disk or its data is."""

import os
import stat
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO

from scrubd.errors import ScrubdError, describe
from scrubd.signatures.fileformat import MAGIC, Header, write_signatures
from scrubd.signatures.signature import Entry, Mark

_ANOTHER_NAME = "give -o the name of a new file, such as disk.sig"


def save(path: str, header: Header, entries: Iterable[Entry], *, source: str) -> Counter[Mark]:
    """Write the signatures of the disk at `source`, and return how many segments got each mark."""
    marks: Counter[Mark] = Counter()

    def counted() -> Iterator[Entry]:
        for entry in entries:
            marks[entry.mark] += 1
            yield entry

    try:
        target = _checked_target(path, source)
        with replacing(target) as file:
            write_signatures(file, header, counted())
            _checked_target(target, source)  # reading a disk takes hours
    except OSError as error:
        raise ScrubdError(
            f"cannot write {path}: {describe(error)}", "give -o another place"
        ) from None
    return marks


def _checked_target(path: str, source: str) -> str:
    target = os.path.realpath(path)
    try:
        status = os.stat(path if os.path.exists(path) else target)
    except FileNotFoundError:
        if os.path.dirname(target) == "/dev" or not os.path.basename(path):
            raise ScrubdError(f"will not write to '{path}'", _ANOTHER_NAME) from None
        return target
    if not stat.S_ISREG(status.st_mode):
        kind = "a block device" if stat.S_ISBLK(status.st_mode) else "not a regular file"
        raise ScrubdError(f"will not write to {path}: it is {kind}", _ANOTHER_NAME)
    if os.path.exists(source) and os.path.samestat(status, os.stat(source)):
        raise ScrubdError(f"will not write to {path}: it is the disk being signed", _ANOTHER_NAME)
    # An image can lie under a disk in more ways than can be traced, so spare every other file.
    with open(target, "rb") as file:
        if file.read(len(MAGIC)) not in (MAGIC, b""):
            raise ScrubdError(f"will not replace {path}: it is not a signature file", _ANOTHER_NAME)
    return target


@contextmanager
def replacing(path: str) -> Iterator[BinaryIO]:
    """Yield a new file that takes the place of `path` once it is complete and on the disk."""
    folder = os.path.dirname(path)
    temporary = os.path.join(folder, f".scrubd-{os.urandom(6).hex()}.part")
    try:
        with open(temporary, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    except BaseException:
        with suppress(OSError):
            os.unlink(temporary)
        raise
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
