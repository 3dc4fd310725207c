"""`scrubd pause`."""

import click

from scrubd.cli import control, options
from scrubd.core.errors import UsageError


@click.command()
@control.disk_argument
@click.option("--for", "for_s", type=options.DURATION, help="Resume by itself after this: 2h.")
@options.config_option
@options.json_option
def command(disk: str | None, for_s: float | None, config_path: str | None, as_json: bool) -> int:
    """Stop scrubbing a disk, or all.

    The pause outlasts restarts. SMART is still read.
    """
    if for_s == 0:
        raise UsageError("--for needs a duration above zero", "leave it out to pause until resumed")
    return control.order("pause", disk, config_path, as_json, for_s=for_s)
