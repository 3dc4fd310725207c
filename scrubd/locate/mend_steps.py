"""The next step for a place of which there is no second copy."""

from scrubd.core.findings import Status
from scrubd.locate.answers import NextStep
from scrubd.locate.climb import Trail

_USUAL_ADVICE = {
    "file": "restore it from a backup",
    "metadata": "back up what the disk holds",
    "free": "no data is lost, and the drive mends the sector when it is next written",
    "redundancy": "no data is lost",
    "unknown": "reading every file shows which one fails",
}
_WEAK_ADVICE = dict.fromkeys(("metadata", "unknown"), "back up what the disk holds") | {
    "file": "copy it now, while it can still be read",
    "free": "no data is at risk",
    "redundancy": "no data is at risk",
}


def without_redundancy(trail: Trail, status: Status, disk: str) -> NextStep:
    answer = trail.answer
    if status == "weak":
        return NextStep(_WEAK_ADVICE[answer.kind])
    return NextStep(answer.advice or _USUAL_ADVICE[answer.kind], answer.command)
