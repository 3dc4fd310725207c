"""One folder of an ext4 with lost blocks: which names they can hold, and their new bytes.

Only the lost blocks change. A plain folder may have any name in any block. In a hashed one, the
index gives each name its block, and an index that is lost is made anew from the names. No I/O.
"""

from bisect import bisect_right
from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import count, pairwise
from typing import NamedTuple

from scrubd.core.errors import ScrubdError
from scrubd.mend.folders.ext_blocks import HALF_MD4, BlockForm, DirEntry, Index, entries_in

DOTS = (b".", b"..")
_DOTS_BYTES = 24
_HASH_END = 2**32
_TRIES_PER_BLOCK = 64  # to find a stand-in name whose hash leads to a lost block


class UnrebuildableError(ScrubdError):
    """Only the filesystem's own checker can deal with this folder."""


class _Span(NamedTuple):
    low: int
    high: int  # of the hashes in a block
    number: int


def is_stand_in(entry: DirEntry) -> bool:
    return entry.name.partition(b"-")[0] == b"#%d" % entry.inode


class DamagedFolder:
    """Blocks go by their number in the folder. `hash_of` is None for a plain folder."""

    def __init__(
        self,
        form: BlockForm,
        blocks: Sequence[bytes],
        lost: Collection[int],
        hash_of: Callable[[bytes], int] | None,
    ) -> None:
        self._form, self._blocks, self._lost, self._hash_of = form, blocks, lost, hash_of
        self._index = self._read_index() if hash_of else None
        leaves = [n for _, n in self._index] if self._index else range(bool(hash_of), len(blocks))
        found = {number: list(entries_in(blocks[number])) for number in {0, *leaves}}
        self.parent = next((e.inode for e, sure in found[0] if sure and e.name == b".."), None)
        named = {n: [one for one in found[n] if one[0].name not in DOTS] for n in leaves}
        self._sound = {n: [entry for entry, _ in named[n]] for n in leaves if n not in lost}
        self._new: dict[int, list[DirEntry]] = {n: [] for n in leaves if n in lost}
        self._was_in = {entry.name: n for n in self._new for entry, _ in named[n]}
        self.sound = [entry for entries in self._sound.values() for entry in entries]
        self.salvaged = [one for n in self._new for one in named[n]]
        self._names = {entry.name for entry in self.sound}
        self._spans = sorted(self._spans_of(self._sound)) if hash_of and not self._index else []

    def _read_index(self) -> Index | None:
        """Return the rows that lead to leaves, or None if the block with all of them is lost."""
        form, blocks = self._form, self._blocks
        too_deep = UnrebuildableError("a block of its index is lost, and that has several levels")
        if not (index := form.index_in(blocks[0], is_root=True)):
            if 0 not in self._lost:
                raise UnrebuildableError("its index is damaged")
            has_nodes = any(form.index_in(block, is_root=False) for block in blocks[1:])
            if has_nodes or len(blocks) - 1 > form.rows_max():
                raise too_deep
            return None
        kind, levels = form.root_facts(blocks[0])
        if kind != HALF_MD4:
            raise UnrebuildableError("its names are sorted by a hash that scrubd does not know")
        for _ in range(levels):
            below: Index = []
            for low, number in index:
                if not (rows := form.index_in(blocks[number], is_root=False)):
                    raise too_deep
                below += [(low, rows[0][1]), *rows[1:]]
            index = below
        return index

    def _spans_of(self, leaves: dict[int, list[DirEntry]]) -> Iterator[_Span]:
        assert self._hash_of
        for number, entries in leaves.items():
            if hashes := [self._hash_of(entry.name) for entry in entries]:
                yield _Span(min(hashes), max(hashes), number)

    def _leaves_for(self, name: bytes) -> list[int]:
        """Return the lost blocks that may hold a name."""
        if name in self._names:
            return []
        if not self._hash_of:
            return [self._was_in[name]] if name in self._was_in else list(self._new)
        value = self._hash_of(name)
        if not self._index:
            return [] if any(s.low < value < s.high for s in self._spans) else list(self._new)
        _, number = self._index[bisect_right(self._index, (value, _HASH_END)) - 1]
        return [number] if number in self._new else []

    def may_hold(self, name: bytes) -> bool:
        return len(name) < 256 and bool(self._leaves_for(name))

    def fill(self, entries: Sequence[DirEntry]) -> list[DirEntry]:
        """Take all the entries whose names are known, and return those that find no room."""
        if self._hash_of and not self._index:
            self._index = self._index_for(entries)
        in_order = sorted(entries, key=lambda entry: (entry.name not in self._was_in, entry.inode))
        return [entry for entry in in_order if not self._place(entry)]

    def _place(self, entry: DirEntry) -> bool:
        for number in self._leaves_for(entry.name):
            if self._has_room(self._new[number], entry, is_first=number == 0):
                self._new[number].append(entry)
                self._names.add(entry.name)
                return True
        return False

    def _has_room(self, held: list[DirEntry], entry: DirEntry, *, is_first: bool = False) -> bool:
        used_bytes = sum(one.size_bytes for one in held) + _DOTS_BYTES * is_first
        return used_bytes + entry.size_bytes <= self._form.room_bytes

    def add_nameless(self, inode: int, kind: int) -> DirEntry | None:
        """Name it as e2fsck would, with an ending if the hash needs one. None: there is no room."""
        tries = _TRIES_PER_BLOCK * len(self._blocks) if self._hash_of else 2
        for attempt in count() if self._new else ():
            name = b"#%d-%d" % (inode, attempt) if attempt else b"#%d" % inode
            if self._place(entry := DirEntry(inode, name, kind)):
                return entry
            if attempt == tries:
                break
        return None

    def _index_for(self, entries: Sequence[DirEntry]) -> Index:
        """Share the names out among the lost leaves, between those of the sound ones."""
        hash_of, spare, lows = self._hash_of, sorted(self._new), [s.low for s in self._spans]
        assert hash_of
        packed: dict[int, list[DirEntry]] = {}
        last_gap, held = -1, list[DirEntry]()
        for entry in sorted(entries, key=lambda entry: hash_of(entry.name)):
            gap = bisect_right(lows, hash_of(entry.name))
            if gap != last_gap or not self._has_room(held, entry):
                if not spare:
                    break
                last_gap, held = gap, packed.setdefault(spare.pop(0), [])
            held.append(entry)
        spans = sorted([*self._spans, *self._spans_of(packed)])
        if any(one.high > following.low for one, following in pairwise(spans)):
            raise UnrebuildableError("its names are not in the order of their hashes")
        # A leaf without names must be in the index too. It goes where most hashes are unused.
        for number in [*spare, *(n for n, sound in self._sound.items() if not sound)]:
            edges = [0, *(edge for span in spans for edge in span[:2]), _HASH_END]
            low, high = max(zip(edges[::2], edges[1::2], strict=True), key=lambda g: g[1] - g[0])
            middle = (low + high) // 2 & ~1
            spans = sorted([*spans, _Span(middle, middle, number)])
        index = [(0, spans[0].number)]
        for before, span in pairwise(spans):
            low = before.high + 2 if span.number in self._new else span.low
            # The last bit says that names with this very hash are in the block before, too.
            index.append((span.low | 1 if span.low == before.high else low, span.number))
        return index

    def new_blocks(self, inode: int, parent: int, kind: int) -> dict[int, bytes]:
        """Names go in the order of their inodes, which is most often the one that they had."""
        dots = [DirEntry(inode, b".", kind), DirEntry(parent, b"..", kind)]
        blocks = {number: self._blocks[number] for number in self._lost}
        for number, entries in self._new.items():
            blocks[number] = self._form.leaf(dots * (number == 0) + sorted(entries))
        if self._index and 0 in blocks and not self._form.index_in(blocks[0], is_root=True):
            blocks[0] = self._form.root(dots, self._index)
        return blocks
