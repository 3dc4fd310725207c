"""A device of a Ceph OSD. Its objects cannot be looked up, but its label names the OSD."""

import re

from scrubd.core.ranges import RangeSet
from scrubd.core.sites import NextStep
from scrubd.core.units import KIB
from scrubd.linux.io.device import Device
from scrubd.linux.volume import Volume
from scrubd.stack.answers import Answer, Claims, Repairer
from scrubd.stack.interface import StorageLayer
from scrubd.stack.layers.partition.table import read_part
from scrubd.stack.queries import TimeLimit

_LABEL_BYTES = 4 * KIB
# In BlueStore's label, each key and each value follows its length.
_OSD_NUMBER = re.compile(rb"\x06\0\0\0whoami(.)\0\0\0([0-9]+)", re.DOTALL)


def explain(volume: Volume, kind: str, ranges: RangeSet, deadline: TimeLimit) -> Claims:
    with Device(volume.path) as device:
        found = _OSD_NUMBER.search(read_part(device, volume, 0, _LABEL_BYTES))
    if found:
        number = int(found[2][: ord(found[1])])
        what = f"the Ceph OSD osd.{number}"
        step = NextStep(
            "have Ceph read each placement group of the OSD; then ceph health detail names any "
            "damaged one, which ceph pg repair mends from the other OSDs",
            # ceph osd deep-scrub would read only the groups of which this OSD is the primary.
            rf"ceph pg ls-by-osd {number} | grep -oE '^[0-9]+\.[0-9a-f]+' "
            "| xargs -rn1 ceph pg deep-scrub",
        )
    else:  # such as the device for an OSD's database or its log
        what = "a device of a Ceph OSD"
        step = NextStep(
            "find the OSD that uses it and replace that, which Ceph fills from the other OSDs",
            "ceph-volume lvm list",
        )
    repairer = Repairer(
        "ceph", volume, 0, degraded=False, instead=step, title="Ceph", if_corrupt=step
    )
    return (Answer(extent, "ceph", "unknown", what, repairer=repairer) for extent in list(ranges))


LAYER = StorageLayer(("ceph_bluestore",), explain, name="ceph")
