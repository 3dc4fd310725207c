import copy
import json
from dataclasses import asdict

import pytest

from scrubd.core.units import DAY_S, HOUR_S
from scrubd.linux.smart.parse import parse_report
from scrubd.policy.smart.report import COUNTS, HOT, WORN, FailedSelfTest, SmartReport
from scrubd.policy.smart.watch import SmartChanges, SmartWatch

NOTHING = SmartChanges()


class Drive:
    """Polls every half hour, each time with a watch that is a copy, as after a restart."""

    def __init__(self, **values):
        self.watch, self.now_s = SmartWatch(), 1e9
        self.values = {"protocol": "ATA", "serial": "A", "healthy": True} | dict.fromkeys(COUNTS, 0)
        self.first = self.poll(**values)

    def poll(self, after_s=1800, **values):
        self.now_s += after_s
        self.values |= values
        self.watch = copy.deepcopy(self.watch)
        return self.watch.observe(SmartReport(**self.values), self.now_s)

    def fail_reads(self, count):
        self.watch.note_failed_reads(count, self.now_s)


def failed(*tests):
    return {"failed_self_tests": tuple(FailedSelfTest(*test) for test in tests)}


@pytest.mark.parametrize("name", COUNTS)
def test_a_rise_is_one_new_error(name):
    drive = Drive()
    assert drive.poll(**{name: 8}) == SmartChanges((f"{COUNTS[name]} rose from 0 to 8",), True)
    assert drive.poll() == NOTHING


def test_a_standing_count_is_quiet_for_months_and_its_rise_is_not_whatever_health_says():
    drive = Drive(uncorrectable_errors=1, reallocated_sectors=2000, **failed((5, 77)))
    assert {drive.first, *(drive.poll(DAY_S) for _ in range(90))} == {NOTHING}
    news = drive.poll(uncorrectable_errors=5)
    assert news == SmartChanges(("uncorrectable errors rose from 1 to 5",), True)


def test_packed_and_vendor_values_raise_nothing():
    watch = SmartWatch()
    for step in range(1, 5):
        rows = [
            (1, "Raw_Read_Error_Rate", step * 10**8),
            (5, "Reallocated_Sector_Ct", f"16 (0 {step})"),
            (7, "Seek_Error_Rate", step * 10**10),
            (188, "Command_Timeout", 4295032833 * step),
            (198, "Host_Reads_GiB", step * 1000),
        ]
        lines = [f"{n} {name} 0x0032 100 100 000 Old_age Always - {raw}" for n, name, raw in rows]
        report = parse_report("\n".join(["Device Model: M", *lines]).encode()).report
        assert report.counts == {"reallocated_sectors": 16}
        assert watch.observe(report, step * HOUR_S) == NOTHING


def test_sectors_pending_at_the_first_reading_are_errors_now_with_the_logged_addresses():
    drive = Drive(pending_sectors=8, logged_errors=((3, 90), (2, 77)), **failed((5, 77)))
    assert drive.first == SmartChanges(("8 sectors are pending",), True, (77, 90))
    assert drive.poll() == NOTHING


def test_a_count_that_flickers_is_news_again_only_after_30_days():
    drive = Drive(pending_sectors=8)
    for _ in range(50):
        assert drive.poll(DAY_S, pending_sectors=0) == NOTHING
        assert drive.poll(DAY_S, pending_sectors=8) == NOTHING
    for _ in range(31):
        drive.poll(DAY_S, pending_sectors=0)
    assert drive.poll(pending_sectors=1).new_error


def test_the_last_reading_counts_however_old():
    drive = Drive(reallocated_sectors=5)
    assert drive.poll(400 * DAY_S) == NOTHING
    assert drive.poll(400 * DAY_S, reallocated_sectors=6).new_error


def test_a_missing_value_or_log_is_unknown_and_not_zero():
    old = {"pending_sectors": 4, "reallocated_sectors": 9, "logged_errors": ((1, 2),)}
    drive = Drive(**old, **failed((5, 77)))
    gone = {"pending_sectors": None, "reallocated_sectors": None, "logged_errors": ()}
    assert drive.poll(40 * DAY_S, **gone, **failed()) == NOTHING
    assert drive.poll(40 * DAY_S, **old, **failed((5, 77))) == NOTHING


def test_a_report_without_readings_is_no_baseline():
    watch = SmartWatch()
    watch.observe(SmartReport(model="RAID volume"), 0)
    assert watch.observe(SmartReport(healthy=True, **failed((5, 77))), 1) == NOTHING


def test_a_pending_sector_that_is_reallocated_is_a_repair():
    drive = Drive(pending_sectors=8)
    assert drive.poll(pending_sectors=4, reallocated_sectors=4) == NOTHING
    assert drive.poll(pending_sectors=0) == NOTHING
    assert drive.poll(reallocated_sectors=8) == NOTHING
    assert drive.poll(reallocated_sectors=9).new_error


def test_growth_from_scrubds_own_failed_reads_is_no_second_error():
    drive = Drive()
    drive.fail_reads(4)
    log = tuple((number, 500) for number in (4, 3, 2, 1))
    assert drive.poll(pending_sectors=8, reported_uncorrectable=4, logged_errors=log) == NOTHING
    assert drive.poll(5 * DAY_S, uncorrectable_errors=8) == NOTHING
    assert drive.poll(5 * DAY_S, reallocated_sectors=1) == NOTHING


def test_failed_reads_explain_a_reading_that_comes_late_but_not_the_one_after():
    drive = Drive()
    drive.fail_reads(4)
    assert drive.poll(60 * DAY_S, pending_sectors=1) == NOTHING
    assert drive.poll(pending_sectors=2).new_error


def test_failed_reads_explain_only_so_much():
    drive = Drive()
    drive.fail_reads(1)
    assert drive.poll(pending_sectors=9).new_error


def test_a_newly_failed_self_test_gives_its_address_though_hours_wrap_and_the_log_rolls():
    drive = Drive(**failed((65530, 10), (65000, 20)))
    news = drive.poll(**failed((4, 30), (65530, 10)))
    assert news == SmartChanges(("a self-test failed at LBA 30",), True, (30,))
    assert drive.poll(**failed((4, 30))) == NOTHING


def test_a_self_test_that_fails_at_a_known_address_is_announced_and_does_not_accelerate():
    drive = Drive()
    drive.poll(**failed((4, 30)))
    assert drive.poll(**failed((9, 30), (4, 30))) == SmartChanges(("a self-test failed at LBA 30",))


def test_a_failed_self_test_without_an_address_is_a_new_error():
    assert Drive().poll(**failed((4, None))) == SmartChanges(("a self-test failed",), True)


def test_one_self_test_in_the_long_and_the_short_log_is_one():
    assert Drive(**failed((4, 2**32 + 8))).poll(**failed((4, 8))) == NOTHING


def test_a_logged_error_is_new_once_however_often_others_read_the_sector():
    drive = Drive()
    news = drive.poll(logged_errors=((2, 0), (1, 0)))
    assert news == SmartChanges(("the drive logged 1 read error at LBA 0",), True, (0,))
    assert drive.poll(logged_errors=((3, 0), (2, 0)), reported_uncorrectable=1) == NOTHING


def test_a_pending_sector_at_a_new_address_is_news_though_the_count_stands():
    drive = Drive(pending_sectors=1, pending_lbas=(5,))
    assert drive.poll(pending_lbas=(6,)).lbas == (6,)


def test_failed_health_is_announced_once_per_failure_even_at_the_first_reading():
    drive = Drive(healthy=False)
    assert drive.first == SmartChanges(("overall health failed",))
    assert {drive.poll(healthy=state) for state in (False, None, False, True)} == {NOTHING}
    assert drive.poll(healthy=False) == drive.first


def test_another_drive_behind_the_same_volume_gets_its_own_baseline():
    assert Drive().poll(serial="B", reallocated_sectors=50) == NOTHING


def test_the_state_stays_small_and_keeps_the_highest_value():
    watch = SmartWatch()
    for step in range(600):
        watch.note_failed_reads(1, step * 60)
        log = ((step, step),)
        watch.observe(SmartReport(pending_sectors=9000 - step, logged_errors=log), step)
    assert len(json.dumps(asdict(watch))) < 16_000
    assert watch.highs["pending_sectors"][0].amount == 9000


def test_each_new_entry_without_an_address_is_news():
    drive = Drive(logged_errors=((1, None),))
    news = drive.poll(logged_errors=((3, None), (2, None), (1, None)))
    assert news == SmartChanges(("the drive logged 2 read errors",), True)
    assert drive.poll(logged_errors=((4, None), (3, None))).new_error


def test_an_entry_that_was_stored_with_a_false_address_is_no_news_without_it():
    drive = Drive(logged_errors=((1, 0),), **failed((5, 2**32 - 1)))
    assert drive.poll(logged_errors=((1, None),), **failed((5, None))) == NOTHING


def test_wear_and_a_failing_attribute_are_named_once_and_heat_is_no_warning():
    drive = Drive()
    assert drive.poll(healthy=False, alarms=(HOT,)) == NOTHING
    assert drive.poll(alarms=(HOT, WORN)) == SmartChanges((WORN,))
    assert drive.poll(alarms=(WORN, "it is on fire")).messages == (
        "overall health failed",
        "it is on fire",
    )
    flickering = [drive.poll(failing_attributes=names).messages for names in [("A",), (), ("A",)]]
    assert flickering == [("the attribute A is failing",), (), ()]


def test_a_drive_that_is_not_ready_is_announced_each_time_that_it_begins():
    drive = Drive()
    for _ in range(2):
        assert [drive.watch.observe_fault("broken").messages for _ in "12"] == [("broken",), ()]
        assert drive.poll() == NOTHING


def test_errors_in_the_device_statistics_are_news_unless_scrubd_caused_them():
    drive = Drive(past_errors=5)
    assert drive.first == NOTHING
    assert drive.poll(past_errors=6).new_error
    drive.fail_reads(1)
    assert drive.poll(past_errors=8) == NOTHING


def test_a_flood_of_failed_reads_is_kept_as_one_amount_a_minute():
    watch = SmartWatch()
    for tenth in range(1, 1201):
        watch.note_failed_reads(1, tenth / 10)
    assert [entry.amount for entry in watch.expected["pending_sectors"]] == [4800, 4800]
