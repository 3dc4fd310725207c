"""Runs the `scrubd` command of this checkout as a user would."""

import atexit
import contextlib
import importlib.util
import os
import shutil
import subprocess
import sys
import tempfile
from functools import cache

from tests.rigs import forks
from tests.rigs.needs import REPOSITORY, SYSTEM_PYTHON, lacking, need_root

SCRUBD = (sys.executable, "-m", "scrubd")
MEND = (sys.executable, "-m", "scrubd.mend")
NO_GROUP = 65534
_LIBRARIES = ("click", "prometheus_client", "psutil", "rich", "sdnotify", "yaml")


def scrubd(*args, env=None, user=None, timeout_s=120, **popen_options):
    """Return the completed process, with text output. `env` adds to this environment."""
    program, import_path = SCRUBD, str(REPOSITORY)
    if user is not None:
        program, import_path = (_python_of(user), *SCRUBD[1:]), _copy_for_users()
        popen_options = _options_of(user) | popen_options
    return forks.run(
        [*program, *map(str, args)],
        env={**os.environ, "PYTHONPATH": import_path, **(env or {})},
        timeout_s=timeout_s,
        **popen_options,
    )


@cache
def _copy_for_users():
    """Return a folder with scrubd and its libraries, since the checkout may be in root's home."""
    folder = tempfile.mkdtemp(prefix="scrubd-public-")
    atexit.register(shutil.rmtree, folder)
    libraries = [os.path.dirname(importlib.util.find_spec(name).origin) for name in _LIBRARIES]
    subprocess.run(["cp", "-r", REPOSITORY / "scrubd", *libraries, folder], check=True)
    subprocess.run(["chmod", "-R", "a+rX", folder], check=True)
    return folder


def _options_of(user):
    return {"user": user, "group": NO_GROUP, "extra_groups": [], "cwd": "/"}


@cache
def _python_of(user):
    """Return a Python that `user` may run; the one that runs the tests may be in root's home."""
    need_root()
    for python in (sys.executable, SYSTEM_PYTHON):
        with contextlib.suppress(OSError, subprocess.CalledProcessError):
            subprocess.run(
                [python, "-c", "import scrubd.cli.main, scrubd.config.load"],
                env={"PYTHONPATH": _copy_for_users()},
                capture_output=True,
                check=True,
                **_options_of(user),
            )
            return python
    return lacking(f"needs a Python that the user {user} can run")
