"""`scrubd smart`, on saved files and on the disks of a made-up host."""

import json
import time

import pytest
from click.testing import CliRunner

from scrubd.cli.smart import command
from scrubd.core.errors import ScrubdError
from scrubd.host.smart import JudgedReport
from scrubd.policy.health.verdict import Health
from scrubd.policy.smart.report import SmartReport
from tests.rigs.command import scrubd
from tests.rigs.sysfs import Host

SAVED = """\
Device Model: A\x1b[2JB
SMART overall-health self-assessment test result: {health}
  5 Reallocated_Sector_Ct 0x0032 100 100 000 Old_age Always - {reallocated}
197 Current_Pending_Sector 0x0032 100 100 000 Old_age Always - {pending}
"""
SOUND = {"health": "PASSED", "reallocated": 0, "pending": 0}


@pytest.fixture
def host(tmp_path, monkeypatch):
    return Host(tmp_path / "host").enter(monkeypatch)


@pytest.fixture
def smart(tmp_path):
    def run(*args, config="", stdin=None):
        (tmp_path / "config").write_text(config)
        arguments = [*map(str, args), "-c", str(tmp_path / "config")]
        return CliRunner().invoke(
            command, arguments, stdin, catch_exceptions=False, standalone_mode=False
        )

    return run


@pytest.mark.parametrize(
    ("values", "verdict", "exit_code"),
    [
        ({}, "knows of no damage", 0),
        ({"reallocated": 5}, "Replace it if they grow", 0),
        ({"pending": 1}, "could not read", 3),
        ({"health": "FAILED!"}, "Copy the data off", 3),
    ],
)
def test_a_saved_report_gets_a_verdict_that_fits_a_terminal(smart, values, verdict, exit_code):
    result = smart("-", stdin=SAVED.format(**SOUND | values))
    lines = result.output.splitlines()
    assert (verdict in lines[-1], result.return_value) == (True, exit_code)
    assert all(line.isprintable() and len(line) < 80 for line in lines)


def test_a_report_without_a_verdict_or_counts_is_said_to_be_silent():
    assert "says nothing of its health." in JudgedReport(SmartReport(), Health()).next_step


def test_json_has_null_for_what_is_not_reported(tmp_path):
    (tmp_path / "saved").write_text(SAVED.format(**SOUND | {"pending": 8}))
    result = scrubd("smart", tmp_path / "saved", "--json")
    shown = json.loads(result.stdout)
    assert (result.returncode, shown["pending_sectors"], shown["power_on_hours"]) == (3, 8, None)


@pytest.mark.parametrize(("size_bytes", "cause"), [(0, "not a report"), (1 << 40, "at most 4 MiB")])
def test_a_file_that_is_no_report_is_refused(smart, tmp_path, size_bytes, cause):
    with open(tmp_path / "file", "wb") as file:
        file.truncate(size_bytes)
    with pytest.raises(ScrubdError, match=cause):
        smart(tmp_path / "file")


def test_a_saved_answer_of_a_sleeping_drive_does_not_offer_to_wake_the_file(smart):
    output = smart("-", stdin="Device is in STANDBY mode, exit(2)\n").output
    assert "was asleep" in output and "--wake" not in output


def test_an_image_with_a_smart_type_is_a_disk(smart, fake_smartctl, tmp_path):
    image = tmp_path / "image"
    image.write_bytes(bytes(4096))
    fake_smartctl.add(image, serial="BEHIND")
    config = f"discover: false\ndisks:\n- match: {image}\n  smart_type: sat\n"
    assert "BEHIND" in smart(image, config=config).output


def test_a_sleeping_disk_is_woken_only_with_wake(smart, host, fake_smartctl):
    drive = fake_smartctl.add(host.sata("sda").path, power="standby", serial="SEEN")
    assert "is asleep" in smart("sda").output
    assert drive.wakeups() == []
    assert "SEEN" in smart("sda", "--wake").output
    assert "SEEN" in smart("sda").output


def test_a_suspended_disk_gets_no_command(smart, host, fake_smartctl):
    disk = host.sata("sda")
    (disk.folder / "device/power/runtime_status").write_text("suspended\n")
    assert "is asleep" in smart("sda").output
    assert fake_smartctl.calls() == []


@pytest.mark.parametrize("kind", ["usb", "sata"])
def test_a_disk_that_cannot_tell_its_power_is_asked_only_while_data_moves(
    smart, host, fake_smartctl, monkeypatch, kind
):
    disk = getattr(host, kind)("sda")
    drive = fake_smartctl.add(disk.path, serial="SEEN", power_check="rejected")
    assert "may be asleep" in smart("sda").output
    assert [call.gave_data for call in drive.calls()] == ([] if kind == "usb" else [False])
    assert "SEEN" in smart("sda", config="policy: {sleeps: no}").output

    def read_meanwhile(_):
        (disk.folder / "stat").write_text(f"9 0 {time.monotonic_ns()} 0 0 0 0 0 0 0 0\n")

    monkeypatch.setattr(time, "sleep", read_meanwhile)
    assert "SEEN" in smart("sda").output


def test_flash_is_asked_at_once(smart, host, fake_smartctl):
    fake_smartctl.add(host.nvme("nvme0n1").path, serial="SEEN")
    assert "SEEN" in smart("nvme0n1").output


def test_a_device_without_a_drive_gets_no_smartctl(smart, host, fake_smartctl):
    host.virtio("vda")
    with pytest.raises(ScrubdError, match="no drive to ask"):
        smart("vda")
    assert fake_smartctl.calls() == []
