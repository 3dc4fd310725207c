"""`scrubd parity`: make a parity file, and check a disk against it."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import click

from scrubd.cli.options import Parsed, config_option, json_option, keep_going_option, warn
from scrubd.cli.parity.report import show_checked, show_made
from scrubd.cli.progress import progress
from scrubd.config.load import load_config
from scrubd.core.text import quoted
from scrubd.core.units import parse_percent, parse_size
from scrubd.host.access import NamedDisk, open_host
from scrubd.host.parity import CoverMeasurement, as_in_file, known_file, remember
from scrubd.protect.parity.file.changes import sort_changes
from scrubd.protect.parity.file.check import check_disk
from scrubd.protect.parity.file.fileformat import ParityHeader, open_parity
from scrubd.protect.parity.file.make import make_file
from scrubd.protect.parity.file.mapfile import read_mapfile
from scrubd.protect.parity.file.moment import begin, may_be_written
from scrubd.protect.parity.file.source import Source
from scrubd.protect.parity.layout import choose_layout
from scrubd.protect.parity.prover import judged_damage
from scrubd.protect.signatures.writes import look_at

Size = Callable[[int], int]  # from the disk's bytes to the parity's


def _parse_size(text: str) -> Size:
    if not any(digit in text for digit in "123456789"):
        raise ValueError(f"{quoted(text)} is no amount of parity; write one like 0.1% or 2GiB")
    if text.strip().endswith("%"):
        share = parse_percent(text)
        return lambda disk_bytes: round(share * disk_bytes)
    size_bytes = parse_size(text, bare=True)
    return lambda disk_bytes: size_bytes


@contextmanager
def _source(disk: NamedDisk, keep_going: bool) -> Iterator[Source]:
    with disk.scan(keep_going=keep_going) as scan:
        if may_be_written(node := disk.node):
            warn(f"{node.path} is in use for writing, and each write leaves less of it protected")
        yield Source(scan)


def _remember(disk: NamedDisk, path: str, header: ParityHeader) -> None:
    if warning := remember(disk, path, header):
        warn(warning)


@click.group()
def command() -> None:
    """Make a small file from which lost sectors can be rebuilt.

    Keep the file on another disk. `scrubd-mend DISK --parity FILE` does the repair. Such a file
    is for a disk that is seldom written. For a disk in use, set `parity: on` in the config.
    """


@command.command()
@click.argument("name", metavar="DEVICE")
@click.option(
    "-o", "--output", metavar="FILE", required=True, help="The file to write, on another disk."
)
@click.option(
    "--size",
    type=Parsed("size", _parse_size),
    default="0.1%",
    show_default=True,
    help="How much parity to make: a share of the disk, or a size such as 2GiB.",
)
@click.option(
    "--accept-changes",
    is_flag=True,
    help="Give up the earlier file, even if it is the only cure for what is lost or has changed.",
)
@keep_going_option
@config_option
@json_option
def make(
    name: str,
    output: str,
    size: Size,
    accept_changes: bool,
    keep_going: bool,
    config_path: str | None,
    as_json: bool,
) -> int:
    """Read a disk or an image, and write its parity to a file.

    An earlier file is replaced only if writes explain all that differs from it.
    """
    with open_host(load_config(config_path)) as host:
        named = host.disk(name)
        disk, known_path = named.node, known_file(named)
        with _source(named, keep_going) as source:
            disk_bytes, (unix_s, start) = source.geometry.size_bytes, begin(disk)
            before, cover = look_at(disk), CoverMeasurement(named)
            layout = choose_layout(disk_bytes, size(disk_bytes))
            header = ParityHeader(os.urandom(16), unix_s, layout, disk.id, start=start)
            with progress(disk.path, disk_bytes) as advance:
                gaps, need = make_file(
                    output,
                    as_in_file(named, output),
                    source,
                    header,
                    advance,
                    known_path=known_path,
                    accept_changes=accept_changes,
                )
    if before and (after := look_at(disk)) and after.writes != before.writes:
        warn(f"{disk.path} was written meanwhile; `scrubd parity check` says what is protected")
    if need:
        warn(
            f"keep {known_path}, which scrubd's advice still names: {need.cause}; {need.way_on}. "
            f"{output} holds the disk with that damage, so after a repair make it again "
            "with --accept-changes"
        )
    else:
        _remember(named, output, header)
        cover.note(output, header, disk_bytes - gaps.size_bytes)
    return show_made(output, disk, header, gaps, as_json=as_json)


@command.command()
@click.argument("name", metavar="DEVICE")
@click.argument("path", metavar="FILE")
@click.option("--mapfile", metavar="FILE", help="DEVICE is a copy, and this is its ddrescue map.")
@keep_going_option
@config_option
@json_option
def check(
    name: str,
    path: str,
    mapfile: str | None,
    keep_going: bool,
    config_path: str | None,
    as_json: bool,
) -> int:
    """Say what is damaged, and what of it can be rebuilt.

    DEVICE is the disk that FILE was made of, or an image or a clone of it. All of it is read,
    and nothing is written. It also says how much of the disk is still protected.
    """
    with open_host(load_config(config_path)) as host:
        named = host.disk(name)
        disk = as_in_file(named, path)
        missing = read_mapfile(mapfile) if mapfile else None
        cover = CoverMeasurement(named)
        with (
            open_parity(path) as file,
            _source(named, keep_going) as source,
            progress(disk.path, file.header.layout.disk_bytes) as advance,
        ):
            report = check_disk(file, source, disk.id, missing, advance)
            is_sorted = not (report.problem or as_json)
            changes = sort_changes(disk.path, file.header, report, source) if is_sorted else None
        known_path = known_file(named)
        if not (report.is_copy or (known_path and os.path.isfile(known_path))):
            _remember(named, path, file.header)  # it has moved
        if not (report.is_copy or report.problem):
            cover.note(path, file.header, report.protected_bytes)
        judged = judged_damage(disk.path, file.header, report)
        return show_checked(disk, file, report, judged, changes, mapfile, as_json=as_json)
