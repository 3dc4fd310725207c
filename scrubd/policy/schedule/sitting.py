"""A read of the whole disk that is under way. A disk has one at most."""

from dataclasses import dataclass
from typing import Any, Literal

Cause = Literal["recovery", "wake", "now", "verify"]
SittingPhase = Literal["starting", "reading", "finishing"]


@dataclass
class Sitting:
    """`scrubd verify` takes the place of any other, and `scrubd now` of any but that.

    starting:  the pass starts anew as soon as no read is under way. A recovery ends with that.
    reading:   there are no rests until the pass ends. A wake ends with that.
    finishing: `now` sees the acceleration out, and `verify` has the disk rest until its verdict.
    """

    cause: Cause
    phase: SittingPhase
    lifts_pause: bool = False  # the disk was not paused after it began

    @property
    def is_requested(self) -> bool:
        """Whether a user waits for it."""
        return self.cause in ("now", "verify")


def sitting_of_flags(memory: dict[str, Any]) -> Sitting | None:
    """Return what the flags of an earlier version's stored `Memory` stood for."""
    agenda = memory["agenda"]
    phase: SittingPhase = "starting" if agenda.get("start_anew") else "reading"
    match memory:
        case {"agenda": {"verifying": True, "hurry": is_reading}}:
            lifts_pause = bool(memory.get("pause_lifted"))
            return Sitting("verify", phase if is_reading else "finishing", lifts_pause)
        case {"agenda": {"hurry": True}}:
            return Sitting("now", phase)
        case {"sleep": {"wake_s": int() | float()}}:
            return Sitting("wake", phase)
        case {"agenda": {"start_anew": True}}:
            return Sitting("recovery", phase)
        case {"agenda": {"acceleration": {"sweep": {"hurry": True}}}}:
            return Sitting("now", "finishing")
    return None
