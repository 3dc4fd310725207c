"""What the commands about recorded disks have in common."""

import click

from scrubd.cli import options
from scrubd.config.load import load_config
from scrubd.core.codec import encode
from scrubd.core.errors import Exit
from scrubd.core.text import shell_word
from scrubd.host.access import OpenHost, open_host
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


def damaged_unlisted(host: OpenHost, command: str) -> list[str]:
    return [
        f"{path} is not in the config, but has findings: scrubd {command} {shell_word(path)}"
        for path in host.damaged_unlisted()
    ]


def warn_if_unsaved(reply: ActionReply) -> None:
    if reply.unsaved:
        options.warn(f"this will not outlast a restart: {reply.unsaved}")
