"""What a test needs of the machine. A lack skips the test, but in CI it fails it."""

import os
import shutil
import subprocess
from functools import cache
from pathlib import Path

# The FUSE server runs under the distribution's Python, the only one that sees python3-pyfuse3.
SYSTEM_PYTHON = "/usr/bin/python3"
REPOSITORY = Path(__file__).resolve().parents[2]
SBIN_FOLDERS = ("/usr/local/sbin", "/usr/sbin", "/sbin")


class MissingError(Exception):
    """The machine lacks something that a rig needs."""


def find_tool(name):
    """Return a program's path, or None. The sbin folders count even when PATH lacks them."""
    return shutil.which(name) or shutil.which(name, path=os.pathsep.join(SBIN_FOLDERS))


def need_root():
    if os.geteuid() != 0:
        lacking("needs root")


def need_tools(*names):
    missing = [name for name in names if find_tool(name) is None]
    if missing:
        lacking(f"needs {', '.join(missing)}")


def need_loop():
    need_root()
    need_tools("losetup")
    if not os.access("/dev/loop-control", os.R_OK | os.W_OK):
        lacking("needs loop devices (/dev/loop-control)")


def need_fuse():
    need_root()
    if not os.access("/dev/fuse", os.R_OK | os.W_OK):
        lacking("needs FUSE (/dev/fuse)")
    if not _system_python_has_pyfuse3():
        lacking(f"needs the package python3-pyfuse3 for {SYSTEM_PYTHON}")


def shared_data(relative):
    """Return the path of outside data that is kept beside the repository, not in it."""
    path = REPOSITORY.parent / "shared" / relative
    if not path.exists():
        _skip(f"needs the data in ../shared/{relative}")
    return path


def lacking(reason):
    """Stop for want of something: skip in a test, and raise MissingError in CI or a script."""
    if os.environ.get("CI") == "true":
        raise MissingError(reason)
    _skip(reason)


def _skip(reason):
    # pytest sets PYTEST_VERSION from 8.2 on; older ones only mark a test that is running.
    if "PYTEST_VERSION" not in os.environ and "PYTEST_CURRENT_TEST" not in os.environ:
        raise MissingError(reason)
    import pytest

    pytest.skip(reason, allow_module_level=True)


@cache
def _system_python_has_pyfuse3():
    if not os.path.exists(SYSTEM_PYTHON):
        return False
    program = "from importlib.util import find_spec as f; assert f('pyfuse3') and f('trio')"
    probe = [SYSTEM_PYTHON, "-I", "-c", program]
    return subprocess.run(probe, capture_output=True).returncode == 0
