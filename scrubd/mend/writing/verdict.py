"""Decides what has become of a place that was to be rewritten, and has scrubd store that.

Nothing else says `healed`. A job calls `note_doubt` before it writes, and `conclude` afterwards.
"""

from dataclasses import dataclass

from scrubd.core.proof import Check, failed, not_shown, proven
from scrubd.core.ranges import Extent
from scrubd.mend.folders.saved import SavedFolders
from scrubd.mend.plan.subject import Subject
from scrubd.mend.writing import doubts
from scrubd.stack.climb import Trail
from scrubd.stack.location import Location
from scrubd.stack.plan import Result
from scrubd.status import Loss, Mended

PRESENT = "present"  # the name of the check that the bytes are those that belong there now
UNPROVEN = Check(PRESENT, text="nothing shows that these bytes are the present ones")
WRITTEN = proven("written", "the drive has taken the write")
READS_BACK = proven("reads_back", "it reads back as it was written")
STILL_FAILS = failed("reads_back", "it still fails after the write; replace the disk")
READS_OTHERWISE = failed("reads_back", "it does not read back as it was written; replace the disk")
_NOT_WRITTEN = Check("written", text="it has not been written")
NOT_READ = Check("reads_back", text="it has not been read back from the medium")


def only_from_cache(cause: str) -> Check:
    return not_shown(
        "reads_back",
        f"it has been written, but has been read back only from the drive's cache: {cause}. It "
        "stays listed until a pass has read it",
    )


@dataclass(frozen=True)
class Checks:
    written: Check = _NOT_WRITTEN
    reads_back: Check = NOT_READ
    present: Check = UNPROVEN


def judge(extent: Extent, checks: Checks) -> Result:
    written, reads_back, present = shown = checks.written, checks.reads_back, checks.present
    if all(check.holds for check in shown):
        message = f"it has been rewritten, and reads again; {present.text}"
        return Result(extent, "healed", message, checks=shown)
    if not written.holds:
        return Result(extent, "unreadable", written.text, checks=shown)
    if reads_back.result == "not shown":
        return Result(extent, "unproven", reads_back.text, checks=shown)
    if not reads_back.holds:
        reads = reads_back == READS_OTHERWISE
        return Result(extent, "corrupt" if reads else "unreadable", reads_back.text, checks=shown)
    message = f"it reads again, but stays listed: {present.text}"
    return Result(extent, "corrupt", message, checks=shown)


def note_doubt(subject: Subject, extent: Extent, present: Check, trail: Trail | None) -> None:
    """After the write the place reads, so a kill must not come between the write and this."""
    doubts.note_before_write(subject, extent)
    if not present.holds:
        SavedFolders(subject).drop_unless_of(trail.answer.owner if trail else None, [extent])
        subject.tell(Mended(lost=_losses(subject, extent, present, trail)))


def _losses(subject: Subject, extent: Extent, cause: Check, trail: Trail | None) -> list[Loss]:
    in_doubt, losses = cause.result == "not shown", []
    for one in [trail] if trail else subject.trails([extent]):
        part = extent.clipped(one.extent)
        location = Location(part, one, "corrupt", one_of_several=in_doubt)
        losses.append(Loss(part, (location.to_store(subject.disk.path),)))
    return losses


def conclude_unwritten(subject: Subject, extent: Extent) -> Result:
    """For the sound rest of a corrupt segment, once all that was wrong in that is healed."""
    subject.tell(Mended(restored=[extent]))
    present = proven(PRESENT, "it needed no write, since its segment has its signature again")
    return Result(extent, "healed", present.text, checks=(present,))


def conclude(subject: Subject, extent: Extent, checks: Checks, trail: Trail | None) -> Result:
    """Judge a place of the disk, and return once the result is stored."""
    result = judge(extent, checks)
    if result.status == "healed":
        subject.tell(Mended(healed=[extent], restored=[extent]))
    elif result.status == "corrupt":
        # Noted anew, so that the write does not look like a later restore of the file.
        cause = checks.present if checks.reads_back.holds else checks.reads_back
        subject.tell(Mended(lost=_losses(subject, extent, cause, trail), healed=[extent]))
    return result
