"""What a run is going to do, and what came of it."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from scrubd.core.errors import ScrubdError
from scrubd.core.proof import Check
from scrubd.core.ranges import Extent

Outcome = Literal[
    "planned",
    "healed",
    "zeroed",
    "reverted",  # it has, as was asked, the data of an earlier time
    "refreshed",
    "unreadable",
    "weak",
    "corrupt",
    "refused",
    "skipped",
]


class Result(NamedTuple):
    extent: Extent  # on the disk
    status: Outcome
    message: str
    command: str | None = None  # the next step
    checks: tuple[Check, ...] = ()  # of a place that was to be rewritten


class RefusedError(ScrubdError):
    """These places cannot be written in this way. `command` is the way that works."""

    def __init__(self, message: str, hint: str | None = None, command: str | None = None) -> None:
        super().__init__(message, hint)
        self.command = command


class WriteJob(NamedTuple):
    extents: list[Extent]  # on the disk
    intent: str  # says what would be written, and how
    run: Callable[[], Iterator[Result]]  # the only thing that writes


@dataclass
class Plan:
    """Making one only reads."""

    jobs: list[WriteJob] = field(default_factory=list)
    results: list[Result] = field(default_factory=list)  # of the places that get no job
    warnings: list[str] = field(default_factory=list)

    @contextmanager
    def refusing(self, extents: Iterable[Extent]) -> Iterator[None]:
        """An error in the block refuses these places, and leaves the others to be mended."""
        try:
            yield
        except ScrubdError as error:
            self.results += refusals(extents, error)


def refusals(extents: Iterable[Extent], error: ScrubdError) -> list[Result]:
    command = error.command if isinstance(error, RefusedError) else None
    return [Result(extent, "refused", error.one_line(), command) for extent in extents]
