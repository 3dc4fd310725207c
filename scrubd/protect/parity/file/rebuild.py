"""Rebuilds one segment from its columns, and proves the result.

Once a whole zone has been XORed into its parity, each column holds the XOR of all the errors in
it. Some of those are this segment's, and others belong to segments that share its columns. The
CRC is linear, so it can tell which. For the same reason it is no proof: it misses a change to a
block that ends in its own CRC-32C, as ext4's do. Only the SHA-256 decides.
"""

from collections.abc import Iterable, Iterator
from functools import cache
from itertools import accumulate, chain, groupby, islice, repeat
from operator import xor

from scrubd.protect.parity.file.columns import nonzero_sectors
from scrubd.protect.parity.file.fileformat import ParityEntry, digest_of
from scrubd.protect.parity.layout import SECTOR_BYTES
from scrubd.protect.parity.xor import Data, xor_into
from scrubd.protect.signatures.signature import sign

_POLYNOMIAL, _ONE = 0x82F63B78, 1 << 31  # CRC-32C keeps its lowest power in the highest bit
_STRETCHES_MAX = 4


def rebuild(
    data: Data, errors: bytes, entry: ParityEntry, lost: set[int], sectors: range
) -> bytes | None:
    """Return the segment as it was signed, or None.

    `errors` is what its columns hold. Of its `sectors`, the `lost` ones are known to be wrong.
    """
    flags, gap = nonzero_sectors(errors), entry.gap
    wrong = [n for n in sectors if flags[n] and not gap.start <= n * SECTOR_BYTES < gap.end]
    sure = [n for n in wrong if n in lost]
    unsure = [n for n in wrong if n not in lost]
    used = nonzero_sectors(data)
    zeroed = [n for n in unsure if not used[n]]
    base = _corrected(data, errors, sure)
    guesses = chain([[], zeroed, unsure], _guesses(errors, sign(base) ^ entry.crc, zeroed, unsure))
    for guess in chain([data], (_corrected(base, errors, guess) for guess in guesses)):
        if sign(guess) == entry.crc and digest_of(guess) == entry.digest:
            return bytes(guess)
    return None


def _corrected(data: Data, errors: bytes, sectors: list[int]) -> Data:
    result = memoryview(bytearray(data))
    for run in _runs(sectors):
        start, end = run[0] * SECTOR_BYTES, (run[-1] + 1) * SECTOR_BYTES
        xor_into(result[start:end], errors[start:end])
    return result


def _runs(sectors: list[int]) -> list[list[int]]:
    groups = groupby(enumerate(sectors), lambda pair: pair[1] - pair[0])
    return [[sector for _, sector in group] for _, group in groups]


def _guesses(
    errors: bytes, wanted: int, zeroed: list[int], unsure: list[int]
) -> Iterator[list[int]]:
    """Yield choices of sectors whose errors change the segment's CRC by `wanted`."""
    shifts = _shifts(len(errors) // SECTOR_BYTES)
    effects = {
        n: _multiply(sign(errors[n * SECTOR_BYTES : (n + 1) * SECTOR_BYTES]), shifts[-1 - n])
        for n in unsure
    }
    for sectors in (zeroed, unsure):
        yield from islice(_stretches(sectors, effects, wanted), _STRETCHES_MAX)
        yield _combination(_runs(sectors), effects, wanted)


def _stretches(sectors: list[int], effects: dict[int, int], wanted: int) -> Iterator[list[int]]:
    """Yield slices of `sectors` that have the wanted effect."""
    starts: dict[int, int] = {}
    for end, total in enumerate(accumulate(map(effects.__getitem__, sectors), xor, initial=0)):
        if (start := starts.get(total ^ wanted)) is not None:
            yield sectors[start:end]
        starts[total] = end


def _combination(runs: Iterable[list[int]], effects: dict[int, int], wanted: int) -> list[int]:
    """Choose whole runs by Gaussian elimination. Among more than 32, the choice may be wrong."""
    basis: list[tuple[int, set[int]]] = []

    def reduced(effect: int, sectors: set[int]) -> tuple[int, set[int]]:
        for other_effect, others in basis:
            if effect ^ other_effect < effect:
                effect, sectors = effect ^ other_effect, sectors ^ others
        return effect, sectors

    for run in islice(runs, 32):
        *_, effect = accumulate(map(effects.__getitem__, run), xor)
        basis.append(reduced(effect, set(run)))
    return sorted(reduced(wanted, set())[1])


@cache
def _shifts(sectors: int) -> list[int]:
    """Return what a CRC is multiplied by when 0, 1, 2 and so on sectors of zeros follow."""
    one_sector = sign(b"\x80" + bytes(SECTOR_BYTES - 4))
    return list(accumulate(repeat(one_sector, sectors - 1), _multiply, initial=_ONE))


def _multiply(first: int, second: int) -> int:
    product = 0
    for bit in range(31, -1, -1):
        if first >> bit & 1:
            product ^= second
        second = second >> 1 ^ (_POLYNOMIAL if second & 1 else 0)
    return product
