"""From a device to the device mapper's volumes on it: LVM, LUKS, multipath and kpartx."""

from scrubd.core.ranges import Extent, RangeSet
from scrubd.errors import ScrubdError
from scrubd.linux.layers.queries import TimeLimit, mapping_table, physical_segments
from scrubd.linux.layers.volume import Volume
from scrubd.locate.answers import Claims, answered, shifted

_LAYERS_BY_UUID = {"LVM-": "lvm", "CRYPT-LUKS": "luks", "mpath-": "multipath", "part": "partition"}
_ADVICE_BY_TARGET = {
    "raid": "have LVM mend it with lvchange --syncaction check",
    "thin-pool": "thin_rmap tells which thin volume uses a block of the pool",
}


def through_mappings(volume: Volume, ranges: RangeSet, deadline: TimeLimit) -> Claims:
    opaque = None
    for holder in volume.holders():
        uuid = holder.text("dm/uuid")
        if not holder.text("dm/name"):
            opaque = (holder, holder.name.rstrip("0123456789"))  # such as bcache or drbd
            continue
        layer = next((v for prefix, v in _LAYERS_BY_UUID.items() if uuid.startswith(prefix)), "dm")
        for target in mapping_table(holder, deadline):
            start = target.sources.get(volume.number)
            if not target.sources and target.type not in ("zero", "error"):
                opaque = (holder, target.type)
            if start is None:
                continue
            window = Extent(start, start + target.extent.length)
            yield from shifted(ranges, window, layer, holder, target.extent.start, target.type)
            if layer == "luks":
                header = ranges.within(Extent(0, start))
                what = f"the LUKS header of {volume.label}"
                advice = "copy the data off while it is unlocked: it may not unlock again"
                yield from answered(header, layer, "metadata", what, advice)
    if opaque and ranges:
        holder, kind = opaque
        raise ScrubdError(
            f"the {kind} mapping of {holder.label} is none that scrubd can follow",
            _ADVICE_BY_TARGET.get(kind, "reading every file on it shows which one fails"),
        )


def explain_physical_volume(volume: Volume, ranges: RangeSet, deadline: TimeLimit) -> Claims:
    """Explain what no active logical volume maps. Only LVM knows whether an idle one does."""
    for extent, owner in physical_segments(volume, deadline):
        if owner is None:
            what = f"space in no logical volume on {volume.label}"
            yield from answered(ranges.within(extent), "lvm", "free", what)
        else:
            what = f"the logical volume {owner}, which is not active"
            advice = f"activate it with lvchange -ay {owner}, and ask again"
            yield from answered(ranges.within(extent), "lvm", "unknown", what, advice)
    what = f"the part of {volume.label} that LVM keeps for its metadata"
    yield from answered(
        ranges, "lvm", "metadata", what, "save it with vgcfgbackup; check with pvck"
    )
