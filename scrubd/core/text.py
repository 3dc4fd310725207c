"""Keeps text from users, disks and file names harmless in logs, terminals and metrics."""

import os
import re
import shlex
import textwrap
from collections.abc import Sequence

_NAMED_ESCAPES = {"\n": "\\n", "\r": "\\r", "\t": "\\t"}
# Python carries a byte that is not UTF-8 as one of these surrogates.
_RAW_BYTES = range(0xDC80, 0xDD00)


def _escape(character: str) -> str:
    code = ord(character)
    if character in _NAMED_ESCAPES:
        return _NAMED_ESCAPES[character]
    if code in _RAW_BYTES or code < 0x80:
        return f"\\x{code & 0xFF:02x}"
    return f"\\u{code:04x}" if code <= 0xFFFF else f"\\U{code:08x}"


def printable(text: str) -> str:
    """Return one line of valid UTF-8, with control codes and stray bytes spelt out."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else _escape(c) for c in text)


def wrapped(text: str, first: str = "", rest: str | None = None, columns: int = 80) -> list[str]:
    """Return printable lines, with names and paths kept whole.

    The first line starts with `first`, and the others with `rest`, or else with as many spaces.
    """
    return textwrap.wrap(
        printable(text),
        columns,
        initial_indent=first,
        subsequent_indent=" " * len(first) if rest is None else rest,
        break_long_words=False,
        break_on_hyphens=False,
    )


def without_secrets(text: str) -> str:
    """Cut each URL down to its scheme, since any other part of it can be a password or a token."""
    return re.sub(r"://\S+", "://...", text)


def quoted(text: str, length_max: int = 60) -> str:
    """Return a value as a message should show it: printable, short and in quotes."""
    text = without_secrets(text)
    if len(text) > length_max:
        text = text[: length_max - 3] + "..."
    return f"'{printable(text)}'"


def shell_word(text: str) -> str:
    """Return a word of a command that can be printed, and pasted into bash."""
    if text.isprintable():
        return shlex.quote(text)
    plain = (
        chr(b) if 32 <= b < 127 and b not in b"\\'!" else f"\\x{b:02x}" for b in os.fsencode(text)
    )
    return f"$'{''.join(plain)}'"


def first_few(names: Sequence[str], shown_max: int, *, json_has_all: bool = False) -> str:
    """Return "a, b and 3 more"."""
    shown, rest = ", ".join(names[:shown_max]), len(names) - shown_max
    more = more_in_json(rest) if json_has_all else f"and {rest:,} more"
    return f"{shown} {more}" if rest > 0 else shown


def more_in_json(number: int) -> str:
    return f"and {number:,} more, which --json lists"


def counted(number: int, noun: str, plural: str | None = None) -> str:
    """Return "1 disk" or "3 disks"."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"
