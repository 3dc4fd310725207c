"""`scrubd forget`."""

import click

from scrubd.cli import control, options


@click.command()
@click.argument("disk")
@options.config_option
@options.json_option
def command(disk: str, config_path: str | None, as_json: bool) -> int:
    """Drop a removed disk from status and alerts.

    It leaves the metrics too. Its history is kept: `scrubd errors ID` still shows its findings.
    """
    return control.order("forget", disk, config_path, as_json)
