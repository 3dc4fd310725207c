"""The traps that this process has been told of. Every search in `stack` keeps off them.

Searches start from many places, and one that was not handed the traps would reset a drive. So they
are given once: by `open_host` to a command, and by its assignment to the locator's child.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

from scrubd.core.ranges import RangeSet

TrapSource = Callable[[], Mapping[str, RangeSet]]  # gives them by the path of their device
_sources: list[TrapSource] = []


@contextmanager
def keeping_off(source: TrapSource) -> Iterator[None]:
    """`source` is asked only when something is searched."""
    _sources.append(source)
    try:
        yield
    finally:
        _sources.remove(source)


def known_traps() -> list[tuple[str, RangeSet]]:
    return [(path, traps) for source in _sources for path, traps in source().items() if traps]
