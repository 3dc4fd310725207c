"""A thin volume is often larger than its pool has room for, and a full pool stops all volumes."""

import pytest

from scrubd.advice.sites import next_step
from scrubd.core.places import ThinPlace
from scrubd.core.ranges import Extent
from scrubd.core.sites import DamageSite, Layer, WalkedMount


@pytest.mark.parametrize(
    ("kind", "way"),
    [("free", {"fill_folder": "/data"}), ("unknown", {"walked": WalkedMount("/data", True)})],
)
def test_no_filesystem_on_a_thin_volume_is_filled(kind, way):
    def command(thin):
        layers = (Layer("exfat", "/dev/sdb", 0, None),)
        site = DamageSite(Extent(0, 512), kind, layers, "unreadable", "a place", thin=thin, **way)
        return next_step(site, "/dev/sdb").command

    assert "/dev/urandom" in command(None)
    assert command(ThinPlace(("pve/data",), (1,), 0, False)) is None
