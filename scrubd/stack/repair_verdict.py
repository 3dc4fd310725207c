"""Decides what a repair has achieved. Nothing else calls one `healed`.

That a place reads proves little, since a marginal sector reads now and then, and a drive answers a
second read from its cache.
"""

from dataclasses import dataclass

from scrubd.core.proof import Check, failed, not_shown, proven
from scrubd.core.ranges import Extent
from scrubd.core.sites import NextStep
from scrubd.stack.plan import Result

NOT_TRIED = (
    Check("rewritten", text="nothing has been asked to rewrite it"),
    Check("reads", text="it has not been read again"),
)


@dataclass(frozen=True)
class LayerReport:
    """What the layer has done, as far as its counters and the disk's tell."""

    wrote: bool = False  # to this disk, while it was at work
    vouches: bool = False  # it has compared the bytes with their copy or checksum, and they agree
    has_corrected: bool = False  # errors of this disk, now or earlier


def judge(
    extent: Extent,
    holder: str,
    report: LayerReport,
    way_on: NextStep,
    *,
    failed_before: bool,
    reads: bool,
    cache_doubt: str | None = None,
) -> Result:
    """`way_on` is for a place that still fails. `cache_doubt` is why its reads prove nothing."""
    if not reads:
        checks = not_shown("rewritten", way_on.advice), failed("reads", "it still fails to read")
        return Result(extent, "unreadable", way_on.advice, way_on.command, checks)
    rewritten = _rewritten(holder, report, failed_before=failed_before)
    if cache_doubt and rewritten.holds:
        text = f"it has been read only from the drive's cache: {cache_doubt}"
        checks = rewritten, not_shown("reads", text)
        return Result(extent, "unproven", f"{rewritten.text}, but {text}", None, checks)
    checks = rewritten, proven("reads", "it reads again, several times in a row")
    if rewritten.holds:
        return Result(extent, "healed", f"{rewritten.text}, and it reads again", None, checks)
    return Result(extent, "unproven", f"it reads just now, but {rewritten.text}", None, checks)


def _rewritten(holder: str, report: LayerReport, *, failed_before: bool) -> Check:
    if failed_before and report.wrote:
        return proven("rewritten", f"{holder} has rewritten it")
    if report.vouches and report.has_corrected:
        return proven("rewritten", f"{holder} has corrected this disk, and finds the bytes right")
    if report.vouches:
        return not_shown(
            "rewritten",
            f"{holder} has not rewritten it, so it may fail again. Its bytes are right: repair it "
            "when it next fails, or take it off the list with scrubd errors --recheck",
        )
    return not_shown(
        "rewritten",
        f"{holder} has not rewritten it, and does not vouch for its bytes; compare what "
        "scrubd locate names with a backup",
    )
