"""`scrubd resume`."""

import click

from scrubd.cli import control, options


@click.command()
@control.disk_argument
@options.config_option
@options.json_option
def command(disk: str | None, config_path: str | None, as_json: bool) -> int:
    """Go on scrubbing a disk, or all.

    Ends a pause. A disk that is left alone as failing is read again only if it is named, and
    then gets a new allowance of failed reads.
    """
    return control.order("resume", disk, config_path, as_json)
