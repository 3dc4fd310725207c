"""A mounted btrfs: from a device to a chunk, and from there to the files."""

import errno
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cache

from scrubd.core.errors import ScrubdError, describe
from scrubd.core.proof import Check
from scrubd.core.ranges import Extent, RangeSet, round_down
from scrubd.core.sites import NextStep
from scrubd.core.text import shell_word
from scrubd.core.units import GIB, KIB, MIB
from scrubd.linux.fsmap import Ownership
from scrubd.linux.mounts import Mounted, read_mounts
from scrubd.linux.volume import Volume
from scrubd.stack import files
from scrubd.stack.answers import Answer, Claims, Repairer, Vacancy, cut
from scrubd.stack.free_space import LISTED_AS_FREE, unclean, vacant
from scrubd.stack.interface import Attempt, Rewriter, StorageLayer
from scrubd.stack.layers.btrfs import ioctls as btrfs
from scrubd.stack.layers.btrfs.ioctls import Btrfs, ChunkStripe
from scrubd.stack.layers.partition.gaps import after_filesystem, blank
from scrubd.stack.queries import NotStartedError, TimeLimit, TrapInWayError
from scrubd.stack.repair_verdict import LayerReport

_SUPERBLOCKS = [Extent(start, start + 4 * KIB) for start in (64 * KIB, 64 * MIB, 256 * GIB)]
_FOR_BOOT_LOADERS = Extent(0, MIB)
_PARITY_STRIPES = {"raid5": 1, "raid6": 2}
_WITHOUT_REDUNDANCY = ("single", "raid0")


@contextmanager
def opened(volume: Volume) -> Iterator[tuple[Btrfs, int, Mounted]]:
    """Yield the btrfs that the volume belongs to, the volume's id in it, and its mounts."""
    wanted, mounts = btrfs.filesystem_of(volume), read_mounts()
    for number in {mount.number for mount in mounts if mount.type == "btrfs"}:
        if not (mounted := Mounted(number, mounts)).folders():
            continue
        with mounted.opened() as descriptor:
            filesystem = Btrfs(descriptor)
            if filesystem.uuid == wanted and (device := filesystem.device_id(volume)):
                yield filesystem, device, mounted
                return
    raise NotStartedError("it is not mounted here")


def logical_address(stripe: ChunkStripe, offset_bytes: int) -> int | None:
    """Return the address within btrfs of a byte of the device, or None for parity."""
    row, within_bytes = divmod(offset_bytes - stripe.extent.start, stripe.unit_bytes)
    width, position = 1, 0  # every stripe is a whole copy
    if stripe.profile == "raid0":
        width, position = stripe.count, stripe.index
    elif stripe.profile == "raid10":
        width, position = stripe.count // 2, stripe.index // 2
    elif stripe.profile in _PARITY_STRIPES:
        width = stripe.count - _PARITY_STRIPES[stripe.profile]
        position = (stripe.index - row) % stripe.count
    if position >= width:
        return None
    return stripe.chunk_start + (row * width + position) * stripe.unit_bytes + within_bytes


def explain(volume: Volume, kind: str, ranges: RangeSet, deadline: TimeLimit) -> Claims:
    with opened(volume) as (filesystem, device, mounted):
        degraded = btrfs.is_degraded(filesystem.uuid)
        scrub = NextStep(
            "btrfs can rewrite it from its redundancy; run btrfs scrub start",
            f"btrfs scrub start -B {shell_word(volume.label)}",
        )
        repairer = Repairer("btrfs", volume, 0, degraded, title="btrfs", if_corrupt=scrub)
        clean = files.state_of_mount(mounted)
        if operation := btrfs.operation(filesystem.uuid):
            clean = unclean(f"the btrfs is moving data ({operation})", "ask again afterwards")
        for extent in (part for place in _SUPERBLOCKS for part in ranges.within(place)):
            what = f"a superblock of the btrfs on {volume.label}"
            yield Answer(
                extent, "btrfs", "metadata", what, "btrfs writes it again at its next change"
            )

        @cache
        def names(tree: int, inode: int) -> files.Names:
            return files.placed(filesystem.names(tree, inode), mounted)

        def blocks() -> Iterator[Answer]:
            for extent in list(ranges):
                for stripe in filesystem.stripes(device, extent):
                    for piece in cut(extent.clipped(stripe.extent), filesystem.block_bytes):
                        deadline.check()
                        answer = _explain_block(volume, filesystem, stripe, piece, names, clean)
                        # A scrub passes over free space.
                        has_copy = stripe.profile not in _WITHOUT_REDUNDANCY
                        mendable = has_copy and not answer.vacancy
                        yield replace(answer, repairer=repairer if mendable else None)

        yield from _joined(blocks())
        end_bytes = filesystem.device_bytes(device)
    if end_bytes > volume.size_bytes:
        raise ScrubdError("it is larger than its device", "back it up, and look with btrfs check")
    beyond, block_bytes = Extent(end_bytes, volume.size_bytes), filesystem.block_bytes
    yield from after_filesystem(volume, "btrfs", beyond, block_bytes, clean, ranges, deadline)
    what = f"space in no chunk of the btrfs on {volume.label}"
    for gap in RangeSet.of(_SUPERBLOCKS).gaps(_FOR_BOOT_LOADERS):
        if asked := ranges.within(gap):
            unused = blank(volume, gap, asked, deadline)
            layer = "btrfs" if unused.holds else "device"
            yield from vacant(asked, layer, what, Vacancy(clean, unused))
    yield from vacant(ranges, "btrfs", what, Vacancy(clean, LISTED_AS_FREE))


def _joined(answers: Iterator[Answer]) -> Iterator[Answer]:
    """Join neighbours that say the same, so that memory grows with the files and not the blocks."""
    run = next(answers, None)
    if run is None:
        return
    for answer in answers:
        if run.extent.end == answer.extent.start and run == replace(answer, extent=run.extent):
            run = replace(run, extent=Extent(run.extent.start, answer.extent.end))
        else:
            yield run
            run = answer
    yield run


def _explain_block(
    volume: Volume,
    filesystem: Btrfs,
    stripe: ChunkStripe,
    piece: Extent,
    names: Callable[[int, int], files.Names],
    clean: Check,
) -> Answer:
    if stripe.profile is None:
        raise ScrubdError("its chunk has a profile that scrubd does not know", "run btrfs scrub")
    logical = logical_address(stripe, round_down(piece.start, filesystem.block_bytes))
    if logical is None:
        return Answer(piece, "btrfs", "redundancy", f"parity of the btrfs on {volume.label}")
    owners = filesystem.owners(logical) if stripe.holds_data else []
    if of_users := [owner for owner in owners if btrfs.is_subvolume(owner.tree)]:
        use = Ownership(
            piece, of_users[0].inode, unwritten=all(map(filesystem.is_unwritten, of_users))
        )
        named = [names(owner.tree, owner.inode) for owner in of_users]
        return files.file_answer(volume, "btrfs", use, named, clean)
    if owners or (stripe.holds_metadata and _may_be_metadata(filesystem, logical)):
        return files.metadata_answer(volume, "btrfs", piece, "the metadata")
    return next(files.free_answers(volume, "btrfs", [piece], clean))


def _may_be_metadata(filesystem: Btrfs, logical: int) -> bool:
    try:
        return filesystem.is_tree_block(logical)
    except OSError as error:
        if error.errno != errno.EIO:
            raise
        return True  # the bad sector may be in the very tree that would tell


def _check_clear(volume: Volume, deadline: TimeLimit) -> None:
    with opened(volume) as (filesystem, device, _):
        stripes = (one for trap in volume.own_traps for one in filesystem.stripes(device, trap))
        if any(stripe.holds_metadata for stripe in stripes):
            raise TrapInWayError


class _ChunkScrub(Rewriter):
    def why_not(self) -> str | None:
        where = f"the btrfs on {self.volume.label}"
        if self.repairer.degraded:
            return f"{where} is degraded; replace the missing device first"
        if operation := btrfs.operation(btrfs.filesystem_of(self.volume) or ""):
            return f"{where} is busy ({operation}); try again when that is over"
        return None

    def plan(self, ranges: RangeSet) -> str:
        return f"btrfs would scrub the chunks concerned on {self.volume.label}"

    def would_read(self, wanted: Extent, traps: RangeSet) -> bool:
        with suppress(OSError), opened(self.volume) as (filesystem, device, _):
            return any(traps.within(one.extent) for one in filesystem.stripes(device, wanted))
        return True

    def run(self, attempt: Attempt) -> Iterator[LayerReport]:
        yield _scrub(self.volume, attempt.ranges)


def _scrub(volume: Volume, ranges: RangeSet) -> LayerReport:
    try:
        with opened(volume) as (filesystem, device, _):
            stripes = (s for extent in ranges for s in filesystem.stripes(device, extent))
            counts = [filesystem.scrub(device, one) for one in sorted({s.extent for s in stripes})]
            wrote = any(count.corrected for count in counts)
            return LayerReport(
                wrote,
                vouches=not any(count.uncorrectable for count in counts)
                and (wrote or not any(count.without_checksum for count in counts)),
                has_corrected=wrote or btrfs.has_had_read_errors(filesystem.uuid, device),
            )
    except OSError as error:
        cause = {
            errno.EINPROGRESS: "it is busy with another scrub",
            errno.EROFS: "it is mounted read-only",
        }.get(error.errno or 0, describe(error))
        raise ScrubdError(f"cannot scrub the btrfs on {volume.label}: {cause}") from None


LAYER = StorageLayer(
    ("btrfs",), explain, names_files=True, repair=_ChunkScrub, check_clear=_check_clear
)
