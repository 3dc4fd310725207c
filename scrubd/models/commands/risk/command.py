"""`scrubd risk`: the chance of losing data, for a stripe, a rebuild, a layout or this host."""

import click

from scrubd.cli.options import config_option, json_option
from scrubd.models.commands.options import Shared, plot_option
from scrubd.models.commands.risk import history, host, rebuild, stripe, survival


@click.group(
    "risk",
    invoke_without_command=True,
    commands=[host.command, history.command, rebuild.command, stripe.command, survival.command],
)
@config_option
@json_option
@plot_option
@click.pass_context
def command(
    context: click.Context, config_path: str | None, as_json: bool, plot_path: str | None
) -> None:
    """Estimate the chance of losing data.

    With no command it runs `host`. The figures come from formulas, so they need no seed.
    """
    context.obj = Shared(config_path, as_json, plot_path)
    if context.invoked_subcommand is None:
        context.invoke(host.command)
