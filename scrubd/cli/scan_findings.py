"""Passes what a scan has found on to a running daemon."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

from scrubd.cli import options
from scrubd.cli.findings import pick_part
from scrubd.config.settings import Config
from scrubd.core.codec import encode
from scrubd.core.errors import ScrubdError
from scrubd.core.findings import Finding
from scrubd.core.ranges import Extent
from scrubd.host import client
from scrubd.host.scans import open_scan
from scrubd.linux.disk import Disk
from scrubd.reader.scan import Scan

_FINDINGS_PER_REQUEST = 200  # to stay within the size of a request to the daemon


@contextmanager
def reported_scan(disk: Disk, config: Config, *, keep_going: bool = False) -> Iterator[Scan]:
    """However the command ends, a running daemon hears of the bad sectors that it has met."""
    with open_scan(disk, config, keep_going=keep_going) as scan:
        findings = scan.policy.findings
        known = set(findings)
        try:
            yield scan
        finally:
            if found := [f for f in findings if f.status != "healed" and f not in known]:
                pass_on(found, disk.id, disk.path, config, whole=False)


def pass_on(
    findings: list[Finding], disk_id: str, path: str, config: Config, *, whole: bool
) -> None:
    """`whole` says that all of the device at `path` was read."""
    try:
        disk_id, part = _as_scrubbed(disk_id, path, config)
        at, whole = (part.start, False) if part else (0, whole)
        moved = [replace(f, extent=f.extent.shifted(at)) for f in findings]
        for first in range(0, len(moved), _FINDINGS_PER_REQUEST):
            batch = encode(moved[first : first + _FINDINGS_PER_REQUEST])
            [result] = client.order(config, "found", disk_id, findings=batch, whole=whole).results
            if not result.done:
                raise ScrubdError(f"{result.device} {result.message}")
    except client.DaemonDownError:
        return
    except ScrubdError as error:
        options.warn(f"the daemon was not told of the damage on {path}: {error.one_line()}")
    else:
        options.tell(f"The daemon has been told of the damage on {path}.")


def _as_scrubbed(disk_id: str, path: str, config: Config) -> tuple[str, Extent | None]:
    """Return the daemon's id of a disk, and the part of it that was scanned if not the whole."""
    status = client.live_status(config)
    # The path comes first, since only the daemon knows which drive is in a dock.
    present = [disk for disk in status.disks if disk.state != "missing"]
    with suppress(ScrubdError):
        attached = replace(status, disks=present, former_disks=[])
        disk, window = pick_part(path, attached, config)
        assert disk
        return disk.id, window
    if any(disk.id == disk_id for disk in status.disks + status.former_disks):
        return disk_id, None
    raise ScrubdError("it does not scrub that disk", "`scrubd verify` records any disk")
