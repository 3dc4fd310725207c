"""Works out what each entry of `disks` names, and the policy that results."""

import dataclasses
import errno
import glob
import itertools
import os
import stat
from collections.abc import Iterable
from dataclasses import dataclass, field
from fnmatch import fnmatchcase

from scrubd.config.settings import DISKS_MAX, Config, DiskRule, Policy
from scrubd.core.container import in_container
from scrubd.core.errors import describe
from scrubd.core.ranges import round_up
from scrubd.core.text import printable, quoted
from scrubd.linux.block import Block, block_at, node_number
from scrubd.linux.container import NO_SYSFS
from scrubd.linux.discovery.candidates import Candidate, Image
from scrubd.linux.disk import Disk
from scrubd.linux.sysfs import user_path

_GLOB_MATCHES_MAX = 32 * DISKS_MAX  # a disk has several links, and so has each partition
_NO_DISKS = {
    stat.S_IFDIR: "a folder",
    stat.S_IFCHR: "a character device",
    stat.S_IFIFO: "a pipe",
    stat.S_IFSOCK: "a socket",
    stat.S_IFBLK: "a block device that sysfs does not list",
}


def expand(pattern: str) -> list[str]:
    """Return the paths that a pattern names. A file may have brackets in its very name."""
    path = user_path(pattern)
    if os.path.lexists(path):
        return [path]
    root = path.removesuffix(pattern)
    return sorted(itertools.islice(glob.iglob(glob.escape(root) + pattern), _GLOB_MATCHES_MAX))


def resolve(path: str) -> Block | Image | None:
    """Return the device or the image file at a path, links followed."""
    if block := block_at(path):
        return block
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    is_file = stat.S_ISREG(status.st_mode)
    return Image(os.path.realpath(path), status.st_size, status.st_ino) if is_file else None


def why_no_disk(name: str) -> str:
    """Say what is at a path that `resolve` has turned down."""
    path, shown = user_path(name), printable(name)
    try:
        kind = _NO_DISKS.get(stat.S_IFMT(os.stat(path).st_mode), "something else")
    except ValueError:
        return f"{shown} does not exist"
    except OSError as error:
        if error.errno not in (errno.ENOENT, errno.ENOTDIR):
            return f"cannot look at {shown}: {describe(error)}"
        return f"{shown} {'is a link to nothing' if os.path.islink(path) else 'does not exist'}"
    return f"{shown} is {kind}, not a disk or an image file"


def flag_for(name: str) -> str | None:
    """Return what a container needs to have a disk at a path that `resolve` has turned down."""
    if node_number(user_path(name)):
        return NO_SYSFS
    if in_container() and name.startswith("/dev/") and not os.path.exists(user_path(name)):
        return f"give it to the container with `--device DISK:{printable(name)}:r`"
    return None


def _fits(pattern: str | None, *values: str | None) -> bool:
    """Compare loosely: lsblk, udev and smartctl differ in case, spaces and underscores."""

    def plain(text: str) -> str:
        return " ".join(text.replace("_", " ").casefold().split())

    if pattern is None:
        return True
    wanted = plain(pattern)
    return any(plain(v) == wanted or fnmatchcase(plain(v), wanted) for v in values if v)


def _fits_kind(rule: DiskRule, disk: Candidate | Disk) -> bool:
    """A label alone adds no volume, which would be read along with the disks beneath it."""
    return (
        bool(rule.model or rule.serial or disk.medium != "none")
        and (rule.transport is None or rule.transport == disk.transport)
        and (rule.rotational is None or disk.medium == ("hdd" if rule.rotational else "flash"))
        and (rule.label is None or _fits(rule.label, disk.label))
    )


@dataclass
class Match:
    """A rule, and what its path leads to now."""

    rule: DiskRule
    found: dict[Block | Image, str] = field(default_factory=dict)  # with the path that led there

    @classmethod
    def of(cls, rule: DiskRule) -> "Match":
        paths = expand(rule.path) if rule.path else []
        return cls(rule, {target: path for path in paths if (target := resolve(path))})

    def names(self, candidate: Candidate) -> bool:
        """Say whether the rule names the whole of a medium."""
        if self.rule.path:
            ways = (*candidate.paths, *candidate.maps, candidate.image)
            return any(way in self.found for way in ways)
        who = candidate.identity
        with_vendor = who.vendor and who.model and f"{who.vendor} {who.model}"
        return (
            _fits(self.rule.model, who.model, with_vendor)
            and _fits(self.rule.serial, who.serial)
            and _fits_kind(self.rule, candidate)
        )

    def why_nothing(self) -> str:
        rule = self.rule
        if rule.path is None:
            wanted = rule.criteria.items()
            words = [
                f"{k} {quoted(v) if isinstance(v, str) else 'yes' if v else 'no'}"
                for k, v in wanted
            ]
            return f"no disk has {' and '.join(words)}"
        if glob.escape(rule.path) != rule.path:
            return f"no disk or image file fits {printable(rule.path)}"
        return "; ".join(filter(None, (why_no_disk(rule.path), flag_for(rule.path))))


def _pattern(rule: DiskRule) -> str:
    """This is stored, so it must stay the same for the same rule."""
    criteria = {"model": None, "serial": None, **rule.criteria}
    return rule.path or " ".join(f"{key}={value}" for key, value in criteria.items())


def names_absent(rule: DiskRule, disk: Disk) -> bool:
    """Say whether a rule would name a disk that is absent, going by how it was last seen."""
    if _pattern(rule) in disk.named_by:
        return True
    if rule.path:
        return any(fnmatchcase(alias, user_path(rule.path)) for alias in disk.aliases)
    return (
        _fits(rule.model, disk.model) and _fits(rule.serial, disk.serial) and _fits_kind(rule, disk)
    )


def policy_of_absent(config: Config, disk: Disk) -> Policy:
    return policy_from(config, (rule for rule in config.disks if names_absent(rule, disk)))


def name_of_absent(config: Config, disk: Disk) -> str | None:
    return name_from(rule for rule in config.disks if rule.name and names_absent(rule, disk))


def name_from(rules: Iterable[DiskRule]) -> str | None:
    return [None, *(rule.name for rule in rules if rule.name)][-1]


def reasons_to_take(config: Config, rules: Iterable[DiskRule], *, drive: bool) -> tuple[str, ...]:
    patterns = (_pattern(rule) for rule in rules if not rule.skip)
    return (*(["discover"] if config.discover and drive else []), *patterns)


def still_wanted(named_by: Iterable[str], config: Config) -> bool:
    """Say whether the config would take a disk that is absent: if so it is missing."""
    return not set(named_by).isdisjoint(reasons_to_take(config, config.disks, drive=True))


def policy_from(config: Config, rules: Iterable[DiskRule]) -> Policy:
    """Apply rules in turn, so that later ones win key by key."""
    overrides = {key: value for rule in rules for key, value in rule.overrides.items()}
    if not overrides:
        return config.policy
    policy = config.policy.overridden(overrides)
    # Each rule was checked alone, but one may set the segment and another the region.
    region_bytes = round_up(policy.region_bytes, policy.segment_bytes)
    return dataclasses.replace(policy, region_bytes=region_bytes)
