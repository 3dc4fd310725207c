"""Follows ranges of a disk up through its layers.

Each volume's ranges are offered to one explainer after another. An explainer claims what it can
account for, and every claim is at once taken out of the set that it was given, so it always sees
what is left. If it fails, all that is left is `unknown`: nothing is ever guessed. A volume is
visited once, with all the ranges that lead to it, since asking a filesystem is slow.
"""

import os
import struct
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache

from scrubd.core.container import in_container
from scrubd.core.errors import ScrubdError, describe
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.sites import Layer
from scrubd.linux.container import device_flag
from scrubd.linux.io.device import DeviceError
from scrubd.linux.known_traps import known_traps
from scrubd.linux.tools import ToolError
from scrubd.linux.volume import Volume
from scrubd.stack import content, free_space, users
from scrubd.stack.answers import Answer, Explainer, Step
from scrubd.stack.guests import Guests
from scrubd.stack.layers.btrfs.ioctls import other_members
from scrubd.stack.layers.dm.thin import THIN
from scrubd.stack.queries import NotStartedError, TimeLimit
from scrubd.stack.trail import Trail as Trail

_STOREYS_MAX = 32
_AS_ADMIN = (
    "reading every file on the host shows which one fails. To name it, the container needs "
    "`--cap-add SYS_ADMIN`"
)


def climb(
    volume: Volume,
    ranges: RangeSet,
    deadline: TimeLimit,
    *,
    contents: bool,
    into_pools: bool = True,
) -> list[Trail]:
    """Return trails that cover the ranges exactly, in order.

    Only `contents` reads a disk, and never a known trap. A thin pool moves the data of old files,
    so whoever judges a place by a file's times must not look `into_pools`.
    """
    return _Climber(deadline, contents, into_pools, Guests(deadline)).trails((volume,), ranges)


@dataclass(frozen=True)
class _Climber:
    deadline: TimeLimit
    contents: bool
    into_pools: bool
    guests: Guests

    def trails(self, stack: tuple[Volume, ...], ranges: RangeSet) -> list[Trail]:
        """Start from the last of the volumes, which rests on the others."""
        volume = with_traps(stack[-1], self.deadline) if self.contents else stack[-1]
        claims = _claims(volume, RangeSet.of(ranges), self, len(stack) - 1)
        trails = self._followed((*stack[:-1], volume), claims)
        if self.contents:
            trails = self.guests.around(volume, trails, is_lowest=len(stack) == 1)
        return sorted(trails, key=lambda trail: trail.extent)

    def _followed(self, stack: tuple[Volume, ...], claims: list[Step | Answer]) -> list[Trail]:
        volume, trails = stack[-1], list[Trail]()
        steps: dict[Volume, list[Step]] = {}
        programs = cache(lambda: users.users_of(stack) if self.contents else [])
        blind_spot = users.blind_spot(volume) if self.contents else None
        for claim in claims:
            if isinstance(claim, Step):
                steps.setdefault(claim.upper, []).append(claim)
                continue
            answer = free_space.decide(claim, programs(), blind_spot)
            answer = users.heeding(answer, volume, programs())
            layer = Layer(answer.layer, volume.label, 0, None)
            trail = Trail(answer.extent, (layer,), answer, answer.repairer, volume, answer.thin)
            trails += self.guests.inside(trail) if self.contents else [trail]
        second_looks: list[Step | Answer] = []
        for upper, leading_there in steps.items():
            above = self.trails((*stack, upper), RangeSet.of(map(_upper_extent, leading_there)))
            for step in leading_there:
                for trail in _brought_down(step, above):
                    if step.if_free and trail.answer.kind == "free":
                        second_looks.append(_narrowed(step.if_free, trail.extent))
                    else:
                        trails.append(trail)
        return trails + (self._followed(stack, second_looks) if second_looks else [])


def _narrowed(claim: Step | Answer, extent: Extent) -> Step | Answer:
    if isinstance(claim, Answer):
        return replace(claim, extent=extent)
    upper_start = claim.upper_start + extent.start - claim.extent.start
    return replace(claim, extent=extent, upper_start=upper_start)


def with_traps(volume: Volume, deadline: TimeLimit) -> Volume:
    """Return it with the known traps that lead to it, from whichever disk. This reads none."""
    traps = RangeSet()
    for path, known in known_traps():
        if not os.path.exists(path):  # a trap may have dropped its drive
            continue
        disk = Volume.at(path)
        for trail in climb(disk, RangeSet.of(known.within(disk.whole)), deadline, contents=False):
            if trail.volume.path == volume.path:
                shift_bytes = trail.layers[-1].shift_bytes + trail.volume.base_bytes
                traps.add(trail.extent.shifted(shift_bytes))
    return replace(volume, traps=traps)


def _upper_extent(step: Step) -> Extent:
    return Extent(step.upper_start, step.upper_start + step.extent.length)


def _brought_down(step: Step, above: list[Trail]) -> Iterator[Trail]:
    window, shift_bytes = _upper_extent(step), step.upper_start - step.extent.start
    first = bisect_right(above, window.start, key=lambda trail: trail.extent.end)
    for trail in map(above.__getitem__, range(first, len(above))):
        if trail.extent.start >= window.end:
            return
        start, end = trail.extent.clipped(window)
        layers = (
            Layer(step.layer, step.upper.label, shift_bytes, step.detail),
            *(
                layer._replace(shift_bytes=layer.shift_bytes + shift_bytes)
                for layer in trail.layers
            ),
        )
        # The lowest layer with a second copy repairs: those above it never see the error.
        repairer = step.repairer
        if repairer is None and trail.repairer:
            repairer = trail.repairer._replace(shift_bytes=trail.repairer.shift_bytes + shift_bytes)
        extent = Extent(start - shift_bytes, end - shift_bytes)
        thin, guest = trail.thin, trail.guest
        if thin:
            thin = thin._replace(shift_bytes=thin.shift_bytes + shift_bytes)
        if guest and guest.shift_bytes is not None:
            guest = guest._replace(shift_bytes=guest.shift_bytes + shift_bytes)
        yield Trail(extent, layers, trail.answer, repairer, trail.volume, step.thin or thin, guest)


def _flag_for(volume: Volume, layer: str) -> str | None:
    """Return what a container lacks, if that may be why a device or a tool has failed."""
    if layer in ("dm", THIN):
        return f"{_AS_ADMIN}, and also `--device /dev/mapper/control`"
    if volume.block and not volume.block.is_at(volume.block.node):
        return f"give the container {device_flag(volume.block)}"
    return None


def _claims(volume: Volume, left: RangeSet, climber: _Climber, storey: int) -> list[Step | Answer]:
    deadline = climber.deadline
    claims: list[Step | Answer] = []
    layer, cause, hint = "device", "it was not looked into", None
    starts = False

    def explainers() -> Iterator[tuple[str, Explainer]]:
        nonlocal layer
        for stacked in content.LAYERS:
            if stacked.name and stacked.follow:
                yield stacked.name, stacked.follow
        layer = "device"
        if left and climber.contents:
            others = [with_traps(other, deadline) for other in other_members(volume)]
            yield content.choose(volume, deadline, others)

    try:
        if storey > _STOREYS_MAX:
            raise ScrubdError(f"it lies under more than {_STOREYS_MAX} layers")
        for name, explain in explainers():
            layer = name
            if name == THIN and not climber.into_pools:
                raise ScrubdError("it moves the data of its volumes about")
            for claim in explain(volume, left, deadline) if left else ():
                if claim.extent.length:
                    claims.append(claim)
                    left.remove(claim.extent)
    except ScrubdError as error:
        cause, hint, starts = error.message, error.hint, isinstance(error, NotStartedError)
        if in_container() and isinstance(error, DeviceError | ToolError):
            hint = _flag_for(volume, layer) or hint
    except OSError as error:
        as_root = _AS_ADMIN if in_container() else "run as root"
        cause, hint = describe(error), as_root if isinstance(error, PermissionError) else None
    except (ValueError, LookupError, ArithmeticError, struct.error):
        # A tool's words have changed, a record on the disk is garbled, or the stack just changed.
        cause, hint = "its answer made no sense", "ask again"
    title = "thin pool" if layer == THIN else layer
    where = volume.label if layer == "device" else f"the {title} on {volume.label}"
    what = f"{where}, which scrubd cannot see into ({cause})"
    return claims + [Answer(extent, layer, "unknown", what, hint, starts=starts) for extent in left]
