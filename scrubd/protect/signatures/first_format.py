"""Reads a table of format 1, with the two files beside it, as if it were of today's format.

Its signatures had no dates of their own. Each had a *generation*, which `.history` dated, and
`.kept` held the differences that were in doubt or not shown.
"""

import os
import struct
import time
from bisect import bisect_right
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from scrubd.core.codec import decode
from scrubd.core.errors import ScrubdError
from scrubd.core.output import open_regular
from scrubd.core.ranges import Extent, RangeSet
from scrubd.policy.differences import Signed, Sorted
from scrubd.protect.signatures.record import Reading, Record, State, stamp_at
from scrubd.protect.signatures.signature import sign
from scrubd.protect.signatures.table import (
    MAGIC,
    VERSION,
    DamagedTableError,
    Notes,
    Table,
    TableHeader,
    Wanted,
    unpack_line,
)

SIDE_FILES = (".history", ".kept")
_HEADER = struct.Struct("<8sHHIQI16sQQQdI")
_PINNED = 2**31 - 1
_ODD_MULTIPLIER = 0x9E3779B97F4A7C15
_MARKS = ("returned", "unwritten", "stayed", "unbroken")
_COPIED = ("idle_s", "written_s", "grown_from_bytes", "shrunk_to_bytes")


def open_table(path: str, *, writable: bool) -> Table:
    """Open one of any format. An old one cannot be written."""
    try:
        return Table(path, writable=writable)
    except DamagedTableError:
        return FirstTable(path, writable=False)


class FirstTable(Table):
    records_at, record_bytes = _HEADER.size, 8

    def _side_file(self, suffix: str) -> dict[str, Any]:
        with suppress(OSError, ScrubdError), open_regular(self.path + suffix, ScrubdError("")) as f:
            return unpack_line(dict, f.read()) or {}
        return {}

    def _read_header(self) -> TableHeader:
        data, history = self._read(0, _HEADER.size), self._side_file(".history")
        magic, version, watch, unit, size, latest, attachment, *rest, check = _HEADER.unpack(data)
        if (magic, version, check) == (MAGIC, 1, sign(data[:-4])):
            header = TableHeader(unit, size, watch, attachment.hex(), rest[0])
            header.verified_bytes, header.checked_bytes = rest[1:3]
            header.verified_share = rest[3] if rest[3] >= 0 else None
        else:  # the history can stand in for a damaged header
            header = TableHeader(history.get("segment_bytes", 0), history.get("size_bytes", 0))
            latest = history.get("latest", 0)
        if os.fstat(self._fd).st_size != self.records_at + header.segments * self.record_bytes:
            if magic == MAGIC and version > VERSION:
                raise ScrubdError(
                    f"{self.path} has format version {version}, from a newer scrubd",
                    "upgrade scrubd, or remove the file",
                )
            return TableHeader()
        self._take_history(header, history, latest)
        self._take_kept(header, self._side_file(".kept"))
        return header

    def _take_history(self, header: TableHeader, history: dict[str, Any], latest: int) -> None:
        self._latest = latest
        self._notes = decode(Notes, history)
        for name in _COPIED:
            setattr(header, name, history.get(name, 0))
        header.set_aside = "".join((history.get("set_aside") or "").rpartition(".damaged-")[1:])
        dates = {first: Signed(*date) for first, date in history.get("periods", ())}
        if history.get("latest") != latest:  # a crash came between the saves of the two files
            if dates and latest > history["latest"]:
                dates[history["latest"] + 1] = Signed(time.time(), dates[max(dates)].settled_s)
            history = {}
        marks = {name: history.get(name) or latest for name in _MARKS}
        if verify := history.get("verification"):
            marks["verify_began"], header.verify_ended = verify["generation"], verify["ended"]
            header.verify_token = sign(verify["token"].encode())
        # Each of these begins an era, so that the stamps rise as the generations did.
        self._firsts = sorted({1, *dates, *marks.values()})
        self._readings, date = [], Signed(0, 0)
        for era, first in enumerate(self._firsts, 1):
            at_s, settled_s = date = dates.get(first, date)
            self._readings.append(Reading.of(0, stamp_at(at_s, era), at_s - settled_s))
        for name, generation in marks.items():
            setattr(header, name, self._reading(0, generation).stamp)
        header.now = stamp_at(time.time(), len(self._firsts) + 1)

    def _take_kept(self, header: TableHeader, kept: dict[str, Any]) -> None:
        self._found = {int(n): bytes.fromhex(one) for n, one in kept.get("records", {}).items()}
        self._kept = {State.IN_DOUBT: RangeSet(), State.NOT_SHOWN: RangeSet()}
        for entry in kept.get("entries", ()):
            verdict = decode(Sorted, entry["verdict"])
            state = State.IN_DOUBT if verdict.verdict == "in doubt" else State.NOT_SHOWN
            self._kept[state].add(Extent(entry["first"], entry["end"]))
            header.counts[state] += entry["left"]
            self._notes.tally = self._notes.tally.plus(verdict)
            self._notes.offered += verdict.exemptions

    def _reading(self, signature: int, generation: int) -> Reading:
        if not 0 < generation <= self._latest:
            return Reading(signature)
        return Reading(signature, *self._readings[bisect_right(self._firsts, generation) - 1][1:])

    def _unpack(self, index: int, data: bytes) -> Record:
        word = int.from_bytes(data, "little")
        signature, tag, unreadable = word & 0xFFFFFFFF, word >> 32 & _PINNED, bool(word >> 63)
        if not (tag or signature):
            return Record(unreadable=unreadable)
        generation = tag ^ ((index << 32 | signature) * _ODD_MULTIPLIER >> 33) & _PINNED
        signed, pinned = self._reading(signature, generation), generation == _PINNED
        state = State.CORRUPT if pinned else State.SIGNED if signed.stamp else State.DAMAGED
        found = Reading()
        if not pinned and (block := self._found.get(index // 128)):
            found = self._reading(*struct.unpack_from("<II", block, index % 128 * 8))
            kept = (one for one, indexes in self._kept.items() if found.stamp and index in indexes)
            state = next(kept, state)
        return Record(state, signed, found, pinned, unreadable)

    def notes(self) -> Notes:
        return self._notes

    def candidates(self, block: range, wanted: Wanted) -> Iterable[int]:
        return block
