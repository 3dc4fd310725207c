"""When a drive's self-test is due, and whose turn it is.

A test slows its drive down. If all members of an array ran theirs at once, the array would have no
fast copy to read from, so one drive of the host is tested at a time.
"""

from dataclasses import dataclass, field
from typing import Literal

from scrubd.config.settings import Policy
from scrubd.core.units import DAY_S, HOUR_S

Kind = Literal["short", "long"]
# A drive that is unplugged or falls asleep never reports that its test has ended.
_TURN_S_MAX: dict[Kind, float] = {"short": HOUR_S, "long": 3 * DAY_S}


def due_self_test(
    policy: Policy, now_s: float, *, last_s: float | None, last_long_s: float | None
) -> Kind | None:
    """`last_s` is when a test of either kind began: the long one includes the short one."""

    def is_due(every_s: float | None, since_s: float | None) -> bool:
        return every_s is not None and (since_s is None or now_s - since_s >= every_s)

    if is_due(policy.long_self_test_s, last_long_s):
        return "long"
    return "short" if is_due(policy.self_test_s, last_s) else None


@dataclass
class SelfTestTurns:
    _until_s: dict[str, float] = field(default_factory=dict)  # by the disk whose test is running

    def note_report(self, disk_id: str, now_s: float, *, running: bool) -> None:
        """A test that someone else began, or scrubd before a restart, takes a turn too."""
        if running:
            self._until_s.setdefault(disk_id, now_s + _TURN_S_MAX["long"])
        else:
            self._until_s.pop(disk_id, None)

    def take(self, disk_id: str, kind: Kind, now_s: float) -> bool:
        if disk_id in self._until_s or any(now_s < until_s for until_s in self._until_s.values()):
            return False
        self._until_s[disk_id] = now_s + _TURN_S_MAX[kind]
        return True
