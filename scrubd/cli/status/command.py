"""`scrubd status`: is my data all right, what is each disk doing, and what should I do?"""

import time
from contextlib import nullcontext
from dataclasses import replace
from typing import TYPE_CHECKING

import click

from scrubd.advice.conditions import is_alarming, severity_of
from scrubd.advice.wording import ago
from scrubd.cli import control, options
from scrubd.config.load import load_config
from scrubd.config.notify import Notify
from scrubd.config.settings import Config
from scrubd.core.codec import encode
from scrubd.core.container import WHERE_TO_RUN, how_to_start, in_container
from scrubd.core.errors import Exit, UsageError
from scrubd.host.access import open_host
from scrubd.host.monitoring import status_as_json
from scrubd.status import (
    DiskDetail,
    HostStatus,
)

if TYPE_CHECKING:
    from rich.console import RenderableType

_WATCH_EVERY_S = 2.0
_NO_RECEIVER = "No receiver is set: to get messages about trouble, set `notify` in the config."


@click.command()
@control.disk_argument
@click.option("--watch", is_flag=True, help="Show it anew every two seconds, until Ctrl-C.")
@click.option(
    "--nagios",
    is_flag=True,
    help="Print one line for a monitoring system, and exit as its plugins do. Any user may.",
)
@options.config_option
@options.json_option
def command(
    disk: str | None, watch: bool, nagios: bool, config_path: str | None, as_json: bool
) -> int:
    """Show how each disk is, and what you should do.

    With DISK, it adds a map of the surface, past passes and the SMART trend. It wakes no disk.
    Exits 1 if the daemon is down. Exits 3 while anything is critical, and until you acknowledge a
    SMART warning, or damage to scrubd's own state, with `scrubd errors --ack`.
    """
    if nagios:
        from scrubd.cli.status.nagios import check

        if watch or as_json:
            raise UsageError("--nagios prints one line", "leave out --watch and --json")
        return check(disk, config_path)
    config = load_config(config_path)
    if watch:
        return _watch(config, disk, as_json)
    status, detail = _gather(config, disk)
    _show(status, detail, as_json)
    if not status.running:
        return Exit.FAILED
    if not (as_json or detail or config.on_event) and config.notify == Notify():
        options.say()
        options.say(_NO_RECEIVER)
    if in_container() and not as_json and severity_of(status.disks) != "info":
        options.say()
        options.say(WHERE_TO_RUN)
    return Exit.DAMAGE if is_alarming(status) else Exit.OK


def _gather(config: Config, name: str | None) -> tuple[HostStatus, DiskDetail | None]:
    with open_host(config) as host:
        if name is None:
            return host.status, None
        disk = host.recorded(name, or_part=True)
        if not disk.is_listed:
            host.status.warnings.append("this disk was forgotten, or is not in the config")
        return replace(host.status, disks=[disk.status]), disk.detail()


def _notes(status: HostStatus) -> list[str]:
    warnings = [f"warning: {warning}" for warning in status.warnings]
    if status.running:
        return warnings
    known = f"this is what it last knew, {ago(status.saved_at)}" if status.saved_at else None
    return [
        *warnings,
        f"error: the daemon is not running{f', and {known}' if known else ''}; {how_to_start()}",
    ]


def _view(status: HostStatus, detail: DiskDetail | None) -> "RenderableType":
    if detail:
        from scrubd.cli.status.disk_page import page

        return page(status, detail)
    from scrubd.cli.status.overview import overview

    return overview(status)


def _show(status: HostStatus, detail: DiskDetail | None, as_json: bool) -> None:
    if as_json:
        document = status_as_json(status)
        if detail:
            document["disks"][0] |= encode(detail)
        options.print_json(document)
    elif status.disks or status.running:
        from scrubd.cli.display import console

        console().print(_view(status, detail), crop=False)
    if not (as_json and status.running):
        for note in _notes(status):
            options.tell(note)


def _watch(config: Config, name: str | None, as_json: bool) -> int:
    from rich.console import Group
    from rich.live import Live

    from scrubd.cli.display import cell, console

    terminal = console()
    live = terminal.is_terminal and not as_json
    try:
        with (
            Live(console=terminal, auto_refresh=False, screen=True)
            if live
            else nullcontext() as screen
        ):
            while True:
                status, detail = _gather(config, name)
                if screen:
                    notes = (cell(note, "yellow") for note in _notes(status))
                    screen.update(Group(*notes, _view(status, detail)), refresh=True)
                else:
                    _show(status, detail, as_json)
                    options.say()
                time.sleep(_WATCH_EVERY_S)
    except KeyboardInterrupt:
        return Exit.OK
