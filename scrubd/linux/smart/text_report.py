"""Reads smartctl's text: the counts through pySMART, and here what it lacks or gets wrong."""

import re
from collections.abc import Iterator
from itertools import islice

from scrubd.linux.smart import pysmart, values
from scrubd.policy.smart.report import (
    LOG_ENTRIES_MAX,
    SelfTest,
    SelfTestKind,
    SelfTestResult,
    SmartReport,
)

# Patterns see lines of bounded length, with single spaces and none at either end.
LINES_MAX = 6_000  # -x on a SAS drive with a full log of background scans has about 2,300
_LINE_LENGTH_MAX = 200

_PROTOCOL_SIGNS = {
    "NVMe": r"Model Number:|=== START OF SMART DATA SECTION|SMART/Health Information",
    "ATA": r"Device Model:|ATA Version is:|ID# ATTRIBUTE_NAME|SMART overall-health"
    r"|SMART (?:Extended|Error Log|Self-test log structure)",
    "SCSI": r"Vendor:|Product:|Device: .+ Version:|SMART Health Status:|Current Drive Temperature:"
    r"|Elements in grown defect list:|Error counter log:|SMART Self-test log$",
}
# Each gives the words for a test's kind and result, its hours, and the address at which it failed.
_SELF_TESTS = {
    "ATA": r"# ?\d+ (.*) \d+% (\d+) (\S+)$",
    "SCSI": r"# ?\d+ (.*) (\S+) (\S+) ?\[.*\]$",
    "NVMe": r"\d+ ((?:Short|Extended|Vendor specific) [^\d\n]+) (\d+) (\S+)",
}
_SELF_TEST_KINDS: dict[SelfTestKind, str] = {"short": "[Ss]hort", "long": "Extended|long"}
_SELF_TEST_RESULTS: dict[SelfTestResult, str] = {
    "failed": "Completed: |Fatal |segment failed|Failed in ",
    "running": "in progress",
    "passed": "Completed",
}
_NO_SELF_TESTS = r"No [Ss]elf-tests (have been logged|Logged)"
# Its lines look like those of other parts of a report, and of other protocols.
_FARM_LOG = r"(?m)^Seagate Field Access Reliability Metrics log.*(?:\n.+)*"
_SELF_TEST_RUNNING = (
    r"Self-test execution status: \( ?2[45]\d\)|# ?1 .*Self test in progress"
    r"|Self-test status: (?!No ).*in progress"
)
_SIZE = r"(?:User Capacity|Namespace \d+ Size(?:/Capacity)?): ([^\[b\n]+)"
_TOTAL_SIZE = r"Total NVM Capacity: ([^\[b\n]+)"
_SECTOR_SIZE = r"(?:Sector Sizes?|Logical block size|Namespace \d+ Formatted LBA Size): (\d+)"
_PHYSICAL_SIZE = r"(?:Sector Sizes: .*, |Sector Size: |Physical block size: )(\d+)"
_SCAN_RESULT = r"\d+ \d+:\d+ ([0-9a-f]{16}) \[(\w+),\S+ (.+)"
_SCAN_UNMENDED = r"Require Write|Reassignment by disk failed|.*has no valid data|Unsuccessfully"


def tidy(lines: list[str]) -> str:
    """Return lines as the patterns here expect them, whatever was done to their spacing."""
    return "\n".join(" ".join(line[:_LINE_LENGTH_MAX].split()) for line in lines[:LINES_MAX])


def report_from_text(text: str, namespace: int | None) -> SmartReport:
    """Read text that has been through `tidy`."""
    farm_hours = _number(r"Power on Hours?: (\d+)", "\n".join(re.findall(_FARM_LOG, text)))
    text = re.sub(_FARM_LOG, "", text)
    protocol = next((name for name, sign in _PROTOCOL_SIGNS.items() if _find(sign, text)), None)
    if protocol is None:
        return SmartReport(farm_hours=farm_hours)
    rotation = _value(r"Rotation Rate: (Solid|\d+ rpm)", text)
    shared = SmartReport(
        protocol=protocol,
        model=values.label(_model(text)),
        serial=values.label(_value(r"Serial [Nn]umber: (.+)", text)),
        flash=True if protocol == "NVMe" else None if rotation is None else rotation == "Solid",
        size_bytes=_size_bytes(_SIZE, text),
        total_bytes=_size_bytes(_TOTAL_SIZE, text),
        sector_bytes=_number(_SECTOR_SIZE, text),
        healthy=_healthy(text),
        physical_sector_bytes=_number(_PHYSICAL_SIZE, text),
        farm_hours=farm_hours,
        self_test_running=bool(_find(_SELF_TEST_RUNNING, text)),
    )
    is_empty = bool(_find(_NO_SELF_TESTS, text))
    tests = values.from_self_tests(_self_tests(text, protocol), was_read=is_empty)
    if protocol == "NVMe":
        return values.merged(_nvme(text, namespace), shared, tests)
    return values.merged(_ata(text, shared) if protocol == "ATA" else _scsi(text), shared, tests)


def _lines(pattern: str, text: str) -> Iterator[re.Match[str]]:
    return re.finditer(rf"^(?:{pattern})", text, re.MULTILINE | re.ASCII)


def _find(pattern: str, text: str) -> re.Match[str] | None:
    return next(_lines(pattern, text), None)


def _value(pattern: str, text: str) -> str | None:
    found = _find(pattern, text)
    return found[1] if found else None


def _number(pattern: str, text: str) -> int | None:
    return values.first_number(_value(pattern, text))


def _numbers(pattern: str, text: str) -> tuple[int, ...]:
    found = (values.first_number(row[1]) for row in islice(_lines(pattern, text), LOG_ENTRIES_MAX))
    return tuple(number for number in found if number is not None)


def _paragraph(heading: str, text: str) -> str:
    found = _find(heading, text)
    return text[found.end() :].partition("\n\n")[0] if found else ""


def _model(text: str) -> str:
    parts = (_value(rf"{key}: (.+)", text) for key in ("Vendor", "Product"))
    return (
        _value(r"(?:Device Model|Model Number): (.+)", text)
        or _value(r"Device: (.+) Version:", text)  # SCSI in smartctl 5
        or " ".join(filter(None, parts))
    )


def _size_bytes(pattern: str, text: str) -> int | None:
    return values.first_number(re.sub("[^0-9]", "", _value(pattern, text) or ""))


def _healthy(text: str) -> bool | None:
    if result := _value(r"SMART overall-health .*result: (PASSED|FAILED)", text):
        return result == "PASSED"
    status = _value(r"SMART Health Status: (.+)", text)
    return None if status is None else status == "OK"


def _self_tests(text: str, protocol: str) -> Iterator[tuple[SelfTest, int | None]]:
    # The extended logs hold whole addresses, and the others only their low bits.
    extended = _paragraph(r"SMART Extended Self-test Log Version.*", text)
    for row in _lines(_SELF_TESTS[protocol], extended if "\n#" in extended else text):
        kinds = (kind for kind, sign in _SELF_TEST_KINDS.items() if re.search(sign, row[1]))
        results = (result for result, sign in _SELF_TEST_RESULTS.items() if re.search(sign, row[1]))
        test = SelfTest(next(kinds, "other"), next(results, "aborted"), values.first_number(row[2]))
        yield test, values.first_number(row[3])


def _ata(text: str, drive: SmartReport) -> SmartReport:
    recovery = _value(r"SCT Error Recovery Control.*\nRead: (\S+)", text)
    if _find(r"SCT Error Recovery Control command not supported", text):
        recovery = "Disabled"
    rest = SmartReport(
        temperature_celsius=values.celsius(_number(r"Current Temperature: (\d+) Celsius", text)),
        logged_errors=tuple(islice(_ata_errors(text), LOG_ENTRIES_MAX)),
        pending_lbas=_numbers(r"\d+ (\d+) \S+$", _paragraph(r"Index LBA Hours", text)),
        error_recovery_limited=None if recovery is None else recovery != "Disabled",
    )
    tables = values.from_ata_tables(pysmart.ata_attributes(text), _statistics(text), drive)
    return values.merged(tables, rest)


def _statistics(text: str) -> dict[str, int | None]:
    rows = _lines(r"\w+ 0x\w+ \d (\d+)\S*(?: [-NDC]{3}\+?)? (.+)", text)
    return {row[2]: values.first_number(row[1]) for row in rows}


def _ata_errors(text: str) -> Iterator[tuple[int, int | None]]:
    # The extended log's entries have a slot in brackets after their number.
    has_extended = bool(_find(r"Error \d+ \[\d+\] occurred", text))
    number = None
    for line in _lines(r"Error (\d+) (\[\d+\] )?occurred|[0-9a-f]{2} [-0-9a-f ]+Error: (.*)", text):
        if line[1]:
            number = values.first_number(line[1]) if bool(line[2]) == has_extended else None
        elif entry := values.ata_medium_error(number, line[3]):
            yield entry


def _scsi(text: str) -> SmartReport:
    rest = SmartReport(
        power_on_hours=_number(r"number of hours powered up = (\d+)", text),
        temperature_celsius=values.celsius(_number(r"Current Drive Temperature: (\d+) C", text)),
        alarms=values.scsi_alarms(_value(r"SMART Health Status: (.+)", text)),
        wear_percent=_number(r"Percentage used endurance indicator: (\d+)", text),
        spinups=_number(r"Accumulated start-stop cycles: (\d+)", text),
    )
    defects = SmartReport(
        pending_sectors=_number(r"Pending defect count: ?(\d+)", text),
        pending_lbas=_numbers(r"\d+: (0x[0-9a-f]+) ?,", text),
    )
    scans = (
        values.ScanResult(
            values.first_number(f"0x{row[1]}"),
            values.first_number(f"0x{row[2]}"),
            mended=not re.match(_SCAN_UNMENDED, row[3]),
        )
        for row in _lines(_SCAN_RESULT, text)
    )
    uncorrected = _numbers(r"(?:write|verify):(?: \S+){6} (\d+)$", text)
    logs = values.from_scsi_logs(uncorrected, scans, defects)
    return values.merged(pysmart.scsi_report(text), rest, logs)


def _nvme(text: str, namespace: int | None) -> SmartReport:
    namespace = namespace or _number(r"Namespace (\d+) Size", text)
    row_form = r"\d+ (\d+) \S+ \S+ (0x[0-9a-f]{4}) \S+ (\S+) ?(\S*)"
    errors = (
        (
            values.first_number(row[1]) or 0,
            values.nvme_address(
                values.first_number(row[3]), values.first_number(row[4]), namespace
            ),
        )
        for row in _lines(row_form, _paragraph("Num ErrCount", text))
        if values.is_nvme_medium_error(int(row[2], 16) >> 1)
    )
    rest = SmartReport(logged_errors=tuple(islice(errors, LOG_ENTRIES_MAX)))
    return values.merged(pysmart.nvme_report(text), rest)
