"""Follows ranges of a disk up through its layers.

Each volume's ranges are offered to one explainer after another. An explainer claims what it can
account for, and every claim is at once taken out of the set that it was given, so it always sees
what is left. If it fails, all that is left is `unknown`: nothing is ever guessed. A volume is
visited once, with all the ranges that lead to it, since asking a filesystem is slow.
"""

from bisect import bisect_right
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import cache

from scrubd.core.errors import ScrubdError, describe
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.sites import Layer
from scrubd.core.units import MIB
from scrubd.linux.volume import Volume
from scrubd.stack import content, free_space, users
from scrubd.stack.answers import Answer, Explainer, Repairer, Step
from scrubd.stack.files import mounts_of
from scrubd.stack.queries import NotStartedError, TimeLimit

_STOREYS_MAX = 32
_LABELS_BYTES = 2 * MIB  # at each end of a volume


@dataclass(frozen=True)
class Trail:
    """Where an extent leads. Every shift is from offsets on the volume that was asked about."""

    extent: Extent
    layers: tuple[Layer, ...]
    answer: Answer
    repairer: Repairer | None
    volume: Volume  # the last one, which gave the answer


def climb(
    volume: Volume,
    ranges: RangeSet,
    deadline: TimeLimit,
    *,
    contents: bool,
    below: tuple[Volume, ...] = (),
    shunned: Collection[Volume] = (),
) -> list[Trail]:
    """Return trails that cover the ranges exactly, in order.

    Only `contents` reads a disk, and never one of the `shunned` volumes.
    """
    trails = []
    steps: dict[Volume, list[Step]] = {}
    stack = (*below, volume)
    programs = cache(lambda: users.users_of(stack) if contents else [])
    for claim in _claims(volume, RangeSet.of(ranges), deadline, contents, len(below), shunned):
        if isinstance(claim, Step):
            steps.setdefault(claim.upper, []).append(claim)
        else:
            answer = users.heeding(free_space.decide(claim, programs()), volume, programs())
            layer = Layer(answer.layer, volume.label, 0, None)
            trails.append(Trail(answer.extent, (layer,), answer, answer.repairer, volume))
    for upper, leading_there in steps.items():
        wanted = RangeSet.of(map(_upper_extent, leading_there))
        above = climb(upper, wanted, deadline, contents=contents, below=stack, shunned=shunned)
        for step in leading_there:
            trails += _brought_down(step, above)
    return sorted(trails, key=lambda trail: trail.extent)


def trapped_volumes(volume: Volume, traps: Iterable[Extent], deadline: TimeLimit) -> set[Volume]:
    """Return the volumes on this one that have a trap where every search of them reads."""
    inside = RangeSet.of(RangeSet.of(traps).within(volume.whole))
    trapped = set()
    for trail in climb(volume, inside, deadline, contents=False) if inside else ():
        top, (start, end) = trail.volume, trail.extent.shifted(trail.layers[-1].shift_bytes)
        # Only blkid reads the end, and a mount tells the format without it.
        is_at_end = end > top.size_bytes - _LABELS_BYTES and not mounts_of(top).mounts
        if start < _LABELS_BYTES or is_at_end:
            trapped.add(top)
    return trapped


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
        yield Trail(extent, layers, trail.answer, repairer, trail.volume)


def _claims(
    volume: Volume,
    left: RangeSet,
    deadline: TimeLimit,
    contents: bool,
    storey: int,
    shunned: Collection[Volume],
) -> list[Step | Answer]:
    claims: list[Step | Answer] = []
    layer, cause, hint = "device", "it was not looked into", None
    starts = False

    def explainers() -> Iterator[tuple[str, Explainer]]:
        nonlocal layer
        for stacked in content.LAYERS:
            if stacked.name and stacked.follow:
                yield stacked.name, stacked.follow
        layer = "device"
        if left and contents:
            if volume in shunned:
                raise ScrubdError(
                    "the search would read a trap, which resets the drive",
                    "copy the data off first; scrubd locate --read-traps searches anyway",
                )
            yield content.choose(volume, deadline)

    try:
        if storey > _STOREYS_MAX:
            raise ScrubdError(f"it lies under more than {_STOREYS_MAX} layers")
        for name, explain in explainers():
            layer = name
            for claim in explain(volume, left, deadline) if left else ():
                if claim.extent.length:
                    claims.append(claim)
                    left.remove(claim.extent)
    except ScrubdError as error:
        cause, hint, starts = error.message, error.hint, isinstance(error, NotStartedError)
    except OSError as error:
        cause, hint = describe(error), "run as root" if isinstance(error, PermissionError) else None
    except (ValueError, LookupError, ArithmeticError):
        # A tool's words have changed, or the stack just did.
        cause, hint = "its answer made no sense", "ask again"
    where = volume.label if layer == "device" else f"the {layer} on {volume.label}"
    what = f"{where}, which scrubd cannot see into ({cause})"
    return claims + [Answer(extent, layer, "unknown", what, hint, starts=starts) for extent in left]
