import os

import pytest
from hypothesis import given
from hypothesis import strategies as st

from scrubd.core.text import counted, printable, quoted


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("Größe 盘 [b]", "Größe 盘 [b]"),
        ("a\nb\r\tc", r"a\nb\r\tc"),
        ("\x1b[2J\0\x7f", r"\x1b[2J\x00\x7f"),
        ("\x9b\u2028\u202e", r"\u009b\u2028\u202e"),
        ("\U000e0001", r"\U000e0001"),
        (os.fsdecode(b"caf\xe9"), r"caf\xe9"),
    ],
)
def test_control_codes_and_stray_bytes_are_spelt_out(text, shown):
    assert printable(text) == shown


@given(st.text(st.integers(0, 0x10FFFF).map(chr)) | st.binary().map(os.fsdecode))
def test_any_text_becomes_one_line_of_utf8_that_needs_no_more_escaping(text):
    shown = printable(text)
    assert shown.encode().decode().isprintable()
    assert printable(shown) == shown


def test_a_quoted_value_is_cut_to_length():
    assert quoted("a\n") == r"'a\n'"
    assert quoted("x" * 60) == f"'{'x' * 60}'"
    assert quoted("x" * 61) == f"'{'x' * 57}...'"


def test_a_count_agrees_with_its_noun():
    assert [counted(n, "disk") for n in (0, 1, 1024)] == ["0 disks", "1 disk", "1,024 disks"]
    assert counted(2, "entry", "entries") == "2 entries"
