"""The top of a stack: finds out what a volume holds, and hands it to the module for that."""

from scrubd.core.ranges import RangeSet
from scrubd.errors import ScrubdError
from scrubd.linux.layers.btrfs import filesystem_of
from scrubd.linux.layers.queries import TimeLimit, probe
from scrubd.linux.layers.volume import Volume
from scrubd.linux.mounts import Mounted, read_mounts
from scrubd.locate import btrfs, ceph, dm, ext4, ntfs, partition, snapraid, xfs, zfs
from scrubd.locate.answers import Claims, Explainer

# By blkid's name: the layer's name, why the search ends there, and what would help.
_CLOSED = {
    "": ("device", "blkid knows nothing on it", "see what uses it with lsblk and fuser"),
    "crypto_LUKS": ("luks", "it is locked", "unlock it with cryptsetup open, and ask again"),
    "linux_raid_member": ("md", "its array is stopped", "start it with mdadm --assemble"),
    "swap": ("swap", "it holds no files", "no file is lost; swapoff, then mkswap -c, spares it"),
}
_LAYERS = {"LVM2_member": "lvm", "zfs_member": "zfs", "ceph_bluestore": "ceph", "ntfs3": "ntfs"}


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
    layer, cause, hint = _CLOSED.get(
        kind, (kind, "scrubd does not know this format", "reading every file shows which one fails")
    )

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
            return partition.explain_table(volume, ranges)
        if kind == "LVM2_member":
            return dm.explain_physical_volume(volume, ranges, deadline)
        raise ScrubdError(cause, hint)

    def with_fixes(volume: Volume, ranges: RangeSet, deadline: TimeLimit) -> Claims:
        return snapraid.with_fixes(volume, explain(volume, ranges, deadline))

    return _LAYERS.get(kind, layer), with_fixes
