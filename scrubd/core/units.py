"""Sizes, speeds, durations and shares: as people write them, and as people read them.

Every parser raises ValueError with a message that names the cause and shows a right value.
"""

import re
from datetime import UTC, datetime

from scrubd.core.text import quoted

KIB = 1024
MIB = 1024 * KIB
GIB = 1024 * MIB

MINUTE_S = 60
HOUR_S = 60 * MINUTE_S
DAY_S = 24 * HOUR_S
WEEK_S = 7 * DAY_S
YEAR_S = 365 * DAY_S

SIZE_BYTES_MAX = 2**63 - 1
DURATION_S_MAX = 1000 * YEAR_S
_TEXT_LENGTH_MAX = 64

_PREFIXES = "kmgtp"
_BINARY_UNITS = dict.fromkeys(("b", "byte", "bytes"), 1) | {
    prefix + suffix: 1024**power
    for power, prefix in enumerate(_PREFIXES, 1)
    for suffix in ("", "i", "ib", "b")
}
_SIZE_UNITS = _BINARY_UNITS | {p + "b": 1000**power for power, p in enumerate(_PREFIXES, 1)}
_MS_PER_UNIT = {
    name: round(1000 * seconds)
    for names, seconds in (
        ("ms msec millisecond milliseconds", 0.001),
        ("s sec secs second seconds", 1),
        ("m min mins minute minutes", MINUTE_S),
        ("h hr hrs hour hours", HOUR_S),
        ("d day days", DAY_S),
        ("w wk wks week weeks", WEEK_S),
        ("mo month months", 30 * DAY_S),
        ("y yr yrs year years", YEAR_S),
    )
    for name in names.split()
}

_NUMBER = r"(?:[0-9]+(?:[.,][0-9]+)?|\.[0-9]+)"
_QUANTITY = re.compile(rf"({_NUMBER})\s*([A-Za-z]*)")
_DURATION = re.compile(rf"(?:{_NUMBER}\s*[A-Za-z]+\s*)+")


def parse_number(text: str) -> float:
    """Parse a number that is not negative, with a decimal point or a decimal comma."""
    count, scale = _exact_number(text)
    return count / scale


def _exact_number(text: str) -> tuple[int, int]:
    """Return (25, 10) for 2.5. The `fractions` module would cost the daemon half a MiB."""
    text = text.strip()
    if len(text) > _TEXT_LENGTH_MAX or not re.fullmatch(_NUMBER, text):
        raise ValueError(f"{quoted(text)} is not a number of zero or more")
    if re.fullmatch(r"[1-9][0-9]{0,2},[0-9]{3}", text):
        whole, decimal = text.replace(",", ""), text.replace(",", ".")
        raise ValueError(f"{quoted(text)} is ambiguous; write {whole} or {decimal}")
    whole, _, decimals = text.replace(",", ".").partition(".")
    return int(whole + decimals), 10 ** len(decimals)


def parse_size(text: str, *, binary: bool = False, bare: bool = False) -> int:
    """Parse a size into bytes. `binary` reads 1MB as 1MiB; `bare` takes a number for bytes."""
    match = _QUANTITY.fullmatch(text.strip())
    if not match:
        raise ValueError(f"{quoted(text)} is not a size; write one like 128MiB or 90TB")
    (count, scale), unit = _exact_number(match[1]), match[2].lower()
    if not unit and not bare:
        raise ValueError(f"{quoted(text)} needs a unit, like {match[1]}MiB or {match[1]}TB")
    factor = (_BINARY_UNITS if binary else _SIZE_UNITS).get(unit or "b")
    if factor is None:
        raise ValueError(
            f"{quoted(text)} has no unit of size; use B, kB, MB, GB, TB, KiB, MiB, GiB or TiB"
        )
    if factor == 1 and count % scale:
        raise ValueError(f"{quoted(text)} is not a whole number of bytes")
    if count * factor > SIZE_BYTES_MAX * scale:
        raise ValueError(f"{quoted(text)} is too large; sizes end at 8 EiB")
    return (count * factor + scale // 2) // scale


def parse_duration(text: str) -> float:
    """Parse a duration such as 30d, "30 days" or 1h30m into seconds."""
    text = text.strip()
    if re.fullmatch(_NUMBER, text):
        raise ValueError(f"{quoted(text)} needs a unit, like {text[:20]}s or {text[:20]}d")
    if len(text) > _TEXT_LENGTH_MAX or not _DURATION.fullmatch(text):
        raise ValueError(f"{quoted(text)} is not a duration; write one like 100ms, 1h30m or 30d")
    total_ms = 0.0
    for number, unit in _QUANTITY.findall(text):
        # systemd reads M as months; after a larger unit, as in 1H30M, it can only be minutes.
        if unit == "M" and total_ms == 0:
            raise ValueError(f"{quoted(text)} is ambiguous; write {number}min or {number}months")
        if unit.lower() not in _MS_PER_UNIT:
            raise ValueError(f"{quoted(text)} has no unit of time; use ms, s, m, h, d, w or y")
        count, scale = _exact_number(number)
        total_ms += count * _MS_PER_UNIT[unit.lower()] / scale
    if total_ms > 1000 * DURATION_S_MAX:
        raise ValueError(f"{quoted(text)} is too long; durations end at 1000 years")
    return total_ms / 1000


def parse_speed(text: str) -> float:
    """Parse a speed such as 20MB/s or 10GB/h into bytes per second."""
    size, slash, period = (part.strip() for part in text.partition("/"))
    if not slash and re.fullmatch(_NUMBER, size):
        raise ValueError(f"{quoted(text)} needs a unit, like {size[:20]}MB/s")
    if period.lower() not in _MS_PER_UNIT:
        raise ValueError(f"{quoted(text)} is not a speed; write one like 20MB/s or 10GB/h")
    return 1000 * parse_size(size) / _MS_PER_UNIT[period.lower()]


def parse_percent(text: str) -> float:
    """Parse 0% to 100% into a share from 0 to 1."""
    number = text.strip().removesuffix("%")
    count, scale = _exact_number(number)
    if number == text.strip():
        raise ValueError(f"{quoted(text)} needs a percent sign, like 2%")
    if count > 100 * scale:
        raise ValueError(f"{quoted(text)} is more than 100%")
    return count / (100 * scale)


def _three_digits(value: float) -> str:
    return f"{value:.0f}" if value >= 99.95 else f"{value:.3g}"


def format_size(size_bytes: float, *, binary: bool = False) -> str:
    """Return "20 TB", as disks are sold, or with `binary` "64 KiB", as sectors are counted."""
    base, units = (1024, "B KiB MiB GiB TiB PiB") if binary else (1000, "B kB MB GB TB PB")
    *smaller, largest = units.split()
    for unit in smaller:
        if size_bytes < base - 0.5:
            return f"{_three_digits(size_bytes)} {unit}"
        size_bytes /= base
    return f"{_three_digits(size_bytes)} {largest}"


def binary_size(size_bytes: int) -> str:
    return format_size(size_bytes, binary=True)


def format_speed(bytes_per_s: float) -> str:
    return f"{format_size(bytes_per_s)}/s"


def format_duration(duration_s: float) -> str:
    """Return a round figure that `parse_duration` reads back: 100ms, 45s, 1.5h, 81d."""
    for unit, unit_s, from_s in (
        ("y", YEAR_S, 2 * YEAR_S),
        ("d", DAY_S, DAY_S),
        ("h", HOUR_S, HOUR_S),
        ("m", MINUTE_S, MINUTE_S),
        ("s", 1, 1),
    ):
        if duration_s >= from_s:
            value = duration_s / unit_s
            return f"{value:.0f}{unit}" if value >= 9.95 else f"{value:.2g}{unit}"
    return f"{max(duration_s, 0) * 1000:.0f}ms"


def format_time(unix_s: float) -> str:
    """Return RFC 3339 in UTC, to the second."""
    latest_s = 253402300799  # the last second of the year 9999
    moment = datetime.fromtimestamp(min(max(unix_s, 0), latest_s), UTC)
    return moment.strftime("%Y-%m-%dT%H:%M:%SZ")


def parse_time(text: str) -> float:
    """Undo `format_time`."""
    return datetime.fromisoformat(text).timestamp()
