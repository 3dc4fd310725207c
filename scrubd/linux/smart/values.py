"""What smartctl's values mean, whether they came as text or as JSON."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

from scrubd.core.text import printable
from scrubd.linux.smart.quirks import ignored_attributes
from scrubd.policy.power.heat import is_temperature
from scrubd.policy.smart.report import (
    HOT,
    LOG_ENTRIES_MAX,
    NEARLY_WORN_PERCENT,
    SPARE_LOW,
    WORN,
    FailedSelfTest,
    SelfTest,
    SmartReport,
)

_NUMBER_MAX = 2**63 - 1  # what the store can hold
_NAME_LENGTH_MAX = 80
_NVME_MEDIUM_STATUSES = (0x280, 0x281)  # write fault, unrecovered read error
_NVME_ALARMS = {  # by their bit in the critical warning
    0x01: SPARE_LOW,
    0x02: HOT,
    0x04: "its reliability is degraded",
    0x28: "it has become read-only",
    0x10: "its protection against power loss has failed",
    0xC0: "it has raised a critical warning",
}
_NVME_DEGRADED = 0x04  # many drives raise this for wear alone
_SCSI_ALARMS = {"TEMPERATURE": HOT, "ENDURANCE LIMIT": WORN}
_SCSI_MEDIUM_ERROR = 3  # a sense key

# Vendors give ids their own meanings, such as Host_Reads_GiB for 198. These patterns take the
# names in smartctl's drive database that keep the usual one.
_COUNT_ATTRIBUTES = {
    "reallocated_sectors": (5, r"Realloc|Retired|Bad_Bl"),
    "pending_sectors": (197, r"Pending_Sector"),
    "uncorrectable_errors": (198, r"Uncor|_UNC_"),
}
_REPORTED_NAMES = r"Uncor|_Unc_|_UE_"
_COUNT_BITS_MAX = 32  # a raw value that is wider packs other fields above a count of 16 bits
_RAW_UNUSED = 2**48 - 1
_RATE_FLAGS = 0x09  # "prefailure" and "error rate": with both, 187 is no count
# Not 231: of an SSD that smartctl does not know, it calls the life that is left a temperature.
_TEMPERATURE_ATTRIBUTES = {194: "Temp", 190: "Temperature", 9: "Temperature", 220: "Temperature"}
# WP is smartctl's name for the bit UNC when the newest command in the queue was a write.
_MEDIUM_ERRORS = r"\b(UNC|WP|AMNF)\b"
_PER_HOUR = {"Half_Minutes": 120, "Minutes": 60, "Seconds": 3600}
# Their normalized value is the share of flash's life that is left.
_LIFE_NAMES = r"Wear_Leveling|SSD_Life_Left|Percent_Lifetime_(Remain|Used)"
_HELIUM, _HELIUM_THRESHOLD = 22, 25
_NEWEST_SELF_TESTS = 5


class Attribute(NamedTuple):
    name: str
    raw: str  # as printed, which is unpacked: "16 (0 3)" for 196624
    flags: int = 0
    failing: bool = False  # it is at its threshold now
    value: int | None = None  # normalized
    threshold: int | None = None


class ScanResult(NamedTuple):
    """An entry in the log of a SCSI drive's background scans."""

    lba: int | None
    sense_key: int | None
    mended: bool


def count(value: object) -> int | None:
    return value if type(value) is int and 0 <= value <= _NUMBER_MAX else None


def first_number(text: str | None) -> int | None:
    found = re.match(r"0x([0-9a-fA-F]{1,32})|[0-9]{1,32}", text or "")
    return count(int(found[0], 16 if found[1] else 10)) if found else None


def celsius(value: object) -> int | None:
    return value if type(value) is int and is_temperature(value) else None


def label(value: object) -> str | None:
    """Return a model or a serial number that is safe to show."""
    if not isinstance(value, str) or value.strip() == "[No Information Found]":
        return None
    return printable(" ".join(value[:_NAME_LENGTH_MAX].split())) or None


def ata_medium_error(number: int | None, description: str) -> tuple[int, int | None] | None:
    """Return an error log entry if it blames the medium, and not the cable or the command."""
    if number is None or not re.search(_MEDIUM_ERRORS, description):
        return None
    address = re.search(r"at LBA = (0x\w+)", description)
    return number, first_number(address[1]) if address else None


def is_nvme_medium_error(status: int) -> bool:
    """Take a status without its phase bit. Most entries are about commands a drive lacks."""
    return status & 0x7FF in _NVME_MEDIUM_STATUSES


def nvme_address(lba: int | None, namespace: int | None, wanted: int | None) -> int | None:
    """One log holds the errors of all namespaces, and each of those has its own addresses."""
    return lba if not (namespace and wanted) or namespace == wanted else None


def nvme_alarms(critical_warning: int | None, wear_percent: int | None) -> tuple[str, ...]:
    worn = {_NVME_DEGRADED: WORN} if (wear_percent or 0) >= NEARLY_WORN_PERCENT else {}
    alarms = _NVME_ALARMS | worn
    return tuple(alarm for bits, alarm in alarms.items() if (critical_warning or 0) & bits)


def scsi_alarms(status: str | None) -> tuple[str, ...]:
    """Take the words of the drive's health status."""
    words = label((status or "").partition(" [")[0])
    if words in (None, "OK"):
        return ()
    known = (alarm for sign, alarm in _SCSI_ALARMS.items() if sign in str(words).upper())
    return (next(known, f'its status is "{words}"'),)


def from_scsi_logs(
    uncorrected: Iterable[int | None], scans: Iterable[ScanResult], defects: SmartReport
) -> SmartReport:
    """Add to the pending defects the uncorrected writes and verifies, and what scans have found."""
    last = {scan.lba: scan for scan in scans if scan.lba is not None}
    unmended = [lba for lba in reversed(last) if not last[lba].mended]
    # Most entries are of reads that a retry recovered, and are no errors.
    mended = sum(scan.mended and scan.sense_key == _SCSI_MEDIUM_ERROR for scan in last.values())
    counts = [number for number in (*uncorrected, mended or None) if number is not None]
    lbas = tuple(dict.fromkeys((*defects.pending_lbas, *unmended)))
    pending = defects.pending_sectors
    return SmartReport(
        past_errors=sum(counts) if counts else None,
        pending_sectors=max(pending or 0, len(lbas)) if unmended else pending,
        pending_lbas=lbas[:LOG_ENTRIES_MAX],
    )


def from_self_tests(log: Iterable[tuple[SelfTest, int | None]], *, was_read: bool) -> SmartReport:
    """Take the tests with the addresses at which they failed, newest first."""
    rows = list(islice(log, LOG_ENTRIES_MAX))
    kept: list[SelfTest] = []
    for place, (test, _) in enumerate(rows):
        if place and test.result == "running":  # some drives leave it so when the power goes
            test = replace(test, result="aborted")
        has_like = any((test.kind, test.result) == (other.kind, other.result) for other in kept)
        if place < _NEWEST_SELF_TESTS or not has_like:
            kept.append(test)
    failed = (FailedSelfTest(t.power_on_hours, lba) for t, lba in rows if t.result == "failed")
    return SmartReport(
        self_tests=tuple(kept) if kept or was_read else None, failed_self_tests=tuple(failed)
    )


def from_ata_tables(
    table: Mapping[int, Attribute],
    statistics: Mapping[str, int | None],
    drive: SmartReport,
    endurance_used: int | None = None,
) -> SmartReport:
    """Return what the attributes and the device statistics say, given what is known of a drive."""
    ignored = ignored_attributes(drive.model)
    if 187 in table and table[187].flags & _RATE_FLAGS == _RATE_FLAGS:
        ignored.add(187)

    def fitting(number: int, names: str) -> int | None:
        attribute = None if number in ignored else table.get(number)
        fits = attribute and re.search(names, attribute.name, re.IGNORECASE)
        raw = first_number(attribute.raw) if attribute and fits else None
        return None if raw == _RAW_UNUSED else raw

    counts: dict[str, int | None] = {}
    misnamed = []
    for field, (number, names) in _COUNT_ATTRIBUTES.items():
        counts[field] = _unpacked(fitting(number, names))
        if counts[field] is None and (other := fitting(number, "")) is not None:
            counts[field] = other
            misnamed.append(field)
    # The statistics count the same errors as 187, which hard disks keep in 16 bits.
    reported = _unpacked(fitting(187, _REPORTED_NAMES), _COUNT_BITS_MAX if drive.flash else 16)
    in_statistics = statistics.get("Number of Reported Uncorrectable Errors")
    degrees = (_raw_celsius(fitting(*place)) for place in _TEMPERATURE_ATTRIBUTES.items())
    attributes = SmartReport(
        power_on_hours=_hours(table.get(9)),
        temperature_celsius=next(filter(None, degrees), None),
        reallocated_sectors=counts["reallocated_sectors"],
        pending_sectors=counts["pending_sectors"],
        uncorrectable_errors=counts["uncorrectable_errors"],
        misnamed=tuple(misnamed),
        reported_uncorrectable=reported,
        crc_errors=_unpacked(fitting(199, "CRC")),
        failing_attributes=tuple(_name_of(at, row) for at, row in table.items() if row.failing),
        wear_percent=statistics.get("Percentage Used Endurance Indicator"),
        helium_percent=None if drive.flash else _helium_percent(table),
        spinups=fitting(4, "Start_Stop"),
    )
    rest = SmartReport(
        power_on_hours=statistics.get("Power-on Hours"),
        temperature_celsius=celsius(statistics.get("Current Temperature")),
        past_errors=in_statistics and max(in_statistics - (reported or 0), 0),
        crc_errors=statistics.get("Number of Interface CRC Errors"),
        statistics_hours=statistics.get("Power-on Hours"),
        wear_percent=_wear_percent(table, endurance_used),
    )
    return merged(attributes, rest)


def _wear_percent(table: Mapping[int, Attribute], endurance_used: int | None) -> int | None:
    """smartctl 7.5 makes its `endurance_used` of the same attributes, and believes them all."""
    named = [row for row in table.values() if re.match(_LIFE_NAMES, row.name)]
    used = [max(100 - (row.value or 0), 0) for row in named if _tells_life_left(row)]
    if endurance_used is not None and len(used) == len(named):
        return endurance_used
    return max(used, default=None)


def _tells_life_left(attribute: Attribute) -> bool:
    value, raw = attribute.value, first_number(attribute.raw) or 0
    if attribute.name.startswith("Percent"):
        return value is not None and bool(value or raw)
    # Some drives leave the value at 0, and some count it up while the raw one counts down.
    may_be_reversed = attribute.name.startswith("SSD") and abs((value or 0) + raw - 100) <= 1
    return bool(value) and not may_be_reversed


def _helium_percent(table: Mapping[int, Attribute]) -> int | None:
    levels = [row.value for row in table.values() if row.name.startswith("Helium")]
    # smartctl has no name for it on models that are newer than its database.
    if (row := table.get(_HELIUM)) and (levels or row.threshold == _HELIUM_THRESHOLD):
        levels += [row.value, first_number(row.raw)]
    return min((level for level in levels if level and 0 < level <= 100), default=None)


def _name_of(number: int, attribute: Attribute) -> str:
    name = label(attribute.name) or "Unknown_Attribute"
    return f"{name}_{number}" if name.startswith("Unknown") else name


def _unpacked(raw: int | None, bits_max: int = _COUNT_BITS_MAX) -> int | None:
    return raw & 0xFFFF if raw and raw.bit_length() > bits_max else raw


def _raw_celsius(raw: int | None) -> int | None:
    """Old smartctl prints one number, in which the extremes lie above the temperature."""
    return celsius(raw & 0xFF if raw and raw > 0xFFFF else raw)


def _hours(attribute: Attribute | None) -> int | None:
    if attribute is None or not attribute.name.startswith("Power_On"):
        return None
    number = first_number(attribute.raw)
    if number is None or "h+" in attribute.raw:  # smartctl has made hours of it: 812h+05m
        return number
    return number // _PER_HOUR.get(attribute.name.removeprefix("Power_On_"), 1)


def merged(*reports: SmartReport) -> SmartReport:
    """Return each value from the first report that has it."""
    blank = vars(SmartReport())
    values = dict(blank)
    for report in reversed(reports):
        values |= {key: value for key, value in vars(report).items() if value != blank[key]}
    return SmartReport(**values)
