"""How to run one of scrubd's modules as a process of its own."""

import os
import sys


def module_argv(name: str) -> list[str]:
    # -P keeps the current folder, which may be anyone's, off the path of imports.
    return [sys.executable, "-P", "-m", name]


def module_env() -> dict[str, str]:
    """Return what to add to the environment, so that it imports what this process does."""
    return {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
