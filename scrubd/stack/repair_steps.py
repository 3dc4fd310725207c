"""The next step for a place that some layer holds a second time."""

from scrubd.core.findings import Status
from scrubd.core.text import shell_word
from scrubd.stack.answers import NextStep, Repairer
from scrubd.stack.climb import Trail


def with_redundancy(trail: Trail, repairer: Repairer, status: Status, disk: str) -> NextStep:
    holder, pool = repairer.holder, shell_word(repairer.pool)
    if status == "corrupt" and repairer.type in ("md", "lvm"):
        return NextStep(f"{holder} cannot tell which copy is right, so compare with a backup")
    if status == "corrupt" and repairer.type == "btrfs":
        command = f"btrfs scrub start -B {shell_word(repairer.volume.label)}"
        return NextStep("btrfs can rewrite it from its redundancy; run btrfs scrub start", command)
    if repairer.degraded and repairer.type == "zfs":
        advice = f"{holder} is degraded, so back up first; zpool status says what it needs"
        return NextStep(advice, f"zpool status -v {pool}")
    if status == "corrupt" and repairer.type == "zfs":
        return NextStep(f"a scrub of {holder} rewrites what is wrong", f"zpool scrub {pool}")
    if repairer.degraded and trail.answer.kind == "file":
        return NextStep(f"{holder} is degraded, so read the file, and restore it if that fails")
    if repairer.degraded:
        return NextStep(f"{holder} is degraded and a rebuild may fail here, so back up first")
    advice = f"{holder} can rewrite it from its redundancy; run scrubd repair"
    if repairer.type == "zfs":
        advice += ", which can take hours"
    return repairer.instead or NextStep(advice, f"scrubd repair {disk}")
