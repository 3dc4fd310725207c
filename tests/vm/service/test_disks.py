"""Real kernel drivers and real smartctl, under the unit, with an empty config."""

import contextlib
import re

import pytest

from tests.rigs.wait import wait_until
from tests.vm.machine import DISK_BYTES, SERIALS
from tests.vm.service.service import WAIT_S, sectors_read

SECTOR_BYTES = 512


def metric(guest, name, disk):
    page = guest.run("curl -sf http://127.0.0.1:19197/metrics").stdout
    return float(re.search(rf'^scrubd_disk_{name}{{disk="{disk["id"]}"}} (.*)', page, re.M)[1])


def has_passed_and_told(disk):
    """QEMU's SCSI disk has no SMART values to tell; scsi_debug has."""
    return disk["passes"] and (disk["smart"] or disk["serial"] == SERIALS["scsi"])


def test_the_disks_are_found_and_read_and_their_smart_is_understood(guest, service):
    devices = guest.fixed_disks()
    before = {bus: sectors_read(guest, device) for bus, device in devices.items()}
    service.start()
    guest.run("scrubd now")
    for serial in SERIALS.values():
        service.wait_for_disk(serial, has_passed_and_told)
    status = {disk["serial"]: disk for disk in guest.run("scrubd status --json").json()["disks"]}
    assert status.keys() == set(SERIALS.values()), "the root disk is a hypervisor's"
    disks = {bus: status[serial] for bus, serial in SERIALS.items()}
    for bus, disk in disks.items():
        assert (disk["device"], disk["size_bytes"]) == (devices[bus], DISK_BYTES)
        assert (sectors_read(guest, devices[bus]) - before[bus]) * SECTOR_BYTES >= DISK_BYTES
    assert service.errors() == []

    # What QEMU's drives say of themselves.
    ata, nvme = disks["ata"]["smart"], disks["nvme"]["smart"]
    assert (ata["healthy"], ata["reallocated_sectors"], ata["power_on_hours"]) == (True, 0, 1)
    assert (nvme["healthy"], nvme["uncorrectable_errors"]) == (True, 0)
    assert (ata["temperature_celsius"], nvme["temperature_celsius"]) == (31, 50)
    assert metric(guest, "smart_temperature_celsius", disks["ata"]) == 31


def test_a_medium_error_on_a_disk_plugged_in_later_is_reported_to_the_sector(guest, service):
    service.start()
    with guest.scsi_debug(size_mib=16, bad_sectors=range(20001, 20004)) as device:
        (serial,) = wait_until(lambda: service.disks().keys() - SERIALS.values(), WAIT_S)
        guest.run(f"scrubd now {device}")
        disk = service.wait_for_disk(serial, has_passed_and_told)
        errors = service.errors()
        guest.run("systemctl stop scrubd")
    assert [(e["device"], e["offset_bytes"], e["length_bytes"], e["exact"]) for e in errors] == [
        (device, 20001 * SECTOR_BYTES, 3 * SECTOR_BYTES, True)
    ]
    assert (disk["smart"]["healthy"], disk["smart"]["temperature_celsius"]) == (True, 38)


@contextlib.contextmanager
def suspended(guest, device):
    """Yield the disk's power folder. Once woken it would stay up, so that no wake goes unseen."""
    power = f"/sys/block/{device.removeprefix('/dev/')}/device/power"
    guest.run(f"echo 100 > {power}/autosuspend_delay_ms; echo auto > {power}/control")
    try:
        guest.wait_until(f"grep -x suspended {power}/runtime_status")
        guest.run(f"echo 3600000 > {power}/autosuspend_delay_ms")
        yield power
    finally:
        guest.run(f"echo on > {power}/control")


def test_a_suspended_disk_stays_so_until_someone_else_reads_it(guest, service):
    device = guest.disk("LABSCSI")
    with suspended(guest, device) as power:
        before = sectors_read(guest, device)
        service.start()
        service.wait_for_disk("LABNVME", lambda disk: disk["pass_progress"] and disk["smart"])
        guest.run("scrubd plan; curl -sf http://127.0.0.1:19197/metrics; systemctl reload scrubd")
        guest.run("scrubd status LABSCSI; scrubd smart LABSCSI || true")
        assert service.disks()["LABSCSI"]["state"] == "asleep"
        assert guest.run(f"cat {power}/runtime_status").stdout == "suspended\n"
        assert sectors_read(guest, device) == before

        guest.run(f"dd if={device} of=/dev/null count=1 iflag=direct")
        service.wait_for_disk("LABSCSI", lambda disk: disk["read_bytes"])


@pytest.fixture
def large_file(tmp_path):
    """A disk that takes hours to read, so that a pass is always in its middle."""
    with open(tmp_path / "large.img", "wb") as file:
        file.truncate(4 * 2**40)
    return file.name


def is_under_way(disk):
    return disk["state"] == "reading" and disk["pass_progress"] > 0


def test_a_disk_pulled_in_mid_read_is_missing_and_resumes_under_another_name(
    guest, service, large_file, tmp_path
):
    service.start()
    with guest.plugged(large_file, "PULLED") as first_name:
        service.wait_for_disk("PULLED", bool)
        guest.run("scrubd now PULLED")
        service.wait_for_disk("PULLED", is_under_way)
    gone = service.wait_for_disk("PULLED", lambda disk: disk["state"] == "missing")

    (tmp_path / "other.img").write_bytes(bytes(2**20))
    with contextlib.ExitStack() as stack:
        stack.enter_context(guest.plugged(tmp_path / "other.img", "NAMETAKER"))
        # Paused, so that a pass begun anew cannot catch up before it is looked at.
        guest.run("scrubd pause PULLED")
        second_name = stack.enter_context(guest.plugged(large_file, "PULLED"))
        back = service.wait_for_disk("PULLED", lambda disk: disk["state"] == "paused")
        assert back["device"] == second_name != first_name
        assert (back["id"], back["pass_progress"]) == (gone["id"], gone["pass_progress"])

        guest.run("scrubd resume PULLED; scrubd now PULLED")
        service.wait_for_disk("PULLED", lambda disk: disk["pass_progress"] > gone["pass_progress"])
        assert service.errors() == []
        guest.run("systemctl stop scrubd")


@pytest.mark.vm_full
def test_progress_survives_a_reboot(guest, service, large_file):
    with guest.plugged(large_file, "REBOOTED"):
        service.start()
        guest.run("scrubd now REBOOTED")
        service.wait_for_disk("REBOOTED", is_under_way)
        guest.run("scrubd pause REBOOTED")
        before = service.wait_for_disk("REBOOTED", lambda disk: disk["state"] == "paused")

        guest.reboot()
        assert service.property("ActiveState") == "active"
        after = service.wait_for_disk("REBOOTED", lambda disk: disk["state"] == "paused")
        assert (after["id"], after["pass_progress"]) == (before["id"], before["pass_progress"])
        guest.run("scrubd resume REBOOTED; scrubd now REBOOTED")
        service.wait_for_disk(
            "REBOOTED", lambda disk: disk["pass_progress"] > before["pass_progress"]
        )
        guest.run("systemctl stop scrubd")
