"""Tells the advice which damaged files can be had back from the kept bytes."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from scrubd.advice.sites import is_set_aside
from scrubd.core.errors import ScrubdError
from scrubd.core.ranges import RangeSet
from scrubd.core.sites import Comeback
from scrubd.linux.disk import Disk
from scrubd.linux.io.device import Device
from scrubd.linux.tools import GiveWay
from scrubd.protect.parity.kept.keeping import SparingReader
from scrubd.protect.parity.kept.prover import KeptProver, Listed
from scrubd.protect.parity.prover import Offer
from scrubd.stack.climb import Trail
from scrubd.stack.content import IN_PLACE
from scrubd.stack.location import Location
from scrubd.stack.next_steps import passes_writes
from scrubd.store.kept_bytes import KeptBytes

# Those whose files scrubd-mend can copy, since it can tell where each of their bytes lies.
COPIED_FROM = (*IN_PLACE, "ntfs", "btrfs", "vfat", "exfat")
_FAILED_READS_MAX = 4


def is_encrypted(trail: Trail) -> bool:
    """Parity is of what lies on the disk, which is then not the file's own bytes."""
    return any(layer.detail == "crypt" for layer in trail.layers)


def can_be_copied(trail: Trail) -> bool:
    """A file that a copy has already replaced is only left to be deleted."""
    is_file = trail.answer.kind == "file" and trail.answer.layer in COPIED_FROM
    is_replaced = is_set_aside(Location(trail.extent, trail).site)
    return is_file and not (is_encrypted(trail) or is_replaced)


def can_be_written(trail: Trail) -> bool:
    """A file has `paths` while it is mounted. Anything else can be written once it is not."""
    answer = trail.answer
    is_in_the_way = answer.kind == "file" and answer.paths and answer.layer not in IN_PLACE
    return passes_writes(trail) and not is_in_the_way


def with_comebacks(
    locations: Sequence[Location],
    state_dir: str,
    disk: Disk,
    listed: Sequence[Listed],
    give_way: GiveWay | None = None,
) -> list[Location]:
    """A file comes back only if all of its places do, so `locations` should have them all."""
    if not KeptBytes(state_dir, disk.id).segments():
        return list(locations)
    damaged = [one for one in locations if one.status != "weak" and one.kind != "free"]
    try:
        with Device(disk.path) as device:
            reader = SparingReader(device, give_way, _FAILED_READS_MAX)
            only = RangeSet.of(one.extent for one in damaged)
            prover = KeptProver(state_dir, disk, listed, reader.read, give_way, only)
            survey = prover.survey(replace(one.trail, extent=one.extent) for one in damaged)
    except ScrubdError:  # the files are named all the same
        return list(locations)
    offers: dict[object, list[Offer]] = defaultdict(list)
    for offer in survey.offers:
        offers[_owner(offer.trail)].append(offer)
    for trail in survey.lacking:
        offers.pop(_owner(trail), None)
    comebacks = {owner: _comeback(its) for owner, its in offers.items()}
    return [
        one if one.status == "weak" else replace(one, comeback=comebacks.get(_owner(one.trail)))
        for one in locations
    ]


def _owner(trail: Trail) -> object:
    """The places of one file share it. Those of anything else each have their own."""
    answer = trail.answer
    return trail.volume, answer.what, None if answer.kind == "file" else answer.extent


def _comeback(offers: list[Offer]) -> Comeback | None:
    is_present = all(offer.present.holds for offer in offers)
    in_place = is_present and all(can_be_written(offer.trail) for offer in offers)
    if in_place or all(offer.may_be_its_own and can_be_copied(offer.trail) for offer in offers):
        return Comeback(min(offer.as_of_s for offer in offers), is_present, in_place)
    return None
