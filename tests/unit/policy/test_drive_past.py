"""A drive's true age, its self-tests, its helium and its wear, from reports to words."""

import json

import pytest

from scrubd.advice.drive_past import age_text, self_tests_text
from scrubd.advice.steps import advice_for
from scrubd.host.smart import JudgedReport
from scrubd.linux.smart.parse import Power, parse_report
from scrubd.policy.health.verdict import Evidence, judge
from scrubd.policy.smart.age import DriveAge, age_after
from scrubd.policy.smart.polling import Question
from scrubd.policy.smart.report import SelfTest, SmartReport
from scrubd.policy.smart.summary import SmartSummary
from scrubd.policy.smart.watch import SmartWatch
from scrubd.reader.smart_poller import PollResult
from tests.rigs.disk_state import HeldDisk

FARM_TEXT = """
Seagate Field Access Reliability Metrics log (FARM) (GP Log 0xa6)
\tFARM Log Page 1: Drive Information
\t\tSerial Number: OTHER
\t\tPower on Hours: 27000
\t\tSpindle Power on Hours: 26000
\t\tModel Number:
"""
LOGS = {
    "ATA": """Device Model: M
# 1  Extended offline    Aborted by host               90%       900         -
# 2  Short offline       Completed without error       00%       800         -
# 3  Extended offline    Completed: read failure       10%       700         4096
""",
    "SCSI": """Vendor: V
# 1  Background long   Aborted (by user command)   -     900                 - [-   -    -]
# 2  Background short  Completed                   -     800                 - [-   -    -]
# 3  Background long   Failed in segment -->       7     700              4096 [0x3 0x11 0x0]
""",
    "NVMe": """Model Number: M
 0   Extended          Aborted: Controller Reset               900            -     -   -   -    -
 1   Short             Completed without error                 800            -     -   -   -    -
 2   Extended          Completed: failed segments              700         4096     1   7 0x2 0x81
""",
}


def hours(said, **more):
    return SmartReport("ATA", healthy=True, power_on_hours=said, **more)


def logged(at_hours):
    return {"self_tests": (SelfTest("short", "passed", at_hours),)}


def parsed(text):
    return parse_report((text if isinstance(text, str) else json.dumps(text)).encode()).report


def told(disk, report):
    disk.step(answer=PollResult(Question.REPORT, Power.AWAKE, report))
    return disk.state.status()


@pytest.mark.parametrize(
    ("reports", "age"),
    [
        ([hours(3)], DriveAge(3)),
        ([hours(27_000, farm_hours=27_002)], DriveAge(27_002)),
        ([hours(27_000, farm_hours=3)], DriveAge(27_000)),
        ([hours(70_000, **logged(4_000))], DriveAge(70_000)),
        ([hours(3, **logged(65_535))], DriveAge(3)),
        ([hours(900), hours(None)], DriveAge(900)),
        ([hours(900), hours(0), hours(901)], DriveAge(901)),
        ([hours(3, farm_hours=27_000)], DriveAge(27_000, "reset", "farm")),
        ([hours(3, farm_hours=60_000), hours(4)], DriveAge(60_000, "reset", "farm")),
        ([hours(3, statistics_hours=9_000)], DriveAge(9_000, "reset", "statistics")),
        ([hours(3, **logged(9_000))] * 2, DriveAge(9_000, "behind", "self-test")),
        ([hours(9_000), hours(3)], DriveAge(9_000, "behind", "earlier")),
        ([hours(1_092), hours(0), hours(1)], DriveAge(1_092, "behind", "earlier")),  # in minutes
        ([hours(9), hours(90_000), hours(10), hours(11)], DriveAge(11)),
        ([hours(9), hours(9_000), hours(9_000), hours(10)], DriveAge(9_000, "behind", "earlier")),
        ([hours(9, farm_hours=90_000), hours(10, farm_hours=10)], DriveAge(10)),
        ([hours(3), hours(3, farm_hours=9_000), hours(4)], DriveAge(9_000, "reset", "farm")),
        ([hours(3, farm_hours=65_540)], DriveAge(65_540, "wrapped", "farm")),
        ([hours(65_535), hours(0), hours(500)], DriveAge(66_036, "wrapped", "earlier")),
        ([hours(300, **logged(65_000))], DriveAge(65_836, "wrapped", "self-test")),
    ],
)
def test_age_never_falls_and_a_wrap_is_told_from_a_reset(reports, age):
    watch = SmartWatch()
    for report in reports:
        watch.observe(report, 0)
    assert watch.age == age


def test_a_later_self_test_is_told_of_but_is_not_called_a_reset():
    report = hours(87, **logged(5_218))  # a real Toshiba, whose hours smartctl takes for minutes
    text = age_text(SmartSummary.of(report, age_after(report, DriveAge())))
    assert text.startswith("SMART says 87 hours, but its log of self-tests shows 5,218 hours. ")
    assert "was reset" not in text


def test_a_drive_whose_hours_wrap_does_not_become_young():
    disk = HeldDisk()
    assert [told(disk, hours(said)).phase for said in (65_535, 0)] == ["normal"] * 2
    assert "at least 65,536 hours (7.5 years)" in age_text(disk.state.status().smart)


@pytest.mark.parametrize(
    "log",
    [
        {"page_1_drive_information": {"poh": 27_000}},
        {"drive_information": {"power_on_hour": 27_000}},
    ],
)
def test_farms_hours_are_read_from_sata_and_sas(log):
    assert parsed({"seagate_farm_log": log}).farm_hours == 27_000


def test_farms_text_is_not_taken_for_the_rest_of_the_report():
    report = parsed(f"{LOGS['ATA']}{FARM_TEXT}")
    assert (report.protocol, report.serial, report.farm_hours) == ("ATA", None, 27_000)


@pytest.mark.parametrize("protocol", LOGS)
def test_self_tests_are_told_and_a_later_one_hides_no_failure(protocol):
    assert self_tests_text(SmartSummary.of(parsed(LOGS[protocol]), DriveAge())) == (
        "The last long self-test was aborted at hour 900. The last short self-test passed at hour "
        "800. An earlier long self-test failed at hour 700."
    )


def test_an_aborted_long_test_of_scrubds_is_noted_until_one_ends():
    disk = HeldDisk("long_self_test: 90d")
    disk.step(answer=PollResult(Question.LONG_SELF_TEST))
    for result, count in ("aborted", 1), ("passed", 0):
        status = told(disk, hours(900, self_tests=(SelfTest("long", result, 900),)))
        assert sum("was aborted" in problem for problem in status.problems) == count


def attribute(number, name, value, raw, threshold=0):
    row = {"id": number, "name": name, "value": value, "thresh": threshold}
    table = [row | {"raw": {"string": str(raw)}}]
    return {"smart_status": {"passed": True}, "ata_smart_attributes": {"table": table}}


@pytest.mark.parametrize(
    ("row", "level"),
    [
        ((22, "Helium_Level", 30, 30, 25), 30),
        ((22, "Helium_Level", 100, 6553700, 25), 100),
        ((22, "Unknown_Attribute", 30, 30, 25), 30),
        ((22, "Unknown_Attribute", 30, 30), None),
        ((23, "Helium_Condition_Lower", 80, 0, 75), 80),
    ],
)
def test_helium_is_known_under_each_makers_name(row, level):
    assert parsed(attribute(*row)).helium_percent == level


def test_falling_helium_counts_and_is_announced_once_for_each_step():
    watch, levels = SmartWatch(), (100, 97, 85, 84, 86, 30, 31)
    news = [n for n in levels if watch.observe(hours(1, helium_percent=n), 0).messages]
    assert news == [85, 30]
    health = [judge(Evidence(hours(1, helium_percent=n)), 0).level for n in (97, 30)]
    assert health == ["ok", "watch"]


@pytest.mark.parametrize(
    ("row", "endurance_used", "wear"),
    [
        ((1, "Other", 100, 0), 97, 97),
        ((177, "Wear_Leveling_Count", 3, 2071), None, 97),
        ((177, "Wear_Leveling_Count", 0, 0), 100, None),
        ((231, "SSD_Life_Left", 3, 97), 97, None),
    ],
)
def test_wear_counts_unless_its_attribute_is_unused_or_runs_backwards(row, endurance_used, wear):
    document = attribute(*row) | {"endurance_used": {"current_percent": endurance_used}}
    assert parsed(document).wear_percent == wear


@pytest.mark.parametrize(("spinups", "blamed"), [(7, False), (8, True), (None, True)])
def test_the_drives_count_of_spin_ups_tells_a_slow_read_from_a_stop(spinups, blamed):
    disk = HeldDisk("sleeps: yes")
    sleep = disk.record.memory.sleep
    told(disk, hours(900, spinups=7))
    sleep.note_spinning(disk.now_s)
    sleep.note_own_read(disk.now_s + 599)
    disk.now_s += 606
    sleep.note_read_time(6, disk.now_s)
    sleep.note_own_read(disk.now_s)
    disk.lease.smart.schedule.has_smart = True
    assert disk.decide().question is Question.REPORT
    told(disk, hours(900, spinups=spinups))
    assert bool(sleep.stop) == blamed


def test_after_one_sector_that_counts_twice_as_eight_saving_the_file_comes_first():
    disk = HeldDisk(bad=[(4096, 4096)])
    for count in 0, 8:
        told(disk, hours(900, pending_sectors=count, uncorrectable_errors=count))
    texts = [step[0] for step in advice_for(disk.run_passes().state.status())]
    assert any(text.startswith("Save its damaged files first, and then replace") for text in texts)


@pytest.mark.parametrize("accepted", [False, True])
def test_an_owner_who_has_kept_a_reset_drive_is_not_told_again_to_return_it(accepted):
    report, age = hours(3, farm_hours=27_000), DriveAge(27_000, "reset", "farm", accepted)
    judged = JudgedReport(report, judge(Evidence(report), 0), age)
    assert ("return it" in judged.next_step) != accepted
