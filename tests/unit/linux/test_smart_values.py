"""What is believed of a report: values that no such drive can have, and damage in odd places."""

import json
import lzma
import re

import pytest

from scrubd.linux.smart.parse import parse_report
from scrubd.policy.health.verdict import Evidence, judge
from scrubd.policy.smart.report import HOT, SPARE_LOW, WORN
from tests.rigs.needs import shared_data

SECTORS = 3_907_029_168
UNCORRECTABLE = "0x04 0x008 4 {} --- Number of Reported Uncorrectable Errors"
FLASH = "Rotation Rate: Solid State Device"


def ata(*lines, model="M", sectors=SECTORS):
    head = [f"Device Model: {model}", f"User Capacity: {sectors * 512:,} bytes [some TB]"]
    head += ["Sector Sizes: 512 bytes logical, 4096 bytes physical"]
    head += ["SMART overall-health self-assessment test result: PASSED"]
    return parse_report("\n".join([*head, *lines]).encode()).report


def attribute(name, raw, flags="-O--CK", failed="-"):
    return f"{name} {flags} 100 100 000 {failed} {raw}"


def from_json(namespace=None, **document):
    return parse_report(json.dumps(document).encode(), namespace).report


@pytest.mark.parametrize(
    ("raw", "sectors", "count"),
    [
        (248_384, SECTORS, 248_384),
        (0x64646464, 31_277_232, None),
        (0x64646464, 10 * SECTORS, None),
        (0xFFFFFFFD, 10 * SECTORS, None),
        (2**48 - 1, SECTORS, None),
        (20_000_000, 31_277_232, None),
    ],
)
def test_a_drive_cannot_have_lost_a_large_part_of_its_sectors(raw, sectors, count):
    names = ["5 Reallocated_Sector_Ct", "197 Current_Pending_Sector", "198 Offline_Uncorrectable"]
    report = ata(*(attribute(name, raw) for name in names), sectors=sectors)
    assert list(report.counts.values()) == ([count] * 3 if count else [])


@pytest.mark.parametrize(
    ("model", "medium", "flags", "raw", "count"),
    [
        ("INTEL SSDSC2CW120A3", FLASH, "-O--CK", 12, None),
        ("OTHER", FLASH, "POSR--", 12, None),
        ("OTHER", FLASH, "-O-RCK", 146_106, 146_106),
        ("OTHER", "Rotation Rate: 7200 rpm", "-O--CK", 0x120014, 0x14),
    ],
)
def test_attribute_187_may_be_a_rate_or_packed(model, medium, flags, raw, count):
    report = ata(medium, attribute("187 Uncorrectable_Error_Cnt", raw, flags), model=model)
    assert report.reported_uncorrectable == count


@pytest.mark.parametrize(("raw", "celsius"), [(94, 94), (100, None), (127, None), (133, None)])
def test_a_temperature_that_no_working_drive_has_is_unknown(raw, celsius):
    assert ata(attribute("194 Temperature_Celsius", raw)).temperature_celsius == celsius


def test_an_age_of_a_century_is_unknown():
    assert ata(attribute("9 Power_On_Hours", 923_429)).power_on_hours is None


@pytest.mark.parametrize("lba", [0, 2**28 - 1, SECTORS, 2**32 - 1, SECTORS - 1])
def test_an_error_at_no_possible_address_is_an_error_without_one(lba):
    report = ata(
        "Error 3 occurred",
        f"40 51 00 4d 00 00 40 Error: UNC at LBA = {lba:#x} = {lba}",
        f"# 1 Short offline Completed: read failure 90% 100 {lba}",
    )
    assert (len(report.logged_errors), len(report.failed_self_tests)) == (1, 1)
    assert report.error_lbas == ([lba] if lba == SECTORS - 1 else [])


def test_device_statistics_give_what_no_attribute_does():
    others = ["0x06 0x018 4 7 --- Number of Interface CRC Errors"]
    others += ["0x07 0x008 1 113 N-- Percentage Used Endurance Indicator"]
    report = ata(UNCORRECTABLE.format(5), *others)
    assert (report.past_errors, report.crc_errors, report.worn_out) == (5, 7, True)
    assert ata(UNCORRECTABLE.format(5), attribute("187 Reported_Uncorrect", 5)).past_errors == 0
    rows = [{"name": "Number of Reported Uncorrectable Errors", "value": 5}]
    assert from_json(ata_device_statistics={"pages": [{"table": rows}]}).past_errors == 5


def test_statistics_that_some_flash_fills_with_other_things_are_unknown():
    wear = "0x07 0x008 1 255 --- Percentage Used Endurance Indicator"
    report = ata(FLASH, UNCORRECTABLE.format(7_980_079), wear)
    assert (report.past_errors, report.wear_percent) == (None, None)


@pytest.mark.parametrize(
    ("name", "count"), [("UDMA_CRC_Error_Count", 9), ("Host_Writes_GiB", None)]
)
def test_attribute_199_counts_cable_errors_if_its_name_says_so(name, count):
    report = ata(attribute(f"199 {name}", 9))
    assert (report.crc_errors, report.counts) == (count, {})


def test_attributes_that_are_failing_now_are_named():
    rows = [
        attribute("1 Raw_Read_Error_Rate", 0, failed="Past"),
        attribute("169 Unknown_Attribute", 0, failed="NOW"),
        "184 End-to-End_Error 0x0032 090 090 099 Old_age Always FAILING_NOW 10",
    ]
    report = ata(*rows)
    assert report.failing_attributes == ("Unknown_Attribute_169", "End-to-End_Error")
    table = [{"id": 184, "name": "End-to-End_Error", "when_failed": "now"}]
    report = from_json(ata_smart_attributes={"table": table})
    assert report.failing_attributes == ("End-to-End_Error",)


@pytest.mark.parametrize(
    ("warning", "used", "alarms", "expects_to_fail"),
    [
        (0x02, 1, (HOT,), False),
        (0x06, 137, (HOT, WORN), False),
        (0x01, 50, (SPARE_LOW,), False),
        (0x04, 0, ("its reliability is degraded",), True),
        (0x0A, 105, (HOT, "it has become read-only"), True),
        (0x40, 0, ("it has raised a critical warning",), True),
    ],
)
def test_an_nvme_warning_has_its_cause(warning, used, alarms, expects_to_fail):
    log = {"critical_warning": warning, "percentage_used": used, "available_spare": 11}
    text = f"Model Number: M\nCritical Warning: {warning:#04x}\n"
    text += f"Available Spare: 11%\nAvailable Spare Threshold: 10%\nPercentage Used: {used}%"
    for report in (
        from_json(nvme_smart_health_information_log=log),
        parse_report(text.encode()).report,
    ):
        assert (report.alarms, report.expects_to_fail) == (alarms, expects_to_fail)
        assert (report.wear_percent, report.spare_percent) == (used, 11)


def test_an_address_in_another_nvme_namespace_is_not_this_disks():
    entry = {"status_field": {"value": 0x281}}
    table = [entry | {"error_count": n, "nsid": n, "lba": {"value": 100 * n}} for n in (1, 2)]
    report = from_json(2, nvme_error_information_log={"table": table})
    assert report.logged_errors == ((1, None), (2, 200))


def test_a_sas_warning_for_heat_is_no_failure():
    status = "Vendor: V\nSMART Health Status: Warning - specified temperature exceeded [asc=b]"
    report = parse_report(status.encode()).report
    assert (report.healthy, report.too_hot, report.expects_to_fail) == (False, True, False)
    health = judge(Evidence(report), 0)
    assert health.level == "ok" and "temperature" in health.reasons[0]


def test_of_a_sas_drives_scans_what_is_not_mended_is_pending():
    scans = [(16, 1, 5), (32, 3, 1), (48, 3, 4), (32, 3, 6), (64, 3, 1)]
    words = {1: "Require Write or Reassign Blocks command", 4: "Reassignment by disk failed"}
    words |= {5: "Recovered via rewrite in-place", 6: "Reassigned by app, has valid data"}
    lines = ["Vendor: V", "write: 0 0 0 0 0 1.000 8", "verify: 0 0 0 0 0 1.000 30"]
    results = {}
    for number, (lba, key, status) in enumerate(scans, 1):
        lines.append(f"{number} 80:00 {lba:016x} [{key},11,0] {words[status]}")
        row = {"lba": lba, "sense_key": {"value": key}, "reassign_status": {"value": status}}
        results[f"result_{number}"] = row
    counters = {
        "write": {"total_uncorrected_errors": 8},
        "verify": {"total_uncorrected_errors": 30},
    }
    for report in (
        parse_report("\n".join(lines).encode()).report,
        from_json(scsi_background_scan=results, scsi_error_counter_log=counters),
    ):
        assert (report.error_lbas, report.pending_sectors, report.past_errors) == ([64, 48], 2, 39)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("attribute-failing-now", {"failing_attributes": ["End-to-End_Error"]}),
        ("intel-520-187", {"reported_uncorrectable": None}),
        ("lba-bytes-shuffled", {"error_lbas": []}),
        ("no-sensor-128", {"temperature_celsius": None}),
        ("nvme-only-hot", {"alarms": [HOT], "temperature_celsius": 84}),
        ("pending-0x64646464", {"pending_sectors": None}),
        ("sas-background-scan", {"error_lbas": [305419896], "past_errors": 38}),
        ("statistics-only", {"past_errors": 5}),
        ("unc-at-lba-0", {"error_lbas": []}),
    ],
)
def test_the_cases_from_the_field(name, values):
    report = parse_report((shared_data("smart-cases") / f"{name}.txt").read_bytes()).report
    assert values.items() <= report.to_json().items()


def test_no_real_drive_has_a_value_that_it_cannot_have_or_is_ok_with_damage():
    with lzma.open(shared_data("smart-samples") / "hw-probe.jsonl.xz") as file:
        texts = [json.loads(line)["report"] for line in file]
    for text in texts:
        report = parse_report(text.encode()).report
        if capacity := re.search(r"(?:User Capacity|Namespace 1 Size\S*): +([^\[b]+)", text):
            sectors = int(re.sub(r"\D", "", capacity[1])) // (report.sector_bytes or 512)
            assert all(0 < lba < sectors for lba in report.error_lbas), report
            assert all(count < sectors for count in report.counts.values()), report
        assert 0 < (report.temperature_celsius or 1) < 100, report
        failing = re.search(r"(?m)^ *\d+ \S+ .* (FAILING_)?NOW ", text)
        assert bool(failing) == bool(report.failing_attributes), report
        pending = re.search(r"(?m)^197 Current_Pending_Sector .* [1-9]\d{0,5}$", text)
        assert not (failing or pending) or judge(Evidence(report), 0).level != "ok", report
