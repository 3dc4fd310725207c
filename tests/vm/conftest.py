"""One QEMU guest for the whole run.

With SCRUBD_VM_KEEP=FOLDER the guest outlives the run, and the next run finds it there.
Stop it with `kill $(cat FOLDER/pid)`.
"""

import contextlib
import os
import tempfile
from pathlib import Path

import pytest

from tests.rigs.needs import need_root, need_tools
from tests.vm.guest import Guest
from tests.vm.machine import QEMU, Machine

TEST_TIMEOUT_S = 1200


def pytest_configure(config):
    config.addinivalue_line("markers", "vm_full: too slow for CI; `make test-vm` runs it")


def pytest_collection_modifyitems(items):
    # The first test also pays for the image and the boot.
    for item in items:
        if Path(__file__).parent in item.path.parents and not item.get_closest_marker("timeout"):
            item.add_marker(pytest.mark.timeout(TEST_TIMEOUT_S))


@pytest.fixture(scope="session")
def guest():
    """The booted guest, with the working tree's scrubd on its PATH and no service installed."""
    need_root()
    need_tools(QEMU, "mmdebstrap", "mke2fs")
    kept = os.environ.get("SCRUBD_VM_KEEP")
    with contextlib.ExitStack() as stack:
        # Not pytest's own folder, whose name can be too long for a socket's path.
        folder = kept or stack.enter_context(tempfile.TemporaryDirectory(prefix="scrubd-vm-"))
        machine = stack.enter_context(contextlib.closing(Machine(os.path.abspath(folder))))
        if not kept:
            stack.callback(machine.stop)
        booted = Guest(machine)
        booted.install_source()
        yield booted
