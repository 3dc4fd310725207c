"""The commands that only tell the daemon to do something."""

import click

from scrubd.cli import control, options
from scrubd.config.load import load_config
from scrubd.core.errors import Exit, UsageError
from scrubd.host.access import open_host


@click.command("pause")
@control.disk_argument
@click.option("--for", "for_s", type=options.DURATION, help="Resume by itself after this: 2h.")
@options.config_option
@options.json_option
def pause(disk: str | None, for_s: float | None, config_path: str | None, as_json: bool) -> int:
    """Stop scrubbing a disk, or all.

    The pause outlasts restarts. SMART is still read.
    """
    if for_s == 0:
        raise UsageError("--for needs a duration above zero", "leave it out to pause until resumed")
    return control.order("pause", disk, config_path, as_json, for_s=for_s)


@click.command("resume")
@control.disk_argument
@options.config_option
@options.json_option
def resume(disk: str | None, config_path: str | None, as_json: bool) -> int:
    """Go on scrubbing a disk, or all.

    Ends a pause. A disk that is left alone as failing is read again only if it is named, and
    then gets a new allowance of failed reads.
    """
    return control.order("resume", disk, config_path, as_json)


@click.command("now")
@control.disk_argument
@options.config_option
@options.json_option
def now(disk: str | None, config_path: str | None, as_json: bool) -> int:
    """Finish the pass as fast as idle time allows.

    Does so for one disk or all, with any acceleration, outside the allowed hours too. A sleeping
    disk is woken. Other I/O still comes first, and the reading is outside the yearly budget.
    """
    return control.order("now", disk, config_path, as_json)


@click.command("forget")
@click.argument("disk")
@options.config_option
@options.json_option
def forget(disk: str, config_path: str | None, as_json: bool) -> int:
    """Drop a removed disk from status and alerts.

    It leaves the metrics too. Its history is kept: `scrubd errors ID` still shows its findings.
    """
    return control.order("forget", disk, config_path, as_json)


@click.command("test-event")
@options.config_option
@options.json_option
def test_event(config_path: str | None, as_json: bool) -> int:
    """Have the daemon send a test to each URL of notify, and to on_event.

    It is sent just as a real event would be, from inside the service's sandbox. Exits with 1 if
    any of them fails.
    """
    with open_host(load_config(config_path)) as host:
        reply = host.test_event()
    if as_json:
        options.print_json(reply)
    for each in reply["receivers"]:
        name, problem = each["name"], each["problem"]
        if problem:
            options.complain(f"{name} failed: {problem}")
        elif not as_json:
            ending = ", and exited with status 0" if name == "on_event" else ""
            options.say(f"{name} took the test{ending}")
    return Exit.FAILED if reply["problem"] else Exit.OK
