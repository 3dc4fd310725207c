"""Which files SnapRAID protects, as its config file says. No file of the array is looked at."""

import os
import re
from dataclasses import dataclass, field
from fnmatch import fnmatchcase

from scrubd.linux.sysfs import read_text, system_path

# SnapRAID's -d knows each parity only by its newer name.
_PARITY_NAMES = {"1-parity": "parity", "q-parity": "2-parity"}
_PARITY_NAMES |= dict.fromkeys(("r-parity", "z-parity"), "3-parity")


@dataclass
class SnapraidConfig:
    data_disks: dict[str, str] = field(default_factory=dict)  # their names, by folder
    parities: dict[str, str] = field(default_factory=dict)  # their names, by file
    content_files: list[str] = field(default_factory=list)
    rules: list[tuple[bool, str]] = field(default_factory=list)  # True includes, False excludes
    hides_dot_files: bool = False

    def place_of(self, path: str) -> tuple[str, str] | None:
        """Return the data disk and the path on it, if SnapRAID is set to protect the file."""
        for folder, disk in self.data_disks.items():
            inner = path.removeprefix(folder.rstrip("/"))
            if path.startswith(folder) and inner.startswith("/") and path not in self.content_files:
                return (disk, inner) if self._includes(inner) else None
        return None

    def _includes(self, inner: str) -> bool:
        if self.hides_dot_files and "/." in inner:
            return False
        # The first rule that matches decides. With none, the opposite of the last one holds.
        verdicts = (includes for includes, pattern in self.rules if _matches(pattern, inner))
        return next(verdicts, not (self.rules and self.rules[-1][0]))


def _matches(pattern: str, inner: str) -> bool:
    """A slash at a pattern's start ties it to the disk's top, and one at its end to folders."""
    *folders, name = names = inner.split("/")[1:]
    parts = pattern.strip("/").split("/")
    if not pattern.startswith("/"):
        return any(
            fnmatchcase(one, parts[0]) for one in (folders if pattern.endswith("/") else [name])
        )
    names = folders[: len(parts)] if pattern.endswith("/") else names
    return len(names) == len(parts) and all(map(fnmatchcase, names, parts))


def read_config() -> SnapraidConfig:
    config = SnapraidConfig()
    for line in (read_text(system_path("/etc/snapraid.conf")) or "").split("\n"):
        key, value = _first_word(line)
        if key in ("data", "disk"):
            name, folder = _first_word(value)
            config.data_disks[os.path.normpath(folder)] = name
        elif re.fullmatch(r"([1-6qrz]-)?parity", key):
            files = map(os.path.normpath, value.split(","))
            config.parities |= dict.fromkeys(files, _PARITY_NAMES.get(key, key))
        elif key == "content":
            config.content_files.append(os.path.normpath(value))
        elif key in ("include", "exclude"):
            config.rules.append((key == "include", value))
        elif key == "nohidden":
            config.hides_dot_files = True
    return config


def _first_word(text: str) -> tuple[str, str]:
    first, rest, *_ = *text.strip().split(None, 1), "", ""
    return first, rest
