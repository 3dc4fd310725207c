"""Signing a disk anew must not overwrite the only evidence that its data has changed."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
from itertools import count

from scrubd.core.errors import ScrubdError
from scrubd.policy.comparison import listed
from scrubd.policy.differences import EXPLAINED, Differences, Sorted
from scrubd.protect.signatures.fileformat import Header, open_signatures
from scrubd.protect.signatures.reading import compare_segment, differences_in
from scrubd.protect.signatures.report import SignatureReport
from scrubd.protect.signatures.signature import Entry, Mark

Sort = Callable[[Differences], list[Sorted]]


class EarlierFile:
    """The file that new signatures are to replace, if there is one."""

    def __init__(self, path: str, sort: Sort, warn: Callable[[str], None]) -> None:
        self._path, self._sort, self._warn = path, sort, warn
        self._why_needed: str | None = None

    def compared(self, header: Header, entries: Iterable[Entry]) -> Iterator[Entry]:
        """Pass the new entries on."""
        with ExitStack() as stack:
            old = None
            with suppress(ScrubdError):  # there is none, or it is of no use
                old = stack.enter_context(open_signatures(self._path))
            if old is None or _what_is_signed(old.header) != _what_is_signed(header):
                self._why_needed = (
                    "it is of another disk, range, segment size or kind" if old else None
                )
                yield from entries
                return
            report = SignatureReport(header.span.length)
            for index, (stored, found) in enumerate(zip(old.entries(), entries, strict=True)):
                if stored.mark is Mark.SIGNED:
                    compare_segment(header.extent_of(index), stored, found, report)
                else:
                    report.unsigned_bytes[self._path] += header.extent_of(index).length
                yield found
        self._why_needed = _why_needed(report, old.header, self._sort)

    def keep_if_needed(self) -> None:
        if self._why_needed:
            target = os.path.realpath(self._path)
            names = (f"{target}.old-{number}" for number in count(1))
            aside = next(name for name in names if not os.path.lexists(name))
            os.rename(target, aside)
            self._warn(f"the earlier {self._path} is kept as {aside}, since {self._why_needed}")


def _what_is_signed(header: Header) -> object:
    return header.disk_id, header.span, header.segment_bytes, header.is_algebraic


def _why_needed(report: SignatureReport, old: Header, sort: Sort) -> str | None:
    if report.unreadable:
        return "it has the signatures of data that cannot be read now"
    if report.differences.truncated:
        return "there are too many differences to look into"
    try:
        verdicts = sort(differences_in(report, old)) if report.differences else []
    except ScrubdError as error:
        return f"its differences could not be sorted: {error.one_line()}"
    if not (unexplained := [one for one in verdicts if one.verdict not in EXPLAINED]):
        return None
    where = listed([path for one in unexplained for path in one.paths])
    where = f"in {where}" if where else f"at byte {unexplained[0].extent.start}"
    return f"the data {where} differs from it, and no write explains that"
