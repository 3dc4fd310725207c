"""What the daemon's parity keeps of one segment, and what can be rebuilt from that. No I/O."""

import struct
import zlib
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple

from scrubd.core.ranges import Extent, RangeSet, round_up
from scrubd.policy.differences import ChangedBlocks
from scrubd.protect.parity.file.fileformat import DIGEST_BYTES, digest_of
from scrubd.protect.parity.layout import BLOCK_BYTES
from scrubd.protect.parity.store.folds import (
    CELL_BYTES,
    column_errors,
    folded,
    peeled,
    periods_bytes,
)
from scrubd.protect.parity.xor import Data, xor_into

_WORD = struct.Struct("<I")
_PLACE = struct.Struct("<QI")  # the segment's offset, and the size of all segments
# The checks are CRC-32. CRC-32C misses a change to a block that ends in its own, as ext4's do.
_CHECK_OF_ZEROS = zlib.crc32(bytes(BLOCK_BYTES))


class Imprint(NamedTuple):
    """Of one version of a segment's contents."""

    signature: int
    digest: bytes
    checks: bytes  # four bytes for each block

    def check_of(self, block: Extent) -> int:
        return int(_WORD.unpack_from(self.checks, block.start // BLOCK_BYTES * _WORD.size)[0])

    def check_of_all(self) -> int | None:
        """Return the segment's CRC-32, by those of its blocks, unless it may have been short."""
        if self.checks.endswith(_WORD.pack(_CHECK_OF_ZEROS)):
            return None
        check = 0
        for (one,) in _WORD.iter_unpack(self.checks):
            check = zlib.crc32(bytes(BLOCK_BYTES), check) ^ _CHECK_OF_ZEROS ^ one
        return check

    def changed_in(self, other: "Imprint") -> list[Extent]:
        """Return each block that differs, counted from the start of the segment."""
        pairs = zip(_WORD.iter_unpack(self.checks), _WORD.iter_unpack(other.checks), strict=True)
        numbers = (number for number, (own, others) in enumerate(pairs) if own != others)
        return [Extent(n * BLOCK_BYTES, (n + 1) * BLOCK_BYTES) for n in numbers]


class Slot(NamedTuple):
    """While a difference waits to be explained, it has the imprints of both versions."""

    folds: tuple[bytes, ...]
    folded: Imprint  # of the contents that the folds are of
    other: Imprint

    @property
    def segment_bytes(self) -> int:
        return len(self.folded.checks) // _WORD.size * BLOCK_BYTES

    def imprint_of(self, signature: int) -> Imprint | None:
        return next((one for one in (self.folded, self.other) if one.signature == signature), None)

    def changed_blocks(self, segment: Extent, signed: int, latest: int) -> ChangedBlocks | None:
        """Return where the contents with these two signatures differ, if both are known."""
        old, new = self.imprint_of(signed), self.imprint_of(latest)
        if not (old and new and (changed := old.changed_in(new))):
            return None
        zeros = new._replace(checks=_WORD.pack(_CHECK_OF_ZEROS) * (len(new.checks) // _WORD.size))
        joined, used, were_used = (
            RangeSet.of(block.shifted(segment.start) for block in blocks)
            for blocks in (changed, new.changed_in(zeros), old.changed_in(zeros))
        )
        return ChangedBlocks(joined.within(segment), used.gaps(segment), were_used.gaps(segment))


def _in_whole_blocks(data: Data) -> bytearray:
    return bytearray(data) + bytes(-len(data) % BLOCK_BYTES)


def summarize(data: Data, signature: int, segment_bytes: int) -> Slot:
    """`data` is shorter than `segment_bytes` at the end of a disk."""
    view = memoryview(_in_whole_blocks(data) if len(data) % BLOCK_BYTES else data)
    checks = [zlib.crc32(view[at : at + BLOCK_BYTES]) for at in range(0, len(view), BLOCK_BYTES)]
    checks += [_CHECK_OF_ZEROS] * (-(-segment_bytes // BLOCK_BYTES) - len(checks))
    imprint = Imprint(signature, digest_of(data), struct.pack(f"<{len(checks)}I", *checks))
    return Slot(tuple(folded(view, p) for p in periods_bytes(segment_bytes)), imprint, imprint)


def updated(stored: Slot | None, fresh: Slot, signed: int, *, is_open: bool) -> Slot | None:
    """Return what a slot is to hold after a read. `signed` is the signature that stands now.

    Old folds stay while the difference `is_open`, and while they may be able to undo it.
    """
    latest = fresh.folded
    if latest.signature == signed and not is_open:
        return stored if stored and stored.folded == latest else fresh
    old = stored.imprint_of(signed) if stored else None
    if not (stored and old):
        return stored if is_open else fresh
    if stored.folded == old and (is_open or _may_undo(stored, fresh)):
        return stored._replace(other=latest)
    return fresh._replace(other=old)


def _may_undo(stored: Slot, fresh: Slot) -> bool:
    """A block that was all zeros needs no folds to be put back."""
    old = stored.folded
    changed = [b for b in old.changed_in(fresh.folded) if old.check_of(b) != _CHECK_OF_ZEROS]
    errors = column_errors(stored.folds, fresh.folds)
    return bool(changed) and _few(_suspect_cells(changed, errors), errors) is not None


def _cells(places: Iterable[Extent]) -> Iterator[int]:
    for place in places:
        yield from range(place.start // CELL_BYTES, round_up(place.end, CELL_BYTES) // CELL_BYTES)


def _suspect_cells(places: Iterable[Extent], errors: list[list[int]]) -> Iterator[int]:
    """Rot may hit a few bytes of many blocks. Those show in all their columns, as a rule."""
    return (cell for cell in _cells(places) if all(fold[cell % len(fold)] for fold in errors))


def _few(cells: Iterable[int], errors: list[list[int]]) -> list[int] | None:
    """Return the cells, unless there are more of them than columns."""
    columns = sum(map(len, errors))
    first = list(islice(cells, columns + 1))
    return first if len(first) <= columns else None


def rebuilt(slot: Slot, signature: int, data: Data, unreadable: Iterable[Extent]) -> bytes | None:
    """Return the segment as it was when it had this signature, proven by its digest, or None.

    `data` is the segment as it reads now, with anything in the parts that are `unreadable`.
    """
    wanted, whole = slot.imprint_of(signature), Extent(0, len(data))
    if not wanted or len(data) > slot.segment_bytes:
        return None
    lost = RangeSet.of(part.clipped(whole) for part in unreadable)
    now = summarize(data, 0, slot.segment_bytes).folded
    work = _as_folded(slot, data, now, lost) or _in_whole_blocks(data)
    _put_zeros_back(work, wanted)
    result = bytes(work[: len(data)])
    return result if digest_of(result) == wanted.digest else None


def _put_zeros_back(work: bytearray, imprint: Imprint) -> None:
    for start in range(0, len(work), BLOCK_BYTES):
        if imprint.check_of(Extent(start, start + BLOCK_BYTES)) == _CHECK_OF_ZEROS:
            work[start : start + BLOCK_BYTES] = bytes(BLOCK_BYTES)


def _as_folded(slot: Slot, data: Data, now: Imprint, lost: RangeSet) -> bytearray | None:
    """Return the contents that the folds are of, in whole blocks."""
    old, base = slot.folded, _in_whole_blocks(data)
    _put_zeros_back(base, old)
    errors = column_errors(slot.folds, [folded(memoryview(base), len(f)) for f in slot.folds])
    wrong = [block for block in old.changed_in(now) if old.check_of(block) != _CHECK_OF_ZEROS]
    changed = [block for block in wrong if not lost.within(block)]
    holes = [part for block in wrong for part in lost.within(block)]
    guesses = (
        _cells(wrong),
        _cells(changed + holes),  # a lost sector costs only its own cells, if the rest is sound
        chain(_cells(holes), _suspect_cells(changed, errors)),
    )
    for guess in guesses:
        if (cells := _few(guess, errors)) is None or (found := peeled(errors, cells)) is None:
            continue
        work, corrections = bytearray(base), bytearray(slot.segment_bytes)
        for cell, error in found.items():
            corrections[cell * CELL_BYTES : (cell + 1) * CELL_BYTES] = error.to_bytes(CELL_BYTES)
        xor_into(memoryview(work), memoryview(corrections)[: len(work)])
        if digest_of(memoryview(work)[: len(data)]) == old.digest:
            return work
    return None


def _imprint_format(segment_bytes: int) -> struct.Struct:
    return struct.Struct(f"<I{DIGEST_BYTES}s{-(-segment_bytes // BLOCK_BYTES) * _WORD.size}s")


def slot_bytes(segment_bytes: int) -> int:
    return 2 * _imprint_format(segment_bytes).size + sum(periods_bytes(segment_bytes)) + _WORD.size


def _seal(body: Data, start_bytes: int, segment_bytes: int) -> bytes:
    return _WORD.pack(zlib.crc32(body, zlib.crc32(_PLACE.pack(start_bytes, segment_bytes))))


def packed_slot(slot: Slot, start_bytes: int, segment_bytes: int) -> bytes:
    """`start_bytes` is the segment's offset on its disk."""
    form = _imprint_format(segment_bytes)
    body = b"".join([form.pack(*slot.folded), form.pack(*slot.other), *slot.folds])
    return body + _seal(body, start_bytes, segment_bytes)


def parsed_slot(data: Data, start_bytes: int, segment_bytes: int) -> Slot | None:
    """Return None for a slot that is empty, torn, rotten or another segment's."""
    body, seal = data[: -_WORD.size], data[-_WORD.size :]
    if len(data) != slot_bytes(segment_bytes) or seal != _seal(body, start_bytes, segment_bytes):
        return None
    form = _imprint_format(segment_bytes)
    at, folds = 2 * form.size, []
    for period_bytes in periods_bytes(segment_bytes):
        folds.append(bytes(body[at : at + period_bytes]))
        at += period_bytes
    first, second = (Imprint(*form.unpack_from(body, at)) for at in (0, form.size))
    return Slot(tuple(folds), first, second)
