import pytest
from hypothesis import given
from hypothesis import strategies as st

from scrubd.config.hours import Hours, join_windows, parse_window

HOUR = 3600
DAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
PIECES = [*DAYS, *"-, :", "00:00", "24:00", "22:30", "6.00", "99:99", " to ", "always", "22"]


def hours(*windows):
    return join_windows([span for window in windows for span in parse_window(window)], windows)


def spans_h(*windows):
    return [(start / HOUR, end / HOUR) for start, end in hours(*windows).spans_s]


@pytest.mark.parametrize(
    ("windows", "spans"),
    [
        (["always"], [(0, 168)]),
        (["00:00-24:00"], [(0, 168)]),
        (["Sat,Sun"], [(120, 168)]),
        (["Tue 01:30-05:00"], [(25.5, 29)]),
        (["Fri 22:00-06:00"], [(118, 126)]),
        (["Fri 22:00-00:00"], [(118, 120)]),
        (["Sun 22:00-06:00"], [(0, 6), (166, 168)]),
        (["Sat-Mon"], [(0, 24), (120, 168)]),
        (["Sat", "Fri 22:00-06:00"], [(118, 144)]),
    ],
)
def test_windows_cover_the_hours_that_they_name(windows, spans):
    assert spans_h(*windows) == spans


@pytest.mark.parametrize(
    "text",
    [
        "mon-fri 1:00-5:00",
        " MONDAY - FRIDAY  01:00 - 05:00 ",
        "Mon\u2013Fri 01.00\u201305.00",
        "Mon to Fri, 01:00 to 05:00",
        "Mo, Tu, We, Thurs, Fr 01:00-05:00",
    ],
)
def test_a_window_is_read_as_people_type_it(text):
    assert spans_h(text) == [(day * 24 + 1, day * 24 + 5) for day in range(5)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("22:00", "not a range"),
        ("10pm-6am", "not a range"),
        ("", "not a range"),
        (",", "not a range"),
        ("22:00-22:00", "ends when it starts"),
        ("24:00-00:00", "ends when it starts"),
        ("25:00-06:00", "25:00 is not a time"),
        ("22:60-06:00", "22:60 is not a time"),
        ("Mon-Fry", "'fry' is not a day"),
        ("S", "'s' is not a day"),
        ("Mon," * 100, "too long"),
    ],
)
def test_a_bad_window_is_refused_with_its_cause(text, cause):
    with pytest.raises(ValueError, match=cause):
        parse_window(text)


def test_the_default_is_always_open():
    assert (Hours().share, Hours().closed_for_s(1234), Hours().allowed_s(0, 1e9)) == (1, 0, 1e9)


WINDOWS = st.tuples(st.integers(0, 6), st.integers(0, 23), st.integers(1, 23))


@given(st.lists(WINDOWS, min_size=1, max_size=5), st.integers(0, 167), st.integers(0, 500))
def test_the_arithmetic_agrees_with_counting_hour_by_hour(windows, now, past):
    allowed = hours(*(f"{DAYS[day]} {at}:00-{(at + n) % 24}:00" for day, at, n in windows))
    is_open = {(day * 24 + at + step) % 168 for day, at, n in windows for step in range(n)}
    assert allowed.share == pytest.approx(len(is_open) / 168)
    assert allowed.closed_for_s(now * HOUR) == min((h - now) % 168 for h in is_open) * HOUR
    counted = sum(h % 168 in is_open for h in range(now - past, now))
    assert allowed.allowed_s(now * HOUR, past * HOUR) == pytest.approx(counted * HOUR, abs=1e-6)


@given(st.lists(st.sampled_from(PIECES), max_size=6).map("".join) | st.text())
def test_any_text_gives_some_of_the_week_or_one_line(text):
    try:
        spans = parse_window(text)
    except ValueError as error:
        assert str(error).isprintable()
    else:
        assert spans and all(0 <= start < end <= 168 * HOUR for start, end in spans)
