"""`scrubd repair`: has md, btrfs or ZFS rewrite the unreadable sectors."""

import signal

import click

from scrubd.cli import control, options
from scrubd.config.load import load_config
from scrubd.core.errors import Exit, UsageError
from scrubd.host.access import open_host


@click.command()
@control.disk_argument
@click.option("--dry-run", is_flag=True, help="Only say what would be done.")
@click.option(
    "--restore", is_flag=True, help="Only put back the md settings that a killed repair left."
)
@options.config_option
@options.json_option
def command(
    disk: str | None, dry_run: bool, restore: bool, config_path: str | None, as_json: bool
) -> int:
    """Have md, btrfs or ZFS rewrite the unreadable sectors.

    They take the data from their other disks or copies, and scrubd itself writes nothing. On ZFS
    that can take hours. A sector is marked as healed once it is rewritten and reads again. Exits 1
    if a repair is refused, and 3 if a sector is not healed. For a lone disk, use scrubd-mend.
    """
    from scrubd.cli.results import heading, show, to_json
    from scrubd.host.repairs import repair
    from scrubd.stack.layers.md.check import restore_leftovers
    from scrubd.stack.plan import exit_code_of

    if restore and (disk or dry_run):
        raise UsageError("--restore takes no DISK and no --dry-run")
    restored = [] if dry_run else restore_leftovers()
    for array in restored:
        options.tell(f"{array}: put back the settings that a killed repair had left")
    if restore:
        if as_json:
            options.print_json({"restored": restored})
        return Exit.OK
    # As an exception, a signal has md's settings put back before this process ends.
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    done, some_missing = [], False
    with open_host(load_config(config_path)) as host:
        for damaged, findings in host.damaged(disk):
            if not damaged.attached:
                options.complain(f"{damaged.id} has findings but is not attached; attach it first")
                some_missing = True
                continue
            results = repair(damaged, findings, options.tell, dry_run=dry_run)
            done += [(damaged, result) for result in results]
            if results and not as_json:
                options.say(heading(damaged))
                show(results, options.say)
    if as_json:
        options.print_json({"repairs": [to_json(*each) for each in done]})
    elif not (done or some_missing):
        options.say("Nothing to repair.")
    return Exit.FAILED if some_missing else exit_code_of(result for _, result in done)
