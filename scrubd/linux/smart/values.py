"""What smartctl's values mean, whether they came as text or as JSON."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from scrubd.policy.smart.report import SmartReport
from scrubd.text import printable

_NUMBER_MAX = 2**63 - 1  # what the store can hold
_NAME_LENGTH_MAX = 80
_CELSIUS = range(-60, 150)
_LBA_28_OVERFLOW = 0x0FFF_FFFF  # what the short error log holds for an address that does not fit
_NVME_MEDIUM_STATUSES = (0x280, 0x281)  # write fault, unrecovered read error

# Vendors give ids their own meanings, such as Host_Reads_GiB for 198. These patterns take the
# names in smartctl's drive database that keep the usual one.
_COUNT_ATTRIBUTES = {
    "reallocated_sectors": (5, r"Realloc|Retired|Bad_Bl"),
    "pending_sectors": (197, r"Pending_Sector"),
    "uncorrectable_errors": (198, r"Uncor|_UNC_"),
}
_REPORTED_NAMES = r"Uncor|_Unc_|_UE_"
_COUNT_BITS_MAX = 32  # a raw value that is wider packs other fields above a count of 16 bits
# Not 231: of an SSD that smartctl does not know, it calls the life that is left a temperature.
_TEMPERATURE_ATTRIBUTES = {194: "Temp", 190: "Temperature", 9: "Temperature", 220: "Temperature"}
# WP is smartctl's name for the bit UNC when the newest command in the queue was a write.
_MEDIUM_ERRORS = r"\b(UNC|WP|AMNF)\b"
_PER_HOUR = {"Half_Minutes": 120, "Minutes": 60, "Seconds": 3600}


class Attribute(NamedTuple):
    name: str
    raw: str  # as printed, which is unpacked: "16 (0 3)" for 196624


def count(value: object) -> int | None:
    return value if type(value) is int and 0 <= value <= _NUMBER_MAX else None


def first_number(text: str | None) -> int | None:
    found = re.match(r"0x([0-9a-fA-F]{1,32})|[0-9]{1,32}", text or "")
    return count(int(found[0], 16 if found[1] else 10)) if found else None


def celsius(value: object) -> int | None:
    """Return a believable temperature. Those without a sensor say 0 or 255."""
    return value if type(value) is int and value != 0 and value in _CELSIUS else None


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
    lba = first_number(address[1]) if address else None
    return number, None if lba == _LBA_28_OVERFLOW else lba


def is_nvme_medium_error(status: int) -> bool:
    """Take a status without its phase bit. Most entries are about commands a drive lacks."""
    return status & 0x7FF in _NVME_MEDIUM_STATUSES


def from_attributes(table: Mapping[int, Attribute]) -> SmartReport:
    """Return what an ATA attribute table says."""

    def fitting(number: int, names: str) -> int | None:
        attribute = table.get(number)
        fits = attribute and re.search(names, attribute.name, re.IGNORECASE)
        return first_number(attribute.raw) if attribute and fits else None

    counts: dict[str, int | None] = {}
    misnamed = []
    for field, (number, names) in _COUNT_ATTRIBUTES.items():
        counts[field] = _unpacked(fitting(number, names))
        if counts[field] is None and (other := fitting(number, "")) is not None:
            counts[field] = other
            misnamed.append(field)
    degrees = (_raw_celsius(fitting(*place)) for place in _TEMPERATURE_ATTRIBUTES.items())
    return SmartReport(
        power_on_hours=_hours(table.get(9)),
        temperature_celsius=next(filter(None, degrees), None),
        reallocated_sectors=counts["reallocated_sectors"],
        pending_sectors=counts["pending_sectors"],
        uncorrectable_errors=counts["uncorrectable_errors"],
        misnamed=tuple(misnamed),
        reported_uncorrectable=_unpacked(fitting(187, _REPORTED_NAMES)),
    )


def _unpacked(raw: int | None) -> int | None:
    return raw & 0xFFFF if raw and raw.bit_length() > _COUNT_BITS_MAX else raw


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


def merged(first: SmartReport, second: SmartReport) -> SmartReport:
    """Return the first report, with the second's values where it has none."""
    blank = vars(SmartReport())
    return SmartReport(
        **vars(second) | {key: value for key, value in vars(first).items() if value != blank[key]}
    )
