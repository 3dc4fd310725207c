"""`scrubd signatures`: make, export, verify and compare files of signatures."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

import click

from scrubd.cli.options import BYTES, Parsed, config_option, json_option, warn
from scrubd.cli.progress import progress
from scrubd.cli.signatures.report import show_report, show_saved
from scrubd.config.load import load_config
from scrubd.config.values import SEGMENT_BYTES_MAX
from scrubd.core.errors import ScrubdError, UsageError
from scrubd.core.text import quoted
from scrubd.core.units import KIB, parse_size
from scrubd.host.access import NamedDisk, open_host
from scrubd.protect.signatures import compare as groups
from scrubd.protect.signatures import reading
from scrubd.protect.signatures.export import open_export
from scrubd.protect.signatures.fileformat import Header, for_raid6, open_signatures
from scrubd.protect.signatures.output import save
from scrubd.protect.signatures.raid6 import Raid6Group
from scrubd.protect.signatures.raid6_member import Raid6Member, read_member
from scrubd.protect.signatures.replacing import EarlierFile


def _parse_segment(text: str) -> int:
    size_bytes = parse_size(text, binary=True, bare=True)
    if size_bytes % (4 * KIB) or not 0 < size_bytes <= SEGMENT_BYTES_MAX:
        raise ValueError(f"{quoted(text)} is not a multiple of 4KiB from 4KiB to 256MiB")
    return size_bytes


_output_option = click.option(
    "-o", "--output", metavar="FILE", required=True, help="The signature file to write."
)
_start_option = click.option(
    "--start", type=BYTES, default=0, help="The first byte, such as a RAID member's data offset."
)
_end_option = click.option("--end", type=BYTES, help="Stop before this byte.")


@contextmanager
def _reader(disk: NamedDisk) -> Iterator[reading.SegmentReader]:
    with disk.scan() as scan:
        if reading.is_open_to_writes(disk.node):
            warn(f"{disk.node.path} is in use for writing, and any write will show as a difference")
        yield reading.SegmentReader(scan)


def _member(reader: reading.SegmentReader) -> Raid6Member | None:
    device = reader.device
    return read_member(
        device.path, device.geometry.size_bytes, lambda at: reader.scan.read(at).data
    )


def _as_member(header: Header, reader: reading.SegmentReader) -> Header:
    if not (member := _member(reader)):
        warn(
            f"{reader.device.path} has no md superblock. If the member is a partition of it, sign "
            "that. Otherwise, P and Q must each have a disk of their own"
        )
    return for_raid6(header, member)


@click.group()
def command() -> None:
    """Catch silent corruption, and compare copies of a disk.

    A signature is a checksum of one segment of a disk, 1 MiB by default. These commands keep them
    in a file. To have the daemon check them on each pass, set `signatures: on` in the config. They
    are no defence against someone who changes data on purpose.
    """


@command.command()
@click.argument("name", metavar="DEVICE")
@_output_option
@_start_option
@_end_option
@click.option(
    "--segment",
    type=Parsed("bytes", _parse_segment),
    help="The bytes to each signature. [default: the config's, 1MiB]",
)
@click.option(
    "--raid6",
    is_flag=True,
    help="Sign a member of a stopped RAID 6, for `compare --raid6`. Its md superblock gives its "
    "place in the array, and the range to sign.",
)
@config_option
@json_option
def make(
    name: str,
    output: str,
    start: int,
    end: int | None,
    segment: int | None,
    raid6: bool,
    config_path: str | None,
    as_json: bool,
) -> int:
    """Read a disk or an image, and write its signatures to a file.

    An earlier file is kept as FILE.old-1, unless writes explain all that differs from it.
    """
    with open_host(load_config(config_path)) as host, _reader(disk := host.disk(name)) as reader:
        node = disk.node
        header = reader.header_for(node, start, end, segment or node.policy.segment_bytes)
        header = _as_member(header, reader) if raid6 else header

        def finish() -> None:
            if header.member and _member(reader) != header.member:
                raise ScrubdError(f"the array of {node.path} ran meanwhile", "stop it, and retry")
            earlier.keep_if_needed()

        with progress(node.path, header.span.length) as advance:
            earlier = EarlierFile(output, partial(reading.sort_differences, node.path), warn)
            entries = earlier.compared(header, reader.entries(header, advance))
            marks = save(output, header, entries, source=node.path, last=finish)
    return show_saved(output, header, marks, as_json=as_json)


@command.command()
@click.argument("name", metavar="DISK")
@_output_option
@_start_option
@_end_option
@config_option
@json_option
def export(
    name: str, output: str, start: int, end: int | None, config_path: str | None, as_json: bool
) -> int:
    """Write the daemon's signatures to a file, reading no disk."""
    with open_host(load_config(config_path)) as host:
        disk = host.recorded(name)
        with (
            open_export(host.config.state_dir, disk.id, start, end) as stored,
            progress(disk.id, stored.header.span.length) as advance,
        ):
            marks = save(output, stored.header, stored.entries(advance), source=disk.status.device)
            if (node := disk.attached) and stored.outdated_by(node):
                warn(f"{node.path} has been written since it was signed; expect differences")
    return show_saved(output, stored.header, marks, stored.corrupt_segments, as_json=as_json)


@command.command()
@click.argument("name", metavar="DEVICE")
@click.argument("path", metavar="FILE")
@click.option("--copy", is_flag=True, help="DEVICE is a copy of the disk that FILE was made of.")
@config_option
@json_option
def verify(name: str, path: str, copy: bool, config_path: str | None, as_json: bool) -> int:
    """Read a disk or an image, and check it against its file.

    Each difference is sorted by the files that lie there, which tells damage from writes.
    """
    with open_host(load_config(config_path)) as host:
        disk = host.disk(name)
        with open_signatures(path) as file, _reader(disk) as reader:
            if not copy:
                reading.check_same_disk(file, reader.device, disk.id_in(file.header.disk_id))
            with progress(disk.node.path, file.header.span.length) as advance:
                report = reading.verify(file, reader, advance)
        if report.differences:
            try:
                found = reading.differences_in(report, file.header)
                report.sorted = reading.sort_differences(disk.node.path, found)
            except ScrubdError as error:
                warn(f"the differences could not be sorted: {error.one_line()}")
    return show_report(report, as_json=as_json)


@command.command()
@click.argument("paths", metavar="FILE...", nargs=-1, required=True)
@click.option("--mirror", is_flag=True, help="The disks are copies of each other.")
@click.option("--parity", is_flag=True, help="The disks are all the members of a RAID 4 or 5.")
@click.option(
    "--raid6",
    is_flag=True,
    help="The disks are all the members of a RAID 6, signed by `make --raid6`. Those of an md "
    "array go in any order. Of others, give the data, then P, then Q.",
)
@config_option
@json_option
def compare(
    paths: tuple[str, ...],
    mirror: bool,
    parity: bool,
    raid6: bool,
    config_path: str | None,
    as_json: bool,
) -> int:
    """Check a mirror or a parity group from its members' files alone."""
    load_config(config_path)
    if mirror + parity + raid6 != 1:
        raise UsageError("give either --mirror, --parity or --raid6")
    if len(paths) < 2:
        raise UsageError("one file is not enough to compare", "name the file of every member")
    with ExitStack() as stack:
        files = [stack.enter_context(open_signatures(path)) for path in paths]
        rule, group = groups.MIRROR if mirror else groups.PARITY, None
        if raid6:
            group = Raid6Group(files)
            files, rule = group.files, group.rule
        elif any(file.header.member for file in files):
            raise UsageError("these are the files of a RAID 6", "compare them with --raid6")
        with progress("comparing", files[0].header.span.length) as advance:
            report = groups.compare(files, rule, advance)
    return show_report(report, group, as_json=as_json)
