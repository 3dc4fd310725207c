"""What decides the next step for a place: whether it can be written, and its parity file."""

from itertools import dropwhile

from scrubd.core.container import in_container
from scrubd.core.ranges import Extent
from scrubd.core.sites import Protection
from scrubd.linux.mounts import read_mounts
from scrubd.linux.volume import Volume
from scrubd.stack.climb import Trail
from scrubd.stack.content import IN_PLACE
from scrubd.stack.layers.dm.thin import THIN
from scrubd.store.parity_links import parity_made_s, parity_of

# The mappings that hand a write down to one fixed place, and read nothing to do so.
_PLAIN_MAPPINGS = ("linear", "striped", "crypt", "multipath", "raid0", THIN)
# Any other may be one of several copies, such as a member of a stopped array.
_WITHOUT_COPIES = (
    *IN_PLACE, "device", "partition", "swap", "vfat", "exfat", "ntfs", "ntfs3", "f2fs", "hfsplus"
)  # fmt: skip


def protection_at(state_dir: str, disk_id: str, device: str, extent: Extent) -> Protection | None:
    if path := parity_of(state_dir, disk_id):
        return Protection(path, None, parity_made_s(state_dir, disk_id))
    for part in Volume.at(device).partitions():
        part_id = f"{disk_id}-part{part.integer('partition')}"
        if part.window.overlaps(extent) and (path := parity_of(state_dir, part_id)):
            return Protection(path, part.path, parity_made_s(state_dir, part_id))
    return None


def passes_writes(trail: Trail) -> bool:
    """Say whether bytes of the last volume can be put here on the disk, and nowhere else."""
    if in_container():  # so the advice is to copy the whole file, on the host
        return False
    if trail.repairer or (is_below_pool(trail) and not reaches_pool_unchanged(trail)):
        return False
    return all(
        layer.type in ("partition", "loop") or layer.detail in _PLAIN_MAPPINGS
        for layer in trail.layers[:-1]
    )


def is_below_pool(trail: Trail) -> bool:
    """Say whether it is in a thin pool, where no write to one of its volumes would land."""
    return trail.answer.layer == THIN or bool(trail.thin and trail.thin.is_shared)


def reaches_pool_unchanged(trail: Trail) -> bool:
    """Say whether the pool has the very bytes of the last volume, and no owner is unseen."""
    above = list(dropwhile(lambda layer: layer.type != THIN, trail.layers))[1:]
    answer = trail.answer
    is_known = bool(answer.idle or answer.kind == "free" if answer.layer == THIN else trail.thin)
    return is_known and not any(one.detail == "crypt" or one.type == THIN for one in above)


def may_be_zeroed(trail: Trail) -> bool:
    layer = trail.layers[-1].type
    if trail.guest and is_below_pool(trail):  # the machine cannot write there itself
        return True
    return layer in (*_WITHOUT_COPIES, THIN) or (layer, trail.answer.kind) == ("lvm", "free")


def fill_folder(trail: Trail) -> str | None:
    """btrfs chooses where it writes, so only filling it rewrites its free space."""
    if (trail.answer.kind, trail.layers[-1].type) != ("free", "btrfs"):
        return None
    names = trail.volume.path, trail.volume.label
    return next((m.point for m in read_mounts() if m.source in names and m.writable), None)
