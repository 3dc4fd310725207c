"""What the daemon's tests of SMART, sleep and identity share."""

import mmap
import os
import time

import pytest

from tests.rigs.sysfs import Host
from tests.rigs.wait import wait_until

USE_BYTES = 3 * 512  # no read of scrubd's has this length
# A loop device with a drive behind it, polled as fast as may be.
POLLED = {"smart_type": "sat", "smart_every": "1s"}


@pytest.fixture(name="host")
def host_fixture(tmp_path, monkeypatch, fake_smartctl):
    """A made-up host, on which only the stand-in for smartctl is ever run."""
    return Host(tmp_path / "host").enter(monkeypatch)


def use(disk, *, write=False):
    """Be someone else who moves data on a rig disk. Return when the disk went quiet."""
    fd = os.open(disk.path, os.O_DIRECT | (os.O_WRONLY if write else os.O_RDONLY))
    try:
        (os.pwritev if write else os.preadv)(fd, [mmap.mmap(-1, USE_BYTES)], 0)
    finally:
        os.close(fd)
    return time.monotonic()


def own_reads(disk, since_s=0):
    return [read for read in disk.reads() if read.length != USE_BYTES and read.start_s > since_s]


def await_polls(drive, count=1):
    """Return once scrubd has taken in this many new reports, as the call after them shows."""
    wanted = len(drive.calls()) + count + 1
    wait_until(lambda: len(drive.calls()) >= wanted, timeout_s=60, what=f"{count} more polls")


def await_silence(disk, drive=None, for_s=2):
    """Wait until scrubd has left a disk alone for a while. Return when it last touched it."""

    def silent_since_s():
        times_s = [read.start_s for read in own_reads(disk)]
        times_s += [call.time_s for call in drive.calls()] if drive else []
        return time.monotonic() - max(times_s) > for_s and max(times_s)

    return wait_until(silent_since_s, what="scrubd to fall silent")
