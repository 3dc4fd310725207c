"""`scrubd locate`: the layers and the file at an offset, or at every finding."""

from dataclasses import replace
from typing import TYPE_CHECKING

import click

from scrubd.cli import control, options
from scrubd.cli.findings import damaged_disks, damaged_unlisted, say_wrapped
from scrubd.config.load import load_config
from scrubd.config.settings import Config
from scrubd.core.errors import Exit, UsageError
from scrubd.core.ranges import Extent
from scrubd.core.units import format_size
from scrubd.host.client import read_status

if TYPE_CHECKING:
    from scrubd.stack.location import Location

Found = list[tuple[str, str, "Location"]]  # with the disk's id and path
_NOTHING = "No findings to locate. For any other sector, give DISK and OFFSET."


@click.command()
@control.disk_argument
@click.argument("offset", required=False, type=options.BYTES)
@click.option("--lba", is_flag=True, help="OFFSET is a number of the disk's logical sectors.")
@click.option("--length", type=options.BYTES, help="How much to look at. [default: one sector]")
@click.option(
    "--time-limit",
    "limit_s",
    type=options.DURATION,
    default="1h",
    help="How long to search on each disk. [default: 1h]",
)
@options.config_option
@options.json_option
def command(
    disk: str | None,
    offset: int | None,
    lba: bool,
    length: int | None,
    limit_s: float,
    config_path: str | None,
    as_json: bool,
) -> int:
    """Name the file at a byte OFFSET of DISK, or at every finding.

    This reads filesystem metadata, and so wakes the disks that hold it. Without OFFSET, it
    exits 3 if there are findings.
    """
    if offset is None and (lba or length is not None):
        raise UsageError("--lba and --length need an OFFSET", "give one after the disk")
    if length == 0:
        raise UsageError("--length is zero", "leave it out to look at one sector")
    config = load_config(config_path)
    if disk is not None and offset is not None:
        found, code = _at_offset(disk, offset, lba, length, limit_s, config), Exit.OK
    else:
        found, code = _at_findings(disk, limit_s, config)
    found = _with_parity(found, config)
    if as_json:
        options.print_json({"locations": [one.to_json(disk_id) for disk_id, _, one in found]})
    elif code == Exit.OK and not found:
        guests = [] if disk else damaged_unlisted(read_status(config), config, "locate")
        for line in guests or [_NOTHING]:
            options.say(line)
    else:
        for _, path, location in found:
            _show(path, location, "advice" if offset is None else "if bad")
            if offset is None and (step := location.next_step(path).command):
                options.say(_head("run") + step)
    return code


def _with_parity(found: Found, config: Config) -> Found:
    from scrubd.stack.parity_cover import without_outdated_parity

    protected = [one.protected(config.state_dir, id_, path) for id_, path, one in found]
    covered = without_outdated_parity(protected)
    return [(id_, path, one) for (id_, path, _), one in zip(found, covered, strict=True)]


def _at_offset(
    name: str, offset: int, lba: bool, length: int | None, limit_s: float, config: Config
) -> Found:
    from scrubd.host.disks import named_disk
    from scrubd.linux.io.device import Device
    from scrubd.stack.location import locate

    disk = named_disk(name, config)
    Device(disk.path).close()  # a lack of rights is better said once than by each tool
    start = offset * disk.logical_bytes if lba else offset
    end = start + (length or disk.logical_bytes - start % disk.logical_bytes)
    if length is None and start < disk.size_bytes:
        end = min(end, disk.size_bytes)  # an image can end inside a sector
    return [(disk.id, disk.path, one) for one in locate(disk.path, [Extent(start, end)], limit_s)]


def _at_findings(name: str | None, limit_s: float, config: Config) -> tuple[Found, Exit]:
    from scrubd.stack.location import locate_findings

    disks, some_missing = damaged_disks(name, config, weak_too=True)
    found = [
        (disk.id, disk.path, replace(location, trap=any(map(location.extent.overlaps, disk.traps))))
        for disk in disks
        for locations in locate_findings(disk.path, disk.findings, limit_s)
        for location in locations
    ]
    return found, Exit.DAMAGE if found else Exit.FAILED if some_missing else Exit.OK


def _show(device: str, location: "Location", advice_label: str) -> None:
    start, answer = location.extent.start, location.trail.answer
    options.say(f"{device}, {format_size(location.extent.length, binary=True)} at byte {start}")
    *lower, last = location.trail.layers
    for layer in lower:
        name = layer.detail if layer.type == "md" and layer.detail else layer.type
        options.say(f"{_head(name)}{layer.device}, byte {start + layer.shift_bytes}")
    if location.kind == "file":
        where = f"on {last.device}" + (", not mounted" if not answer.paths else "")
        options.say(_head(last.type) + where)
        # Never wrapped, so that a name can be copied.
        for path in answer.paths:
            options.say(_head("file") + path)
        for path in answer.unmounted_paths:
            options.say(f"{_head('file')}{path}  (from the filesystem's top)")
    else:
        say_wrapped(_head(location.kind), location.what)
    say_wrapped(_head(advice_label), location.advice)


def _head(label: str) -> str:
    return f"  {label:<11} "
