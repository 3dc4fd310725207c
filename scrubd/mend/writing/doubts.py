"""Remembers when a place held bytes that were wrong or in doubt, after its finding has gone.

A parity file that was made in that time has those bytes, and would rebuild them faithfully.
"""

import time
from pathlib import Path
from typing import NamedTuple

from scrubd.core.ranges import Extent, RangeSet
from scrubd.mend.plan.subject import Subject
from scrubd.store.notes import read_note, write_note

_SPANS_MAX = 10_000


class _DoubtedBytes(NamedTuple):
    start_bytes: int
    end_bytes: int
    from_s: float
    until_s: float


def note_before_write(subject: Subject, extent: Extent) -> None:
    """The write will end the findings there, or date them anew. Needs the journal's lock."""
    if spans := _listed(subject, extent):
        write_note(_path(subject), [*_stored(subject), *spans][-_SPANS_MAX:])


def in_doubt_at(subject: Subject, unix_s: float) -> RangeSet:
    return RangeSet.of(
        Extent(span.start_bytes, span.end_bytes)
        for span in (*_stored(subject), *_listed(subject, subject.window))
        if span.from_s <= unix_s <= span.until_s
    )


def _listed(subject: Subject, extent: Extent) -> list[_DoubtedBytes]:
    return [
        _DoubtedBytes(*extent.clipped(finding.extent), finding.found_at, time.time())
        for finding in subject.findings
        if (finding.status, finding.source) == ("corrupt", "mend")
        and finding.extent.overlaps(extent)
    ]


def _path(subject: Subject) -> Path:
    return Path(subject.config.state_dir, "mend", f"{subject.disk.id}.doubts")


def _stored(subject: Subject) -> list[_DoubtedBytes]:
    return read_note(_path(subject), list[_DoubtedBytes]) or []
