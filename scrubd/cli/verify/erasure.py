"""What `scrubd verify --erased` adds to the verdict."""

from collections.abc import Iterator

from scrubd.policy.erasure import Erasure
from scrubd.store.records import Verification
from scrubd.units import format_size

_HEX_DIGITS_MAX = 32


def erasure_lines(result: Verification, erasure: Erasure) -> Iterator[str]:
    pattern = _pattern(erasure.pattern)
    if erasure.erased:
        yield f"Yes. Every byte holds {pattern}."
        return
    if erasure.first_other_bytes is not None:
        size = format_size(erasure.other_bytes)
        where = f"The first such segment is at byte {erasure.first_other_bytes}."
        yield f"NO. Segments of {size} in all hold something other than {pattern}. {where}"
        yield _signatures(erasure)
    elif erasure.pattern:
        yield f"NOT SHOWN. All that was read holds {pattern}."
    else:
        yield "NOT SHOWN."
    if result.unreadable_bytes:
        yield "Its unreadable sectors may still hold data, so it cannot be shown to be erased."
    elif result.problem:
        yield "What was not read may still hold data."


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
