"""Swap holds no files. But a hibernated system lies in it, and fstab may know it by its UUID."""

import struct
import uuid
from os import fsdecode

from scrubd.core.ranges import RangeSet
from scrubd.core.text import shell_word
from scrubd.linux.io.device import Device
from scrubd.linux.volume import Volume
from scrubd.stack.answers import Claims, answered
from scrubd.stack.interface import StorageLayer
from scrubd.stack.layers.partition.table import read_part
from scrubd.stack.queries import TimeLimit

_NAMES = struct.Struct("=1036x16s16s")  # the UUID and the label


def explain(volume: Volume, kind: str, ranges: RangeSet, deadline: TimeLimit) -> Claims:
    if kind == "swsuspend":
        what = f"the swap on {volume.label}, which holds a hibernated system"
        advice = "that system may fail to resume, and lose unsaved work; start it, and ask again"
    else:
        what = f"the swap on {volume.label}"
        mkswap = f"mkswap -c {_names(volume)} {shell_word(volume.label)}"
        advice = f"no file is lost; after swapoff, this keeps it out of use: {mkswap}"
    return answered(ranges, kind, "unknown", what, advice)


def _names(volume: Volume) -> str:
    """Return the options with which mkswap keeps the UUID and the label."""
    with Device(volume.path) as device:
        header = read_part(device, volume, 0, _NAMES.size)
    if header:
        raw_id, raw_label = _NAMES.unpack(header)
        identity, label = str(uuid.UUID(bytes=raw_id)), fsdecode(raw_label.partition(b"\0")[0])
    elif block := volume.block:
        identity, label = block.udev_value("ID_FS_UUID"), block.udev_text("ID_FS_LABEL_ENC")
    else:
        identity = label = ""
    options = f"-U {shell_word(identity or 'UUID_FROM_FSTAB')}"
    return f"{options} -L {shell_word(label)}" if label else options


LAYER = StorageLayer(("swap", "swsuspend"), explain)
