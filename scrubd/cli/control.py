"""What the commands that tell the daemon to do something have in common."""

from collections.abc import Sequence

import click

from scrubd.cli import options
from scrubd.config.load import load_config
from scrubd.config.settings import Config
from scrubd.core.codec import encode
from scrubd.core.errors import Exit
from scrubd.core.ranges import Extent
from scrubd.host.access import open_host
from scrubd.status import (
    ActionReply,
)

disk_argument = click.argument("disk", metavar="[DISK]", required=False)


def order(
    name: str, disk: str | None, config_path: str | None, as_json: bool, **arguments: object
) -> int:
    """Have the daemon do something to one disk or all, and report on each."""
    with open_host(load_config(config_path), needs_service=True) as host:
        reply = host.order(name, None if disk is None else host.recorded(disk).id, **arguments)
    results = reply.results
    if as_json:
        options.print_json({"results": encode(results)})
    for result in results:
        if not result.done:
            options.complain(f"{result.shown_as} {result.message}")
        elif not as_json:
            options.say(f"{result.shown_as}: {result.message}")
    if not results:
        options.warn("scrubd has no disks; `scrubd plan` says why")
    warn_if_unsaved(reply)
    refused_all = results and not any(result.done for result in results)
    return Exit.FAILED if refused_all else Exit.OK


def recheck(config: Config, disk_id: str | None, repaired: Sequence[Extent] = ()) -> None:
    with open_host(config) as host:
        for warning in host.recheck(disk_id, repaired):
            options.warn(warning)


def warn_if_unsaved(reply: ActionReply) -> None:
    if reply.unsaved:
        options.warn(f"this will not outlast a restart: {reply.unsaved}")
