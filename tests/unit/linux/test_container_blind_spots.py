"""What a container cannot see of the host must not count as proof."""

from dataclasses import replace
from types import SimpleNamespace

import pytest

from scrubd.core.container import VARIABLE
from scrubd.core.ranges import Extent
from scrubd.linux.conditions import in_use_for_writing
from scrubd.linux.volume import Volume
from scrubd.policy.differences import Difference, Differences, FileTimes, Piece, Signed
from scrubd.policy.old_data import Made, PlaceFacts, are_present
from scrubd.policy.sorter import sort_differences
from scrubd.stack.answers import Answer
from scrubd.stack.file_times import why_times_lag
from tests.rigs.discovery import host_fixture, inventory, taken  # noqa: F401
from tests.unit.linux.test_container import inside  # noqa: F401

OLD, NEW = FileTimes(10, 10, 10), FileTimes(1500, 1500, 10)


@pytest.mark.parametrize("sign", ["sys/fs/ext4/sda1/errors_count", "sys/fs/xfs/sda1/stats"])
def test_a_files_times_lag_if_only_the_host_has_it_mounted(host, monkeypatch, sign):
    host.sata("sda").partition()
    file = Answer(Extent(0, 512), "ext4", "file", "a file")

    def why(answer):
        return why_times_lag(SimpleNamespace(answer=answer, volume=Volume.named("sda1")))

    monkeypatch.setenv(VARIABLE, "1")
    assert not why(file)
    host.write(sign, "0")
    assert "--volume" in why(file)
    assert not why(replace(file, paths=("/mnt/data/a",)))


@pytest.mark.parametrize(
    ("times", "lag", "verdict"),
    [(OLD, "", "corrupt"), (OLD, "unseen", "not shown"), (NEW, "unseen", "written")],
)
def test_a_file_whose_times_lag_is_not_called_corrupt_by_them(times, lag, verdict):
    found = Differences(2, [Difference(Extent(2, 4), Signed(1000, 900))], whole=True)
    piece = Piece(Extent(0, 6), "file", paths=("a",), times=(times,), times_lag=lag)
    [one] = sort_differences(found, [piece], 2000, [])
    assert (one.verdict, one.reason) == (verdict, lag if verdict == "not shown" else "")


@pytest.mark.parametrize(
    ("times", "lag", "result"),
    [(OLD, "", "proven"), (OLD, "unseen", "not shown"), (NEW, "unseen", "failed")],
)
def test_old_bytes_are_not_proven_by_times_that_lag(times, lag, result):
    facts = PlaceFacts(is_file_data=True, times=(times,), has_witness=True, times_lag=lag)
    assert are_present("present", Made(1000, 1000, True), facts, 2000).result == result


@pytest.mark.usefixtures("inside")
def test_a_disk_is_never_known_to_be_idle(host):
    """The host's exFAT or NTFS mount leaves no sign in /sys."""
    host.sata("sda").partition()
    assert in_use_for_writing(taken()["sda"])


@pytest.mark.usefixtures("inside")
def test_a_zfs_pool_whose_members_cannot_be_told_is_warned_of(host):
    disk = host.sata("sda")
    host.write("proc/spl/kstat/zfs/arcstats", "")
    assert inventory().warnings == ()
    host.write("proc/spl/kstat/zfs/tank/state", "ONLINE")
    [warning] = inventory().warnings
    assert "resilver" in warning and "--volume /run/udev/data:/run/udev/data:ro" in warning
    host.write(f"run/udev/data/b{disk.number}", "E:ID_FS_TYPE=zfs_member")
    assert inventory().warnings == ()
