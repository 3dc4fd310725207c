"""A thin pool's map, as thin_restore 0.9 wrote it.

Volume 1 has its block N at 17 N, for N below 1,200. Its snapshot 2 shares the even ones of those.
Volume 3 has its block 5 at 1, written since any snapshot.
"""

import gzip
from pathlib import Path

import pytest

from scrubd.core.ranges import Extent, RangeSet
from scrubd.linux.io.device import Device
from scrubd.linux.volume import Volume
from scrubd.stack.layers.dm.thin_map import BLOCK_BYTES, BadMapError, ThinMap
from scrubd.stack.queries import TimeLimit

METADATA = gzip.decompress((Path(__file__).parents[2] / "fixtures/thin-metadata.gz").read_bytes())


@pytest.fixture
def opened(tmp_path):
    (path := tmp_path / "metadata").write_bytes(METADATA)
    with Device(str(path)) as device:
        yield lambda traps=(): ThinMap(
            device,
            Volume(str(path), "metadata", len(METADATA), traps=RangeSet.of(traps)),
            TimeLimit(60),
        )


def test_each_block_has_the_owners_that_it_was_given(opened):
    used = opened().used(range(31_000))
    assert used == {1, *range(0, 17 * 1200, 17)}
    owners = opened().owners(used)
    assert owners.pop(1) == [(3, 5, False)]
    assert owners == {17 * n: [(v, n, True) for v in (1, 2)[: 2 - n % 2]] for n in range(1200)}


def test_no_block_of_the_map_is_unused_that_a_lookup_needs(opened, tmp_path):
    """With any one block lost, it either fails, or leaves a block out; it is never wrong."""
    blocks, whole = range(len(METADATA) // BLOCK_BYTES), opened().owners([1, 17 * 1198])
    used = opened().used(blocks, of_metadata=True)
    assert 0 in used and len(used) < 40
    for block in range(max(used) + 3):
        try:
            found = opened([Extent(0, 1).shifted(block * BLOCK_BYTES)]).owners(whole)
        except BadMapError:
            found = {}
        assert found == whole or (block in used and all(found[b] == whole[b] for b in found))


def test_a_block_that_fails_its_checksum_is_not_believed(opened, tmp_path):
    (tmp_path / "metadata").write_bytes(METADATA[:320] + b"\x55" + METADATA[321:])
    with pytest.raises(BadMapError, match="damaged"):
        opened().used([0])
