"""A command that is given a partition or a volume goes by what is known of its drive."""

import json

import pytest

from scrubd.core.units import MIB
from tests.rigs.daemon import ONE_PASS
from tests.rigs.filesystems import EXT4, partition, run
from tests.rigs.loop import Loop
from tests.rigs.mending import Mender


@pytest.fixture
def parted(rig, daemon):
    """A drive that the service has read, with partitions at 1 MiB and at 11 MiB."""
    disk = rig(16 * MIB, seed=None, partitions=True)
    parts = partition(disk, "label: dos\n2048,20480\n,\n")
    scrubd = daemon(disk, policy=ONE_PASS)
    scrubd.wait_for(passes=1)
    return disk, parts, scrubd


def add_trap(scrubd, offset_bytes):
    trap = {"extent": [offset_bytes, offset_bytes + MIB], "exact": False, "trap": True}
    found = trap | {"status": "unreadable", "source": "read", "found_unix_s": 0}
    scrubd.ask("pause")
    scrubd.ask("found", disk=scrubd.disk()["id"], findings=[found])


def touched(disk, offset_bytes):
    return any(at < offset_bytes + MIB and at + n > offset_bytes for at, n in disk.read_ranges())


def test_a_partition_that_was_verified_is_not_missing_afterwards(parted):
    disk, parts, scrubd = parted
    assert scrubd.run("verify", parts[2]).returncode == 0
    assert [shown["device"] for shown in scrubd.disks()] == [disk.path]
    assert scrubd.run("status", "--nagios").returncode == 0


def test_verify_keeps_off_a_trap_in_the_record_of_the_drive(parted):
    disk, parts, scrubd = parted
    add_trap(scrubd, 13 * MIB)
    disk.clear_log()
    refused = scrubd.run("verify", parts[2])
    assert not touched(disk, 13 * MIB)
    assert (refused.returncode, f"scrubd verify {disk.path}" in refused.stderr) == (1, True)
    [other] = json.loads(scrubd.run("verify", "--json", parts[1]).stdout)["disks"]
    assert other["done_bytes"] == 10 * MIB


def test_status_of_a_partition_is_that_of_its_drive(parted):
    disk, parts, scrubd = parted
    [shown] = json.loads(scrubd.run("status", "--json", parts[1]).stdout)["disks"]
    assert shown["device"] == disk.path


def test_no_search_reads_a_trap_where_a_filesystem_begins(parted):
    disk, parts, scrubd = parted
    for path in parts.values():
        run(*EXT4, path)
    add_trap(scrubd, 11 * MIB)
    disk.clear_log()
    for offset_bytes in (9 * MIB, 14 * MIB):
        disk.fail(offset_bytes, 512)
    scrubd.run("scan", disk.path)
    scrubd.ask("resume")
    scrubd.wait(lambda: sum(bool(e["locations"]) for e in scrubd.ask("errors")["errors"]) == 3)
    scrubd.stop()

    def kinds(*words):
        found = json.loads(scrubd.run("locate", "--json", *words).stdout)["locations"]
        return [place["kind"] for place in found]

    assert kinds() == ["free", "unknown", "unknown"]
    assert kinds(parts[2], str(3 * MIB)) == ["unknown"]
    assert "--read-traps" in scrubd.run("repair", "--dry-run").stdout
    assert "planned" in Mender(disk, scrubd).mend("--zero", "--dry-run").stdout
    assert not touched(disk, 11 * MIB)
    assert kinds(parts[2], str(3 * MIB), "--read-traps") == ["free"]


def test_a_volume_that_lies_on_a_trap_has_it_too(parted):
    disk, parts, scrubd = parted
    add_trap(scrubd, 6 * MIB)
    volume = Loop.attach(parts[1], "--direct-io=on", f"--offset={2 * MIB}")
    try:
        disk.clear_log()
        [scanned] = json.loads(scrubd.run("scan", "--json", volume.path).stdout)["disks"]
        assert [trap["offset_bytes"] for trap in scanned["traps"]] == [3 * MIB]
        assert scrubd.run("verify", volume.path).returncode == 1
        assert not touched(disk, 6 * MIB)
    finally:
        volume.detach()
        volume.remove()
