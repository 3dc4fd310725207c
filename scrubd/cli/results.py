"""Prints the plans and the results of `scrubd repair` and `scrubd-mend`."""

from collections.abc import Callable, Iterable
from itertools import groupby

from scrubd.core.codec import encode
from scrubd.core.text import counted, wrapped
from scrubd.core.units import format_size
from scrubd.host.access import NamedDisk
from scrubd.stack.plan import Result


def heading(disk: NamedDisk) -> str:
    node = disk.node
    facts = [node.model, node.serial and f"serial {node.serial}", format_size(node.size_bytes)]
    return f"{node.path} ({', '.join(filter(None, facts))})"


def show(results: Iterable[Result], say: Callable[[str], None]) -> None:
    """Neighbours that differ only in their place are said once."""
    by_place = sorted(results, key=lambda result: result.extent)
    for _, group in groupby(by_place, key=lambda result: result[1:]):
        alike = list(group)
        result, size_bytes = alike[0], sum(one.extent.length for one in alike)
        where = f"in {counted(len(alike), 'place')} from" if alike[1:] else "at"
        place = f"{format_size(size_bytes, binary=True)} {where} byte {result.extent.start}: "
        say(f"  {place * bool(size_bytes)}{result.status}")
        for line in wrapped(result.message, "    "):
            say(line)
        if result.command:
            say(f"      {result.command}")  # never wrapped, so that it can be pasted


def to_json(disk: NamedDisk, result: Result) -> dict[str, object]:
    return {
        "disk": disk.id,
        "device": disk.node.path,
        **result.extent.to_json(),
        "status": result.status,
        "message": result.message,
        "command": result.command,
        "checks": encode(result.checks),
    }
