"""From a device to the device mapper's volumes on it: LVM, LUKS, multipath and kpartx."""

import re
from dataclasses import replace

from scrubd.core.errors import ScrubdError
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.text import shell_word
from scrubd.linux.block import SECTOR_BYTES
from scrubd.linux.volume import Volume
from scrubd.stack.answers import (
    Answer,
    Claims,
    IdleVolume,
    Step,
    Vacancy,
    answered,
    chunks,
    shifted,
)
from scrubd.stack.free_space import IN_GOOD_ORDER, LISTED_AS_FREE, unclean, vacant
from scrubd.stack.interface import StorageLayer
from scrubd.stack.layers.dm.raid import through_raid
from scrubd.stack.queries import (
    MappingLine,
    NotStartedError,
    TimeLimit,
    mapping_table,
    physical_segments,
    unless_in_use,
)

_LAYERS_BY_UUID = {"LVM-": "lvm", "CRYPT-LUKS": "luks", "mpath-": "multipath", "part": "partition"}
_PASSED_OVER = ("zero", "error", "thin-pool")  # to follow a pool takes reading its map
_HIDDEN_PART = re.compile(r"\[(.*?)(_(tdata|tmeta|[rm]image_\d+|rmeta_\d+|mlog|corig|vdata))+\]")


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
            if target.type == "striped":
                yield from _through_stripes(volume, holder, layer, target, ranges)
            elif target.type == "raid" and layer == "lvm":
                yield from through_raid(volume, holder, target, ranges, deadline)
            elif not target.sources and target.type not in _PASSED_OVER:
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
            "reading every file on it shows which one fails",
        )


def _through_stripes(
    volume: Volume, upper: Volume, layer: str, target: MappingLine, ranges: RangeSet
) -> Claims:
    count, chunk_bytes = int(target.words[0]), int(target.words[1]) * SECTOR_BYTES
    for slot in range(count):
        number, offset = target.words[2 + 2 * slot : 4 + 2 * slot]
        if number != volume.number:
            continue
        start = int(offset) * SECTOR_BYTES
        data = ranges.within(Extent(start, start + target.extent.length // count))
        for piece in chunks(data, chunk_bytes, start):
            row, within_bytes = divmod(piece.start - start, chunk_bytes)
            at = target.extent.start + (row * count + slot) * chunk_bytes + within_bytes
            yield Step(piece, layer, upper, at, "striped")


def explain_physical_volume(
    volume: Volume, kind: str, ranges: RangeSet, deadline: TimeLimit
) -> Claims:
    """Explain what no active logical volume maps. Only LVM knows whether an idle one does."""
    segments, clean = physical_segments(volume, deadline), IN_GOOD_ORDER
    if any(segment.extent.end > volume.size_bytes for segment in segments):
        clean = unclean("the physical volume is larger than its device", "look with pvs and pvck")
    for extent, owner, shift_bytes in segments:
        if owner is None or owner.endswith("_pmspare]"):
            use = "that LVM keeps for a pool's repair" if owner else "in no logical volume"
            what = f"space {use} on {volume.label}"
            yield from vacant(ranges.within(extent), "lvm", what, Vacancy(clean, LISTED_AS_FREE))
            continue
        name = _HIDDEN_PART.sub(r"\1", owner)
        answer = Answer(
            extent,
            "lvm",
            "unknown",
            f"the logical volume {name}, which is not active",
            unless_in_use(f"activate it with lvchange -ay {name}"),
            command=f"lvchange -ay {shell_word(name)}",
            starts=True,
            idle=IdleVolume(name, shift_bytes if name == owner else None),
        )
        yield from (replace(answer, extent=part) for part in ranges.within(extent))
    what = f"the part of {volume.label} that LVM keeps for its metadata"
    yield from answered(
        ranges, "lvm", "metadata", what, "save it with vgcfgbackup; check with pvck"
    )


def _explain_locked(volume: Volume, kind: str, ranges: RangeSet, deadline: TimeLimit) -> Claims:
    raise NotStartedError("it is locked", "unlock it with cryptsetup open")


LVM = StorageLayer(("LVM2_member",), explain_physical_volume, name="lvm")
LUKS = StorageLayer(("crypto_LUKS",), _explain_locked, name="luks")
MAPPER = StorageLayer((), name="dm", follow=through_mappings)
