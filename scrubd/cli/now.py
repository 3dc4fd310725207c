"""`scrubd now`."""

import click

from scrubd.cli import control, options


@click.command()
@control.disk_argument
@options.config_option
@options.json_option
def command(disk: str | None, config_path: str | None, as_json: bool) -> int:
    """Finish the pass as fast as idle time allows.

    Does so for one disk or all, with any acceleration, outside the allowed hours too. A sleeping
    disk is woken. Other I/O still comes first, and the reading is outside the yearly budget.
    """
    return control.order("now", disk, config_path, as_json)
