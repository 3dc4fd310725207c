"""What a pass should read, worked out without scrubd's code, and what the daemon has stored."""

import shutil
import tempfile

from scrubd.store.database import Store

KIB, MIB = 1 << 10, 1 << 20
# Small regions, so that a small disk has several.
REGIONS = {"region": "4MiB"}


def staggered(size_bytes, segment_bytes=MIB, region_bytes=4 * MIB):
    """Return the (offset, length) of each read of one pass."""
    starts = sorted(range(0, size_bytes, segment_bytes), key=lambda at: at % region_bytes)
    return [(at, min(segment_bytes, size_bytes - at)) for at in starts]


def spans(requests):
    return [(request.offset, request.length) for request in requests]


def long_reads(disk):
    """Leave out the small reads that narrow a failure down, or find out what lies there."""
    return [read for read in disk.reads() if read.length > MIB // 2]


def all_but(size_bytes, holes):
    """Return the (offset, length) of what is left of a disk round the holes."""
    edges = [0, *(edge for at, length in sorted(holes) for edge in (at, at + length)), size_bytes]
    return [(a, b - a) for a, b in zip(edges[::2], edges[1::2], strict=True) if b > a]


def hold_at(scrubd, disk, offset_bytes):
    """Wait until the daemon hangs in the read at this offset, which `disk.hang` has set up."""
    scrubd.wait(lambda: any(r.offset == offset_bytes for r in disk.in_flight()), "the hung read")


def wait_for_errors(scrubd, wanted):
    """Findings show once they are stored, which on a loaded machine can be after the pass ends."""
    scrubd.wait(lambda: scrubd.errors() == wanted, f"the findings {wanted}")


def wait_until_located(scrubd):
    def located():
        errors = scrubd.ask("errors")["errors"]
        return errors and all(error["locations"] for error in errors)

    scrubd.wait(located, "locating")


def left_behind(scrubd):
    """Return the stored disks of a dead daemon, leaving a half-done save for the next to find."""
    with tempfile.TemporaryDirectory() as folder:
        others = shutil.ignore_patterns("*.damaged-*")
        shutil.copytree(scrubd.state_dir, folder, ignore=others, dirs_exist_ok=True)
        return Store(folder).load(check=True).disks


def save(scrubd):
    """Have the daemon save, by a command that changes nothing. Return why it could not."""
    return scrubd.ask("resume")["unsaved"]


def complaints(scrubd):
    """Return the log's warnings and errors. A pass of milliseconds is soon overdue, and may be."""
    lines = [line for line in scrubd.log().splitlines() if "overdue" not in line]
    return [line for line in lines if " warning: " in line or " error: " in line]
