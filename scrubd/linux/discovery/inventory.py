"""Which disks to scrub, and why not the others. It asks sysfs and udev, and never a disk."""

import dataclasses
import os
import stat
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType

from scrubd.config.settings import DISKS_MAX, Config, DiskRule
from scrubd.core.container import in_container
from scrubd.core.errors import ScrubdError
from scrubd.core.text import printable, quoted
from scrubd.linux.block import Block, reach, whole_blocks
from scrubd.linux.container import device_flag, lacks
from scrubd.linux.discovery.candidates import Candidate, Image, gather, is_offline, with_other_paths
from scrubd.linux.discovery.docks import as_last_seen, guests_by_place
from scrubd.linux.discovery.identity import assign_ids, identify, without_shared_wwns
from scrubd.linux.discovery.mount_points import below, is_own, is_steady, mount_points, mounted_at
from scrubd.linux.discovery.rules import (
    Match,
    flag_for,
    name_from,
    names_absent,
    policy_from,
    reasons_to_take,
    resolve,
    why_no_disk,
)
from scrubd.linux.disk import Disk, called, several
from scrubd.linux.sysfs import user_path
from scrubd.policy.read_with import why_not_by_verify

_PART_OF = "part of {}, which is read whole"
_NONE_KNOWN: Mapping[str, str] = MappingProxyType({})


@dataclass(frozen=True)
class Skipped:
    path: str
    reason: str
    unwanted_id: str | None = field(default=None, compare=False)  # if the config leaves it out


@dataclass(frozen=True)
class Inventory:
    disks: tuple[Disk, ...]
    skipped: tuple[Skipped, ...]
    warnings: tuple[str, ...]


def looks_at_all_disks(config: Config) -> bool:
    return config.discover or any(rule.path is None for rule in config.disks)


def _names_a_kind(rule: DiskRule) -> bool:
    """Hosts share a config, and not all have each kind of disk."""
    return not (rule.path or rule.model or rule.serial or rule.label)


class _Survey:
    """One look at the host: its media, their ids, and the rules that name each."""

    def __init__(
        self, config: Config, known_places: Mapping[str, str], also: Match | None = None
    ) -> None:
        self._config = config
        self.matches = [Match.of(rule) for rule in config.disks]
        self._named_as = {
            target: path
            for match in (*self.matches, *([also] if also else []))
            for target, path in match.found.items()
        }
        blocks = [target for target in self._named_as if isinstance(target, Block)]
        everything = looks_at_all_disks(config)
        candidates = gather(
            whole_blocks() if everything else with_other_paths(block.whole for block in blocks),
            [target for target in self._named_as if isinstance(target, Image)],
        )
        identities = without_shared_wwns([c.identity for c in candidates], known_places)
        candidates = [
            dataclasses.replace(candidate, identity=identity)
            for candidate, identity in zip(candidates, identities, strict=True)
        ]
        ids = assign_ids(identities, known_places)
        self.ids = dict(zip(candidates, ids, strict=True))
        self._guests = guests_by_place(known_places)
        self._mount_points = mount_points() if any(c.paths for c in candidates) else {}
        self._claims = Counter(candidate.identity.claim for candidate in candidates)
        self._named_parts: dict[Block, list[Block]] = {}
        for block in blocks:
            if block.partition is not None:
                self._named_parts.setdefault(block.whole, []).append(block)
        self._owners: dict[Block | None, Candidate] = {
            block: c for c in candidates for block in (*c.paths, *c.maps)
        }
        self._read_whole: set[Candidate] = set()
        self.disks: list[Disk] = []
        self.skipped: list[Skipped] = []
        self.warnings: list[str] = []
        self.not_given: dict[str, str] = {}  # why, by id
        self.used: set[int] = set()  # the rules that named something, by index

    def named_parts(self, candidate: Candidate) -> list[Block]:
        parts = (part for path in candidate.paths for part in self._named_parts.get(path, ()))
        return list({part.partition: part for part in parts}.values())

    def describe(self, candidate: Candidate, part: Block | None = None) -> Disk:
        """The settings given for a partition are about its disk too: it is that which sleeps."""
        parts = [part] if part else self.named_parts(candidate)
        rules = [
            match.rule
            for match in self.matches
            if match.names(candidate) or any(named in match.found for named in parts)
        ]
        disk = candidate.disk(self.ids[candidate], policy_from(self._config, rules), part)
        if part:  # what asks for its disk does not ask for it, so it could never be missing
            own = (m.rule for m in self.matches if part in m.found and not m.names(candidate))
            named_by = reasons_to_take(self._config, own, drive=False)
        else:
            named_by = reasons_to_take(self._config, rules, drive=not candidate.why_no_drive)
        block = part or next(iter(candidate.paths), None)
        point = self._mount_points.get(block) if block else None
        is_home = point and is_steady(point) and is_own(point, candidate.paths, self._mount_points)
        disk = dataclasses.replace(
            disk,
            named_by=named_by,
            name=name_from(rules),
            mount_point=point,
            home=point if is_home else None,
        )
        disk = as_last_seen(disk, self._guests)
        if block in self._named_as and not block.is_at(block.node):
            return dataclasses.replace(disk, path=self._named_as[block])
        return disk

    def decide(self, candidate: Candidate) -> None:
        whole = {index for index, match in enumerate(self.matches) if match.names(candidate)}
        self.used |= whole
        parent = self._owners.get(candidate.partition_of)
        if parent:
            whole = {index for index in whole if not self.matches[index].names(parent)}
        if whole or self._config.discover:
            reason = self._why_skipped(whole, set()) or (None if whole else candidate.why_no_drive)
            if parent and parent in self._read_whole:
                reason = _PART_OF.format(parent.name)
            if self._take(candidate, None, reason):
                self._read_whole.add(candidate)
            for other in (*candidate.paths[1:], *candidate.maps):
                self.skipped.append(Skipped(other.node, f"another path to {candidate.name}"))
            if candidate.image and candidate.paths:
                self.skipped.append(Skipped(candidate.image.path, f"the file of {candidate.name}"))
        for part in self.named_parts(candidate):
            self._decide_part(candidate, part, whole)

    def _decide_part(self, candidate: Candidate, part: Block, whole: set[int]) -> None:
        # A glob that fits a disk fits its partitions too, and means only the disk.
        own = {index for index, match in enumerate(self.matches) if part in match.found} - whole
        self.used |= own
        if not own:
            return
        reason = self._why_skipped(whole, own)
        if candidate not in self._read_whole:
            self._take(candidate, part, reason)
            return
        self.skipped.append(Skipped(part.node, _PART_OF.format(candidate.name)))
        if reason:
            self.warnings.append(
                f"{part.node} is {reason}, but {candidate.name} is read whole; "
                "skip the disk, and match the partitions to read"
            )

    def _why_skipped(self, whole: set[int], own: set[int]) -> str | None:
        """The last `skip` wins, but naming a partition takes it out of its disk's."""
        last = None
        for index in sorted(whole | own):
            skip = self.matches[index].rule.skip
            if skip is not None:
                last = index if skip else None
            elif index in own and last in whole:
                last = None
        return None if last is None else f"skipped by {self.matches[last].rule.place}"

    def _take(self, candidate: Candidate, part: Block | None, reason: str | None) -> bool:
        disk = self.describe(candidate, part)
        unwanted_id = disk.id if reason else None
        if reason is None:
            reason = _why_not_now(candidate, disk)
            if reason is None:
                self.disks.append(disk)
                self.warnings += self._doubts(candidate, disk)
                return True
        block, path = (
            part or next(iter(candidate.paths), None),
            part.node if part else candidate.name,
        )
        if in_container() and block and not block.is_at(path):
            path = f"the host's {block.host_path}"
            if not unwanted_id:
                self.not_given[disk.id] = f"{path} is {reason}"
        self.skipped.append(Skipped(path, reason, unwanted_id))
        return False

    def _doubts(self, candidate: Candidate, disk: Disk) -> Iterator[str]:
        if refusal := why_not_by_verify(disk.policy, disk.drive):
            yield f"{disk.path}: read_with: {refusal}"
        who = candidate.identity
        if self._claims[who.claim] > 1 or self.ids[candidate] != who.claim:
            yield (
                f"{disk.path} has a weak identity: another disk also claims to be {who.claim}, so "
                f"it is known by its port ({who.place}), as {disk.id}; keep each in its port"
            )
        elif who.weakness:
            yield (
                f"{disk.path} has a weak identity: it reports no WWN or serial of its own, so it "
                f"is known by {who.weakness}, as {disk.id}"
            )


def _why_not_now(candidate: Candidate, disk: Disk) -> str | None:
    if disk.size_bytes == 0:
        return "empty"
    if disk.sysfs_dir is None:
        return None
    first = candidate.paths[0]
    if is_offline(first):
        return "offline: the kernel has given up on it; see dmesg"
    # Until udev is done, the id may be a weaker one, and a `skip` by link does not yet apply.
    if not first.backing_file and first.awaits_udev():
        return "udev has not described it yet; if that lasts, run udevadm trigger"
    if (block := Block(disk.sysfs_dir)).is_at(disk.path):
        return None
    return (
        f"not given to this container; add {device_flag(block)}"
        if in_container()
        else "it has no node in /dev"
    )


def take_inventory(
    config: Config, known_places: Mapping[str, str] = _NONE_KNOWN, seen: Sequence[Disk] = ()
) -> Inventory:
    """`known_places` has each stored id's last place, so that twins keep the ids they had.

    An entry that names one of the disks `seen` before is no mistake, even if that disk is absent.
    """
    survey = _Survey(config, known_places)
    for candidate in sorted(survey.ids, key=lambda c: c.partition_of is not None):
        survey.decide(candidate)
    warnings = survey.warnings + [
        f"{match.rule.place}: this entry of disks matches nothing: {match.why_nothing()}"
        for index, match in enumerate(survey.matches)
        if not (config.discover and _names_a_kind(match.rule))
        if index not in survey.used and not any(names_absent(match.rule, disk) for disk in seen)
    ]
    if in_container():
        warnings += lacks(config, has_disks=bool(survey.disks))
        warnings += [survey.not_given[disk.id] for disk in seen if disk.id in survey.not_given]
    disks, extra = survey.disks[:DISKS_MAX], survey.disks[DISKS_MAX:]
    if extra:
        warnings.append(
            f"{len(survey.disks):,} disks are more than the limit of {DISKS_MAX:,}, so only the "
            "first are scrubbed; choose among them with match and skip"
        )
    over = [Skipped(disk.path, f"past the limit of {DISKS_MAX:,} disks") for disk in extra]
    return Inventory(tuple(disks), (*survey.skipped, *over), tuple(map(printable, warnings)))


def find_disk(name: str, config: Config, known_places: Mapping[str, str] = _NONE_KNOWN) -> Disk:
    """Return any device or image by its path, or a disk by any other of its names."""
    if "/" not in name and (disk := _find_by_word(name, config, known_places)):
        return disk
    if blocks := mounted_at(name):
        return _find_under(blocks, name, config, known_places)
    path = user_path(name)
    target = resolve(path)
    if target is None and "/" in name:
        raise ScrubdError(why_no_disk(name), flag_for(name) or "check the name with lsblk")
    if target is not None:
        match = Match(DiskRule("", path=name), {target: path})
        survey = _Survey(config, known_places, match)
        for candidate in survey.ids:
            if match.names(candidate):
                return survey.describe(candidate)
            if isinstance(target, Block) and target.whole in candidate.paths:
                return survey.describe(candidate, target)
    raise ScrubdError(
        f"no attached disk is called {quoted(name)}",
        "give a path, a mount point, or a name, id or serial that `scrubd plan` shows",
    )


def _find_by_word(name: str, config: Config, known_places: Mapping[str, str]) -> Disk | None:
    survey = _Survey(config, known_places)
    disks = [
        survey.describe(candidate, part)
        for candidate in survey.ids
        for part in (None, *survey.named_parts(candidate))
    ]
    named = called(disks, name)
    if len({disk.stat_dirs or disk.path for disk in named}) > 1:
        raise several(name, named)
    return named[0] if named else None


def _find_under(
    blocks: list[Block], name: str, config: Config, known_places: Mapping[str, str]
) -> Disk:
    """Go down from a filesystem to what is scrubbed, or else to whole disks."""
    scrubbed = {disk.sysfs_dir: disk for disk in take_inventory(config, known_places).disks}

    def down(block: Block) -> list[Block]:
        return [] if block.folder in scrubbed else below(block)

    found = (
        scrubbed.get(block.folder) or find_disk(block.node, config, known_places)
        for block in reach(blocks, down)
        if not down(block)
    )
    disks = list({disk.id: disk for disk in found}.values())
    if len(disks) > 1:
        raise several(name, disks)
    return disks[0]


def still_attached(disk: Disk) -> bool:
    """Say whether the path is still this very disk. Ask after opening it: names get reused."""
    try:
        status = os.stat(disk.path)
    except OSError:
        return False
    if disk.sysfs_dir is None:
        return stat.S_ISREG(status.st_mode) and status.st_ino == disk.attachment
    block = Block(disk.sysfs_dir)
    if not block.is_at(disk.path):
        return False
    if disk.attachment is not None:
        return block.whole.integer("diskseq") == disk.attachment
    # Before Linux 5.15 there is no diskseq, so the device is asked who it is.
    who = identify(block.whole)
    return disk.id.startswith((who.claim, who.second_claim or who.claim))
