"""When scrubd may say that it works, and when a heartbeat or a summary is due."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

from scrubd.core.units import MINUTE_S
from scrubd.policy.decisions import State

_NOT_READ: tuple[State, ...] = ("failing", "stuck", "missing", "unusable")
_RETRY_S_MIN, _RETRY_S_MAX = 5.0, 10 * MINUTE_S
SHORT_RUNS_MAX = 3  # in a row; a daemon that dies again and again must not ping at each start


def is_working(disks: Iterable[tuple[State, bool]]) -> bool:
    """Each disk is given by its state, and by whether it is removable.

    One that is unplugged is no fault, but it cannot make up for the others either.
    """
    disks = list(disks)
    states = [state for state, removable in disks if not (removable and state == "missing")]
    return any(state not in _NOT_READ for state in states) if states else bool(disks)


@dataclass(frozen=True)
class Rhythm:
    """Something is to succeed once in each period. Periods that were missed are not made up."""

    done_s: float = -math.inf
    failed_s: float = -math.inf
    wait_s: float = 0.0  # after that failure

    def is_due(self, now_s: float, every_s: float) -> bool:
        retry_s = self.failed_s + min(self.wait_s, every_s)
        return now_s >= max(self.done_s + every_s, retry_s)

    def after_failure(self, now_s: float) -> "Rhythm":
        wait_s = min(max(2 * self.wait_s, _RETRY_S_MIN), _RETRY_S_MAX)
        return replace(self, failed_s=now_s, wait_s=wait_s)
