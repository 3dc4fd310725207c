"""The read loop, on an image file."""

import os

from scrubd.core.ranges import Extent
from scrubd.core.reads import Outcome
from scrubd.core.units import MIB
from scrubd.linux.io.device import Device
from scrubd.reader.scan import Scan


class Copier:
    def __init__(self):
        self.seen = []

    def observe(self, result):
        self.seen.append((result.extent, result.outcome, result.data and bytes(result.data)))


def test_an_observer_sees_each_read_with_its_data_or_its_failure(tmp_path):
    data, copier = os.urandom(2 * MIB), Copier()
    (image := tmp_path / "image").write_bytes(data)
    first, second = Extent(0, MIB), Extent(MIB, 2 * MIB)
    with Device(str(image)) as device:
        os.truncate(image, MIB)
        (scan := Scan(device, None)).run([first, second], [copier])
    assert copier.seen == [(first, Outcome.OK, data[:MIB]), (second, Outcome.GONE, None)]
    assert not scan.complete
