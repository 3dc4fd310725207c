"""`scrubd test-event`."""

import click

from scrubd.cli import options
from scrubd.config.load import load_config
from scrubd.core.errors import Exit
from scrubd.host.client import ask


@click.command()
@options.config_option
@options.json_option
def command(config_path: str | None, as_json: bool) -> int:
    """Have the daemon send a test to each URL of notify, and to on_event.

    It is sent just as a real event would be, from inside the service's sandbox. Exits with 1 if
    any of them fails.
    """
    reply = ask(load_config(config_path), "test-event")
    if as_json:
        options.print_json(reply)
    # A daemon from before `notify` may still be running.
    for each in reply.get("receivers") or [{"name": "on_event", "problem": reply["problem"]}]:
        name, problem = each["name"], each["problem"]
        if problem:
            options.complain(f"{name} failed: {problem}")
        elif not as_json:
            ending = ", and exited with status 0" if name == "on_event" else ""
            options.say(f"{name} took the test{ending}")
    return Exit.FAILED if reply["problem"] else Exit.OK
