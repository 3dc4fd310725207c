"""When smartctl is run a second time, for FARM's hours or for a log behind a bridge."""

import pytest

from scrubd.linux.smart.parse import Power
from scrubd.linux.smart.smartctl import Smartctl
from tests.unit.linux.test_smartctl import script  # noqa: F401

SEAGATE = {"model": "ST16000NM001G-2KK103", "power_on_hours": 3}


def test_farm_is_read_once_in_an_hour_and_never_from_a_sleeper(fake_smartctl, tmp_path):
    drive = fake_smartctl.add(disk := tmp_path / "disk", farm_hours=27_000, **SEAGATE)
    asker = Smartctl(str(disk), "sat")
    assert [asker.poll(ask_power=True).report.farm_hours for _ in range(2)] == [27_000] * 2
    drive.set(power_on_hours=4, power="standby")
    assert asker.poll(ask_power=True).power is Power.ASLEEP
    [call] = [call for call in drive.calls() if "farm" in call.argv]
    assert "-n" in call.argv and drive.wakeups() == []


def test_an_older_smartctl_costs_only_farm_and_the_buyer_learns_why(fake_smartctl, tmp_path):
    drive = fake_smartctl.add(disk := tmp_path / "disk", **SEAGATE)
    asker = Smartctl(str(disk), "sat")
    answer = asker.poll(ask_power=True)
    assert (answer.problem, answer.report.power_on_hours) == (None, 3)
    assert "7.4" in answer.report.farm_problem
    asker.poll(ask_power=True)
    assert {"--json=o", "defects"} <= set(drive.calls()[-1].argv)


def test_through_a_bridge_logs_are_read_only_for_verify(fake_smartctl, tmp_path):
    tests = [("long", "passed", 2)]
    fake_smartctl.add(disk := tmp_path / "disk", farm_hours=27_000, self_tests=tests, **SEAGATE)
    asker = Smartctl(str(disk), "auto", usb=True)
    plain, full = (asker.poll(ask_power=False, thorough=flag).report for flag in (False, True))
    assert (plain.farm_hours, plain.self_tests) == (None, None)
    assert (full.farm_hours, full.self_tests[0].result) == (27_000, "passed")


@pytest.mark.parametrize(("code", "doing"), [("1b", "sanitized"), ("4", "formatted")])
def test_a_drive_that_erases_itself_is_not_broken(script, code, doing):  # noqa: F811
    script(f"""
        case "$*" in *"-r ioctl"*) echo '  status=2: sense_key=2 asc=4 ascq={code}';; esac
        echo 'device is NOT READY (e.g. spun down, busy)'; exit 2""")
    answer = Smartctl("disk", "scsi").poll(ask_power=True)
    assert (answer.power, answer.fault, doing in answer.problem) == (Power.AWAKE, None, True)
