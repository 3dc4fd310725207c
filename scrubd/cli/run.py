"""`scrubd run`: the daemon."""

import click

from scrubd.cli import options


@click.command()
@options.config_option
def command(config_path: str | None) -> None:
    """Run the daemon, in the foreground.

    SIGHUP reloads the config; a bad file keeps the old settings. SIGTERM saves the state and
    stops it.
    """
    from scrubd.daemon.main import run

    run(config_path)
