"""No counter shows a VERIFY, so one that is missing cannot give away that the counters are off."""

from contextlib import closing

import pytest

from scrubd.core.ranges import Extent
from scrubd.core.reads import Way, by_way
from scrubd.core.units import MIB
from scrubd.linux.io.device import Device
from scrubd.reader.traffic import TrafficWatch
from tests.drive.kernel import Kernel


@pytest.mark.parametrize("iostats", [0, 1])
def test_a_pass_by_verify_knows_whether_it_can_see_other_io(monkeypatch, tmp_path, iostats):
    kernel, folder = Kernel(monkeypatch, tmp_path), tmp_path / "counters"
    (folder / "queue").mkdir(parents=True)
    (folder / "queue" / "iostats").write_text(f"{iostats}\n")
    (folder / "stat").write_text("0 " * 17)
    with Device(kernel.path) as device, closing(TrafficWatch([str(folder)])) as watch:
        for _ in range(5):
            assert watch.read(device, by_way(Extent(0, MIB), Way.VERIFY)).way is Way.VERIFY
            watch.look()
        assert watch.blind == (not iostats)
