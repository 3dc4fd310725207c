"""An md array as sysfs shows it, and the three settings that steer its check."""

import os
import re
from dataclasses import dataclass
from typing import Literal

from scrubd.core.output import closing_descriptor
from scrubd.core.ranges import Extent
from scrubd.core.units import KIB
from scrubd.linux.block import SECTOR_BYTES
from scrubd.linux.sysfs import list_dir
from scrubd.linux.volume import Volume

STRIPE_BYTES = 4 * KIB  # the default, whatever the size of a page


@dataclass(frozen=True)
class Member:
    slot: int | None  # None for a spare, a journal or one that was thrown out
    states: frozenset[str]
    data_start_bytes: int
    size_bytes: int
    bad_blocks: tuple[Extent, ...]  # of the member; md neither reads nor checks them


@dataclass(frozen=True)
class Array:
    volume: Volume
    level: str
    state: str
    layout: int
    slots: int
    chunk_bytes: int
    component_bytes: int  # how much of each member is in use; RAID 0 uses all
    missing: int
    reshaping: bool
    cached_stripes: int  # only RAID 4, 5 and 6 have such a cache
    stripe_bytes: int  # what each of those holds of one member
    members: dict[str, Member]  # by kernel name


def is_array(volume: Volume) -> bool:
    return bool(volume.text("md/array_state"))


def _folder(volume: Volume) -> str:
    assert volume.block
    return f"{volume.block.folder}/md"


def _bad_blocks(text: str) -> tuple[Extent, ...]:
    pairs = (map(int, pair) for pair in re.findall(r"(?m)^([0-9]+) ([0-9]+)$", text))
    return tuple(Extent(at * SECTOR_BYTES, (at + count) * SECTOR_BYTES) for at, count in pairs)


def read_array(volume: Volume) -> Array:
    def number(attribute: str) -> int:
        # During a reshape, "4 (3)" gives the new and the old value.
        first = volume.text(f"md/{attribute}").partition(" ")[0]
        return int(first) if first.lstrip("-").isdigit() else 0

    members = {
        folder.removeprefix("dev-"): Member(
            volume.integer(f"md/{folder}/slot"),
            frozenset(volume.text(f"md/{folder}/state").split(",")),
            number(f"{folder}/offset") * SECTOR_BYTES,
            number(f"{folder}/size") * KIB,
            _bad_blocks(volume.text(f"md/{folder}/bad_blocks")),
        )
        for folder in list_dir(_folder(volume))
        if folder.startswith("dev-")
    }
    return Array(
        volume=volume,
        level=volume.text("md/level"),
        state=volume.text("md/array_state") or "clear",
        layout=number("layout"),
        slots=number("raid_disks"),
        chunk_bytes=number("chunk_size"),
        component_bytes=number("component_size") * KIB,
        missing=number("degraded"),
        reshaping=volume.text("md/reshape_position") not in ("", "none"),
        cached_stripes=number("stripe_cache_size"),
        # Before Linux 5.9 it was a page. The smaller guess is the safer one.
        stripe_bytes=number("stripe_size") or STRIPE_BYTES,
        members=members,
    )


def set_sync(
    volume: Volume, setting: Literal["sync_action", "sync_min", "sync_max"], value: int | str
) -> None:
    with closing_descriptor(
        os.open(f"{_folder(volume)}/{setting}", os.O_WRONLY | os.O_TRUNC)
    ) as descriptor:
        os.write(descriptor, f"{value}\n".encode())
