"""What one SMART report, with no history behind it, says of a drive."""

from enum import Enum

from scrubd.policy.smart.report import SmartReport


class Verdict(Enum):
    FAILING = "The drive expects to fail. Copy the data off, and replace it."
    DAMAGED = "The drive has sectors that it could not read. `scrubd scan` finds them."
    SCARRED = "The drive has had errors. Steady counts are common; growth is the warning."
    CLEAN = "The drive knows of no damage. Only reading every sector can rule it out."
    UNKNOWN = "The device says nothing of its health. It can still be scrubbed."


def verdict_on(report: SmartReport) -> Verdict:
    counts = report.counts
    if report.healthy is False:
        return Verdict.FAILING
    if counts.get("pending_sectors") or report.pending_lbas:
        return Verdict.DAMAGED
    if any(counts.values()) or report.failed_self_tests or report.logged_errors:
        return Verdict.SCARRED
    return Verdict.CLEAN if report.healthy or counts else Verdict.UNKNOWN
