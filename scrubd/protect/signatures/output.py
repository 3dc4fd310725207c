"""Writes the signature file that a command was asked for."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator

from scrubd.core.errors import ScrubdError, describe
from scrubd.core.output import FileKind, checked_target, replacing
from scrubd.protect.signatures.fileformat import MAGIC, Header, write_signatures
from scrubd.protect.signatures.signature import Entry, Mark

_SIGNATURES = FileKind("a signature file", MAGIC, "disk.sig")


def save(
    path: str,
    header: Header,
    entries: Iterable[Entry],
    *,
    source: str,
    last: Callable[[], None] = lambda: None,
) -> Counter[Mark]:
    """Write the signatures of the disk at `source`, and return how many segments got each mark.

    `last` is called once all is written, before the file takes its place.
    """
    marks: Counter[Mark] = Counter()

    def counted() -> Iterator[Entry]:
        for entry in entries:
            marks[entry.mark] += 1
            yield entry

    try:
        target = checked_target(path, _SIGNATURES, source)
        with replacing(target) as file:
            write_signatures(file, header, counted())
            checked_target(target, _SIGNATURES, source)  # reading a disk takes hours
            file.flush()
            last()
    except OSError as error:
        raise ScrubdError(
            f"cannot write {path}: {describe(error)}", "give -o another place"
        ) from None
    return marks
