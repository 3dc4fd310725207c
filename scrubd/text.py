"""Keeps text from users, disks and file names harmless in logs, terminals and metrics."""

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


def quoted(text: str, length_max: int = 60) -> str:
    """Return a value as a message should show it: printable, short and in quotes."""
    if len(text) > length_max:
        text = text[: length_max - 3] + "..."
    return f"'{printable(text)}'"


def counted(number: int, noun: str, plural: str | None = None) -> str:
    """Return "1 disk" or "3 disks"."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"
