"""`scrubd report`: the web page as one file, with all that a warranty claim needs."""

import click

from scrubd.cli import control, options
from scrubd.config.load import load_config
from scrubd.core.errors import ScrubdError, UsageError, describe
from scrubd.core.output import FileKind, checked_target, replacing
from scrubd.core.text import counted, shell_word
from scrubd.host.access import open_host


@click.command()
@control.disk_argument
@click.option(
    "-o", "--output", metavar="FILE", required=True, help="The HTML file, or - for stdout."
)
@click.option("--for-seller", is_flag=True, help="Leave out the names of files and of this host.")
@click.option("--wake", is_flag=True, help="Read scrubd's state even if that spins its disk up.")
@options.config_option
def command(
    disk: str | None, output: str, for_seller: bool, wake: bool, config_path: str | None
) -> None:
    """Write all that is known of the disks to one HTML file.

    It has the verdict, the damaged files and sectors, the firmware, the drive's last SMART report
    and the results of `verify`. For a warranty claim, name the DISK and add --for-seller. It reads
    no disk, and works whether the daemon is up or down. Only you can read the file.
    """
    from scrubd.page.render import REPORT_START
    from scrubd.page.report import make_report

    if for_seller and disk is None:
        raise UsageError("--for-seller is about one disk", "name it; `scrubd status` lists them")
    with open_host(load_config(config_path)) as host:
        page, disks = make_report(host, disk, wake=wake, for_seller=for_seller)
        unlisted = [] if disk else control.damaged_unlisted(host, f"report -o {shell_word(output)}")
    if output == "-":
        click.echo(page, nl=False)
        for line in unlisted:
            options.tell(line)
        return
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
