"""From the data and the metadata of a thin pool to its volumes, by the pool's own map."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

from scrubd.core.errors import ScrubdError
from scrubd.core.places import ThinPlace
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.text import shell_word
from scrubd.linux.block import SECTOR_BYTES, block_numbered, reach, whole_blocks
from scrubd.linux.io.device import Device
from scrubd.linux.volume import Volume
from scrubd.stack.answers import Answer, Claims, IdleVolume, Step, Vacancy, chunks
from scrubd.stack.files import mounts_of
from scrubd.stack.free_space import IN_GOOD_ORDER, LISTED_AS_FREE, unclean, vacant
from scrubd.stack.layers.dm.raid import is_lvms, volume_name
from scrubd.stack.layers.dm.thin_map import BLOCK_BYTES, BadMapError, ThinMap, ThinOwner
from scrubd.stack.queries import (
    LABELS_BYTES,
    TimeLimit,
    TrapInWayError,
    lvm_report,
    mapping_status,
    mapping_table,
    unless_in_use,
)

THIN = "thin"


@dataclass(frozen=True)
class ThinPool:
    device: Volume
    metadata: Volume
    data: Volume
    block_bytes: int

    @property
    def name(self) -> str:
        return _name_of(self.device)

    @property
    def group(self) -> str | None:
        """Return its volume group, unless another program than LVM has made it."""
        return self.name.partition("/")[0] if is_lvms(self.device) else None

    def active(self, deadline: TimeLimit) -> dict[int, Volume]:
        """Return the volumes that have a device, by their numbers in the pool."""
        return {
            int(line.words[1]): holder
            for holder in self.device.holders()
            for line in mapping_table(holder, deadline)
            if line.type == "thin" and not line.extent.start
        }

    def is_sound(self, deadline: TimeLimit) -> bool:
        """After an error the kernel stores no more changes, so the stored map may be behind."""
        status = mapping_status(self.device, deadline)
        return not {"rw", "out_of_data_space"}.isdisjoint(status) and "needs_check" not in status


class _ThinVolume(NamedTuple):
    number: int
    name: str
    origin: str | None  # of a snapshot
    device: Volume | None
    has_trap: bool


def _name_of(volume: Volume) -> str:
    return volume_name(volume) if is_lvms(volume) else volume.label


def pool_on(volume: Volume, deadline: TimeLimit) -> ThinPool | None:
    """Return the running pool whose data or metadata the volume holds. This reads no disk."""
    for holder in (one for one in volume.holders() if one.text("dm/name")):
        for line in mapping_table(holder, deadline):
            if line.type == "thin-pool":
                metadata, data = map(block_numbered, line.words[:2])
                if metadata and data:
                    block_bytes = int(line.words[2]) * SECTOR_BYTES
                    return ThinPool(holder, Volume.of(metadata), Volume.of(data), block_bytes)
    return None


def explain(volume: Volume, ranges: RangeSet, deadline: TimeLimit) -> Claims:
    if not (pool := pool_on(volume, deadline)):
        raise ScrubdError("the pool has just been stopped", "ask again")
    if pool.device.integer("dm/suspended"):  # any read of its volumes would wait for good
        resume = f"dmsetup resume {shell_word(pool.device.text('dm/name'))}"
        what = f"the thin pool {pool.name}, which is suspended"
        advice = "if neither LVM nor scrubd-mend is at work on it, resume it and ask again"
        yield from (Answer(e, THIN, "unknown", what, advice, command=resume) for e in list(ranges))
        return
    clean = IN_GOOD_ORDER
    if not pool.is_sound(deadline):
        clean = unclean(f"the pool {pool.name} has had an error", "look with lvs -a")
    explain_part = _in_data if volume.number == pool.data.number else _in_metadata
    yield from explain_part(volume, pool, ranges, Vacancy(clean, LISTED_AS_FREE), deadline)


def is_old_map(volume: Volume, deadline: TimeLimit) -> bool:
    """Say whether it is what lvconvert --repair has set aside, and its pool runs without it."""
    pool, count = re.subn(r"_meta[0-9]+$", "", volume.text("dm/name"))
    if not (count and is_lvms(volume)) or volume.holders():
        return False
    own = next((one for one in whole_blocks() if one.text("dm/name") == f"{pool}_tmeta"), None)
    running = own and pool_on(Volume.of(own), deadline)
    if not (running and running.is_sound(deadline)):
        return False
    with Device(volume.path) as device:
        return ThinMap(device, volume, deadline).has_superblock()


def explain_old_map(volume: Volume, ranges: RangeSet, deadline: TimeLimit) -> Claims:
    what = f"{_name_of(volume)}, the old map of a pool that has been repaired"
    return vacant(ranges, "device", what, Vacancy(IN_GOOD_ORDER, LISTED_AS_FREE))


def _with_traps(volume: Volume, deadline: TimeLimit) -> Volume:
    from scrubd.stack.climb import with_traps  # which imports every layer

    return with_traps(volume, deadline)


@contextmanager
def _opened_map(pool: ThinPool, deadline: TimeLimit) -> Iterator[ThinMap]:
    with Device(pool.metadata.path) as device:
        yield ThinMap(device, _with_traps(pool.metadata, deadline), deadline)


def _in_metadata(
    volume: Volume, pool: ThinPool, ranges: RangeSet, vacancy: Vacancy, deadline: TimeLimit
) -> Claims:
    pieces = {piece: piece.start // BLOCK_BYTES for piece in chunks(ranges, BLOCK_BYTES, 0)}
    used = set(pieces.values())
    with suppress(BadMapError), _opened_map(pool, deadline) as thin_map:
        used = thin_map.used(used, of_metadata=True)
    unused = RangeSet.of(piece for piece, block in pieces.items() if block not in used)
    what = f"the metadata of the thin pool {pool.name}"
    yield from vacant(unused, THIN, f"an unused block of {what}", vacancy)
    advice = "back up its volumes now, while the kernel may still have that part of their map. "
    command = None
    if pool.group:
        name, group = shell_word(pool.name), shell_word(pool.group)
        own = shell_word(f"pool_lv={pool.name.partition('/')[2]}")
        advice += (
            "Then stop all that uses them, and have LVM rebuild the map elsewhere. What only the "
            "bad block told is lost, so start the volumes again, compare them with the backup, and "
            "ask again"
        )
        stop = f"lvchange -an -S {own} {group} && lvchange -an {name}"
        command = f"{stop} && lvconvert --repair {name} && lvchange -ay {name}"
    else:
        advice += "Then stop the pool, and rebuild its map on another device with thin_repair"
    for extent in list(ranges):
        yield Answer(extent, THIN, "metadata", what, advice, command=command)


def _in_data(
    volume: Volume, pool: ThinPool, ranges: RangeSet, vacancy: Vacancy, deadline: TimeLimit
) -> Claims:
    size_bytes = pool.block_bytes
    pieces = {piece: piece.start // size_bytes for piece in chunks(ranges, size_bytes, 0)}
    traps = {piece.start // size_bytes for piece in chunks(volume.own_traps, size_bytes, 0)}
    with _opened_map(pool, deadline) as thin_map:
        used = thin_map.used({*pieces.values(), *traps})
        owners = thin_map.owners(used)
    unused = RangeSet.of(piece for piece, block in pieces.items() if block not in used)
    what = f"space that the thin pool {pool.name} has given to no volume"
    yield from vacant(unused, THIN, what, vacancy)

    active = pool.active(deadline)
    names = _names(pool, deadline) if owners else {}
    trapped = {owner.number for block in traps for owner in owners.get(block, ())}

    def thin_volume(owner: ThinOwner) -> _ThinVolume:
        number, device = owner.number, active.get(owner.number)
        unnamed = _name_of(device) if device else f"number {number} of {pool.name}"
        name, origin = names.get(number, (unnamed, None))
        is_inside = device and owner.block * size_bytes < device.size_bytes
        return _ThinVolume(number, name, origin, device if is_inside else None, number in trapped)

    def gist(piece: Extent) -> tuple[list[_ThinVolume], int, bool]:
        own = owners[pieces[piece]]
        is_shared = len(own) > 1 or own[0].is_shared
        return list(map(thin_volume, own)), (own[0].block - pieces[piece]) * size_bytes, is_shared

    mounted = {number for number, device in active.items() if mounts_of(device).mounts}
    for (volumes, shift_bytes, is_shared), run in groupby(
        (piece for piece, block in pieces.items() if block in owners), gist
    ):
        volumes.sort(key=lambda one: (one.number not in mounted, not one.device, *_rank(one)))
        for extent in RangeSet.of(run):
            yield _claim(extent, pool, volumes, shift_bytes, is_shared=is_shared)
    if ranges:
        raise BadMapError(
            f"the map of {pool.name} has the block in use, and shows no volume for it"
        )


def _rank(volume: _ThinVolume) -> tuple[bool, bool]:
    """Snapshots sort last. After a rollback, Proxmox's volume has its snapshot as its origin."""
    return "/snap_" in volume.name, bool(volume.origin)


def _claim(
    extent: Extent,
    pool: ThinPool,
    volumes: list[_ThinVolume],
    shift_bytes: int,
    *,
    is_shared: bool,
) -> Step | Answer:
    """What one volume has free may be a file in its snapshot, so each is asked in turn."""
    claim: Step | Answer | None = None
    for one in reversed(volumes):
        ordered = [one, *(other for other in volumes if other is not one)]
        names, numbers = zip(*((other.name, other.number) for other in ordered), strict=True)
        place = ThinPlace(names, numbers, shift_bytes, is_shared)
        if one.device and not one.has_trap:
            start = extent.start + shift_bytes
            claim = Step(extent, THIN, one.device, start, THIN, thin=place, if_free=claim)
        else:
            claim = replace(_unseen(extent, pool, one, shift_bytes), thin=place)
    assert claim
    return claim


def _unseen(extent: Extent, pool: ThinPool, volume: _ThinVolume, shift_bytes: int) -> Answer:
    what = f"the thin {'snapshot' if volume.origin else 'volume'} {volume.name}"
    if volume.device:
        error = TrapInWayError()
        what += f", which scrubd cannot see into ({error.message})"
        return Answer(extent, THIN, "unknown", what, error.hint)
    advice = unless_in_use("activate it")
    if volume.origin:
        advice += "; or remove it, if you can do without it"
    is_named = pool.group and volume.name.startswith(f"{pool.group}/")
    return Answer(
        extent,
        THIN,
        "unknown",
        f"{what}, which is not active",
        advice,
        command=f"lvchange -ay -K {shell_word(volume.name)}" if is_named else None,
        starts=True,
        idle=IdleVolume(volume.name, shift_bytes, volume.origin),
    )


def _names(pool: ThinPool, deadline: TimeLimit) -> dict[int, tuple[str, str | None]]:
    """Return each volume's name and origin. Only LVM knows those of one that is not active."""
    if not (pool.group and pool.device.block):
        return {}
    below = reach([pool.device.block], lambda one: one.slaves if is_lvms(Volume.of(one)) else ())
    members = [_with_traps(one, deadline) for one in map(Volume.of, below) if not is_lvms(one)]
    paths = [one.path for one in members if not one.own_traps.within(Extent(0, LABELS_BYTES))]
    with suppress(ScrubdError):
        fields = "vg_name,lv_name,pool_lv,thin_id,origin"
        return {
            int(row["thin_id"]): (
                f"{pool.group}/{row['lv_name']}",
                f"{pool.group}/{row['origin']}" if row["origin"] else None,
            )
            for row in (lvm_report(["lvs", "-o", fields], paths, deadline) if paths else ())
            if row["thin_id"] and f"{row['vg_name']}/{row['pool_lv']}" == pool.name
        }
    return {}
