"""One QEMU guest with Debian 12 for the whole run, and others for the modules that ask.

With SCRUBD_VM_KEEP=FOLDER the guest outlives the run, and the next run finds it there.
Stop it with `kill $(cat FOLDER/pid)`. The others are kept in subfolders. With
SCRUBD_VM_IMAGE=debian-13, every test that would get Debian 12 gets that.
"""

import contextlib
import os
import tempfile
import uuid
from pathlib import Path

import pytest

from tests.drive.mechanism import Drive, Traits
from tests.rigs.needs import need_root, need_tools
from tests.vm.guest import Guest
from tests.vm.image import DEFAULT_IMAGE
from tests.vm.machine import QEMU, Machine

TEST_TIMEOUT_S = 1200


def pytest_configure(config):
    config.addinivalue_line("markers", "vm_full: too slow for CI; `make test-vm` runs it")


def pytest_collection_modifyitems(items):
    # The first test also pays for the image and the boot.
    for item in items:
        if Path(__file__).parent in item.path.parents and not item.get_closest_marker("timeout"):
            item.add_marker(pytest.mark.timeout(TEST_TIMEOUT_S))


@contextlib.contextmanager
def _booted(image_name):
    need_root()
    need_tools(QEMU, "mmdebstrap", "mke2fs")
    kept = os.environ.get("SCRUBD_VM_KEEP")
    with contextlib.ExitStack() as stack:
        # Not pytest's own folder, whose name can be too long for a socket's path.
        top = kept or stack.enter_context(tempfile.TemporaryDirectory(prefix="scrubd-vm-"))
        folder = Path(top, "" if image_name == DEFAULT_IMAGE else image_name).absolute()
        machine = stack.enter_context(contextlib.closing(Machine(folder, image_name)))
        if not kept:
            stack.callback(machine.stop)
        booted = Guest(machine)
        booted.install_source()
        yield booted


@pytest.fixture(scope="session")
def guest():
    """The booted guest, with the working tree's scrubd on its PATH and no service installed."""
    with _booted(os.environ.get("SCRUBD_VM_IMAGE", DEFAULT_IMAGE)) as booted:
        yield booted


@pytest.fixture
def plug_drive(guest):
    """Plugs a scripted drive with the given traits into a bus. Returns its unit and /dev name."""
    with contextlib.ExitStack() as plugged:

        def plug(bus="hba", size_bytes=32 * 2**20, **traits):
            drive = Drive(f"LAB{uuid.uuid4().hex[:8].upper()}", Traits(size_bytes, **traits))
            return plugged.enter_context(guest.scripted(drive, bus))

        yield plug


@pytest.fixture(scope="module")
def debian_13():
    with _booted("debian-13") as booted:
        yield booted


@pytest.fixture(scope="module")
def zfs_guest():
    """Debian 13 with OpenZFS. Its first build takes long, so give the test a longer timeout."""
    with _booted("debian-13-zfs") as booted:
        booted.run("modprobe zfs")
        yield booted
