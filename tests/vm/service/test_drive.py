"""The packaged service and a scripted drive: from its sleep to a mended file."""

import re
import time

import pytest

from tests.drive import BUSES
from tests.drive.mechanism import PHYSICAL
from tests.rigs.wait import wait_until
from tests.vm.service.service import WAIT_S

MOUNT, BACKUP, FAIL_S = "/mnt/photos", "/root/a.jpg", 3
CHECK_POWER_MODE = "E5/00"
QUICK = {"first_pass": "1s", "rate": {"accelerated": "1GB/s"}}
FILES = f"""
mkfs.ext4 -qF -b 4096 -E nodiscard,lazy_itable_init=0,lazy_journal_init=0 $device
mkdir -p {MOUNT}; mount -o noatime $device {MOUNT}
head -c 1M /dev/urandom > {MOUNT}/a.jpg; cp -p {MOUNT}/a.jpg {BACKUP}; umount {MOUNT}
# By default, ext4 reads its bitmaps some seconds after a mount, which would wake the drive.
udevadm settle; mount -o noatime,no_prefetch_block_bitmaps $device {MOUNT}; sync
"""


@pytest.mark.parametrize(
    "bus", [bus if bus == "hba" else pytest.param(bus, marks=pytest.mark.vm_full) for bus in BUSES]
)
def test_a_sleeping_drives_bad_sector_is_found_on_a_ride_and_mended(
    guest, service, plug_drive, bus
):
    unit, device = plug_drive(bus, 16 * 2**20, fail_s=FAIL_S, spin_up_s=2, cache_bytes=2**20)
    drive, serial = unit.drive, unit.drive.serial
    guest.run(f"device={device}\n{FILES}")
    try:
        block = guest.get(BACKUP)[100 * PHYSICAL : 101 * PHYSICAL]
        [bad] = [sector for sector, data in drive.medium.items() if data == block]
        drive.stop()
        drive.bad.add(bad)
        unit.log.clear()

        policy = QUICK | {"smart_every": "10s"}
        if bus != "hba":
            policy["smart_type"] = "sat"  # smartctl does not know QEMU's bridges
        service.start({"discover": False, "policy": policy, "disks": [{"match": device}]})
        service.wait_for_disk(serial, lambda disk: disk["state"] == "asleep")
        if bus == "hba":
            wait_until(lambda: any(e.get("ata") == CHECK_POWER_MODE for e in unit.log), WAIT_S)
        else:  # asking wakes some bridges
            time.sleep(12)
            assert not any("ata" in entry for entry in unit.log)
        guest.run("curl -sf http://127.0.0.1:19197/metrics")
        assert service.disks()[serial]["state"] == "asleep"
        assert not drive.spinning, unit.log

        guest.run(use := f"dd if={device} of=/dev/null count=1 iflag=direct")
        service.wait_for_disk(serial, lambda disk: disk["passes"])

        def shows_it(disk):
            guest.run(f"{use}; sleep 3")  # a disk that may sleep is asked only while it is in use
            return (disk["smart"] or {}).get("pending_sectors")

        disk = service.wait_for_disk(serial, shows_it)
        [error] = service.errors()
        assert (error["offset_bytes"], error["length_bytes"]) == (bad * PHYSICAL, PHYSICAL)
        assert (error["exact"], error["trap"], drive.counts["spin_ups"]) == (True, False, 1)
        assert disk["failed_reads"] == len(unit.failed) <= 3

        wait_until(lambda: "a.jpg" in str(service.errors()), WAIT_S, "the file's name")
        advice = guest.run("scrubd errors", check=False).stdout
        assert f"{MOUNT}/a.jpg" in advice
        command = re.search(r"scrubd-mend .*", advice)[0].replace("BACKUP_FILE", BACKUP)
        unit.log.clear()
        guest.run(command, stdin="y\n")
        assert [error["status"] for error in service.errors()] == ["healed"]
        assert (drive.bad, drive.medium[bad], drive.counts["reallocated"]) == (set(), block, 1)
        # It is proven by a read that came from the medium.
        lba = bad * PHYSICAL // 512
        there = [
            e for e in unit.log if e["op"] in ("READ", "WRITE") and 0 <= lba - e["lba"] < e["count"]
        ]
        written = [entry["op"] for entry in there].index("WRITE")
        assert any("medium" in entry["notes"] for entry in there[written + 1 :])
    finally:
        guest.run(f"systemctl stop scrubd; umount {MOUNT}")


# The traits of a bridge or HBA, and how many failed commands it may take to name a sector.
SENSES = {
    "address": ({}, 3),
    "vague": ({"read_error": (0x03, 0, 0), "tells_address": False}, 6 + 4),
}


@pytest.mark.vm_full
@pytest.mark.parametrize("sense", SENSES)
def test_a_lone_bad_sector_costs_few_commands_and_is_healed(guest, service, plug_drive, sense):
    """A drive only sleeps while it fails, so six are played side by side."""
    (traits, allowed), bad = SENSES[sense], 1000
    drives = {
        (bus, fail_s): plug_drive(bus, 8 * 2**20, fail_s=fail_s, cache_bytes=2**20, **traits)
        for bus in BUSES
        for fail_s in (3, 28)
    }
    for unit, device in drives.values():
        guest.run(f"mkfs.ext4 -qF -b 4096 -O ^has_journal -E nodiscard {device}; udevadm settle")
        unit.drive.bad.add(bad)  # in free space
        unit.drive.cache.clear()
    devices = [device for _, device in drives.values()]
    policy = QUICK | {"sleeps": False}
    service.start({"discover": False, "policy": policy, "disks": [{"match": d} for d in devices]})

    def have_passed():
        time.sleep(10)
        return sum(disk["passes"] > 0 for disk in service.disks().values()) == len(drives)

    wait_until(have_passed, 600, "every first pass")
    disks, errors = service.disks(), service.errors()
    assert sorted(
        (e["device"], e["offset_bytes"], e["length_bytes"], e["exact"], e["trap"]) for e in errors
    ) == [(device, bad * PHYSICAL, PHYSICAL, True, False) for device in sorted(devices)]
    costs = {case: len(unit.failed) for case, (unit, _) in drives.items()}
    shown = {case: disks[unit.drive.serial]["failed_reads"] for case, (unit, _) in drives.items()}
    print("failed commands:", costs, "shown:", shown)
    assert shown == costs and max(costs.values()) <= allowed

    mends = (f"scrubd-mend {device} --zero --yes 2>&1 &" for device in devices)
    said = guest.run(f"{' '.join(mends)} wait", timeout_s=900).stdout
    added = {case: len(unit.failed) - costs[case] for case, (unit, _) in drives.items()}
    print("to mend it:", added)
    assert [error["status"] for error in service.errors()] == ["healed"] * len(drives), said
    assert not any(unit.drive.bad for unit, _ in drives.values())
    assert max(added.values()) <= 3
    guest.run("systemctl stop scrubd")
