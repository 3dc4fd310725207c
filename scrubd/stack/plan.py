"""What `repair` or `scrubd-mend` is going to do, and what came of it."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from scrubd.core.errors import Exit, ScrubdError, describe
from scrubd.core.proof import Check
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.sites import Needs

ResultStatus = Literal[
    "planned",
    "healed",
    "unproven",  # it reads, but nothing shows that it was rewritten, or that the write has stuck
    "zeroed",
    "reverted",  # it has, as was asked, the data of an earlier time
    "refreshed",
    "copied",  # its file has a proven copy elsewhere; the place itself is as it was
    "unreadable",
    "weak",
    "corrupt",
    "refused",
    "skipped",
]


class Result(NamedTuple):
    extent: Extent  # on the disk
    status: ResultStatus
    message: str
    command: str | None = None  # the next step
    checks: tuple[Check, ...] = ()  # of a place that was to be rewritten
    needs: Needs = None  # for its command


PAUSE = Result(Extent(0, 0), "planned", "it waits for the writes of the other jobs")


class RefusedError(ScrubdError):
    """These places cannot be written in this way. `command` is the way that works."""

    def __init__(
        self, message: str, hint: str | None = None, command: str | None = None, needs: Needs = None
    ) -> None:
        super().__init__(message, hint)
        self.command, self.needs = command, needs


class WriteJob(NamedTuple):
    extents: list[Extent]  # on the disk
    intent: str  # says what would be written, and how
    run: Callable[[], Iterable[Result]]  # the only thing that writes


@dataclass
class Plan:
    """Making one only reads."""

    jobs: list[WriteJob] = field(default_factory=list)
    results: list[Result] = field(default_factory=list)  # of the places that get no job
    warnings: list[str] = field(default_factory=list)
    names: list[tuple[Extent, str]] = field(default_factory=list)  # of what lies there, in order
    writes_to_disk: bool = True  # or else only copies, elsewhere
    is_brief: bool = False  # it is shown on one screen, and what it leaves is kept for the end

    @property
    def planned(self) -> list[Result]:
        return [Result(e, "planned", job.intent) for job in self.jobs for e in job.extents]

    def run(self) -> Iterator[Result]:
        """A job that yields `PAUSE` goes on when all the others have had their turn."""
        turns = deque(map(_results_of, self.jobs))
        while turns:
            for result in (job := turns.popleft()):
                if result is PAUSE:
                    turns.append(job)
                    break
                yield result

    @contextmanager
    def refusing(self, extents: Iterable[Extent]) -> Iterator[None]:
        """An error in the block refuses these places, and leaves the others to be mended."""
        try:
            yield
        except ScrubdError as error:
            self.results += refusals(extents, error)


def _results_of(job: WriteJob) -> Iterator[Result]:
    """An error refuses what is left of its job, and the other jobs go on."""
    left = RangeSet.of(job.extents)
    try:
        for result in job.run():
            left.remove(result.extent)
            yield result
    except ScrubdError as error:
        yield from refusals(left or job.extents, error)
    except OSError as error:
        cause = f"{error.filename or 'the job failed'}: {describe(error)}"
        yield from refusals(left or job.extents, ScrubdError(cause))


def exit_code_of(results: Iterable[Result]) -> int:
    statuses = {result.status for result in results}
    if "refused" in statuses:
        return Exit.FAILED
    is_damaged = statuses & {"unreadable", "unproven", "weak", "zeroed", "corrupt"}
    return Exit.DAMAGE if is_damaged else Exit.OK


def refusals(extents: Iterable[Extent], error: ScrubdError) -> list[Result]:
    command, needs = (
        (error.command, error.needs) if isinstance(error, RefusedError) else (None, None)
    )
    return [Result(extent, "refused", error.one_line(), command, needs=needs) for extent in extents]
