"""Tables, colour and progress bars. rich leaves colour out in a pipe and under NO_COLOR."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.segment import Segment, Segments
from rich.style import Style
from rich.table import Table
from rich.text import Text

from scrubd.core.text import printable


def console(*, stderr: bool = False) -> Console:
    """Return a console that takes every string for plain text, never for markup."""
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False)


def cell(text: str, style: str = "") -> Text:
    return Text(printable(text), style=style)


def command_line(command: str) -> Segments:
    """It is never wrapped, so that it can be pasted. Print it with `crop=False`."""
    return Segments([Segment(f"    {printable(command)}", Style(color="cyan")), Segment.line()])


def table(*headers: str) -> Table:
    """Return a table without borders. A header that starts with > aligns its column right."""
    result = Table(box=None, pad_edge=False, header_style="bold")
    for header in headers:
        right = header.startswith(">")
        result.add_column(header.lstrip(">"), justify="right" if right else "left", overflow="fold")
    return result


@contextmanager
def progress_bars(
    *, in_bytes: bool = True
) -> Iterator[Callable[[str, int], Callable[[int], None]]]:
    """Show bars on standard error, if that is a terminal.

    Yields a function that takes a label and a total, adds a bar, and returns the function that
    advances it.
    """
    terminal = console(stderr=True)
    if not terminal.is_terminal:
        yield lambda label, total: lambda amount: None
        return

    from rich import progress  # slow to import, and most commands show no bar

    columns = [
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        *([progress.TransferSpeedColumn()] if in_bytes else []),
        progress.TimeRemainingColumn(),
    ]
    with progress.Progress(*columns, console=terminal, transient=True) as bars:

        def add(label: str, total: int) -> Callable[[int], None]:
            task = bars.add_task(printable(label), total=total)
            return lambda amount: bars.advance(task, amount)

        yield add
