"""`scrubd report`: the web page as one file, with all that a warranty claim needs."""

import re
from collections import defaultdict
from collections.abc import Iterator

import click

from scrubd.advice.wording import local_time
from scrubd.cli import control, options
from scrubd.cli.findings import damaged_unlisted
from scrubd.config.load import load_config
from scrubd.config.settings import Config
from scrubd.core.codec import decode
from scrubd.core.errors import ScrubdError, describe
from scrubd.core.output import FileKind, checked_target, replacing
from scrubd.core.text import counted, shell_word
from scrubd.disk.history import History
from scrubd.disk.verdict import judged, verdict_of
from scrubd.host.access import open_host
from scrubd.host.disks import state_may_be_asleep
from scrubd.linux.discovery.inventory import take_inventory
from scrubd.page.view import DiskView, WarrantyEvidence
from scrubd.status import DiskStatus, HostStatus, Places
from scrubd.store.database import Store
from scrubd.store.records import Verification

_FIRMWARE = re.compile(r"^(?:Firmware Version|Revision): *(\S.*)", re.M)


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
    from scrubd.page.render import REPORT_START, render_report

    config = load_config(config_path)
    if not wake and state_may_be_asleep(config, take_inventory(config).disks):
        raise ScrubdError(
            f"{config.state_dir} is on a disk that may be asleep", "add --wake to spin it up"
        )
    with open_host(config) as host:
        status, named = host.status, None if disk is None else host.recorded(disk)
        chosen = named.status if named else None
        places = named.places() if named else host.places()
        unlisted = [] if named else damaged_unlisted(host, f"report -o {shell_word(output)}")
    views = list(_views(config, [chosen] if chosen else status.disks, places))
    kind = FileKind("a report of scrubd", REPORT_START, "report.html")
    try:
        with replacing(checked_target(output, kind), 0o600) as file:  # it names others' files
            file.write(render_report(views, _warnings(status)))
    except OSError as error:
        raise ScrubdError(
            f"cannot write {output}: {describe(error)}", "give -o another place"
        ) from None
    options.say(f"Wrote a report on {counted(len(views), 'disk')} to {output}.")
    for line in unlisted:
        options.say(line)


def _warnings(status: HostStatus) -> list[str]:
    if status.running:
        return status.warnings
    known = f" This is what it knew at {local_time(status.saved_at)}." if status.saved_at else ""
    return [f"The daemon was not running.{known}"]


def _views(config: Config, disks: list[DiskStatus], places: Places) -> Iterator[DiskView]:
    store = Store(config.state_dir)
    records = {stored.record.id: stored.record for stored in store.load().disks}
    by_disk: dict[str, Places] = defaultdict(lambda: Places([]))
    for error in places.errors:
        by_disk[error.disk].errors.append(error)
    for place in places.weak:
        by_disk[place.disk].weak.append(place)
    for disk in disks:
        history = History(recent=False).load(store, disk.id)
        detail = history.detail(records.get(disk.id), by_disk[disk.id])
        yield DiskView(disk, detail, _evidence(store, disk.id))


def _evidence(store: Store, disk_id: str) -> WarrantyEvidence:
    verifications = [
        (entry.unix_s, list(_sentences(decode(Verification, entry.data))))
        for entry in store.history(disk_id, "verify")
    ]
    for entry in store.history(disk_id, "smartctl", last=1):
        firmware = _FIRMWARE.search(text := entry.data["text"])
        return WarrantyEvidence(
            firmware[1] if firmware else None, text, entry.unix_s, verifications
        )
    return WarrantyEvidence(None, None, None, verifications)


def _sentences(result: Verification) -> Iterator[str]:
    """An earlier version stored its facts without a verdict, and none is made up for it."""
    if result.checks:
        yield f"{verdict_of(result.checks).upper()}."
    known = ("read", "drive", "erased")
    for check in result.checks or [c for c in judged(result).checks if c.name in known]:
        if not (check.name == "recorded" and check.holds):
            yield f"{check.name.capitalize()}: {check.text}"
