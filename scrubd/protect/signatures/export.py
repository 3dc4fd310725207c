"""Turns the daemon's table into a signature file, without touching the disk."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager

from scrubd.core.errors import ScrubdError, describe
from scrubd.linux.disk import Disk
from scrubd.protect.signatures.fileformat import BATCH_ENTRIES, Header, check_aligned, choose_span
from scrubd.protect.signatures.history import load_history
from scrubd.protect.signatures.signature import UNREADABLE, UNSIGNED, Entry, Mark
from scrubd.protect.signatures.table import PINNED, Record, Table, table_path
from scrubd.protect.signatures.writes import look_at


class Export:
    """Only signatures that all held at one moment go out, so the file is as good as `make`'s."""

    def __init__(self, table: Table, disk_id: str, start: int, end: int | None) -> None:
        size_bytes, segment_bytes = table.header.size_bytes, table.header.segment_bytes
        span = choose_span(size_bytes, start, end, segment_bytes)
        if span.end < size_bytes:
            check_aligned("--end", span.end, segment_bytes)
        history = load_history(table.path, table.header.generation)
        self._holding = range(history.stayed, history.latest + 1)
        signed = history.signed(history.stayed)
        self.header = Header(disk_id, size_bytes, span, segment_bytes, signed)
        self.corrupt_segments = 0  # they go out with the signature that they should have
        self._table = table

    def outdated_by(self, disk: Disk) -> bool:
        """Say whether the kernel has counted a write that the table does not know of."""
        look, header = look_at(disk), self._table.header
        return look is not None and look.shows_write_since(header.attachment, header.writes)

    def entries(self, advance: Callable[[int], None]) -> Iterator[Entry]:
        first = self.header.span.start // self.header.segment_bytes
        indexes = range(first, first + self.header.segments)
        any_known = False
        for number, record in enumerate(self._table.records(indexes)):
            if number % BATCH_ENTRIES == 0:
                advance(self.header.extent_of(number, BATCH_ENTRIES).length)
            entry = self._entry(record)
            any_known = any_known or entry is not UNSIGNED
            yield entry
        if not any_known:
            raise ScrubdError(
                f"no segment of {self.header.disk_id} was signed since it was last written or away",
                "wait for a pass, or use `scrubd signatures make`",
            )

    def _entry(self, record: Record) -> Entry:
        if record.unreadable:
            return UNREADABLE
        if record.generation == PINNED:
            self.corrupt_segments += 1
        elif record.generation not in self._holding:
            return UNSIGNED
        return Entry(Mark.SIGNED, record.signature)


@contextmanager
def open_export(state_dir: str, disk_id: str, start: int, end: int | None) -> Iterator[Export]:
    path = table_path(state_dir, disk_id)
    try:
        table = Table(path, writable=False)
    except FileNotFoundError:
        raise ScrubdError(
            f"the daemon has no signatures of {disk_id}",
            "set `signatures: on` and wait for a pass, or use `scrubd signatures make`",
        ) from None
    except OSError as error:
        hint = "run as root" if isinstance(error, PermissionError) else None
        raise ScrubdError(f"cannot read {path}: {describe(error)}", hint) from None
    with closing(table):
        yield Export(table, disk_id, start, end)
