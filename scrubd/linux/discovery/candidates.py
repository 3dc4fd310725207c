"""Groups block devices by the medium behind them, so that no disk is taken twice."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

from scrubd.config.settings import Policy
from scrubd.linux.block import SECTOR_BYTES, Block, kernel_order, reach, whole_blocks
from scrubd.linux.discovery import kinds
from scrubd.linux.discovery.identity import Identity, file_identity, identify, label_of
from scrubd.linux.disk import Disk, Medium
from scrubd.linux.smart.quirks import harm_of_asking
from scrubd.linux.sysfs import system_path

_OFFLINE = ("offline", "transport-offline", "deleted", "dead")
_BRIDGE_TYPES = ("nvme", "snt", "usb")  # the -d types with no power check that is safe to make


@dataclass(frozen=True)
class Image:
    path: str  # with no link in it
    size_bytes: int
    inode: int


@dataclass(frozen=True)
class Candidate:
    """One medium, and all the ways to it."""

    identity: Identity
    paths: tuple[Block, ...] = ()  # the one to open comes first
    maps: tuple[Block, ...] = ()
    image: Image | None = None  # what to open if there is no path

    @property
    def name(self) -> str:
        return self.image.path if self.image and not self.paths else self.paths[0].node

    @cached_property
    def why_no_drive(self) -> str | None:
        return kinds.why_no_drive(self.paths[0]) if self.paths else "an image file"

    @cached_property
    def partition_of(self) -> Block | None:
        """The device under a partition that kpartx has made, as on every multipath disk."""
        if not (self.paths and self.paths[0].text("dm/uuid").startswith("part")):
            return None
        return next(iter(self.paths[0].slaves), None)

    @cached_property
    def label(self) -> str | None:
        return label_of(self.paths[0]) if self.paths else None

    @cached_property
    def transport(self) -> str | None:
        return None if self.why_no_drive else kinds.transport_of(self.paths[0])

    @cached_property
    def medium(self) -> Medium:
        return "none" if self.why_no_drive else kinds.medium_of(self.paths[0])

    def disk(self, disk_id: str, policy: Policy, partition: Block | None = None) -> Disk:
        """Describe the whole medium, or one partition of it."""
        drive = self.paths[0] if self.why_no_drive is None else None
        smart_type = policy.smart_type or (kinds.smart_type_of(drive) if drive else None)
        harm = None
        if drive and not policy.smart_type:
            harm = harm_of_asking(self.identity.model, drive.usb_id)
        if harm or policy.smart_every_s is None:
            smart_type = None
        first = self.paths[0] if self.paths else None
        block = partition or first
        usb = bool(first and first.usb_dir)
        unaskable = usb or bool(first and kinds.is_nvme(first))
        image = self.image or Image("", 0, 0)
        return Disk(
            id=f"{disk_id}-part{partition.partition}" if partition else disk_id,
            path=block.node if block else image.path,
            aliases=_links(partition) if partition else self._aliases(),
            model=self.identity.model,
            serial=self.identity.serial,
            label=label_of(partition) if partition else self.label,
            size_bytes=block.size_bytes if block else image.size_bytes,
            logical_bytes=(first and first.integer("queue/logical_block_size")) or SECTOR_BYTES,
            start_bytes=((partition and partition.integer("start")) or 0) * SECTOR_BYTES,
            medium=self.medium,
            caches=kinds.caches_under(block) if block else 0,
            transport=self.transport,
            usb=usb,
            smart_type=smart_type,
            smart_harm=harm,
            can_ask_power=not (unaskable or not smart_type or smart_type.startswith(_BRIDGE_TYPES)),
            stat_dirs=tuple(b.folder for path in self.paths for b in path.nvme_paths or [path]),
            sysfs_dir=block.folder if block else None,
            attachment=block.whole.integer("diskseq") if block else image.inode,
            place=self.identity.whereabouts,
            policy=policy,
        )

    def _aliases(self) -> tuple[str, ...]:
        aliases = [block.node for block in (*self.paths[1:], *self.maps)]
        for block in (*self.paths, *self.maps):
            aliases += _links(block)
            aliases += [block.backing_file] if block.backing_file else []
        return tuple(dict.fromkeys(aliases))


def _links(block: Block) -> tuple[str, ...]:
    links = block.udev.links if block.udev else ()
    lasting = ("disk/by-id/", "mapper/", "md/", "zvol/")
    return tuple(system_path(f"/dev/{link}") for link in sorted(links) if link.startswith(lasting))


def is_offline(block: Block) -> bool:
    return block.text("device/state") in _OFFLINE


def with_other_paths(blocks: Iterable[Block]) -> list[Block]:
    """Add to some whole devices those that may lead to the same media."""

    def across_map(block: Block) -> list[Block]:
        if block.is_multipath_map:
            return block.slaves
        return [holder for holder in block.holders if holder.is_multipath_map]

    found = reach(blocks, across_map)
    if any(map(kinds.can_have_twin_paths, found)):
        found = reach([*found, *filter(kinds.can_have_twin_paths, whole_blocks())], across_map)
    return found


def gather(blocks: Iterable[Block], images: Iterable[Image]) -> list[Candidate]:
    """Return the media behind some whole devices and image files, in the kernel's order."""
    visible = [block for block in blocks if block.integer("hidden") != 1]
    maps = {block: block.slaves for block in visible if block.is_multipath_map}
    map_of = {path: block for block, paths in maps.items() for path in paths}
    identities = {block: identify(block) for block in visible if not maps.get(block)}
    keys = {block: _shared_key(block, identity) for block, identity in identities.items()}
    # A path that multipathd has yet to add belongs with those that it has.
    map_of_key = {key: map_of[block] for block, key in keys.items() if key and block in map_of}
    groups: dict[Block | str, list[Block]] = {}
    for block, key in keys.items():
        groups.setdefault(map_of.get(block) or map_of_key.get(key) or key or block, []).append(
            block
        )

    unattached = {file_identity(image.path).claim: image for image in images}
    candidates = []
    for group in groups.values():
        paths = tuple(sorted(group, key=_preference))
        identity = identities[paths[0]]
        image = unattached.get(identity.claim)
        if image and image.size_bytes - paths[0].size_bytes < SECTOR_BYTES:
            del unattached[identity.claim]
        else:
            image = None
        on_top = tuple(dict.fromkeys(map_of[path] for path in paths if path in map_of))
        candidates.append(Candidate(identity, paths, on_top, image))
    candidates.sort(key=lambda candidate: kernel_order(candidate.paths[0].name))
    return candidates + [Candidate(file_identity(i.path), image=i) for i in unattached.values()]


def _shared_key(block: Block, identity: Identity) -> str:
    """Return what proves two devices to be one medium without a map, or "" if nothing can."""
    if block.backing_file:
        return identity.claim
    # Elsewhere one WWN twice is two disks behind careless bridges, and both need reading.
    dual_ported = kinds.can_have_twin_paths(block) and not kinds.is_ata(block)
    if identity.claim.startswith("wwn-") and dual_ported:
        return f"{identity.claim} {identity.serial}"
    return ""


def _preference(path: Block) -> tuple[object, ...]:
    """Sort working paths first. A standby port of a controller fails every read."""
    access = path.text("device/access_state")
    passive = bool(access) and not access.startswith("active")
    unusable = is_offline(path) or not os.path.exists(path.node)
    return unusable, passive, -path.size_bytes, kernel_order(path.name)
