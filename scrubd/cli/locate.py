"""`scrubd locate`: the layers and the file at an offset, or at every finding."""

import textwrap
from typing import TYPE_CHECKING

import click

from scrubd.cli.options import BYTES, DURATION, config_option, json_option, print_json, say
from scrubd.errors import UsageError
from scrubd.policy.ranges import Extent
from scrubd.text import printable
from scrubd.units import format_size

if TYPE_CHECKING:
    from scrubd.locate.location import Location

_COLUMNS = 80
_LABEL_COLUMNS = 12


@click.command("locate")
@click.argument("disk", required=False)
@click.argument("offset", required=False, type=BYTES)
@click.option("--lba", is_flag=True, help="OFFSET is a number of the disk's logical sectors.")
@click.option("--length", type=BYTES, help="How much to look at. [default: to the sector's end]")
@click.option("--time-limit", type=DURATION, default="1h", show_default=True, help="For each disk.")
@config_option
@json_option
def command(
    disk: str | None,
    offset: int | None,
    lba: bool,
    length: int | None,
    time_limit: float,
    config_path: str | None,
    as_json: bool,
) -> int | None:
    """Name the file at a byte OFFSET of DISK, or at every finding.

    This reads filesystem metadata, and so wakes the disks that hold it.
    """
    from scrubd.config.load import load_config
    from scrubd.linux.inventory import find_disk
    from scrubd.locate.location import locate

    config = load_config(config_path)
    assert disk is not None and offset is not None
    found = find_disk(disk, config)
    start = offset * found.logical_bytes if lba else offset
    if length == 0:
        raise UsageError("--length is zero", "leave it out to look at one sector")
    end = start + (length or found.logical_bytes - start % found.logical_bytes)
    locations = locate(found.path, [Extent(start, end)], time_limit)
    if as_json:
        print_json({"locations": [location.to_json(found.id) for location in locations]})
    else:
        for location in locations:
            _show(found.path, location, "if bad")
    return None


def _show(device: str, location: "Location", advice_label: str) -> None:
    start, size = location.extent.start, format_size(location.extent.length, binary=True)
    say(f"{device}, {size} at byte {start}")
    for layer in location.trail.layers[:-1]:
        name = layer.detail if layer.type == "md" and layer.detail else layer.type
        _field(name, f"{layer.device}, byte {start + layer.shift_bytes}")
    answer = location.trail.answer
    if location.kind == "file":
        _field(answer.layer, location.trail.layers[-1].device)
        # Never wrapped, so that a name can be copied.
        for path in answer.paths:
            say(f"  {'file':<{_LABEL_COLUMNS}}{path}")
        for path in answer.unmounted_paths:
            say(f"  {'file':<{_LABEL_COLUMNS}}{path}  (from the filesystem's top; not mounted)")
    else:
        _field(location.kind, location.what)
    _field(advice_label, location.advice)


def _field(label: str, text: str) -> None:
    head = f"  {label:<{_LABEL_COLUMNS - 1}} "
    for line in textwrap.wrap(
        printable(text),
        _COLUMNS,
        initial_indent=head,
        subsequent_indent=" " * len(head),
        break_long_words=False,
        break_on_hyphens=False,
    ):
        say(line)
