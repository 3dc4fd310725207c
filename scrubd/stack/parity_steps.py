"""The next step for a place that a parity file protects."""

from typing import NamedTuple

from scrubd.core.findings import Status
from scrubd.core.ranges import Extent
from scrubd.core.text import shell_word
from scrubd.linux.volume import Volume
from scrubd.stack.answers import NextStep
from scrubd.store.parity_links import parity_made_s, parity_of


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
