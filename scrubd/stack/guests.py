"""Says where a virtual machine sees a place, and keeps the host's hands off what is the machine's.

A disk, a volume or an image file is the machine's whether that runs or not. Its arrays and volume
groups may have the names of the host's, and it may only be suspended.
"""

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

from scrubd.core.errors import ScrubdError
from scrubd.core.output import closing_descriptor
from scrubd.core.places import GuestPlace
from scrubd.core.ranges import Extent, RangeSet
from scrubd.linux import fsmap
from scrubd.linux.machines import MachineDisk, Machines
from scrubd.linux.volume import Volume
from scrubd.stack import users
from scrubd.stack.answers import Answer
from scrubd.stack.content import IN_PLACE
from scrubd.stack.files import mounts_of
from scrubd.stack.layers.dm.raid import is_lvms, volume_name
from scrubd.stack.layers.qcow2 import as_guest_sees
from scrubd.stack.queries import TimeLimit
from scrubd.stack.trail import Trail

_BY_ITS_TABLE = MachineDisk("a virtual machine, to judge by its partition table,", format="raw")
# Parts of a volume, each with what to add to its offsets for those that the machine sees.
_Shifts = list[tuple[Extent, int]]


class Guests:
    """For one search."""

    def __init__(self, deadline: TimeLimit) -> None:
        self._machines, self._deadline = Machines(), deadline

    @cached_property
    def _sees_programs(self) -> bool:
        return users.sees_all_programs()

    def inside(self, trail: Trail) -> Iterator[Trail]:
        """Take a trail that ends where it starts: in an image file, or a volume that is idle."""
        answer = trail.answer
        if idle := answer.idle:
            disk = self._machines.using(None, None, idle.name)
            if not disk and idle.origin and (disk := self._machines.using(None, None, idle.origin)):
                disk = disk._replace(is_seen=False)
            if disk:
                shift_bytes = idle.shift_bytes if disk.format == "raw" else None
                shifts = [] if shift_bytes is None else [(trail.extent, shift_bytes)]
                yield from self._told(trail, disk, shifts, may_run=False)
                return
        for path in answer.paths if answer.kind == "file" else ():
            if disk := self._machines.using(None, path, None):
                yield from self._told(trail, disk, self._in_image(trail, path, disk), is_image=True)
                return
        yield trail

    def around(self, volume: Volume, trails: list[Trail], *, is_lowest: bool) -> list[Trail]:
        """Take all the trails from a volume, which may be a machine's disk."""
        is_logical = is_lvms(volume)
        name = volume_name(volume) if is_logical else None
        is_image = is_lowest and not volume.block
        disk = self._machines.using(volume.number, volume.path if is_image else None, name)
        start_bytes = 0
        if not disk and is_lowest and volume.block and volume.block.partition:
            disk = self._machines.using(volume.block.whole.number, None, None)
            disk, start_bytes = disk and disk._replace(format="raw"), volume.window.start
        if not disk and is_logical and all(t.layers[0].type == "partition" for t in trails):
            disk = _BY_ITS_TABLE
        if not disk:
            return self._of_other_program(volume, trails)
        shifts: _Shifts = []
        with suppress(ScrubdError):
            ranges = RangeSet.of(trail.extent for trail in trails)
            shifts = as_guest_sees(volume, disk.format, ranges, self._deadline)
        shifts = [(extent, shift_bytes + start_bytes) for extent, shift_bytes in shifts]
        told: list[Trail] = []
        for trail in trails:
            is_the_hosts = not disk.program and mounts_of(trail.volume).mounts
            told += [trail] if is_the_hosts else self._told(trail, disk, shifts)
        return told

    def _of_other_program(self, volume: Volume, trails: list[Trail]) -> list[Trail]:
        """One that scrubd does not know may run a machine too."""
        if not any(t.answer.in_use and not t.guest for t in trails) or not users.has_open(volume):
            return trails
        place = GuestPlace(None, None, 0)
        return [replace(t, guest=place) if t.answer.in_use and not t.guest else t for t in trails]

    def _in_image(self, trail: Trail, path: str, disk: MachineDisk) -> _Shifts:
        # On other filesystems, a file's map may not be in the device's offsets.
        if trail.answer.layer not in IN_PLACE:
            return []
        with suppress(ScrubdError, OSError):
            with closing_descriptor(os.open(path, os.O_RDONLY | os.O_NONBLOCK)) as descriptor:
                parts = fsmap.file_map(descriptor).parts(trail.extent)
            if trail.volume.own_traps and disk.format != "raw":  # its tables may lie in one
                return []
            to_file = {part.shifted(at - part.start): at - part.start for part, at in parts}
            seen = as_guest_sees(Volume.at(path), disk.format, RangeSet.of(to_file), self._deadline)
            return [
                (extent.clipped(part).shifted(-into_bytes), into_bytes + shift_bytes)
                for extent, shift_bytes in seen
                for part, into_bytes in to_file.items()
                if part.overlaps(extent)
            ]
        return []

    def _told(
        self,
        trail: Trail,
        disk: MachineDisk,
        shifts: _Shifts,
        *,
        is_image: bool = False,
        may_run: bool = True,
    ) -> Iterator[Trail]:
        in_use = bool(disk.program) or (may_run and not self._sees_programs)
        answer = _for_machine(trail.answer, disk, in_use=in_use, is_image=is_image)
        unseen = RangeSet.of([trail.extent])
        parts: list[tuple[Extent, int | None]] = []
        for extent, shift_bytes in shifts if disk.is_seen else ():
            for part in unseen.within(extent):
                parts.append((part, shift_bytes))
                unseen.remove(part)
        for part, shift in [*parts, *((extent, None) for extent in unseen)]:
            place = GuestPlace(disk.machine, disk.name, shift, disk.is_seen)
            yield replace(trail, extent=part, answer=answer, guest=place)


def _for_machine(answer: Answer, disk: MachineDisk, *, in_use: bool, is_image: bool) -> Answer:
    """While the machine is off, scrubd-mend and SnapRAID may write: neither starts anything."""
    is_mendable = answer.kind == "free" or (answer.kind == "file" and answer.layer in IN_PLACE)
    if not in_use and (answer.command if is_image else is_mendable):
        return answer
    holder = f"{disk.machine}, run by {disk.program}," if disk.program else disk.machine
    advice = f"{holder.replace(',,', ',')} uses it, so start, mount and check nothing of it here"
    return replace(answer, advice=advice, command=None, in_use=in_use, starts=False)
