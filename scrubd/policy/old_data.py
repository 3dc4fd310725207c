"""Decides whether bytes that parity has rebuilt are still the present ones.

A digest proves only that they are the bytes of the day on which the parity was made. If just the
lost block was rewritten since, the old bytes pass it too.
"""

from dataclasses import dataclass
from typing import NamedTuple

from scrubd.core.proof import Check, failed, not_shown, proven
from scrubd.policy.differences import WRITEBACK_S, FileTimes

_SECTOR_BYTES = 512
_ROTTEN_BYTES_MAX = 16
_SOUND_PER_ROTTEN = 4


class Made(NamedTuple):
    """When the parity was begun, in seconds since 1970. An old file gives only whole seconds."""

    earliest_s: float
    latest_s: float
    was_idle: bool  # it is known that nothing had the disk mounted for writing

    @property
    def settled_s(self) -> float:
        """What was modified before this had reached the disk when the parity was made."""
        return self.earliest_s - (0 if self.was_idle else WRITEBACK_S)


@dataclass(frozen=True)
class PlaceFacts:
    """What is known of one place, on a disk that has been written since. By default, nothing."""

    is_file_data: bool = False
    times: tuple[FileTimes, ...] = ()  # of each file that has these blocks
    times_lag: str = ""  # why the file may be newer than its times
    has_witness: bool = False  # the file's run of blocks has data close by that is as it was
    has_changes: bool = False  # and it has data close by that is not
    was_blank: bool = False  # its old bytes are zeros, as those of free space may be
    clock_went_back: bool = False
    is_lazy: bool = False  # the filesystem is set to be mounted with lazytime


def is_newer(times: FileTimes, made_s: float) -> bool:
    """Say whether the file was born or modified since. A rename or a chown is neither."""
    return max(times.created_s, min(times.modified_s, times.changed_s)) >= made_s


def conditions(made: Made, facts: PlaceFacts, now_s: float) -> list[Check]:
    return [_in_file(facts), _age(made, facts, now_s), _in_place(facts), _clock(made, facts, now_s)]


def are_present(name: str, made: Made, facts: PlaceFacts, now_s: float) -> Check:
    """Return one check for all four conditions, with the weightiest cause against it."""
    against = [check for check in conditions(made, facts, now_s) if not check.holds]
    if not against:
        return proven(name, "its file has not been modified since the parity was made")
    first = min(against, key=lambda check: check.result != "failed")
    return Check(name, first.result, first.text)


def may_be_its_own(made: Made, facts: PlaceFacts) -> bool:
    """Say whether bytes that are not proven are worth a copy. They may be another file's."""
    if any(times.created_s >= made.latest_s for times in facts.times):
        return False
    if facts.has_witness:
        return True
    is_rewritten = any(is_newer(times, made.latest_s) for times in facts.times)
    return facts.is_file_data and not (is_rewritten or facts.has_changes or facts.was_blank)


def is_witness(old: bytes, now: bytes) -> bool:
    """Say whether a block shows that its file lay there then, even if the block itself has rotted.

    One byte over and over may be any file's. Rot leaves all but a few bytes, or all but one sector.
    What a defragmenter has put there has no such likeness to what it replaced.
    """
    sectors = [
        (old[at : at + _SECTOR_BYTES], now[at : at + _SECTOR_BYTES])
        for at in range(0, len(old), _SECTOR_BYTES)
    ]
    same = [then for then, since in sectors if then == since]
    if len(same) >= len(sectors) - 1 and any(len(set(sector)) > 1 for sector in same):
        return True
    kept = bytes(then for then, since in zip(old, now, strict=True) if then == since)
    wrong_bytes, telling_bytes = len(old) - len(kept), len(kept) - kept.count(0)
    is_varied = len(set(kept) - {0}) > 1
    return is_varied and wrong_bytes <= min(_ROTTEN_BYTES_MAX, telling_bytes // _SOUND_PER_ROTTEN)


def _in_file(facts: PlaceFacts) -> Check:
    if facts.is_file_data:
        return proven("in_file", "it lies in the data of a regular file")
    return not_shown(
        "in_file",
        "the disk may have been written since the parity was made, and nothing shows when this "
        "place last was",
    )


def _age(made: Made, facts: PlaceFacts, now_s: float) -> Check:
    if any(is_newer(times, made.latest_s) for times in facts.times):
        return failed("age", "the file was written after the parity was made")
    if facts.times_lag:
        return not_shown("age", facts.times_lag)
    if not facts.times:
        return not_shown("age", "scrubd cannot tell when the file was last changed")
    last_s = max(_last_change_s(times, now_s) for times in facts.times)
    if last_s >= made.latest_s:
        return not_shown(
            "age", "the file's name, owner or contents may have changed since the parity was made"
        )
    if last_s >= made.settled_s:
        return not_shown(
            "age",
            "the file was changed so shortly before the parity was made that the change may not "
            "have reached the disk by then",
        )
    return proven("age", "the file is older than the parity")


def _last_change_s(times: FileTimes, now_s: float) -> float:
    """Some filesystems cut times to whole seconds. An mtime in the future was set by a program."""
    changed_s = times.changed_s + (1 if times.changed_s % 1 == 0 else 0)
    return max(changed_s, times.created_s, times.modified_s if times.modified_s <= now_s else 0)


def _in_place(facts: PlaceFacts) -> Check:
    """A defragmenter moves blocks and leaves the times."""
    if facts.has_changes:
        return not_shown(
            "in_place", "other parts of the file have changed since the parity was made"
        )
    if not facts.has_witness:
        return not_shown(
            "in_place", "nothing shows that the file lay here when the parity was made"
        )
    return proven("in_place", "the file lay here when the parity was made")


def _clock(made: Made, facts: PlaceFacts, now_s: float) -> Check:
    if facts.clock_went_back or now_s < made.earliest_s:
        return not_shown("clock", "a clock has gone back, so the file's times prove nothing")
    if facts.is_lazy:
        return not_shown(
            "clock", "with lazytime, a crash can leave a modified file with its old times"
        )
    return proven("clock", "nothing speaks against the file's times")
