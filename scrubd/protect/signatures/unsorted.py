"""The segments that differ from a signature, on a disk that may have been written since.

Their old signatures stay in the table meanwhile. So if the daemon stops or the disk is pulled, a
later read finds the same differences again.
"""

from array import array
from collections.abc import Iterator

from scrubd.protect.signatures.table import Record

_BLOCK_SEGMENTS = 128


class Unsorted:
    """The new record of each, by its number, in 8 bytes: terabytes may have been written."""

    def __init__(self) -> None:
        self._blocks: dict[int, array[int]] = {}
        self._count = 0

    @classmethod
    def unpacked(cls, blocks: dict[str, str]) -> "Unsorted":
        records = cls()
        for number, digits in blocks.items():
            records._blocks[int(number)] = block = array("Q", bytes.fromhex(digits))
            records._count += len(block) - block.count(0)
        return records

    def packed(self) -> dict[str, str]:
        return {str(number): block.tobytes().hex() for number, block in self._blocks.items()}

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[int]:
        for number, block in sorted(self._blocks.items()):
            yield from (index for index, word in enumerate(block, number * _BLOCK_SEGMENTS) if word)

    def __contains__(self, index: int) -> bool:
        return self.get(index) is not None

    def get(self, index: int) -> Record | None:
        block = self._blocks.get(index // _BLOCK_SEGMENTS)
        word = block[index % _BLOCK_SEGMENTS] if block else 0
        return Record(word & 0xFFFFFFFF, word >> 32) if word else None

    def put(self, index: int, record: Record) -> None:
        self._count += index not in self
        number, place = divmod(index, _BLOCK_SEGMENTS)
        if number not in self._blocks:
            self._blocks[number] = array("Q", [0]) * _BLOCK_SEGMENTS
        self._blocks[number][place] = record.generation << 32 | record.signature

    def pop(self, index: int) -> Record | None:
        if record := self.get(index):
            self._count -= 1
            number, place = divmod(index, _BLOCK_SEGMENTS)
            self._blocks[number][place] = 0
            if not any(self._blocks[number]):
                del self._blocks[number]
        return record
