"""Commands reach a disk alike with the service, with the daemon of a `verify`, and with neither."""

import json
import os
import tempfile

import pytest

from scrubd.config.load import load_config
from scrubd.core.ranges import Extent
from scrubd.core.units import MIB
from scrubd.host.access import open_host
from scrubd.host.verify import find_targets, verify_all
from scrubd.status import Mended
from scrubd.store.parity_links import parity_of
from tests.device.test_verify import held_verify, outcome, verify  # noqa: F401
from tests.rigs.daemon import ONE_PASS
from tests.rigs.drives import host_fixture  # noqa: F401

SIZE_BYTES = 4 * MIB
BAD = Extent(MIB, MIB + 512)


def opened(scrubd):
    return open_host(load_config(str(scrubd.config_path)))


def listed(scrubd, disk):
    errors = json.loads(scrubd.run("errors", "--json", disk.path).stdout)["errors"]
    return [(error["status"], error["acknowledged"]) for error in errors]


def test_a_mend_and_an_ack_are_stored_while_a_verify_has_the_state(rig, daemon, held_verify):  # noqa: F811
    sick, unlisted, other = rig(SIZE_BYTES), rig(SIZE_BYTES), rig(SIZE_BYTES)
    for disk in (sick, unlisted):
        disk.fail(BAD.start, BAD.length)
    scrubd = daemon(sick, start=False)
    assert verify(scrubd, sick.path, unlisted.path)[0] == 3
    before = json.loads(scrubd.run("status", "--json", sick.path).stdout)["disks"][0]
    process = held_verify(scrubd, other, 2 * MIB)

    assert scrubd.run("errors", "--ack").returncode == 0
    assert listed(scrubd, sick) == [("unreadable", True)]
    assert listed(scrubd, unlisted) == [("unreadable", False)]
    with opened(scrubd) as host:
        host.disk(sick.path).tell(Mended(healed=[BAD]))
    assert listed(scrubd, sick)[0][0] == "healed"

    other.release()
    assert outcome(process)[0] == 0
    [after] = json.loads(scrubd.run("status", "--json").stdout)["disks"]
    assert (after["id"], after["state"]) == (before["id"], before["state"])
    assert after["unreadable_bytes"] == 0


def test_what_is_told_with_no_daemon_is_stored_and_announced_at_the_next_start(rig, daemon):
    disk = rig(SIZE_BYTES)
    disk.fail(BAD.start, BAD.length)
    scrubd = daemon(disk, policy=ONE_PASS)
    scrubd.wait(lambda: scrubd.events("unreadable"))
    scrubd.ask("pause")
    with opened(scrubd) as host:
        named = host.disk(disk.path)
        scrubd.stop()  # as it may during a long mend
        named.tell(Mended(healed=[BAD]))
    assert listed(scrubd, disk)[0][0] == "healed"
    scrubd.start().wait(lambda: scrubd.events("healed"))


def test_status_of_one_disk_does_not_open_the_state_while_the_service_runs(rig, daemon):
    disk = rig(SIZE_BYTES)
    scrubd = daemon(disk, policy=ONE_PASS)
    scrubd.wait_for(passes=1)
    scrubd.configure(state_dir=str(scrubd.folder / "elsewhere"))  # only the command reads this
    [shown] = json.loads(scrubd.run("status", "--json", disk.path).stdout)["disks"]
    assert [past["size_bytes"] for past in shown["pass_history"]] == [SIZE_BYTES]


def test_verify_needs_no_folder_for_temporary_files(rig, daemon, monkeypatch):
    disk, scrubd = rig(SIZE_BYTES), daemon(start=False)
    with monkeypatch.context() as patched, opened(scrubd) as host:
        patched.setattr(tempfile, "tempdir", os.devnull)
        [target] = targets = find_targets(host, [disk.path], erased=False)
        verify_all(host, targets, lambda *_: int, print, lambda: False)
        assert target.outcome().result.done_bytes == SIZE_BYTES


@pytest.mark.parametrize("recorded", [True, False])
def test_each_drive_in_a_dock_has_its_own_files(
    rig, host, fake_smartctl, daemon, tmp_path, recorded
):
    disks = {"A": rig(SIZE_BYTES), "B": rig(SIZE_BYTES)}
    dock = host.usb("sda", serial="DOCK", backing=disks["A"].path)
    drive = fake_smartctl.add(dock.path, serial="A")
    scrubd, ids = daemon(discover=True, start=False), {}

    def insert(serial):
        host.blocks["sda"].remove()
        drive.set(serial=serial)
        host.usb("sda", serial="DOCK", backing=disks[serial].path)

    if recorded:
        first_id = verify(scrubd, "/dev/sda")[1]["disk"]
    for serial in disks:
        insert(serial)
        for command in ("parity", "signatures"):
            made = scrubd.run(f"{command} make", "/dev/sda", "-o", tmp_path / f"{serial}.{command}")
            assert (made.returncode, made.stderr) == (0, "")
        with opened(scrubd) as opened_host:
            ids[serial] = opened_host.disk("/dev/sda").id
    assert ids["A"] != ids["B"]
    refused = scrubd.run("signatures verify", "/dev/sda", tmp_path / "A.signatures")
    assert refused.returncode == 1 and "of another disk" in refused.stderr
    refused = scrubd.run("parity make", "/dev/sda", "-o", tmp_path / "A.parity", "--accept-changes")
    assert refused.returncode == 1 and "another disk" in refused.stderr

    insert("A")
    if not recorded:
        first_id = verify(scrubd, "/dev/sda")[1]["disk"]
    assert scrubd.run("signatures verify", "/dev/sda", tmp_path / "A.signatures").returncode == 0
    assert parity_of(str(scrubd.state_dir), first_id) == str(tmp_path / "A.parity")
    assert parity_of(str(scrubd.state_dir), ids["B"]) == str(tmp_path / "B.parity")
