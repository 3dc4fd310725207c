"""The daemon and the commands count the same caches under a volume, and claim no more of them."""

import pytest

from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.units import GIB, MIB
from scrubd.linux.io.device import Device
from scrubd.policy.faults.cache import EMPTYING_BYTES
from scrubd.reader.scan import Scan
from tests.rigs.discovery import host_fixture, taken  # noqa: F401
from tests.rigs.simulation import Cache, Simulation, hardware, policy_of
from tests.unit.policy.test_drive_cache import CALM, recheck

PLACE = Extent(MIB, MIB + 512)


@pytest.fixture
def volumes(host, tmp_path):
    with open(image := tmp_path / "image", "wb") as file:
        file.truncate(8 * MIB)
    host.sata("sdz", backing=image)
    host.dm("dm-0", [host.sata("sda").partition()], backing=image)
    host.md("md0", [host.sata("sdb").partition(), host.sata("sdc").partition()], backing=image)
    host.md("md1", [host.loop("loop0", "/a"), host.loop("loop1", "/b")], backing=image)
    return taken("disks: [{match: /dev/dm-0}, {match: /dev/md*}]")


@pytest.mark.parametrize(("name", "caches"), [("sdz", 1), ("dm-0", 1), ("md0", 2), ("md1", 0)])
def test_the_daemon_empties_every_cache_before_it_heals_a_place(volumes, name, caches):
    disk = hardware(2 * GIB, cache=Cache(256 * MIB, False), bad=[(PLACE.start, 512)])
    simulation = Simulation(disk, policy_of(f"{CALM}, first_pass: 1ms"), volumes[name].drive)
    simulation.run_passes()
    disk.bad = RangeSet()

    recheck(simulation, [PLACE])

    assert simulation.findings("healed") == [(PLACE.start, 512)]
    assert sum(read.extent.length for read in simulation.log) // EMPTYING_BYTES == caches


@pytest.mark.parametrize(
    ("name", "holds", "words"),
    [
        ("sdz", True, "was read elsewhere"),
        ("dm-0", False, "could be read elsewhere"),
        ("md0", False, "2 drives"),
        ("md1", True, "no drive's cache"),
    ],
)
def test_reading_all_of_a_small_volume_shows_nothing_of_its_drives(volumes, name, holds, words):
    with Device(volumes[name].path) as device:
        scan = Scan(device, None)
        scan.cache.demand([PLACE])
        scan.empty_cache()

    check = scan.cache.check(PLACE)
    assert check.holds == holds and words in check.text
