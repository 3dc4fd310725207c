"""From one image of an LVM RAID volume to the volume. md does the work, with md's layouts."""

import re
from itertools import pairwise

from scrubd.core.errors import ScrubdError
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.sites import NextStep
from scrubd.core.text import shell_word
from scrubd.linux.block import SECTOR_BYTES
from scrubd.linux.md import STRIPE_BYTES
from scrubd.linux.volume import Volume
from scrubd.stack.answers import Answer, Claims, Repairer, Step, answered, chunks
from scrubd.stack.layers.md import layer as md
from scrubd.stack.layers.md import layouts as md_layouts
from scrubd.stack.queries import MappingLine, TimeLimit, mapping_status

# The level and the layout in md's numbers, as in drivers/md/dm-raid.c.
_WITH_PARITY = {
    "raid4": (5, 4), "raid5_la": (5, 0), "raid5_ra": (5, 1), "raid5_ls": (5, 2),
    "raid5_rs": (5, 3), "raid5_n": (5, 5), "raid6_zr": (6, 8), "raid6_nr": (6, 9),
    "raid6_nc": (6, 10), "raid6_n_6": (6, 5),
}  # fmt: skip
_CACHED_STRIPES = 256  # md's default, which LVM leaves as it is


def is_lvms(volume: Volume) -> bool:
    """Say whether it is a mapping that LVM has made."""
    return volume.text("dm/uuid").startswith("LVM-")


def volume_name(volume: Volume) -> str:
    """Return LVM's GROUP/VOLUME. The mapper joins the two with a dash, and doubles other dashes."""
    parts = re.findall(r"(?:[^-]|--)+", volume.text("dm/name"))
    return "/".join(part.replace("--", "-") for part in parts[:2])


def through_raid(
    volume: Volume, array: Volume, target: MappingLine, ranges: RangeSet, deadline: TimeLimit
) -> Claims:
    level, count, *words = target.words
    options, devices = words[: int(count)], words[int(count) + 1 :]
    name = volume_name(array)
    if volume.number in devices[::2]:
        what = f"the RAID superblock and bitmap of {name}"
        advice = "the volume's data is whole; have LVM move this image to another disk"
        for extent in list(ranges):
            yield Answer(extent, "lvm", "metadata", what, advice, command=_replace(volume, name))
        return
    images = devices[1::2]
    _, _, health, progress, action, _, start, *_ = mapping_status(array, deadline)
    done, _, total = progress.partition("/")
    is_whole = set(health) == {"A"} and (action in ("check", "repair") or done == total)
    look = f"look with lvs -a -o +lv_health_status,sync_percent {shell_word(name.split('/')[0])}"
    if not is_whole or action == "reshape" or "delta_disks" in options:
        raise ScrubdError(f"{name} is degraded, syncing or being reshaped", look)
    is_known = level in ("raid0", "raid1", "raid10", *_WITH_PARITY)
    if not is_known or {"far", "offset"} & set(options) or target.extent.start:
        raise ScrubdError(f"{name} has the rare layout {level}", look)
    start_bytes, slot = int(start) * SECTOR_BYTES, images.index(volume.number)
    chunk_bytes = volume.size_bytes if level == "raid1" else int(options[0]) * SECTOR_BYTES
    copies = int(dict(pairwise(options)).get("raid10_copies", 2))
    repairer = None
    if level != "raid0" and len(images) > 1:
        is_long = level in _WITH_PARITY and md.could_eject(ranges, _CACHED_STRIPES, STRIPE_BYTES)
        step = _next_step(volume, name, is_long)
        repairer = Repairer("lvm", array, 0, degraded=False, instead=step)
    data = ranges.within(Extent(start_bytes, volume.size_bytes))
    for piece in chunks(data, chunk_bytes, start_bytes):
        row, within_bytes = divmod(piece.start - start_bytes, chunk_bytes)
        chunk: int | None = row
        if level in _WITH_PARITY:
            chunk = md_layouts.parity_chunk(*_WITH_PARITY[level], len(images), slot, row)
        elif level != "raid1":
            chunk = (row * len(images) + slot) // (copies if level == "raid10" else 1)
        if chunk is None:
            yield Answer(piece, "lvm", "redundancy", f"parity of {name}", repairer=repairer)
        elif (at := chunk * chunk_bytes + within_bytes) < array.size_bytes:
            inside = Extent(piece.start, min(piece.end, piece.start + array.size_bytes - at))
            yield Step(inside, "lvm", array, at, level, repairer)
    yield from answered(ranges, "lvm", "unknown", f"space that {name} keeps for a reshape", look)


def _replace(image: Volume, name: str) -> str:
    below = image.block.slaves if image.block else []
    disks = "".join(f"--replace {shell_word(Volume.of(block).label)} " for block in below)
    return f"lvconvert {disks}{shell_word(name)}"


def _next_step(image: Volume, name: str, is_too_long: bool) -> NextStep:
    if is_too_long:
        advice = (
            f"{name} could throw the disk out over so long a run; add a new disk with vgextend, "
            "and have LVM put it in this one's place"
        )
        return NextStep(advice, _replace(image, name))
    advice = (
        f"LVM can rewrite it from the redundancy of {name}, by checking the whole volume; "
        "when lvs shows that it is done, run scrubd errors --recheck"
    )
    return NextStep(advice, f"lvchange --syncaction check {shell_word(name)}")
