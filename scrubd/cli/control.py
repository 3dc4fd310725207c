"""What the commands that tell the daemon to do something have in common."""

import time
from collections.abc import Sequence

import click

from scrubd.advice.wording import shown_name
from scrubd.cli import options
from scrubd.config.load import load_config
from scrubd.config.settings import Config
from scrubd.core.codec import encode
from scrubd.core.errors import Exit, ScrubdError
from scrubd.core.ranges import Extent
from scrubd.core.text import counted
from scrubd.host import client
from scrubd.status import (
    ActionReply,
)

_RECHECK_WAIT_S = 60.0
_RECHECK_POLL_S = 0.2

disk_argument = click.argument("disk", metavar="[DISK]", required=False)


def order(
    name: str, disk: str | None, config_path: str | None, as_json: bool, **arguments: object
) -> int:
    """Have the daemon do something to one disk or all, and report on each."""
    config = load_config(config_path)
    disk_id = (
        None if disk is None else client.pick_disk(disk, client.live_status(config), config).id
    )
    reply = client.order(config, name, disk_id, **arguments)
    results = reply.results
    if as_json:
        options.print_json({"results": encode(results)})
    for result in results:
        if not result.done:
            options.complain(f"{result.name} {result.message}")
        elif not as_json:
            options.say(f"{result.name}: {result.message}")
    if not results:
        options.warn("scrubd has no disks; `scrubd plan` says why")
    warn_if_unsaved(reply)
    refused_all = results and not any(result.done for result in results)
    return Exit.FAILED if refused_all else Exit.OK


def recheck(config: Config, disk_id: str | None, repaired: Sequence[Extent] = ()) -> None:
    results = client.order(config, "recheck", disk_id, repaired=repaired).results
    if refused := [result for result in results if not result.done]:
        problems = [f"{result.name} {result.message}" for result in refused]
        if len(refused) == len(results):
            raise ScrubdError(problems[0])
        for problem in problems:
            options.warn(problem)
    asked = {result.disk for result in results if result.done}
    deadline_s = time.monotonic() + _RECHECK_WAIT_S
    while True:
        disks = [disk for disk in client.live_status(config).disks if disk.id in asked]
        if not (left := [disk for disk in disks if disk.recheck_bytes]):
            break
        if time.monotonic() > deadline_s:
            for disk in left:
                options.warn(
                    f"{shown_name(disk)} is not done yet ({disk.reason}); look again later"
                )
            return
        time.sleep(_RECHECK_POLL_S)
    for disk in (disk for disk in disks if disk.rechecks_left):
        options.warn(
            f"{shown_name(disk)}: {counted(disk.rechecks_left, 'range was', 'ranges were')} "
            "not tried, to stay within give_up_after; a recheck tomorrow starts with those"
        )


def warn_if_unsaved(reply: ActionReply) -> None:
    if reply.unsaved:
        options.warn(f"this will not outlast a restart: {reply.unsaved}")
