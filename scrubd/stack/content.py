"""The top of a stack: finds out what a volume holds, and hands it to the module for that."""

from scrubd.core.errors import ScrubdError
from scrubd.core.ranges import RangeSet
from scrubd.linux.mounts import Mounted, read_mounts
from scrubd.linux.volume import Volume
from scrubd.stack.answers import Claims, Explainer
from scrubd.stack.layers import ceph, snapraid, swap
from scrubd.stack.layers.btrfs import layer as btrfs
from scrubd.stack.layers.btrfs.ioctls import filesystem_of
from scrubd.stack.layers.dm import layer as dm
from scrubd.stack.layers.ext4 import layer as ext4
from scrubd.stack.layers.ntfs import layer as ntfs
from scrubd.stack.layers.partition import layer as partition
from scrubd.stack.layers.xfs import layer as xfs
from scrubd.stack.layers.zfs import layer as zfs
from scrubd.stack.queries import NotStartedError, TimeLimit, probe

# By blkid's name: why the search ends there, and what would help.
_CLOSED = {
    "crypto_LUKS": ("it is locked", "unlock it with cryptsetup open"),
    "linux_raid_member": ("its array is stopped", "start it with mdadm --assemble"),
}
_LAYERS = {
    "": "device", "crypto_LUKS": "luks", "linux_raid_member": "md", "LVM2_member": "lvm",
    "zfs_member": "zfs", "ceph_bluestore": "ceph", "ntfs3": "ntfs",
}  # fmt: skip


def choose(volume: Volume, deadline: TimeLimit) -> tuple[str, Explainer]:
    """Return the name of the volume's last layer, and what explains it."""
    mounted = Mounted(volume.number, read_mounts())
    # A mount through FUSE, as by ntfs-3g, does not tell the format.
    if mounted.mounts and not mounted.mounts[0].type.startswith("fuseblk"):
        kind = mounted.mounts[0].type
    elif filesystem_of(volume):
        kind = "btrfs"
    else:
        kind = "partition" if volume.partitions() else probe(volume, deadline) or ""

    def explain(volume: Volume, ranges: RangeSet, deadline: TimeLimit) -> Claims:
        deadline.check()
        if kind in ("ext2", "ext3", "ext4"):
            return ext4.explain(volume, kind, mounted, ranges, deadline)
        if kind == "xfs":
            return xfs.explain(volume, mounted, ranges, deadline)
        if kind == "btrfs":
            return btrfs.explain(volume, ranges, deadline)
        if kind in ("ntfs", "ntfs3"):
            return ntfs.explain(volume, mounted, ranges, deadline)
        if kind == "zfs_member":
            return zfs.explain(volume, ranges)
        if kind == "ceph_bluestore":
            return ceph.explain(volume, ranges)
        if kind == "partition":
            return partition.explain_table(volume, ranges, deadline)
        if kind == "LVM2_member":
            return dm.explain_physical_volume(volume, ranges, deadline)
        if kind in ("swap", "swsuspend"):
            return swap.explain(volume, ranges, hibernated=kind == "swsuspend")
        if kind in _CLOSED:
            raise NotStartedError(*_CLOSED[kind])
        if not kind:
            raise ScrubdError("blkid knows nothing on it", "see what uses it with lsblk and fuser")
        raise ScrubdError(
            "scrubd does not know this format", "reading every file shows which one fails"
        )

    def with_fixes(volume: Volume, ranges: RangeSet, deadline: TimeLimit) -> Claims:
        return snapraid.with_fixes(volume, explain(volume, ranges, deadline))

    return _LAYERS.get(kind, kind), with_fixes
