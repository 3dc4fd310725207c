"""The list of the layers, and the choice of the one that explains what a volume holds."""

from collections.abc import Sequence

from scrubd.core.ranges import Extent, RangeSet
from scrubd.linux.volume import Volume
from scrubd.stack.answers import Claims, Explainer
from scrubd.stack.files import mounts_of
from scrubd.stack.interface import StorageLayer
from scrubd.stack.layers import ceph, snapraid, swap
from scrubd.stack.layers.btrfs import layer as btrfs
from scrubd.stack.layers.btrfs.ioctls import filesystem_of
from scrubd.stack.layers.dm import layer as dm
from scrubd.stack.layers.dm import thin
from scrubd.stack.layers.ext4 import layer as ext4
from scrubd.stack.layers.md import layer as md
from scrubd.stack.layers.mounted import layer as any_mounted
from scrubd.stack.layers.ntfs import layer as ntfs
from scrubd.stack.layers.partition import layer as partition
from scrubd.stack.layers.xfs import layer as xfs
from scrubd.stack.layers.zfs import layer as zfs
from scrubd.stack.queries import LABELS_BYTES, TimeLimit, TrapInWayError, probe

# Those that follow what is stacked on a volume are asked in this order.
LAYERS = (
    md.LAYER, dm.MAPPER, partition.LOOP, partition.LAYER, dm.LVM, dm.LUKS,
    ext4.LAYER, xfs.LAYER, btrfs.LAYER, ntfs.LAYER, zfs.LAYER, ceph.LAYER, swap.LAYER,
    any_mounted.LAYER,
)  # fmt: skip
_BY_NAME = {name: layer for layer in LAYERS for name in (*layer.formats, layer.name) if name}
FILESYSTEMS = tuple(name for name, layer in _BY_NAME.items() if layer.names_files)
DATED = tuple(name for name, layer in _BY_NAME.items() if layer.times)
# Those in which scrubd-mend can find a file's blocks, and write them where they lie.
IN_PLACE = tuple(name for name, layer in _BY_NAME.items() if layer.map_file)


def layer_called(name: str) -> StorageLayer:
    """`name` is a format, or the layer of an answer. One that is unknown can do nothing."""
    return _BY_NAME.get(name) or StorageLayer(())


def choose(
    volume: Volume, deadline: TimeLimit, others: Sequence[Volume] = ()
) -> tuple[str, Explainer]:
    """Return the name of the volume's last layer, and what explains it.

    `others` are the other members of its filesystem, which a search reads too.
    """
    if thin.pool_on(volume, deadline):
        return thin.THIN, thin.explain
    if thin.is_old_map(volume, deadline):
        return "device", thin.explain_old_map
    if volume.own_traps.within(Extent(0, LABELS_BYTES)):
        raise TrapInWayError  # every layer's search reads there
    mounted = mounts_of(volume)
    # A mount through FUSE, as by ntfs-3g, does not tell the format.
    if mounted.mounts and not mounted.mounts[0].type.startswith("fuseblk"):
        kind = mounted.mounts[0].type
    elif filesystem_of(volume):
        kind = "btrfs"
    else:
        kind = "partition" if volume.partitions() else probe(volume, deadline) or ""
    is_walked = kind and kind not in _BY_NAME and mounted.mounts
    layer = any_mounted.LAYER if is_walked else layer_called(kind)

    def explain(volume: Volume, ranges: RangeSet, deadline: TimeLimit) -> Claims:
        deadline.check()
        for member in (volume, *others):
            if member.own_traps and layer.check_clear:
                layer.check_clear(member, deadline)
        claims = layer.explain(volume, kind, ranges, deadline)
        return snapraid.with_fixes(volume, claims, in_place=kind in IN_PLACE)

    return layer.name or kind or "device", explain
