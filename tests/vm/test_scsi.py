"""Reads by SG_IO, through the real kernel and its USB stack."""

import pytest

from tests.drive import BUSES

pytestmark = pytest.mark.vm_full

READS = """
import json
from scrubd.core.ranges import Extent
from scrubd.core.reads import Way, by_way
from scrubd.linux.io.device import Device
with Device("%s") as device:
    results = [device.read(by_way(Extent(at, at + 2**20), way))._replace(data=None)
               for way in (Way.FUA, Way.VERIFY) for at in (0, 2**23)]
print(json.dumps([[result.way.value, result.failed_part] for result in results]))
"""


@pytest.mark.parametrize("bus", BUSES)
def test_a_partition_is_read_by_command_and_the_drive_names_the_sector(guest, plug_drive, bus):
    unit, device = plug_drive(bus, fail_s=0.1, has_fua=bus != "bot")
    guest.run(f"echo 2048, | sfdisk -q {device}; udevadm settle")
    unit.drive.bad.add(256 + 2100)
    unit.drive.cache.clear()
    way, sector = "once" if bus == "bot" else "fua", [2100 * 4096, 2100 * 4096 + 512]
    wanted = [[way, None], [way, sector], ["verify", None], ["verify", sector]]
    assert guest.python(READS % f"{device}1").json() == wanted
    assert [entry["op"] for entry in unit.failed] == ["READ", "VERIFY"]
