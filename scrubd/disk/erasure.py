"""The check that `scrubd verify --erased` adds to the verdict."""

from scrubd.core.proof import Check, failed, not_shown, proven
from scrubd.core.units import format_size
from scrubd.policy.erasure import Erasure
from scrubd.store.records import Verification

_HEX_DIGITS_MAX = 32
_TOTAL_TO_NAMESPACE_MAX = 1.02  # a format with metadata takes some room


def erased_check(erasure: Erasure, unseen: list[str]) -> Check:
    pattern = _pattern(erasure.pattern)
    if erasure.first_other_bytes is not None:
        amount = format_size(erasure.other_bytes)
        sentences = [
            f"NO. Segments of {amount} in all hold something other than {pattern}.",
            f"The first such segment is at byte {erasure.first_other_bytes}.",
            _signatures(erasure),
        ]
        return failed("erased", " ".join(sentences + unseen))
    if erasure.erased:
        return proven("erased", f"Yes. Every byte holds {pattern}.")
    seen = [f"All that was read holds {pattern}."] if erasure.pattern else []
    return not_shown("erased", " ".join(["NOT SHOWN.", *seen, *unseen]))


def unseen_parts(result: Verification, read: Check, size: Check) -> list[str]:
    """Return a sentence on each part of the drive that no read has seen."""
    sentences = []
    if result.unreadable_bytes:
        sentences.append("Its unreadable sectors may still hold data.")
    elif not (read.holds and size.holds) or result.cut_off_findings:
        sentences.append("What was not read may still hold data.")
    if part := result.request.part:
        sentences.append(
            f"It is {part}, and not a whole drive. The rest of the drive may still hold data, so "
            "verify the drive itself."
        )
    elif (result.total_bytes or 0) > _TOTAL_TO_NAMESPACE_MAX * result.size_bytes:
        sentences.append(
            f"The drive has {format_size(result.total_bytes or 0)}, of which this namespace is a "
            "part. Give all of it to one namespace, and verify that."
        )
    if result.written:
        sentences.append("It was written while it was read. Verify it again once that has ended.")
    return sentences


def _pattern(digits: str | None) -> str:
    if digits in (None, "00"):
        return "zero" if digits else "a repeated pattern"
    assert digits
    return f"the pattern 0x{digits[:_HEX_DIGITS_MAX]}" + "..." * (len(digits) > _HEX_DIGITS_MAX)


def _signatures(erasure: Erasure) -> str:
    if erasure.matching_bytes:
        size = format_size(erasure.matching_bytes)
        return f"{size} of that still matches its stored signatures: the old data is there."
    if erasure.compared_bytes:
        return (
            f"{format_size(erasure.compared_bytes)} of that had stored signatures, and none "
            "matches now. A cryptographic erase looks like this, but reading cannot prove one."
        )
    return "There are no stored signatures to tell whether that is the old data."
