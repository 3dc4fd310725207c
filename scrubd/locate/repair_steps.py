"""The next step for a place that some layer holds a second time."""

from scrubd.core.findings import Status
from scrubd.locate.answers import NextStep, Repairer
from scrubd.locate.climb import Trail


def with_redundancy(trail: Trail, repairer: Repairer, status: Status, disk: str) -> NextStep:
    holder = repairer.volume.label if repairer.type == "md" else "btrfs"
    if status == "corrupt" and repairer.type == "md":
        return NextStep(f"{holder} cannot tell which copy is right, so compare with a backup")
    if status == "corrupt":
        return NextStep("btrfs can rewrite it from its redundancy; run btrfs scrub start")
    if not repairer.degraded:
        advice = f"{holder} can rewrite it from its redundancy; run scrubd repair"
        return NextStep(advice, f"scrubd repair {disk}")
    if trail.answer.kind == "file":
        return NextStep(f"{holder} is degraded, so read the file, and restore it if that fails")
    return NextStep(f"{holder} is degraded and a rebuild may fail here, so back up first")
