"""The kinds of value that settings take, each with its parser."""

import itertools
import os
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeVar

from scrubd.config.hours import Hours, join_windows, parse_window
from scrubd.config.yamlfile import Node
from scrubd.core import units
from scrubd.core.text import quoted

T = TypeVar("T")
Reader = Callable[[Node, str], T]

SEGMENT_BYTES_MAX = 256 * units.MIB
SOCKET_PATH_BYTES_MAX = 107
WINDOWS_MAX = 100
TRANSPORTS = ("sata", "sas", "nvme", "usb", "mmc", "scsi")
_NAME_LENGTH_MAX = 64
_YES = ("yes", "on", "true")
_NO = ("no", "off", "false")
_SWITCH = dict.fromkeys(_YES, True) | dict.fromkeys(_NO, False)
_OFF = (*_NO, "never", "none", "disabled")
_KERNEL_NAME = re.compile(r"(?:[shv]|xv)d[a-z]{1,3}[0-9]*|(?:nvme|mmcblk|loop|md|dm-)[0-9][0-9np]*")


@dataclass(frozen=True)
class Rate:
    """A time per pass or a speed; exactly one of the two is set."""

    pass_s: float | None = None
    bytes_per_s: float | None = None

    def speed_for(self, size_bytes: float, hours_share: float = 1.0) -> float:
        """Return the bytes per second to read during the allowed hours."""
        if self.bytes_per_s is not None:
            return self.bytes_per_s
        assert self.pass_s is not None
        return size_bytes / self.pass_s / hours_share


@dataclass(frozen=True)
class Address:
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True)
class TlsFiles:
    cert: str
    key: str


def scalar(parser: Callable[[str], T]) -> Reader[T]:
    return lambda node, name: node.parse(name, parser)


def or_off(reader: Reader[T]) -> Reader[T | None]:
    def read(node: Node, name: str) -> T | None:
        is_off = isinstance(node.value, str) and node.value.strip().lower() in _OFF
        return None if is_off else reader(node, name)

    return read


def _above_zero(value: float, text: str) -> float:
    if value <= 0:
        raise ValueError(f"{quoted(text)} must be more than zero")
    return value


def _period(text: str) -> float:
    period_s = _above_zero(units.parse_duration(text), text)
    if period_s < 0.001:
        raise ValueError(f"{quoted(text)} must be at least 1ms")
    return period_s


def _speed(text: str) -> float:
    return _above_zero(units.parse_speed(text), text)


def _rate(text: str) -> Rate:
    if "/" in text:
        return Rate(bytes_per_s=_speed(text))
    try:
        return Rate(pass_s=_period(text))
    except ValueError as error:
        raise ValueError(f"{error} (a rate is a time per pass, or a speed like 20MB/s)") from None


def _block_size(text: str) -> int:
    size_bytes = units.parse_size(text, binary=True)
    if size_bytes == 0 or size_bytes % (4 * units.KIB):
        raise ValueError(f"{quoted(text)} must be 4KiB or a multiple of it")
    return size_bytes


def _segment(text: str) -> int:
    if (size_bytes := _block_size(text)) > SEGMENT_BYTES_MAX:
        raise ValueError(f"{quoted(text)} is too much for one read; use 256MiB or less")
    return size_bytes


def _one_of(shown: str, meanings: dict[str, T]) -> Reader[T]:
    def parse(text: str) -> T:
        if (word := text.strip().lower()) not in meanings:
            raise ValueError(f"{quoted(text)} is {shown}")
        return meanings[word]

    return scalar(parse)


def _count(text: str) -> int:
    if not re.fullmatch(r"[0-9]{1,9}", text.strip()) or int(text) == 0:
        raise ValueError(f"{quoted(text)} is not a whole number from 1 to 999999999")
    return int(text)


def _temperature(text: str) -> float | Literal["auto"]:
    if (word := text.strip().lower()) == "auto":
        return "auto"
    match = re.fullmatch(r"([0-9.,]{1,6}) ?°? ?c?", word)
    if not match or not 10 <= (celsius := units.parse_number(match[1])) <= 125:
        raise ValueError(f"{quoted(text)} is not auto, off, or 10 to 125 degrees Celsius")
    return celsius


def _smart_type(text: str) -> str | None:
    word = text.strip().lower()
    if not re.fullmatch(r"[a-z0-9][a-z0-9,+/_-]{0,63}", word) or word in (*_YES, *_OFF, "test"):
        raise ValueError(
            f"{quoted(text)} is not auto or a device type of smartctl, like sat or megaraid,0 "
            "(to do without SMART, set smart_every: off)"
        )
    return None if word == "auto" else word


def _disk_name(text: str) -> str:
    name = unicodedata.normalize("NFC", " ".join(text.split()))
    if not (0 < len(name) <= _NAME_LENGTH_MAX and name.isprintable()):
        raise ValueError(f"{quoted(text)} must be 1 to {_NAME_LENGTH_MAX} characters, all visible")
    if "/" in name or name.startswith("-"):
        raise ValueError(
            f"a command would take {quoted(text)} for a path or an option; "
            "use a name with no / in it and no - at its start"
        )
    return name


def _address(text: str) -> Address:
    match = re.fullmatch(
        r"(?:(\[[0-9a-fA-F:.]+\]|[-\w.]{0,253}):)?([0-9]{1,5})", text.strip(), re.A
    )
    if not match or int(match[2]) > 65535:
        raise ValueError(f"{quoted(text)} is not off or an address like 127.0.0.1:19197")
    host = "127.0.0.1" if match[1] is None else match[1].strip("[]") or "0.0.0.0"
    return Address(host, int(match[2]))


def pattern(node: Node, name: str) -> str:
    return node.text(name).strip()


def path(node: Node, name: str) -> str:
    """A relative path counts from the file's folder, so that every command sees the same."""
    text = node.text(name).strip()
    if not text or text.lower() in _YES + _OFF:
        raise node.error(f"{name}: {quoted(text)} is not a path; give one that starts with /")
    folder = os.path.dirname(os.path.abspath(node.path))
    return os.path.normpath(os.path.join(folder, os.path.expanduser(text)))


def disk_path(node: Node, name: str) -> str:
    """Refuse what would be sought beside the config, though it surely means a device."""
    text = node.text(name).strip()
    if _KERNEL_NAME.fullmatch(text):
        raise node.error(f"{name}: {quoted(text)} is not a whole path; write /dev/{text[:20]}")
    if "/" not in text and re.search(r"[*?\[]", text) and "." not in text:
        raise node.error(
            f"{name}: {quoted(text)} would look in the config's folder; give a whole path, "
            "or put it under 'model:' or 'serial:'"
        )
    return path(node, name)


def switch_or_folder(node: Node, name: str) -> bool | str:
    """A word with no / in it is more likely a misspelt switch than a folder beside the config."""
    ways = "write on, off, or the whole path of a folder"
    if node.value is None:
        raise node.error(f"{name} has no value (to YAML, ~ is none); {ways}")
    text = node.text(name).strip()
    if text.lower() in _YES + _OFF:
        return text.lower() in _YES
    if "://" in text or "/" not in (expanded := os.path.expanduser(text)) or expanded[0] in "~$":
        raise node.error(f"{name}: {quoted(text)} is neither a switch nor a folder; {ways}")
    folder = path(node, name)
    if folder.startswith("/dev/") and not folder.startswith("/dev/shm/"):
        raise node.error(f"{name}: {quoted(text)} is a device; mount it, and give a folder on it")
    return folder


def socket_path(node: Node, name: str) -> str:
    if len(os.fsencode(value := path(node, name))) > SOCKET_PATH_BYTES_MAX:
        raise node.error(
            f"{name}: Linux limits a socket's path to {SOCKET_PATH_BYTES_MAX} bytes; shorten it"
        )
    return value


def tls_files(node: Node, name: str) -> TlsFiles:
    files = node.keys(name, ("cert", "key")) if node.is_mapping else {}
    if len(files) < 2:
        raise node.error(f"{name} needs two paths; write {{cert: FILE, key: FILE}}, or off")
    return TlsFiles(**{key: path(file, f"{name}.{key}") for key, file in files.items()})


def command(node: Node, name: str) -> tuple[str, ...]:
    words = [item.text(name) for item in node.items(name)]
    if not words or not words[0].strip() or words[0].lower() in _YES:
        raise node.error(f"{name} needs a command: a path, or a list of words; or write off")
    if "://" in words[0]:
        raise node.error(f"{name} takes a command; a URL belongs under 'notify:'")
    if "/" in words[0]:
        words[0] = path(node.items(name)[0], name)
    return tuple(words)


def hours(node: Node, name: str) -> Hours:
    items = node.items(name)
    if not items:
        raise node.error(f"{name} allows no time at all; give a window, or write always")
    if len(items) > WINDOWS_MAX:
        raise node.error(f"{name}: more than the limit of {WINDOWS_MAX} windows; join some")
    spans = [span for item in items for span in item.parse(name, parse_window)]
    for days, window in itertools.pairwise(items):
        _refuse_split_window(days, window, name)
    return join_windows(spans, (item.text(name) for item in items))


def _refuse_split_window(days: Node, window: Node, name: str) -> None:
    """To YAML, [Sat,Sun 01:00-05:00] is two items, of which the first allows all of Saturday."""
    before, after = days.text(name), window.text(name)
    touching = (days.line, days.column + len(before) + 1) == (window.line, window.column)
    if touching and before[-1].isalpha() and after[-1].isdigit():
        raise days.error(
            f"{name}: {quoted(f'{before},{after}')} may be one window or two; "
            "put quotes round each window"
        )


address = scalar(_address)
auto_or_off = _one_of("not one of off, auto", dict.fromkeys(_NO, False) | {"auto": True})
block_size = scalar(_block_size)
count = scalar(_count)
disk_name = scalar(_disk_name)
duration = scalar(units.parse_duration)
read_with = _one_of("not one of read, verify", {way: way for way in ("read", "verify")})
order = _one_of("not one of staggered, sequential", {o: o for o in ("staggered", "sequential")})
percent = scalar(units.parse_percent)
period = scalar(_period)
rate = scalar(_rate)
segment = scalar(_segment)
size = scalar(lambda text: int(_above_zero(units.parse_size(text), text)))
smart_type = scalar(_smart_type)
speed = scalar(_speed)
switch = _one_of("neither on nor off (nor yes, no, true or false)", _SWITCH)
switch_or_auto = _one_of("not one of auto, yes, no", {**_SWITCH, "auto": None})
temperature = scalar(_temperature)
transport = _one_of(f"not one of {', '.join(TRANSPORTS)}", {name: name for name in TRANSPORTS})
