"""The commands that only tell the daemon to do something."""

import click

from scrubd.cli import control, options
from scrubd.config.load import load_config
from scrubd.core.errors import Exit, UsageError
from scrubd.host.access import open_host


@click.command("pause")
@control.disk_argument
@click.option("--for", "for_s", type=options.DURATION, help="Resume after this long, such as 2h.")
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

    This ends a pause. A failing disk that scrubd has given up on is read again only if you name
    it, and then until give_up_after more reads have failed.
    """
    return control.order("resume", disk, config_path, as_json)


@click.command("now")
@control.disk_argument
@options.config_option
@options.json_option
def now(disk: str | None, config_path: str | None, as_json: bool) -> int:
    """Finish the pass over a disk, or all, as soon as possible.

    A pass is one read of the whole disk. The daemon finishes it in the background, outside the
    allowed hours and the yearly budget too. A sleeping disk is woken. Other I/O still comes first.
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
    """Send a test message, to see that alarms reach you.

    The daemon sends it to each URL of notify and to on_event, just as it would send a real one.
    Exits 1 if any of them fails.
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
