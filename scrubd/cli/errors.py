"""`scrubd errors`: the findings, as a table or for other tools."""

import click

from scrubd.advice.conditions import are_alarming
from scrubd.advice.wording import argument, doubts_text, open_differences, shown_name
from scrubd.cli import control, file_list, options
from scrubd.cli.findings_table import print_findings
from scrubd.config.load import load_config
from scrubd.core.codec import encode
from scrubd.core.container import how_to_start
from scrubd.core.errors import Exit, ScrubdError, UsageError
from scrubd.core.ranges import Extent
from scrubd.core.text import counted, shell_word
from scrubd.core.units import KIB
from scrubd.host.access import NamedDisk, OpenHost, open_host
from scrubd.status import (
    DiskStatus,
    FindingStatus,
    Places,
)

_BADBLOCKS_BYTES = KIB  # as badblocks itself


@click.command()
@control.disk_argument
@click.option(
    "--format",
    "form",
    type=click.Choice(["table", "json", "files", "badblocks", "ddrescue"], case_sensitive=False),
    default="table",
    help="files is a list of the damaged files, for rsync --files-from. badblocks is a list for "
    "e2fsck -l, and ddrescue a domain mapfile for ddrescue -m; these two count from the start of "
    "DISK, which may be a partition.",
)
@click.option("--all", "in_full", is_flag=True, help="Show every range, however many there are.")
@file_list.null_option
@file_list.relative_option
@click.option(
    "--block-size",
    "block_bytes",
    type=options.BYTES,
    help="For --format badblocks: the filesystem's block size. [default: 1024]",
)
@click.option("--recheck", is_flag=True, help="First read the findings again; wakes the disk.")
@click.option("--ack", is_flag=True, help="Acknowledge the findings and warnings so far.")
@options.config_option
@options.json_option
def command(
    disk: str | None,
    form: str,
    in_full: bool,
    null: bool,
    top: str | None,
    block_bytes: int | None,
    recheck: bool,
    ack: bool,
    config_path: str | None,
    as_json: bool,
) -> int:
    """List the damaged files and the bad sectors.

    A finding is a place that is unreadable, that reads but is corrupt, or that has healed. Weak
    places, which read slowly or not always, are listed too. Works whether the daemon is up or
    down. Exits 3 while a finding is not acknowledged.
    """
    if as_json and form not in ("table", "json"):
        raise UsageError(f"--json and --format {form} ask for two formats", "give only one")
    if block_bytes is not None and form != "badblocks":
        raise UsageError("--block-size has no meaning here", "use it with --format badblocks")
    file_list.check_options(form, null, top)
    with open_host(load_config(config_path)) as host:
        chosen = _chosen(host, disk, form)
        if ack and chosen and chosen.window:
            raise UsageError(
                "--ack is for a whole disk", f"look at {chosen.status.device}, and name that"
            )
        if recheck:
            _recheck(host, chosen)
        if ack:
            _acknowledge(host, chosen.id if chosen else None)
        if host.status.state_damaged and not (ack and chosen is None):
            options.warn(
                "the state file was damaged, so findings may be missing; see `scrubd status`"
            )
        places = chosen.places() if chosen else host.places()
        if as_json or form == "json":
            options.print_json(encode(places))
        elif form == "files":
            _list_files(host, chosen, places, null, top)
        elif chosen and form != "table":
            window = chosen.window or Extent(0, chosen.status.size_bytes)
            _export(places.errors, form, block_bytes, window, chosen.status)
            if form == "badblocks":
                _warn_of_data(places.errors, chosen.status)
        else:
            disks = [chosen.status] if chosen else host.status.disks
            unlisted = [] if chosen else control.damaged_unlisted(host, "errors")
            _show(places, disks, unlisted, acknowledged=ack, in_full=in_full)
    return Exit.DAMAGE if are_alarming(places) else Exit.OK


def _chosen(host: OpenHost, name: str | None, form: str) -> NamedDisk | None:
    if name is not None:
        return host.recorded(name, or_part=True)
    if form in ("table", "json", "files"):
        return None
    if len(host.status.disks) != 1:
        raise UsageError(f"--format {form} is for one disk", "name the disk or its partition")
    return host.recorded(host.status.disks[0].id)


def _recheck(host: OpenHost, disk: NamedDisk | None) -> None:
    if disk and not disk.is_listed and disk.attached:
        device = disk.status.device
        raise ScrubdError(
            f"{device} is not in the config, so the daemon does not recheck it",
            f"read it again with scrubd verify {shell_word(device)}",
        )
    if not host.status.running:
        name = shell_word(disk.id) if disk else "DISK"
        raise ScrubdError(
            "the daemon is not running, and --recheck needs it",
            f"{how_to_start()}, or read the whole disk: scrubd verify {name}",
        )
    for warning in host.recheck(disk.id if disk else None):
        options.warn(warning)


def _acknowledge(host: OpenHost, disk_id: str | None) -> None:
    reply = host.acknowledge(disk_id)
    for result in reply.results:
        if disk_id or result.disk not in reply.unchanged:
            options.tell(f"{result.shown_as}: {result.message}")
    control.warn_if_unsaved(reply)


def _show(
    places: Places,
    disks: list[DiskStatus],
    unlisted: list[str],
    *,
    acknowledged: bool,
    in_full: bool,
) -> None:
    """`disks` are as they were before anything was `acknowledged`."""
    doubted = [disk for disk in disks if disk.differences.awaits_owner]
    if places.errors or places.weak or not (unlisted or doubted):
        print_findings(places.errors + places.weak, disks, in_full=in_full)
    for disk in () if acknowledged else doubted:
        options.say(shown_name(disk))
        for sentence in doubts_text(disk):
            options.say_wrapped("  ", sentence)
    for line in unlisted:
        options.say(line)


def _list_files(
    host: OpenHost, chosen: NamedDisk | None, places: Places, null: bool, top: str | None
) -> None:
    from scrubd.host.locating import hit_places

    hit = []
    for disk in [chosen.status] if chosen else host.status.disks:
        own = [one for one in places.errors if one.disk == disk.id and one.status != "healed"]
        found, unsure = hit_places(NamedDisk(host, disk.id, disk.id), own)
        hit += found
        if unsure:
            options.warn(
                f"the list may lack files of {counted(unsure, 'finding')} on {shown_name(disk)}; "
                f"this searches the disk for them: scrubd locate {argument(disk)} --format files"
            )
        for sentence in open_differences(disk.differences):
            options.warn(f"not in the list, on {shown_name(disk)}: {sentence}")
    for line in [] if chosen else control.damaged_unlisted(host, "errors"):
        options.warn(line)
    file_list.print_files(hit, null=null, top=top)


def _export(
    errors: list[FindingStatus],
    form: str,
    block_bytes: int | None,
    window: Extent,
    disk: DiskStatus,
) -> None:
    from scrubd.stack.exports import badblocks_lines, ddrescue_lines

    # A corrupt range reads well: neither tool should keep away from it.
    bad = [error.extent for error in errors if error.status == "unreadable"]
    if form == "ddrescue":
        lines = ddrescue_lines(bad, window, disk.sector_bytes)
    else:
        lines = badblocks_lines(
            bad, _BADBLOCKS_BYTES if block_bytes is None else block_bytes, window
        )
        if block_bytes is None:
            options.warn(
                "these are blocks of 1024 bytes; e2fsck needs the filesystem's --block-size"
            )
    for line in lines:
        options.say(line)


def _warn_of_data(errors: list[FindingStatus], disk: DiskStatus) -> None:
    """This reads no disk, so it goes by what the daemon or `verify` has found to lie there."""
    warnings = []
    for error in (error for error in errors if error.status == "unreadable"):
        if not error.locations:
            warnings.append(
                "some of these blocks may be in files, which e2fsck -l would leave with wrong "
                f"bytes; first see scrubd locate {argument(disk)}"
            )
        warnings += [
            f"a listed block is in {place['what']}, and e2fsck -l would "
            "leave wrong bytes in its place; mend or restore that first"
            for place in error.locations
            if place["kind"] != "free"
        ]
    for warning in dict.fromkeys(warnings):
        options.warn(warning)
