import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from scrubd.core import units
from scrubd.core.units import parse_duration, parse_percent, parse_size, parse_speed

PARSERS = (parse_size, parse_duration, parse_speed, parse_percent)
PIECES = [*"0159.,/% -eKMBTsdh٣²", "iB", "ms", "days", "000", "9" * 30, "nan", "inf", "\n"]


@pytest.mark.parametrize(
    ("parser", "text", "value"),
    [
        (parse_size, "90TB", 90 * 10**12),
        (parse_size, " 90 tb ", 90 * 10**12),
        (parse_size, "1kB", 1000),
        (parse_size, "1KIB", 1024),
        (parse_size, "4k", 4096),
        (parse_size, "2T", 2 << 40),
        (parse_size, "1,5GB", 1_500_000_000),
        (parse_size, "0,125GB", 125_000_000),
        (parse_size, "20.000000000001TB", 20 * 10**12 + 1),
        (parse_size, "512 bytes", 512),
        (parse_duration, "100ms", 0.1),
        (parse_duration, "1h30m", 5400),
        (parse_duration, "1H30M", 5400),
        (parse_duration, "1 hour 30 minutes", 5400),
        (parse_duration, "30 Days", 30 * 86400),
        (parse_duration, "1,5h", 5400),
        (parse_duration, "2w", 14 * 86400),
        (parse_duration, "3 months", 90 * 86400),
        (parse_duration, "1y", 365 * 86400),
        (parse_speed, "20MB/s", 20e6),
        (parse_speed, "36 gb / H", 10e6),
        (parse_speed, "1M/sec", 1 << 20),
        (parse_percent, "2%", 0.02),
        (parse_percent, "2,5 %", 0.025),
        (parse_percent, "0%", 0),
        (parse_percent, "100%", 1),
    ],
)
def test_a_quantity_is_read_as_people_write_it(parser, text, value):
    assert parser(text) == value


@pytest.mark.parametrize(
    ("parser", "text", "cause"),
    [
        (parse_size, "128", "needs a unit, like 128MiB"),
        (parse_size, "-1MB", "not a size"),
        (parse_size, "1MX", "no unit of size"),
        (parse_size, "1,000GB", "ambiguous; write 1000 or 1.000"),
        (parse_size, "1.5B", "whole number"),
        (parse_size, "9000PiB", "too large"),
        (parse_duration, "30", "needs a unit, like 30s or 30d"),
        (parse_duration, "1h30", "not a duration"),
        (parse_duration, "3M", "ambiguous; write 3min or 3months"),
        (parse_duration, "3 fortnights", "no unit of time"),
        (parse_duration, "1001y", "too long"),
        (parse_duration, "", "not a duration"),
        (parse_speed, "20", "needs a unit, like 20MB/s"),
        (parse_speed, "20/s", "needs a unit"),
        (parse_speed, "20MB", "not a speed"),
        (parse_speed, "20Mbit/s", "no unit of size"),
        (parse_percent, "0.02", "percent sign"),
        (parse_percent, "101%", "more than 100%"),
        (parse_percent, "nan%", "not a number"),
    ],
)
def test_a_bad_quantity_is_refused_with_its_cause(parser, text, cause):
    with pytest.raises(ValueError, match=cause):
        parser(text)


def test_a_size_can_be_asked_for_as_binary_or_bare():
    assert parse_size("1MB", binary=True) == 1 << 20
    assert parse_size("20000000000001", bare=True) == 20 * 10**12 + 1


@given(st.lists(st.sampled_from(PIECES), max_size=6).map("".join) | st.text())
def test_any_text_gives_a_finite_amount_or_a_short_line(text):
    for parser in PARSERS:
        try:
            assert 0 <= parser(text) < math.inf
        except ValueError as error:
            assert str(error).startswith("'") and str(error).isprintable()


@pytest.mark.parametrize("parser", PARSERS)
@pytest.mark.parametrize("piece", ["9", "1s", "1 ", "1,", "a"])
def test_a_megabyte_of_text_is_refused_in_a_short_line(parser, piece):
    with pytest.raises(ValueError, match=r"^.{1,200}$"):
        parser(piece * 500_000 + "MB/s")


def test_amounts_are_shown_in_round_figures():
    sizes = [units.format_size(n) for n in (0, 999, 999_999, 1_500_000, 20 * 10**12)]
    assert sizes == ["0 B", "999 B", "1 MB", "1.5 MB", "20 TB"]
    assert units.format_size(65536, binary=True) == "64 KiB"
    assert units.format_speed(7_716_049) == "7.72 MB/s"
    durations = [units.format_duration(s) for s in (-1, 0.1, 45, 5400, 81 * 86400, 1e8)]
    assert durations == ["0ms", "100ms", "45s", "1.5h", "81d", "3.2y"]


@given(st.floats(0.01, units.DURATION_S_MAX))
def test_a_shown_duration_reads_back(duration_s):
    assert parse_duration(units.format_duration(duration_s)) == pytest.approx(duration_s, rel=0.06)


@given(st.integers(0, 10**17), st.booleans())
def test_a_shown_size_reads_back(size_bytes, binary):
    shown = units.format_size(size_bytes, binary=binary)
    assert parse_size(shown) == pytest.approx(size_bytes, rel=0.006)


def test_times_are_rfc_3339_in_utc_even_from_a_wrong_clock():
    assert units.format_time(86400.9) == "1970-01-02T00:00:00Z"
    assert units.parse_time("1970-01-02T00:00:00Z") == 86400
    assert units.format_time(-1) == "1970-01-01T00:00:00Z"
    assert units.format_time(math.inf) == "9999-12-31T23:59:59Z"


def test_a_size_just_under_the_next_binary_unit_reads_back():
    assert parse_size(units.format_size(1012 * 1024, binary=True)) == 1012 * 1024
