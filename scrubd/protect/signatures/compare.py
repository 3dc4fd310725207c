"""Checks mirrors and XOR parity from signature files alone."""

import os
from collections import Counter
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import combinations
from operator import xor
from typing import NamedTuple

from scrubd.core.errors import ScrubdError, UsageError
from scrubd.protect.signatures.fileformat import (
    BATCH_ENTRIES,
    ENTRY,
    SignatureFile,
    entries_of,
    marks_of,
)
from scrubd.protect.signatures.report import SignatureReport
from scrubd.protect.signatures.signature import Entry, Mark

# The members to blame for a segment: none if it is sound, and NOBODY if no one can be named.
Suspects = Sequence[int | None]
NOBODY: Suspects = (None,)


class Rule(NamedTuple):
    """How the members of a group must relate. Both are first given a segment's number."""

    # Whether whole batches of signed entries are sound: the quick way past nearly all of a disk.
    holds: Callable[[int, Sequence[bytes]], bool]
    # One segment's suspects, or None if too few members are signed there to tell.
    judge: Callable[[int, Sequence[Entry]], Suspects | None]


def _judge_mirror(index: int, row: Sequence[Entry]) -> Suspects | None:
    signed = {n: entry.signature for n, entry in enumerate(row) if entry.mark is Mark.SIGNED}
    if len(signed) < 2:
        return None
    [(commonest, votes)] = Counter(signed.values()).most_common(1)
    if 2 * votes <= len(signed):
        return NOBODY
    return [member for member, signature in signed.items() if signature != commonest]


def _judge_parity(index: int, row: Sequence[Entry]) -> Suspects | None:
    if any(entry.mark is not Mark.SIGNED for entry in row):
        return None
    return NOBODY if reduce(xor, (entry.signature for entry in row)) else ()


def _batches_cancel(first: int, batches: Sequence[bytes]) -> bool:
    total = reduce(xor, (int.from_bytes(batch) for batch in batches))
    marks_alone = ENTRY.pack(Mark.SIGNED * (len(batches) % 2), 0) * (len(batches[0]) // ENTRY.size)
    return total == int.from_bytes(marks_alone)


MIRROR = Rule(lambda first, batches: len(set(batches)) == 1, _judge_mirror)
PARITY = Rule(_batches_cancel, _judge_parity)


def compare(
    files: Sequence[SignatureFile], rule: Rule, advance: Callable[[int], None]
) -> SignatureReport:
    """Compare a group. An offset is on the disk of the file named with it, or else the first's."""
    _check_group(files)
    header = files[0].header
    report = SignatureReport(header.span.length)
    for number, batches in enumerate(zip(*(file.batches() for file in files), strict=True)):
        first = number * BATCH_ENTRIES
        length_bytes = header.extent_of(first, BATCH_ENTRIES).length
        if all(map(_all_signed, batches)) and rule.holds(first, batches):
            report.compared_bytes += length_bytes
        else:
            for index, row in enumerate(zip(*map(entries_of, batches), strict=True), first):
                _compare_segment(files, rule, index, row, report)
        advance(length_bytes)
    if not report.compared_bytes and not report.damaged:
        raise ScrubdError(
            "nothing could be compared: no segment is signed in enough of the files",
            "export them again after a whole pass, or use `scrubd signatures make`",
        )
    return report


def _all_signed(batch: bytes) -> bool:
    return not marks_of(batch).strip(bytes([Mark.SIGNED]))


def _compare_segment(
    files: Sequence[SignatureFile],
    rule: Rule,
    index: int,
    row: Sequence[Entry],
    report: SignatureReport,
) -> None:
    extent = files[0].header.extent_of(index)
    for file, entry in zip(files, row, strict=True):
        if entry.mark is Mark.UNREADABLE:
            report.unreadable.add(file.header.extent_of(index), file.path)
        elif entry.mark is Mark.UNSIGNED:
            report.unsigned_bytes[file.path] += extent.length
    suspects = rule.judge(index, row)
    if suspects is None:
        return
    report.compared_bytes += extent.length
    report.differing_bytes += extent.length if suspects else 0
    for member in suspects:
        if member is None:
            report.differences.add(extent)
        else:
            report.differences.add(files[member].header.extent_of(index), files[member].path)


def _check_group(files: Sequence[SignatureFile]) -> None:
    for one, other in combinations(files, 2):
        if os.path.samefile(one.path, other.path):
            raise UsageError(
                f"{one.path} and {other.path} are the same file", "name each member's file once"
            )
    first = files[0]
    for file in files[1:]:
        if file.header.is_algebraic != first.header.is_algebraic:
            raise ScrubdError(
                f"only one of {first.path} and {file.path} was made with --raid6",
                "make them all with it, or all without",
            )
        if file.header.segment_bytes != first.header.segment_bytes:
            raise ScrubdError(
                f"{file.path} has another geometry than {first.path}: segments of "
                f"{file.header.segment_bytes:,} bytes, not {first.header.segment_bytes:,}",
                "make them with the same --segment",
            )
        # The starts may differ: md gives each member a data offset of its own.
        if file.header.span.length != first.header.span.length:
            raise ScrubdError(
                f"{file.path} has another geometry than {first.path}: it covers "
                f"{file.header.span.length:,} bytes, not {first.header.span.length:,}",
                "make them with a --start and --end that give the same length",
            )
