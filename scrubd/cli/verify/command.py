"""`scrubd verify`: has a daemon read whole disks, and waits for the results."""

import signal
import threading

import click

from scrubd.cli import options
from scrubd.cli.verify import verdict
from scrubd.config.load import load_config
from scrubd.core.errors import Exit
from scrubd.host.access import open_host
from scrubd.host.verify import VerifiedDisk, find_targets, verify_all


@click.command()
@click.argument("disks", metavar="DISK...", nargs=-1, required=True)
@options.config_option
@options.json_option
@click.option(
    "--erased",
    is_flag=True,
    help="Also say whether anything is left but one repeated pattern. scrubd erases nothing.",
)
def command(disks: tuple[str, ...], config_path: str | None, as_json: bool, erased: bool) -> int:
    """Read whole disks now, record the results, and give a verdict.

    Works with or without the daemon, and on disks that the config does not name. Several disks are
    read at the same time. A sleeping disk is woken, and other I/O comes first. Ctrl-C stops it.
    Exits 0 only if everything was read, the data is whole, and the drive is healthy. Exits 3 if
    the data or the drive is at fault, and 1 if it could not tell.
    """
    from scrubd.cli.display import progress_bars

    interrupted = threading.Event()

    def interrupt(number: int, frame: object) -> None:
        interrupted.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)  # a second one does not wait

    with open_host(load_config(config_path)) as host:
        targets = find_targets(host, disks, erased=erased)
        signal.signal(signal.SIGINT, interrupt)
        signal.signal(signal.SIGTERM, interrupt)
        with progress_bars() as add_bar:
            verify_all(host, targets, add_bar, options.tell, interrupted.is_set)
        exit_code = _report(targets, as_json=as_json, erased=erased)
    return 128 + signal.SIGINT if interrupted.is_set() else exit_code


def _report(targets: list[VerifiedDisk], *, as_json: bool, erased: bool) -> int:
    documents, exit_codes = [], []
    for target in targets:
        if target.error:
            problem = target.error.one_line()
            options.complain(
                f"{target.name} was not verified: {problem}" if target.disk else problem
            )
            documents.append(verdict.failure_json(target.name, problem, erased=erased))
            exit_codes.append(target.error.exit_code)
            continue
        result = verdict.Printout(**vars(target.outcome()), name=target.name)
        documents.append(result.to_json())
        exit_codes.append(result.exit_code)
        if result.unsaved:
            options.complain(f"the result is not recorded: {result.unsaved}")
        for problem in result.disk.problems:
            if problem.startswith("read_with"):
                options.warn(f"{target.name}: {problem}")
        if not as_json:
            result.say()
    if as_json:
        options.print_json({"disks": documents})
    return Exit.DAMAGE if Exit.DAMAGE in exit_codes else max(exit_codes)
