"""The next step for a place: by its second copy, by its parity file, or with neither."""

import re
from typing import NamedTuple

from scrubd.core.findings import Status
from scrubd.core.ranges import Extent
from scrubd.core.text import shell_word
from scrubd.linux.mounts import read_mounts
from scrubd.linux.volume import Volume
from scrubd.stack.answers import Answer, NextStep, Repairer
from scrubd.stack.climb import Trail
from scrubd.store.parity_links import parity_made_s, parity_of

# The filesystems in which scrubd-mend can find a file's blocks, and write them where they lie.
IN_PLACE = ("ext2", "ext3", "ext4", "xfs")
# The mappings that hand a write down to one fixed place, and read nothing to do so.
_PLAIN_MAPPINGS = ("linear", "striped", "crypt", "multipath", "raid0")
# Any other may be one of several copies, such as a member of a stopped array.
_WITHOUT_COPIES = (
    *IN_PLACE, "device", "partition", "swap", "vfat", "exfat", "ntfs", "ntfs3", "f2fs", "hfsplus"
)  # fmt: skip

_USUAL_ADVICE = {
    "file": "restore it from a backup",
    "metadata": "back up what the disk holds",
    "free": "no data is lost, and the drive mends the sector when it is next written",
    "redundancy": "no data is lost",
    "unknown": "reading every file shows which one fails",
}
_WEAK_ADVICE = dict.fromkeys(("metadata", "unknown"), "back up what the disk holds") | {
    "file": "copy it now, while it can still be read",
    "free": "no data is at risk",
    "redundancy": "no data is at risk",
}


def with_redundancy(trail: Trail, repairer: Repairer, status: Status, disk: str) -> NextStep:
    holder, pool = repairer.holder, shell_word(repairer.pool)
    if status == "corrupt" and repairer.type in ("md", "lvm"):
        return NextStep(f"{holder} cannot tell which copy is right, so compare with a backup")
    if status == "corrupt" and repairer.type == "btrfs":
        command = f"btrfs scrub start -B {shell_word(repairer.volume.label)}"
        return NextStep("btrfs can rewrite it from its redundancy; run btrfs scrub start", command)
    if repairer.degraded and repairer.type == "zfs":
        advice = f"{holder} is degraded, so back up first; zpool status says what it needs"
        return NextStep(advice, f"zpool status -v {pool}")
    if status == "corrupt" and repairer.type == "zfs":
        return NextStep(f"a scrub of {holder} rewrites what is wrong", f"zpool scrub {pool}")
    if repairer.degraded and trail.answer.kind == "file":
        return NextStep(f"{holder} is degraded, so read the file, and restore it if that fails")
    if repairer.degraded:
        return NextStep(f"{holder} is degraded and a rebuild may fail here, so back up first")
    advice = f"{holder} can rewrite it from its redundancy; run scrubd repair"
    if repairer.type == "zfs":
        advice += ", which can take hours"
    return repairer.instead or NextStep(advice, f"scrubd repair {disk}")


class Protection(NamedTuple):
    path: str  # of the parity file
    partition: str | None = None  # its device, if the file is not of the whole disk
    made_s: float | None = None


def protection_at(state_dir: str, disk_id: str, device: str, extent: Extent) -> Protection | None:
    if path := parity_of(state_dir, disk_id):
        return Protection(path, None, parity_made_s(state_dir, disk_id))
    for part in Volume.at(device).partitions():
        part_id = f"{disk_id}-part{part.integer('partition')}"
        if part.window.overlaps(extent) and (path := parity_of(state_dir, part_id)):
            return Protection(path, part.path, parity_made_s(state_dir, part_id))
    return None


def with_parity(protection: Protection, status: Status, disk: str) -> NextStep:
    path = shell_word(protection.path)
    name = shell_word(protection.partition) if protection.partition else disk
    if status == "corrupt":
        advice = "its parity file may be able to put the old data back"
        return NextStep(advice, f"scrubd parity check {name} {path}")
    advice = "rebuild it from its parity file, while the disk is not in use"
    return NextStep(advice, f"scrubd-mend {name} --parity {path}")


def passes_writes(trail: Trail) -> bool:
    """Say whether a write to the last volume goes to this place on the disk, and to no other."""
    return not trail.repairer and all(
        layer.type in ("partition", "loop") or layer.detail in _PLAIN_MAPPINGS
        for layer in trail.layers[:-1]
    )


def may_be_zeroed(trail: Trail) -> bool:
    layer = trail.layers[-1].type
    return layer in _WITHOUT_COPIES or (layer, trail.answer.kind) == ("lvm", "free")


def without_redundancy(trail: Trail, status: Status, disk: str) -> NextStep:
    answer = trail.answer
    mend = f"scrubd-mend {disk}" if passes_writes(trail) else None
    fill = " --fill-free-space" * answer.allocatable
    if status == "weak":
        return NextStep(_WEAK_ADVICE[answer.kind], mend and f"{mend} --refresh{fill}")
    advice = answer.advice or _USUAL_ADVICE[answer.kind]
    if answer.command:
        return NextStep(advice, answer.command)
    if status == "corrupt" and answer.kind == "file" and _is_set_aside(answer):
        return NextStep("once the copy that has taken its place is checked, delete it")
    if status == "corrupt":
        return NextStep(advice, _copy_command(answer) if answer.kind == "file" else None)
    if answer.kind == "file":
        return _for_file(trail, advice, mend)
    if answer.kind == "free" and trail.layers[-1].type == "btrfs":
        return _for_btrfs_free_space(trail, advice, disk)
    if answer.kind == "free" and mend and may_be_zeroed(trail):
        return NextStep(advice, f"{mend} --zero{fill}")
    return NextStep(advice)


def _for_file(trail: Trail, advice: str, mend: str | None) -> NextStep:
    answer = trail.answer
    # Of a file's names, the shortest is the least likely to be in a snapshot.
    path = shell_word(min(answer.paths or answer.unmounted_paths, key=len))
    if mend and trail.layers[-1].type in IN_PLACE:
        return NextStep(advice, f"{mend} --file {path} --from BACKUP_FILE")
    return NextStep(
        f"{advice}. It cannot be rewritten in place, so copy the whole file. The damaged one "
        "stays, with ~1~ after its name: check the copy, delete that one, and ask again",
        _copy_command(answer),
    )


def _is_set_aside(answer: Answer) -> bool:
    """Say whether it is what the command below leaves behind."""
    return all(re.search(r"\.~\d+~$", path) for path in answer.paths or answer.unmounted_paths)


def _copy_command(answer: Answer) -> str | None:
    path = min(answer.paths, key=len, default=None)
    return path and f"cp -p --backup=numbered BACKUP_FILE {shell_word(path)}"


def _for_btrfs_free_space(trail: Trail, advice: str, disk: str) -> NextStep:
    volume = trail.volume
    mounts = (m for m in read_mounts() if m.source in (volume.path, volume.label) and m.writable)
    if (mount := next(mounts, None)) is None:
        return NextStep(advice)
    point = shell_word(mount.point)
    fill = '{ cat /dev/urandom > "$f"; sync; rm "$f"; }'
    return NextStep(
        f"{advice}; btrfs chooses where it writes, so only filling it for a while hastens that",
        f"mountpoint {point} && f=$(mktemp -p {point}) && {fill}; scrubd errors {disk} --recheck",
    )
