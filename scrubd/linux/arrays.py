"""Finds the host's md arrays, btrfs filesystems and ZFS pools, with no tool and no open disk."""

import os
import shlex
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from scrubd.core.arrays import ArrayMember, RedundancyGroup, RedundantArray
from scrubd.linux import md
from scrubd.linux.block import Block, blocks_in, host_block, kernel_order, reach
from scrubd.linux.mounts import read_mounts
from scrubd.linux.sysfs import list_dir, read_int, read_text, system_path
from scrubd.linux.volume import Volume
from scrubd.linux.zfs import cached_pools

# How many devices each level or profile may lose.
_MD_TOLERATES = {"linear": 0, "raid0": 0, "raid4": 1, "raid5": 1, "raid6": 2}
_BTRFS_TOLERATES = {
    "single": 0, "dup": 0, "raid0": 0, "raid1": 1, "raid10": 1, "raid5": 1, "raid1c3": 2,
    "raid6": 2, "raid1c4": 3,
}  # fmt: skip
_ZFS_OUT = ("faulted", "removed", "offline", "not_present", "resilver_txg")


def find_arrays() -> list[RedundantArray]:
    names = [name for name in list_dir(system_path("/sys/block")) if name.startswith("md")]
    volumes = map(Volume.named, sorted(names, key=kernel_order))
    arrays = [md.read_array(one) for one in volumes if one.block and _is_md(one.block)]
    found: dict[str, RedundantArray] = {}
    for array in (*(_md(array) for array in arrays if array.slots), *_zfs(), *_btrfs()):
        name = array.name
        while name in found:  # labels need not differ
            name += "+"
        found[name] = replace(array, name=name)
    return list(found.values())


def _is_md(block: Block) -> bool:
    return block.text("md/array_state") not in ("", "clear", "inactive")


def _rests_on(block: Block) -> tuple[str, ...]:
    def is_base(one: Block) -> bool:
        return _is_md(one) or one.is_multipath_map or not one.slaves

    below = reach([block.whole], lambda one: [] if is_base(one) else [s.whole for s in one.slaves])
    return tuple(sorted(one.node for one in below if is_base(one)))


def _md(array: md.Array) -> RedundantArray:
    device = array.volume.label
    rebuilds = array.level not in ("linear", "raid0")
    add = f"mdadm {device} --add NEW"
    members = [ArrayMember(f"slot {slot}", (), add) for slot in range(array.slots)]
    for name, member in array.members.items():
        if member.slot not in range(array.slots) or member.states & {"faulty", "replacement"}:
            continue
        volume = Volume.named(name)
        assert volume.block and member.slot is not None
        command = f"{add} --replace {volume.label} --with NEW" if rebuilds else None
        if "in_sync" in member.states or not rebuilds:
            members[member.slot] = ArrayMember(volume.label, _rests_on(volume.block), command)
        else:  # it is being rebuilt already
            members[member.slot] = ArrayMember(volume.label, (), None)
    groups = tuple(_md_groups(array, tuple(members)))
    return RedundantArray(array.volume.name, f"md {array.level}", groups, device)


def _md_groups(array: md.Array, members: tuple[ArrayMember, ...]) -> Iterator[RedundancyGroup]:
    if array.level in _MD_TOLERATES:
        yield RedundancyGroup(members, _MD_TOLERATES[array.level])
    elif array.level == "raid1":
        yield RedundancyGroup(members, len(members) - 1)
    elif array.level == "raid10":
        # A chunk's copies lie on neighbours, and each chunk starts `near` slots after the last.
        near, far = array.layout & 0xFF, array.layout >> 8 & 0xFF
        starts = {chunk * near % len(members) for chunk in range(len(members))}
        sets = {frozenset((at + n) % len(members) for n in range(near * far)) for at in starts}
        for slots in sorted(map(sorted, filter(None, sets))):
            yield RedundancyGroup(tuple(members[slot] for slot in slots), len(slots) - 1)


def _btrfs() -> Iterator[RedundantArray]:
    top = system_path("/sys/fs/btrfs")
    for uuid in list_dir(top):
        folder = f"{top}/{uuid}"
        blocks = blocks_in(f"{folder}/devices")
        devids = list_dir(f"{folder}/devinfo")
        missing = [devid for devid in devids if read_int(f"{folder}/devinfo/{devid}/missing")]
        if len(blocks) + len(missing) < 2:
            continue
        points = (
            mount.point
            for mount in read_mounts()
            if mount.type == "btrfs" and host_block(mount.source) in blocks
        )
        point = shlex.quote(next(points, "MOUNTPOINT"))
        # A device that has gone while mounted is still listed, but its link leads nowhere.
        present = {Volume.of(block).label: block for block in blocks if block.size_bytes}
        missing += ["DEVID"] * (max(len(devids), len(blocks)) - len(present) - len(missing))
        members = [
            ArrayMember(label, _rests_on(block), f"btrfs replace start {label} NEW {point}")
            for label, block in present.items()
        ] + [
            ArrayMember(f"device {devid}", (), f"btrfs replace start {devid} NEW {point}")
            for devid in missing
        ]
        # Chunks lie all over the devices, so the weakest profile in use counts for the whole.
        profiles = [
            profile
            for kind in ("data", "metadata", "mixed")
            for profile in list_dir(f"{folder}/allocation/{kind}")
            if profile in _BTRFS_TOLERATES
        ]
        weakest = min(profiles, key=_BTRFS_TOLERATES.__getitem__, default="")
        groups = (RedundancyGroup(tuple(members), _BTRFS_TOLERATES[weakest]),) if weakest else ()
        yield RedundantArray(
            read_text(f"{folder}/label") or uuid, f"btrfs {weakest}".strip(), groups
        )


def _zfs() -> Iterator[RedundantArray]:
    top = system_path("/proc/spl/kstat/zfs")
    for pool in list_dir(top):
        if (state := read_text(f"{top}/{pool}/state")) is None:
            continue
        tree = cached_pools().get(pool, {}).get("vdev_tree", {})
        # A pool outlives its log devices, and a device that was removed leaves a stand-in.
        vdevs = [
            vdev
            for vdev in tree.get("children", ())
            if not vdev.get("is_log") and vdev.get("type") not in ("hole", "indirect", "missing")
        ]
        groups = [_zfs_group(pool, vdev) for vdev in vdevs]
        whole = all(member.rests_on for group in groups for member in group.members)
        if state == "DEGRADED" and whole and (redundant := [g for g in groups if g.tolerates]):
            # The file need not know of a fault. Take it to be where it does the most harm.
            weakest = min(redundant, key=lambda group: group.tolerates)
            unknown = ArrayMember("the faulted device", (), f"zpool status {shlex.quote(pool)}")
            groups[groups.index(weakest)] = replace(weakest, members=(*weakest.members, unknown))
        kinds = dict.fromkeys(f"{vdev.get('type')}{vdev.get('nparity', '')}" for vdev in vdevs)
        yield RedundantArray(pool, f"zfs {'+'.join(kinds)}".strip(), tuple(groups))


def _zfs_group(pool: str, vdev: dict[str, Any]) -> RedundancyGroup:
    children = vdev["children"] if vdev.get("type") in ("mirror", "raidz", "draid") else [vdev]
    members = tuple(_zfs_member(pool, child) for child in children)
    return RedundancyGroup(members, vdev.get("nparity", len(members) - 1))


def _zfs_member(pool: str, vdev: dict[str, Any]) -> ArrayMember:
    if "children" in vdev:  # a spare or a replacement beside the old device; either will do
        both = [_zfs_member(pool, child) for child in reversed(vdev["children"])]
        return next((member for member in both if member.rests_on), both[0])
    path = vdev.get("path", "")
    rests_on: tuple[str, ...] = ()
    if not any(vdev.get(flag) for flag in _ZFS_OUT):
        if vdev.get("type") != "disk":  # a file is not looked at, as its disk may be asleep
            rests_on = (path,)
        elif block := host_block(path):
            rests_on = _rests_on(block)
    # zpool hides the partition that it made on a whole disk, and takes the GUID in any case.
    name = os.path.basename(path) if not rests_on else ", ".join(rests_on)
    return ArrayMember(name, rests_on, f"zpool replace {shlex.quote(pool)} {vdev.get('guid')} NEW")
