"""Asks blkid, dmsetup and lvm about one device. None of them is let near any other."""

import json
import os
import time
from collections.abc import Collection, Sequence
from typing import NamedTuple

from scrubd.core.errors import ScrubdError
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.units import KIB, MIB, format_duration
from scrubd.linux.block import SECTOR_BYTES
from scrubd.linux.io.device import Device
from scrubd.linux.tools import GiveWay, ToolError, ToolResult, run_tool
from scrubd.linux.volume import Volume
from scrubd.stack.layers.partition.table import read_part

_OUTPUT_BYTES_MAX = 64 * MIB
_INDIVISIBLE_TIMES = 16  # as much, for what cannot be asked in parts: ten million names
_BLKID_FOUND_NOTHING = 2
_SECTORS_WRITTEN = 6  # the field of a device's stat
LABELS_BYTES = 2 * MIB  # at each end of a volume
_READ_AHEAD_KIB = 128  # the kernel's usual
_KEYLESS = ("striped", "raid", "thin-pool", "thin")
_LUKS_MAGIC = b"LUKS\xba\xbe"


class NotStartedError(ToolError):
    """A layer can be seen into only once it is assembled, unlocked or mounted."""

    def __init__(self, message: str, how: str = "mount it") -> None:
        super().__init__(message, unless_in_use(how))


class TrapInWayError(ScrubdError):
    def __init__(self) -> None:
        super().__init__(
            "the search could read a trap, which resets the drive",
            "copy the data off first; scrubd locate --read-traps searches anyway",
        )


def near_traps(volume: Volume) -> RangeSet:
    """Return its traps, with the places from which the kernel would read ahead into them."""
    ahead_kib = volume.block and volume.block.whole.integer("queue/read_ahead_kb")
    ahead_bytes = 2 * KIB * (ahead_kib or _READ_AHEAD_KIB)
    return RangeSet.of(Extent(max(0, start - ahead_bytes), end) for start, end in volume.own_traps)


def unless_in_use(how: str) -> str:
    return f"unless a virtual machine or another host is using it, {how} and ask again"


class TimeLimit:
    """The time that one search may take, shared by all its steps, apart from its waits."""

    def __init__(self, limit_s: float, give_way: GiveWay | None = None) -> None:
        self._give_way = give_way
        self._limit_s = limit_s
        self._end_s = time.monotonic() + limit_s

    @property
    def tools_give_way(self) -> GiveWay | None:
        return self._wait if self._give_way else None

    def _wait(self, tool: int | None) -> float:
        waited_s = self._give_way(tool) if self._give_way else 0.0
        self._end_s += waited_s
        return waited_s

    def check(self) -> float:
        """Wait for the search's turn. Return the seconds that are left, or raise if none are."""
        self._wait(None)
        left_s = self._end_s - time.monotonic()
        if left_s <= 0:
            raise ScrubdError(
                f"the search took over {format_duration(self._limit_s)}",
                "run scrubd locate with a longer --time-limit",
            )
        return left_s


def ask(
    argv: Sequence[str],
    deadline: TimeLimit,
    stdin: bytes = b"",
    good_codes: Collection[int] = (0,),
    indivisible: bool = False,
) -> ToolResult:
    try:
        result = run_tool(
            argv,
            timeout_s=deadline.check(),
            output_bytes_max=_OUTPUT_BYTES_MAX * (_INDIVISIBLE_TIMES if indivisible else 1),
            stdin=stdin,
            give_way=deadline.tools_give_way,
        )
    except ToolError:
        deadline.check()
        raise
    if result.exit_code not in good_codes:
        raise ToolError(f"{argv[0]} failed: {complaint(result)}")
    return result


def sectors_written(volume: Volume) -> int | None:
    """Return the count since the device was attached; None for an image."""
    fields = volume.text("stat").split()
    return int(fields[_SECTORS_WRITTEN]) if len(fields) > _SECTORS_WRITTEN else None


def complaint(result: ToolResult) -> str:
    lines = os.fsdecode(result.stderr).strip().splitlines()
    return lines[-1].strip() if lines else f"exit code {result.exit_code}"


def probe(volume: Volume, deadline: TimeLimit) -> str | None:
    """Return what the volume holds, under blkid's name for it, or "partition" for a table."""
    inner = Extent(LABELS_BYTES, volume.size_bytes - LABELS_BYTES)
    if any(trap.clipped(inner) != trap for trap in volume.own_traps):
        raise TrapInWayError
    # blkid would look for LUKS and VMFS at a dozen more places, any of which may be the bad sector.
    deadline.check()
    with Device(volume.path) as device:
        if read_part(device, volume, 0, SECTOR_BYTES).startswith(_LUKS_MAGIC):
            return "crypto_LUKS"
    # It gives up at a read error. Then udev may remember, or else the start may still tell.
    return (
        _blkid(volume, "nocrypto_LUKS,VMFS,VMFS_volume_member", deadline)
        or (volume.block and volume.block.udev_value("ID_FS_TYPE"))
        or _blkid(volume, "ext2,ext3,ext4,xfs,ntfs,LVM2_member,ceph_bluestore", deadline)
    )


def _blkid(volume: Volume, types: str, deadline: TimeLimit) -> str | None:
    # -p leaves blkid's cache alone; refreshing that would read every disk.
    argv = ["blkid", "-p", "-o", "export", "--match-types", types]
    if volume.base_bytes:
        argv += ["--offset", str(volume.base_bytes), "--size", str(volume.size_bytes)]
    result = ask([*argv, volume.path], deadline, good_codes=(0, _BLKID_FOUND_NOTHING))
    found = dict(line.partition("=")[::2] for line in os.fsdecode(result.stdout).split("\n"))
    return found.get("TYPE") or ("partition" if "PTTYPE" in found else None)


class MappingLine(NamedTuple):
    """One line of a device mapper table."""

    extent: Extent
    type: str
    # For the types that only shift their data: the device number below, and the offset on it.
    sources: dict[str, int]
    words: list[str]  # that follow the type; none of a type that can hold a key


def mapping_table(volume: Volume, deadline: TimeLimit) -> list[MappingLine]:
    """Return the table. dmsetup blanks the keys."""
    targets = []
    for line in filter(str.strip, _dmsetup(["table"], volume, deadline).split("\n")):
        start, length, kind, *words = line.split()
        sources: dict[str, int] = {}
        if kind in ("linear", "crypt"):
            number, offset = words[:2] if kind == "linear" else words[3:5]
            sources = {number: int(offset) * SECTOR_BYTES}
        elif kind in ("multipath", "snapshot-origin"):
            sources = {word: int(start) * SECTOR_BYTES for word in words if ":" in word}
        extent = Extent(int(start) * SECTOR_BYTES, (int(start) + int(length)) * SECTOR_BYTES)
        targets.append(MappingLine(extent, kind, sources, words if kind in _KEYLESS else []))
    return targets


def mapping_status(volume: Volume, deadline: TimeLimit) -> list[str]:
    """Return the words that follow the type, for a table of one line."""
    return _dmsetup(["status", "--noflush"], volume, deadline).split()[3:]


def _dmsetup(words: list[str], volume: Volume, deadline: TimeLimit) -> str:
    major, _, minor = volume.number.partition(":")
    return os.fsdecode(ask(["dmsetup", *words, "-j", major, "-m", minor], deadline).stdout)


def lvm_report(words: list[str], members: list[str], deadline: TimeLimit) -> list[dict[str, str]]:
    """Return the rows of pvs or lvs, with sizes in bytes."""
    # --devices keeps lvm from scanning, and so from waking, every disk of the machine.
    argv = ["lvm", *words, "--readonly", "--devices", ",".join(members)]
    result = ask([*argv, "--units", "b", "--nosuffix", "--reportformat", "json"], deadline)
    (rows,) = json.loads(result.stdout)["report"][0].values()
    return list(rows)


class PhysicalSegment(NamedTuple):
    extent: Extent
    owner: str | None  # as GROUP/VOLUME, with the name of a hidden one in brackets
    shift_bytes: int | None  # added to an offset, gives that in its volume, if that is linear


def physical_segments(volume: Volume, deadline: TimeLimit) -> list[PhysicalSegment]:
    """Return the data area of an LVM physical volume."""
    fields = "pv_name,pe_start,vg_name,vg_extent_size,pvseg_start,pvseg_size,lv_name,segtype"
    rows = lvm_report(["pvs", "--segments", "-o", f"{fields},seg_start"], [volume.path], deadline)
    segments = []
    # The other physical volumes of the group are listed too, as "[unknown]".
    for row in (row for row in rows if row["pv_name"].startswith("/")):
        unit_bytes = int(row["vg_extent_size"] or 0)
        # Without a copy of the group's metadata on this very volume, lvm knows nothing of it.
        if not unit_bytes:
            raise ToolError("lvm finds no volume group on it", "look with pvs --segments")
        start = int(row["pe_start"]) + int(row["pvseg_start"]) * unit_bytes
        owner = None if row["segtype"] == "free" else f"{row['vg_name']}/{row['lv_name']}"
        extent = Extent(start, start + int(row["pvseg_size"]) * unit_bytes)
        shift_bytes = int(row["seg_start"]) - start if row["segtype"] == "linear" else None
        segments.append(PhysicalSegment(extent, owner, shift_bytes))
    if not segments:
        raise ToolError("lvm finds no physical volume on it", "look with pvs --segments")
    return segments
