"""A disk that is written behind the read is not known to be erased."""

from scrubd.policy.idle import Use
from tests.rigs.disk_state import HeldDisk
from tests.unit.daemon.test_verification import REQUEST, begun, ended

WRITE = Use(wrote=True, touched=True)


def test_only_a_write_after_the_first_read_is_noted():
    disk = HeldDisk()
    disk.state.begin_verification(REQUEST)
    disk.step(WRITE)  # the end of the erase itself
    assert not ended(disk).written
    (disk := begun(HeldDisk())).step(WRITE)
    assert ended(disk).written
