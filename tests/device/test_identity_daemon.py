"""Which disks the daemon reads, and that their state follows them and not their names."""

import json
import time

from scrubd.core.units import GIB, MIB
from tests.rigs.daemon import FLAT_OUT, ONE_PASS
from tests.rigs.drives import host_fixture, own_reads, use  # noqa: F401

AWAKE = {"smart_every": "off", "sleeps": False}
SIZE_BYTES = 4 * MIB


def all_read(scrubd, count):
    """Wait until so many disks have had a pass, and return their ids by device."""
    scrubd.wait(lambda: sum(disk["passes"] > 0 for disk in scrubd.disks()) == count)
    return {disk["device"]: disk["id"] for disk in scrubd.disks()}


def test_when_names_swap_progress_findings_and_metrics_follow_the_disk(rig, host, daemon):
    sound, bad, new = (rig(64 * MIB) for _ in range(3))
    bad.fail(0, 512)
    blocks = [host.sata("sda", serial="SOUND", backing=sound.path)]
    blocks += [host.sata("sdb", serial="BAD", backing=bad.path)]
    policy = AWAKE | ONE_PASS | {"accelerate_for": "1ms", "revisit": False}
    scrubd = daemon(discover=True, policy=policy, host_speed="10MB/s")
    scrubd.wait(lambda: scrubd.errors() and len(sound.reads()) > 3)
    scrubd.ask("pause")
    before = {disk["serial"]: disk for disk in scrubd.disks()}
    scrubd.stop()
    for block in blocks:
        block.remove()
    host.sata("sdc", serial="SOUND", backing=sound.path)
    renamed = host.sata("sda", serial="BAD", backing=bad.path)
    host.sata("sdb", serial="NEW", backing=new.path)
    scrubd.configure(host_speed="off")
    scrubd.start()
    assert 0 < before["SOUND"]["pass_progress"] <= scrubd.disk("SOUND")["pass_progress"] < 1
    scrubd.ask("resume")
    all_read(scrubd, 3)
    assert sound.read_ranges() == new.read_ranges() == [(0, 64 * MIB)]
    assert len(sound.reads()) <= 65  # one may have been under way at the stop
    [error] = scrubd.ask("errors")["errors"]
    assert (error["disk"], error["device"]) == (before["BAD"]["id"], renamed.path)
    unreadable = [
        scrubd.metric("scrubd_disk_unreadable_bytes", disk=scrubd.disk(serial)["id"])
        for serial in ("SOUND", "BAD", "NEW")
    ]
    assert unreadable == [0, 512, 0]


def test_disks_with_the_same_or_an_empty_serial_are_kept_apart(rig, host, fake_smartctl, daemon):
    disks = [rig(SIZE_BYTES) for _ in range(3)]
    twin = {"serial": "BRIDGE77", "wwn": "5000c500aabbccdd"}
    late = host.usb("sdb", port=2, backing=disks[1].path, **twin)
    host.usb("sdc", port=3, backing=disks[2].path, serial=None)
    scrubd = daemon(discover=True, policy=AWAKE | ONE_PASS)
    first_id = all_read(scrubd, 2)[late.path]
    host.usb("sda", port=1, backing=disks[0].path, **twin)
    ids = all_read(scrubd, 3)
    assert len(set(ids.values())) == 3 and ids[late.path] == first_id
    assert all(disk.read_ranges() == [(0, SIZE_BYTES)] for disk in disks)
    assert "weak identity" in scrubd.log() and "known by its port" in scrubd.log()
    scrubd.stop()
    assert all_read(scrubd.start(), 3) == ids
    fake_smartctl.add(late.path, serial="BEHIND-SDB")
    scrubd.configure(policy={"sleeps": False})
    assert json.loads(scrubd.run("smart", first_id, "--json").stdout)["serial"] == "BEHIND-SDB"


def test_a_multipath_disk_is_read_once_and_io_on_either_path_is_seen(rig, host, daemon):
    first, second = rig(SIZE_BYTES), rig(SIZE_BYTES)
    paths = [host.sas("sda", serial="ONE", backing=first.path)]
    paths += [host.sas("sdb", serial="ONE", backing=second.path)]
    host.multipath("dm-0", paths)
    policy = AWAKE | ONE_PASS | {"idle_wait": "3s", "busy_share": "0%"}
    scrubd = daemon(discover=True, policy=policy)
    for _ in range(5):
        quiet_s = use(second)
        time.sleep(0.3)
    scrubd.wait_for(passes=1)
    assert first.reads()[0].start_s > quiet_s + 2.9
    assert (len(first.reads()), own_reads(second)) == (4, [])
    assert scrubd.metric("scrubd_disk_read_bytes_total") == SIZE_BYTES


def test_devices_that_are_not_real_disks_are_not_read_unless_named(rig, host, daemon):
    real, named, others = (rig(SIZE_BYTES) for _ in range(3))
    block = host.sata("sda", backing=real.path)
    host.iscsi("sdb", backing=named.path)
    for name in ("zd0", "zram0", "sr0"):
        host.virtual(name, backing=others.path)
    host.loop("loop0", "/images/a", backing=others.path)
    host.dm("dm-0", [block], backing=others.path)
    host.md("md0", [block], backing=others.path)
    scrubd = daemon(discover=True, policy=AWAKE | ONE_PASS)
    assert list(all_read(scrubd, 1)) == [block.path]
    skipped = json.loads(scrubd.run("plan", "--json").stdout)["skipped"]
    assert len({skip["reason"] for skip in skipped}) == 7
    assert named.log() == []
    scrubd.reload(disks=["/dev/sdb"])
    all_read(scrubd, 2)
    assert (named.read_ranges(), others.log()) == ([(0, SIZE_BYTES)], [])


def test_a_disk_that_is_pulled_goes_on_under_another_name_and_only_usb_raises_no_alarm(
    rig, host, daemon
):
    sata, usb = rig(GIB, seed=None), rig(GIB, seed=None)
    scrubd = daemon(discover=True, policy=AWAKE | FLAT_OUT, host_speed="10MB/s")
    blocks = [host.usb("sdb", serial="USB", backing=usb.path)]
    blocks += [host.sata("sda", serial="SATA", backing=sata.path)]
    scrubd.wait(lambda: len(sata.reads()) > 2 and len(usb.reads()) > 2)
    for block, disk in zip(blocks, (usb, sata), strict=True):
        block.remove()
        disk.detach()
    scrubd.wait_for("USB", state="missing")
    scrubd.wait(lambda: scrubd.events("missing"), timeout_s=150)  # none comes soon after a boot
    count, back_s = len(sata.reads()), time.monotonic()
    block = host.sata("sdd", serial="SATA", backing=sata.attach())
    scrubd.wait(lambda: len(own_reads(sata, back_s)) > 2)
    assert sata.reads()[count].offset != 0 and scrubd.disk("SATA")["device"] == block.path
    assert [event["device"] for event in scrubd.events()] == [blocks[1].path]
    assert scrubd.log().count("is missing") == 1 and scrubd.errors() == []


def test_a_disk_dropped_from_the_config_is_not_missing_and_a_removed_one_can_be_forgotten(
    rig, daemon
):
    dropped, removed = rig(SIZE_BYTES), rig(SIZE_BYTES)
    removed.fail(0, 512)
    scrubd = daemon(dropped, removed, policy=ONE_PASS)
    ids = all_read(scrubd, 2)
    scrubd.reload(disks=[removed])
    assert scrubd.disk()["id"] == (removed_id := ids[removed.path])
    assert scrubd.run("forget", removed_id).returncode == 1
    removed.detach()
    scrubd.wait_for(state="missing")
    assert scrubd.metric("scrubd_disk_state", state="missing") == 1
    assert scrubd.run("forget", removed_id).returncode == 0
    scrubd.stop()
    assert scrubd.start().disks() == [] and "disk=" not in scrubd.scrape()
    assert ids[dropped.path] not in [event["disk"] for event in scrubd.events("missing")]
    removed.attach()
    assert scrubd.wait(scrubd.disks)[0]["passes"] >= 1 and scrubd.errors() == [(0, 512)]
