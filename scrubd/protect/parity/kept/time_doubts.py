"""What the daemon has seen that can make an edited file seem older than its parity.

That is a clock that has gone back, and the end of a mount with lazytime. A crash leaves no trace
once the journal is replayed, so every such end counts as one.
"""

from dataclasses import dataclass, field
from pathlib import Path

from scrubd.linux.mounts import Mount
from scrubd.linux.sysfs import read_text
from scrubd.policy.differences import Signed
from scrubd.store.notes import read_note, write_note

_JUMP_S = 2.0
_SPANS_MAX = 16


def is_lazy_mount(mount: Mount) -> bool:
    return "lazytime" in mount.filesystem_options.split(",")


def _path(state_dir: str) -> Path:
    return Path(state_dir, "time-doubts")


def _boot_id() -> str:
    return read_text("/proc/sys/kernel/random/boot_id") or ""


@dataclass
class TimeDoubts:
    """Its times are seconds since 1970."""

    seen_s: float = 0.0  # when the clock was last looked at
    ahead_s: float = 0.0  # of the daemon's own timeline, by which a jump shows
    repeated: list[tuple[float, float]] = field(default_factory=list)  # spans that came twice
    lazy: dict[str, str] = field(default_factory=dict)  # by disk: the boot that has it mounted so
    lazy_ended_s: dict[str, float] = field(default_factory=dict)

    @classmethod
    def load(cls, state_dir: str) -> "TimeDoubts":
        return read_note(_path(state_dir), cls) or cls()

    def store(self, state_dir: str) -> None:
        write_note(_path(state_dir), self)

    def note_clock(self, now_s: float, ahead_s: float) -> bool:
        """Say whether there is news. A jump may have come at any time since the last look."""
        back_s, is_first = self.ahead_s - ahead_s, not self.seen_s
        if back_s > _JUMP_S and not is_first:
            self.repeated.append((min(self.seen_s - back_s, now_s), now_s + back_s))
        if len(self.repeated) > _SPANS_MAX:
            starts, ends = zip(*self.repeated[:2], strict=True)
            self.repeated[:2] = [(min(starts), max(ends))]
        self.seen_s, self.ahead_s = now_s, ahead_s
        return is_first or abs(back_s) > _JUMP_S

    def note_lazy(self, disk_ids: set[str], now_s: float) -> bool:
        """These have a filesystem mounted with lazytime now. Say whether that is news."""
        before, self.lazy = self.lazy, dict.fromkeys(disk_ids, _boot_id() if disk_ids else "")
        ended = (disk_id for disk_id, boot in before.items() if self.lazy.get(disk_id) != boot)
        self.lazy_ended_s |= dict.fromkeys(ended, now_s)
        return before != self.lazy

    def settled_s(self, date: Signed) -> float:
        """Return the time before which a file's times must lie, for it to be older."""
        starts = (start for start, end in self.repeated if start < date.at_s <= end)
        return min([date.settled_s, *starts])

    def may_have_lost_times(self, disk_id: str, date: Signed, *, is_lazy_now: bool) -> bool:
        """While the mount lasts, the kernel has the right times."""
        if disk_id in self.lazy and not (is_lazy_now and self.lazy[disk_id] == _boot_id()):
            return True
        return self.lazy_ended_s.get(disk_id, 0.0) > date.at_s
