"""A note gives back what was written to it."""

from typing import NamedTuple

from scrubd.core.codec import Timestamp
from scrubd.store.notes import read_note, write_note


class Span(NamedTuple):
    from_s: float


def test_a_time_that_was_taken_from_a_status_comes_back_exactly(tmp_path):
    write_note(tmp_path / "note", [Span(Timestamp(1798790400.25))])
    assert read_note(tmp_path / "note", list[Span]) == [Span(1798790400.25)]
