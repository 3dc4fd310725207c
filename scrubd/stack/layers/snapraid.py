"""Gives a file that SnapRAID protects the command that rebuilds it from parity.

Such a file gets no repairer: whether the parity holds it depends on the last sync, which only
SnapRAID knows, and a backup may be put back into it as into any other file.
"""

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from scrubd.core.output import closing_descriptor
from scrubd.core.ranges import Extent
from scrubd.core.sites import NextStep
from scrubd.core.text import shell_word
from scrubd.linux import fsmap
from scrubd.linux.sysfs import list_dir, read_text, system_path
from scrubd.linux.volume import Volume
from scrubd.stack.answers import Answer, Claims, Step

# SnapRAID's -d knows each parity only by its newer name.
_PARITY_NAMES = {"1-parity": "parity", "q-parity": "2-parity"}
_PARITY_NAMES |= dict.fromkeys(("r-parity", "z-parity"), "3-parity")
_USUAL_CONFIG, _LOCAL_CONFIG = "/etc/snapraid.conf", "/usr/local/etc/snapraid.conf"
_CONFIG_FOLDER = "/etc/snapraid"  # where OpenMediaVault has one for each array
_TOKEN = re.compile(r"/\*\*+(?=/)|\*+|\\.|\[[!^]?.[^]]*\]|.", re.DOTALL)


@dataclass
class SnapraidConfig:
    program: str = "snapraid"  # with the option that it needs to find this config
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
                is_protected = self._includes(inner) and not _is_ignored(folder, inner)
                return (disk, inner) if is_protected else None
        return None

    def _includes(self, inner: str) -> bool:
        if self.hides_dot_files and "/." in inner:
            return False
        # SnapRAID does not enter a folder that is left out, whatever a rule says of its files.
        if not all(self._verdict(folder, default=True) for folder in _folders_of(inner)):
            return False
        return self._verdict(inner, default=not (self.rules and self.rules[-1][0]))

    def _verdict(self, inner: str, *, default: bool) -> bool:
        """The first rule that matches decides."""
        return next((keeps for keeps, pattern in self.rules if _matches(pattern, inner)), default)


def _folders_of(inner: str) -> list[str]:
    """Return those below the top, each with a slash at its end."""
    return [inner[: slash.end()] for slash in re.finditer("/", inner)][1:]


def _is_ignored(top: str, inner: str) -> bool:
    """From SnapRAID 14 on, any folder may list patterns to leave out, which count from there."""
    for folder in ("/", *_folders_of(inner)):
        if os.path.isfile(listing := f"{top}{folder}.snapraidignore"):
            lines = map(str.strip, (read_text(listing) or "").split("\n"))
            patterns = (line for line in lines if line and not line.startswith("#"))
            if any(_matches(pattern, inner[len(folder) - 1 :]) for pattern in patterns):
                return True
    return False


def _matches(pattern: str, inner: str) -> bool:
    """A slash at a pattern's start ties it to the disk's top, and one at its end to folders."""
    start, end = (
        "" if pattern.startswith("/") else ".*/",
        ".*" if pattern.endswith("/") else "(?<!/)",
    )
    try:
        expression = start + "".join(map(_as_expression, _TOKEN.findall(pattern))) + end
        return bool(re.fullmatch(expression, inner, re.DOTALL))
    except re.error:  # such as a range that runs backwards
        return False


def _as_expression(token: str) -> str:
    """Only the ** of SnapRAID 14 matches a slash, and /**/ is any number of folders, or none."""
    if token.startswith("/*"):
        return "(?:/.*)?"
    if token.startswith("*"):
        return "[^/]*" if token == "*" else ".*"
    if token.startswith("[") and token[1:]:
        is_negated = token[1] in "!^"
        members = "-".join(map(re.escape, token[1 + is_negated : -1].split("-")))
        return f"(?!/)[{'^' * is_negated}{members}]"
    return "[^/]" if token == "?" else re.escape(token[-1])


def read_configs() -> list[SnapraidConfig]:
    names = sorted(name for name in list_dir(system_path(_CONFIG_FOLDER)) if name.endswith(".conf"))
    paths = [_LOCAL_CONFIG, _USUAL_CONFIG, *(f"{_CONFIG_FOLDER}/{name}" for name in names)]
    return [read_config(path) for path in paths if os.path.isfile(system_path(path))]


def read_config(path: str = _USUAL_CONFIG) -> SnapraidConfig:
    # Where there are both, it depends on how SnapRAID was built which one it takes.
    is_default = path == _USUAL_CONFIG and not os.path.exists(system_path(_LOCAL_CONFIG))
    config = SnapraidConfig("snapraid" if is_default else f"snapraid -c {shell_word(path)}")
    for line in (read_text(system_path(path)) or "").split("\n"):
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


def with_fixes(volume: Volume, claims: Iterable[Step | Answer], *, in_place: bool) -> Claims:
    configs = read_configs()
    for claim in claims:
        if isinstance(claim, Answer) and claim.kind == "file":
            steps = (
                _next_step(one, claim, path, in_place) for one in configs for path in claim.paths
            )
            if step := next(filter(None, steps), None):
                disks = volume.disks()
                disk = f" {shell_word(disks.pop())}" if len(disks) == 1 else ""
                command = f"{step.command} && sync && scrubd errors --recheck{disk}"
                yield replace(claim, advice=step.advice, command=command)
                continue
        yield claim


def _next_step(
    config: SnapraidConfig, answer: Answer, path: str, in_place: bool
) -> NextStep | None:
    file, snapraid = shell_word(path), config.program
    # fix would find nothing wrong with a copy in memory.
    uncache = f"dd if={file} iflag=nocache count=0 status=none"
    if parity := config.parities.get(path):
        advice = "no data is lost, and SnapRAID can compute this parity again"
        return NextStep(advice, f"{uncache} && {snapraid} fix -d {parity}")
    if (place := config.place_of(path)) is None:
        return None
    disk, inner = place
    # Without -N, SnapRAID looks for a copy of the file, finds the file itself, and stops there.
    chosen = f"-N -d {_pattern(disk)} -f {_pattern(inner)}"
    # fix would undo what was written since the last sync. diff escapes names in its own way.
    name = ".*".join(re.findall("[A-Za-z0-9]+|$", inner.rpartition("\n")[2]))
    commands = [
        f"! grep -a {shell_word(name.removesuffix('.*') or '.')} <({snapraid} diff)",
        uncache,
    ]
    advice = (
        "SnapRAID can rebuild it from parity; if the command stops since the file is newer than "
        "the last sync, or cannot recover it, restore it from a backup"
    )
    if in_place and (last := _partial_block(path, answer.extent)):
        # The kernel reads a block before it writes a part of it, so fix alone fails there.
        advice += "; the command first clears the file's last block, which SnapRAID cannot write"
        where = f"bs={last.length} seek={last.start // last.length} count=1"
        commands += [
            f"grep -a ^recoverable <({snapraid} check -q {chosen})",
            f"dd if=/dev/zero of={file} {where} oflag=direct conv=notrunc status=none",
        ]
    return NextStep(advice, " && ".join([*commands, f"{snapraid} fix {chosen}"]))


def _pattern(name: str) -> str:
    return shell_word(re.sub(r"[*?[\\]", r"\\\g<0>", name))


def _partial_block(path: str, extent: Extent) -> Extent | None:
    """Return the place in the file of its last block, if that is not full and lies at `extent`."""
    descriptor = os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
    with closing_descriptor(descriptor):
        file, block_bytes = fsmap.file_map(descriptor), os.fstatvfs(descriptor).f_bsize
    last = Extent(file.size_bytes, file.size_bytes).widened(block_bytes)
    hit = (Extent(at, at + part.length) for part, at in file.parts(extent))
    return last if last.length and any(map(last.overlaps, hit)) else None
