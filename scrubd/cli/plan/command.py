"""`scrubd plan`: which disks would be scrubbed, how fast, and why the others would not."""

import click

from scrubd.cli.options import config_option, json_option, print_json, say, warn
from scrubd.config.load import load_config


@click.command("plan")
@config_option
@json_option
def command(config_path: str | None, as_json: bool) -> None:
    """Show which disks would be scrubbed, and how fast.

    It also says why each other device is left out, and warns of settings that will not work as
    you may expect. The pace is that of a drive past its first 60 days with no recent error. It
    needs no daemon, reads no disk and wakes none.
    """
    from scrubd.cli.plan.report import plan_json, plan_lines
    from scrubd.host.plan import make_plan

    plan = make_plan(load_config(config_path))
    if as_json:
        print_json(plan_json(plan))
        return
    for line in plan_lines(plan):
        say(line)
    for warning in plan.warnings:
        warn(warning)
