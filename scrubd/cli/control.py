"""What the commands that tell the daemon to do something have in common."""

import time
from typing import Any

import click

from scrubd.api.client import ask, pick_disk
from scrubd.cli import options
from scrubd.config.load import load_config
from scrubd.config.settings import Config
from scrubd.errors import Exit, ScrubdError

_RECHECK_WAIT_S = 60.0
_RECHECK_POLL_S = 0.2

disk_argument = click.argument("disk", metavar="[DISK]", required=False)


def id_of(disk: str | None, config: Config) -> str | None:
    if disk is None:
        return None
    disk_id: str = pick_disk(disk, {"running": True} | ask(config, "status"), config)["id"]
    return disk_id


def order(
    name: str, disk: str | None, config_path: str | None, as_json: bool, **arguments: object
) -> int:
    """Have the daemon do something to one disk or all, and report on each."""
    config = load_config(config_path)
    return report(ask(config, name, disk=id_of(disk, config), **arguments), as_json)


def report(reply: dict[str, Any], as_json: bool) -> int:
    results = reply["results"]
    if as_json:
        options.print_json({"results": results})
    for result in results:
        if not result["done"]:
            options.complain(f"{result['device']} {result['message']}")
        elif not as_json:
            options.say(f"{result['device']}: {result['message']}")
    if not results:
        options.warn("scrubd has no disks; `scrubd plan` says why")
    warn_if_unsaved(reply)
    refused_all = results and not any(result["done"] for result in results)
    return Exit.FAILED if refused_all else Exit.OK


def recheck(config: Config, disk_id: str | None) -> None:
    results = ask(config, "recheck", disk=disk_id)["results"]
    if refused := [result for result in results if not result["done"]]:
        problems = [f"{result['device']} {result['message']}" for result in refused]
        if len(refused) == len(results):
            raise ScrubdError(problems[0])
        for problem in problems:
            options.warn(problem)
    asked = {result["disk"] for result in results if result["done"]}
    deadline_s = time.monotonic() + _RECHECK_WAIT_S
    while left := [
        d for d in ask(config, "status")["disks"] if d["id"] in asked and d["recheck_bytes"]
    ]:
        if time.monotonic() > deadline_s:
            for disk in left:
                options.warn(
                    f"{disk['device']} is not done yet ({disk['reason']}); look again later"
                )
            return
        time.sleep(_RECHECK_POLL_S)


def warn_if_unsaved(reply: dict[str, Any]) -> None:
    if reply.get("unsaved"):
        options.warn(f"this will not outlast a restart: {reply['unsaved']}")
