"""`scrubd report`: the web page as one file, with all that a warranty claim needs."""

import click

from scrubd.cli import control, options
from scrubd.config.load import load_config
from scrubd.core.errors import ScrubdError, describe
from scrubd.core.output import FileKind, checked_target, replacing
from scrubd.core.text import counted, shell_word
from scrubd.host.access import open_host


@click.command()
@control.disk_argument
@click.option("-o", "--output", metavar="FILE", required=True, help="The HTML file to write.")
@click.option("--wake", is_flag=True, help="Read scrubd's state even if that spins its disk up.")
@options.config_option
def command(disk: str | None, output: str, wake: bool, config_path: str | None) -> None:
    """Write all that is known of the disks to one HTML file.

    It has the damaged files and sectors, the firmware, the drive's last SMART report and the
    results of `verify`, as a warranty claim needs them. It reads no disk, and works whether the
    daemon is up or down. Only you can read the file.
    """
    from scrubd.page.render import REPORT_START
    from scrubd.page.report import make_report

    with open_host(load_config(config_path)) as host:
        page, disks = make_report(host, disk, wake=wake)
        unlisted = [] if disk else control.damaged_unlisted(host, f"report -o {shell_word(output)}")
    kind = FileKind("a report of scrubd", REPORT_START, "report.html")
    try:
        with replacing(checked_target(output, kind), 0o600) as file:  # it names others' files
            file.write(page)
    except OSError as error:
        raise ScrubdError(
            f"cannot write {output}: {describe(error)}", "give -o another place"
        ) from None
    options.say(f"Wrote a report on {counted(disks, 'disk')} to {output}.")
    for line in unlisted:
        options.say(line)
