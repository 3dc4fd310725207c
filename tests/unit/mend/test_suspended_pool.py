"""A thin pool stays suspended if both processes of scrubd-mend are killed in its pause."""

import pytest

from scrubd.advice.sites import next_step
from scrubd.core.ranges import Extent
from scrubd.linux.conditions import array_hold
from scrubd.linux.discovery.inventory import find_disk
from scrubd.mend.main import main
from scrubd.stack import queries
from scrubd.stack.location import locate
from tests.rigs.discovery import config_of, host_fixture  # noqa: F401
from tests.rigs.parity import config_in, run_main

RESUME = "dmsetup resume pve-data-tpool"


@pytest.fixture
def stack(host, monkeypatch):
    """Return a disk and the suspended pool on it."""
    disk = host.sata("sda")
    metadata, data = (
        host.dm(f"dm-{number}", [disk], label=f"pve-data_{part}")
        for number, part in enumerate(("tmeta", "tdata"))
    )
    pool = host.dm("dm-2", [metadata, data], label="pve-data-tpool").set("dm/suspended", 1)

    def number(block):
        return (block.folder / "dev").read_text().strip()

    tables = {
        number(metadata): f"0 2048 linear {number(disk)} 2048",
        number(data): f"0 8192 linear {number(disk)} 4096",
        number(pool): f"0 8192 thin-pool {number(metadata)} {number(data)} 128 0 0",
    }

    def dmsetup(words, volume, deadline):
        assert words == ["table"], "anything else may wait for the pool"
        return tables[volume.number]

    monkeypatch.setattr(queries, "_dmsetup", dmsetup)
    return disk, pool


def test_its_disk_is_held_with_the_command_as_the_reason(host, stack):
    (disk, pool), other = stack, host.sata("sdb")

    assert RESUME in array_hold(find_disk(disk.path, config_of()))
    assert array_hold(find_disk(other.path, config_of())) is None
    pool.set("dm/suspended", 0)
    assert array_hold(find_disk(disk.path, config_of())) is None


def test_a_search_stops_at_it_and_gives_the_command(stack):
    (place,) = locate(stack[0].path, [Extent(4096 * 512, 4097 * 512)])

    assert (place.kind, next_step(place.site, "DISK").command) == ("unknown", RESUME)


def test_scrubd_mend_gives_the_command_although_nothing_is_left_to_mend(stack, tmp_path):
    said = run_main(main, "scrubd-mend", stack[0].path, "-c", config_in(tmp_path))

    assert said.code == 1 and RESUME in said.err
