"""Says whether a backup has the bytes that a file's lost sectors held. It does no I/O.

A backup that matches all that still reads may yet be an older version, or a rescue copy that was
made after the damage. Both differ from the file just where it cannot be compared.
"""

from dataclasses import dataclass
from typing import Literal

from scrubd.core.proof import Check, failed, not_shown, proven
from scrubd.mend.writing.verdict import PRESENT
from scrubd.policy.differences import FileTimes

_FIRST_MINUTE_S = 60.0  # in which a new file is still being written
_TIME_STEPS_NS = (2 * 10**9, 10**9, 10**7, 10**6)  # to which tools and filesystems cut an mtime
_FINEST_STEP_NS = 2000  # a little over what a float and a microsecond's rounding lose

# "matches" and "differs" are of a file whose ctime has moved since, perhaps by an edit.
Signed = Literal["proves", "matches", "differs", "disproves", "nothing"]


@dataclass(frozen=True)
class BackupEvidence:
    """What is known of a backup that differs from no part of the file that still reads."""

    file: FileTimes | None
    backup_modified_ns: int
    has_match: bool = False  # some of the file that reads is not zeros
    has_zeros: bool = False  # the backup has only zeros for one of the lost sectors
    repeats_doubt: bool = False  # it was made after unproven bytes were written, and has those
    signed: Signed = "nothing"
    backup_created_s: float = float("inf")  # if it is not known, as late as can be


def judge_backup(evidence: BackupEvidence) -> Check:
    """It fails if something speaks against the backup, and is not shown if too little is for it."""
    signed, by_times = evidence.signed, _by_times(evidence)
    if signed == "proves" or (signed == "matches" and by_times.holds):
        return proven(PRESENT, "the disk's signature proves the backup's bytes")
    if signed == "disproves":
        return failed(PRESENT, "the disk's signature shows that the file had other bytes there")
    if evidence.has_zeros:
        text = "the backup has only zeros in a lost sector, like a copy made after the damage"
        return failed(PRESENT, text)
    if not by_times.holds:
        return by_times
    if signed == "differs":
        return not_shown(PRESENT, "the backup does not fit the disk's signature")
    if evidence.repeats_doubt:
        return not_shown(PRESENT, "the backup may have been copied from the damaged file")
    if not evidence.has_match:
        return not_shown(PRESENT, "nothing of the file is left to compare with the backup")
    return by_times


def _by_times(evidence: BackupEvidence) -> Check:
    file, backup_ns = evidence.file, evidence.backup_modified_ns
    if file is None:
        return not_shown(PRESENT, "it is not known when the file was last modified")
    if _is_same_time(file.modified_s, backup_ns) or _is_twin(file, evidence):
        return proven(PRESENT, "the backup matches the rest of the file, and has its mtime")
    if backup_ns / 1e9 < file.modified_s:
        return failed(PRESENT, "the backup is older than the file, so it may lack its last edit")
    if file.modified_s <= file.created_s + _FIRST_MINUTE_S:
        return proven(PRESENT, "the backup matches the rest of a file that was never edited")
    text = "the file may have been edited, and the backup's mtime does not say which version it is"
    return not_shown(PRESENT, text)


def _is_same_time(file_s: float, backup_ns: int) -> bool:
    """They are the same as far as the coarser of the two can tell."""
    if file_s.is_integer():
        return file_s == backup_ns // 10**9
    step_ns = next((step for step in _TIME_STEPS_NS if backup_ns % step == 0), 0)
    return -_FINEST_STEP_NS < file_s * 1e9 - backup_ns < step_ns + _FINEST_STEP_NS


def _is_twin(file: FileTimes, evidence: BackupEvidence) -> bool:
    """Say whether the two were written within a second, as by a program that saves to both.

    A copy that was begun after the file, and ended before it, may lack the file's last write.
    """
    backup_s = evidence.backup_modified_ns / 1e9
    if abs(file.modified_s - backup_s) >= 1:
        return False
    was_begun_later = file.created_s < evidence.backup_created_s
    return not (was_begun_later and file.created_s <= backup_s < file.modified_s)


def judge_signature(file: FileTimes, signed_s: float, *, matches: bool) -> Signed:
    """`matches` is of the segment with the backup's bytes in it, if nothing else there changed."""
    if max(file.created_s, min(file.modified_s, file.changed_s)) >= signed_s:
        return "nothing"  # it is of older bytes
    if file.changed_s >= signed_s:
        return "matches" if matches else "differs"
    return "proves" if matches else "disproves"
