"""Runs the `scrubd` command of this checkout as a user would."""

import os
import subprocess
import sys

from tests.rigs.needs import REPOSITORY

SCRUBD = (sys.executable, "-m", "scrubd")


def scrubd(*args, env=None, user=None, timeout_s=120, **popen_options):
    """Return the completed process, with text output. `env` adds to this environment."""
    if user is not None:
        popen_options |= {"user": user, "group": 65534, "extra_groups": []}
    return subprocess.run(
        [*SCRUBD, *map(str, args)],
        env={**os.environ, "PYTHONPATH": str(REPOSITORY), **(env or {})},
        capture_output=True,
        text=True,
        timeout=timeout_s,
        **popen_options,
    )
