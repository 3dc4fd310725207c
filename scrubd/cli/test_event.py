"""`scrubd test-event`."""

import shlex

import click

from scrubd.api.client import ask
from scrubd.cli import options
from scrubd.config.load import load_config
from scrubd.errors import ScrubdError


@click.command()
@options.config_option
@options.json_option
def command(config_path: str | None, as_json: bool) -> None:
    """Have the daemon send a test event to on_event.

    The command runs just as it would for a real event, inside the service's sandbox.
    """
    reply = ask(load_config(config_path), "test-event")
    if as_json:
        options.print_json(reply)
    if reply["problem"]:
        raise ScrubdError(f"on_event failed: {reply['problem']}")
    if not as_json:
        options.say(f"{shlex.join(reply['command'])} took the event, and exited with status 0")
