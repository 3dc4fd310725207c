"""Decides whether a place is free. Nothing else gives that kind, on which zeros may be written.

A layer only says what it knows of a place, as a `Vacancy`. Until `decide` finds each of its checks
proven, the answer is `unknown`.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from scrubd.core.proof import Check, failed, not_shown, proven
from scrubd.core.ranges import Extent
from scrubd.linux.programs import Program
from scrubd.stack.answers import Answer, Vacancy

LISTED_AS_FREE = proven("unused", "the layer that owns it lists it as holding no data")
IN_GOOD_ORDER = proven("clean", "the layer that owns it is in a clean state")


def unclean(cause: str, way_on: str) -> Check:
    return failed("clean", f"{cause}, so it may hold data; {way_on}")


def vacant(
    extents: Iterable[Extent], layer: str, what: str, vacancy: Vacancy, advice: str | None = None
) -> Iterator[Answer]:
    """Claim places that seem free. `what` and `advice` are for the case that they are."""
    return (Answer(one, layer, "unknown", what, advice, vacancy=vacancy) for one in list(extents))


def decide(answer: Answer, programs: Sequence[Program], blind_spot: str | None = None) -> Answer:
    """`programs` are those that have the volume open, and so may know more than the disk does.

    `blind_spot` says why there may be others.
    """
    if answer.vacancy is None:
        return answer
    alone = proven("alone", "no other program is seen to write to it")
    if blind_spot:
        alone = not_shown("alone", blind_spot)
    if writer := next((program for program in programs if program.writes), None):
        alone = failed("alone", f"{writer} has it open for writing; stop that, and ask again")
    checks = (answer.vacancy.clean, answer.vacancy.unused, alone)
    doubt = next((check for check in checks if not check.holds), None)
    if doubt is None:
        return replace(answer, kind="free")
    what = f"what seems to be {answer.what}"
    return replace(answer, what=what, advice=doubt.text, allocatable=False)
