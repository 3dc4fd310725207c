"""Runs the `scrubd` command of this checkout as a user would."""

import contextlib
import os
import subprocess
import sys
import sysconfig
from functools import cache

from tests.rigs.needs import REPOSITORY, SYSTEM_PYTHON, lacking, need_root

SCRUBD = (sys.executable, "-m", "scrubd")
NO_GROUP = 65534
IMPORT_PATH_OF_USERS = os.pathsep.join([str(REPOSITORY), sysconfig.get_path("purelib")])


def scrubd(*args, env=None, user=None, timeout_s=120, **popen_options):
    """Return the completed process, with text output. `env` adds to this environment."""
    program, import_path = SCRUBD, str(REPOSITORY)
    if user is not None:
        program, import_path = (_python_of(user), *SCRUBD[1:]), IMPORT_PATH_OF_USERS
        popen_options = _options_of(user) | popen_options
    return subprocess.run(
        [*program, *map(str, args)],
        env={**os.environ, "PYTHONPATH": import_path, **(env or {})},
        capture_output=True,
        text=True,
        timeout=timeout_s,
        **popen_options,
    )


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
                env={"PYTHONPATH": IMPORT_PATH_OF_USERS},
                capture_output=True,
                check=True,
                **_options_of(user),
            )
            return python
    return lacking(f"needs a checkout and a Python that the user {user} can read")
