"""Disks that change size, vanish, hang, die slowly or fail everywhere, under the real daemon."""

import errno

import pytest

from tests.conftest import SOAK
from tests.rigs.coverage import (
    KIB,
    MIB,
    REGIONS,
    complaints,
    hold_at,
    left_behind,
    long_reads,
    spans,
    staggered,
)
from tests.rigs.daemon import FLAT_OUT, ONE_PASS

QUICK = ONE_PASS | REGIONS


def stopped_partway(rig, daemon):
    """Return a disk of 32 MiB and its daemon, paused with a part of the first pass done."""
    disk = rig(32 * MIB)
    disk.hang(MIB, 512)
    scrubd = daemon(disk, policy=QUICK)
    hold_at(scrubd, disk, MIB)
    scrubd.ask("pause")
    disk.release()
    scrubd.wait_for(read_bytes=9 * MIB)
    disk.clear_log()
    return disk, scrubd


@pytest.mark.parametrize("size_bytes", [6 * MIB + 512, 41 * MIB], ids=["shrinks", "grows"])
def test_a_disk_that_changes_size_is_read_whole_before_its_pass_counts(rig, daemon, size_bytes):
    disk, scrubd = stopped_partway(rig, daemon)
    disk.resize(size_bytes)
    scrubd.ask("resume")
    assert scrubd.wait_for(passes=1)["size_bytes"] == size_bytes
    assert list(dict.fromkeys(spans(disk.reads()))) == staggered(size_bytes)
    assert scrubd.errors() == []
    assert ["resized" in line for line in complaints(scrubd)] == [True]


def test_a_disk_that_shrinks_under_a_read_gets_no_finding(rig, daemon):
    disk = rig(32 * MIB)
    disk.hang(24 * MIB, 512)
    scrubd = daemon(disk, policy=QUICK)
    hold_at(scrubd, disk, 24 * MIB)
    disk.resize(10 * MIB)
    disk.release()
    assert scrubd.wait_for(passes=1)["size_bytes"] == 10 * MIB
    assert spans(disk.reads())[-10:] == staggered(10 * MIB)
    assert scrubd.errors() == []


def test_a_finding_past_the_end_of_a_shrunk_disk_is_kept_and_hinders_nothing(rig, daemon):
    disk = rig(16 * MIB)
    disk.fail(12 * MIB, 512)
    scrubd = daemon(disk, policy=QUICK | {"rate": {"accelerated": "1h"}})
    scrubd.wait_for(phase="accelerated", state="resting")
    disk.resize(5 * MIB)
    scrubd.wait_for(size_bytes=5 * MIB)
    disk.clear_log()
    assert "error" not in scrubd.ask("recheck")
    scrubd.ask("now")
    scrubd.wait_for(passes=1, state="resting", recheck_bytes=0)
    assert disk.read_ranges() == [(0, 5 * MIB)]
    assert scrubd.errors("unreadable") == [(12 * MIB, 512)]
    assert "bug" not in scrubd.log()


@pytest.mark.parametrize("last_read", ["returns nothing", "fails"])
def test_a_disk_pulled_in_a_read_is_missing_and_goes_on_when_it_is_back(rig, daemon, last_read):
    disk = rig(16 * MIB)
    order = staggered(disk.size_bytes)
    if last_read == "fails":
        disk.fail(order[6][0], 512, times=1)
    disk.hang(order[6][0], 512)
    scrubd = daemon(disk, policy=QUICK)
    hold_at(scrubd, disk, order[6][0])
    disk.detach()
    disk.release()
    missing = scrubd.wait_for(state="missing")
    assert (missing["passes"], missing["pass_progress"]) == (0, 6 / 16)
    disk.heal()
    disk.clear_log()
    path = disk.attach()
    back = scrubd.wait_for(passes=1)
    assert (back["id"], back["device"]) == (missing["id"], path)
    # A read that took the disk with it is tried again only after reads of the one before it.
    assert [span for span in spans(disk.reads()) if span != order[5]] == order[6:]
    assert scrubd.errors() == []


def test_a_disk_that_fails_on_every_sector_is_unusable_and_is_tried_again(rig, daemon):
    disk = rig(16 * MIB)
    disk.fail()
    scrubd = daemon(disk, policy=QUICK)
    status = scrubd.wait_for(state="unusable")
    assert "every read fails" in status["reason"] and status["pass_progress"] == 0
    assert len(disk.failed_reads()) <= 24
    scrubd.wait(lambda: scrubd.events("unusable"))
    disk.heal()
    assert scrubd.wait_for(passes=1, state="resting")["phase"] == "normal"
    assert spans(read for read in disk.reads() if read.ok) == staggered(disk.size_bytes)
    assert scrubd.errors() == []
    assert len(complaints(scrubd)) == 1


def test_a_dying_disk_is_told_of_at_once_and_then_left_alone(rig, daemon):
    disk = rig(32 * MIB)
    disk.fail(8 * MIB + 64 * KIB, 3 * MIB, errno.ENODATA, delay_s=0.02)
    scrubd = daemon(disk, policy=FLAT_OUT | REGIONS | {"give_up_after": 50})
    assert "copy the data off" in scrubd.wait_for(state="failing")["reason"]
    scrubd.wait(lambda: scrubd.events("failing") and scrubd.events("unreadable"))
    first = scrubd.events("unreadable")[0]
    assert first["offset_bytes"] == 8 * MIB + 64 * KIB
    assert scrubd.log().index("unreadable range found") < scrubd.log().index("disk is failing")
    failed = spans(disk.failed_reads())
    assert len(failed) <= 50 + 6  # the last few ask whether the disk answers at all
    assert max(map(failed.count, failed)) <= 2
    before = scrubd.errors(), long_reads(disk), disk.failed_reads()
    scrubd.kill()
    scrubd.start()
    assert not scrubd.ask("now")["results"][0]["done"]
    scrubd.wait_for(state="failing")
    assert (scrubd.errors(), long_reads(disk), disk.failed_reads()) == before
    scrubd.ask("resume", disk=scrubd.disk()["id"])
    scrubd.wait_for(passes=1)
    scrubd.wait(lambda: sum(length for _, length in scrubd.errors()) >= 3 * MIB)


def test_a_hung_read_stalls_no_other_disk_no_report_no_stop_and_no_restart(rig, daemon):
    hung, other = rig(16 * MIB), rig(8 * MIB)
    hung.hang(8 * MIB, 512)
    scrubd = daemon(hung, {"match": other, "rate": {"normal": "4s"}}, policy=QUICK)
    try:
        hold_at(scrubd, hung, 8 * MIB)
        hung_id = scrubd.disk(hung)["id"]
        if SOAK:  # it takes a minute
            scrubd.wait_for(hung, state="stuck", timeout_s=120)
            scrubd.wait(lambda: scrubd.events("stuck"))
        scrubd.reload()
        other.clear_log()
        scrubd.wait(lambda: other.read_ranges() == [(0, 8 * MIB)], "a pass of the other disk")
        if SOAK:
            assert scrubd.metric("scrubd_disk_state", disk=hung_id, state="stuck") == 1
            assert "stuck" in scrubd.run("status").stdout
        assert spans(hung.reads()) == staggered(hung.size_bytes)[:3]
        assert scrubd.errors() == []

        passes, old = scrubd.wait_for(other, passes=2)["passes"], scrubd.process
        old.terminate()
        scrubd.wait(lambda: scrubd.log().endswith("stopped\n"))
        stored = {disk.record.device: disk.status for disk in left_behind(scrubd)}
        assert stored[hung.path]["pass_progress"] == 2 / 16
        assert stored[other.path]["passes"] >= passes
        scrubd.start().wait_for(other, passes=passes + 1)
        assert old.poll() is None, "the old daemon's thread should still hang"
        assert scrubd.metric("scrubd_disk_passes_total", disk=hung_id) == 0
    finally:
        hung.release()
    assert old.wait(60) == 0
    scrubd.wait_for(hung, passes=1, state="resting")
    assert hung.read_ranges() == [(0, 16 * MIB)]
