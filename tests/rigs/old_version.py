"""An earlier scrubd from the repository's history, and ways to compare its output with today's."""

import re
import subprocess

from scrubd.core.units import parse_time
from tests.rigs import forks
from tests.rigs.command import scrubd
from tests.rigs.needs import REPOSITORY, lacking, need_tools

_TIME = re.compile(r"\d{4}-\d\d-\d\dT[\d:]{8}Z")


def unpack(commit, folder):
    need_tools("git", "tar")
    git = ["git", "-c", f"safe.directory={REPOSITORY}", "-C", REPOSITORY]
    archive = subprocess.run([*git, "archive", commit], capture_output=True)
    if archive.returncode:
        lacking(f"needs the git history, with commit {commit}")
    subprocess.run(["tar", "-xC", folder], input=archive.stdout, check=True)


def install(commit, folder):
    """Unpack a commit, and return the environment in which the rigs run that code.

    Its version is the commit's name, by which a test can tell which code has answered.
    """
    unpack(commit, folder)
    with open(folder / "scrubd" / "__init__.py", "a") as file:
        file.write(f"__version__ = {commit!r}\n")
    # Without the safe path, the checkout in the current folder would come first.
    env = {"PYTHONPATH": str(folder), "PYTHONSAFEPATH": "1"}
    forks.serve_also(env)
    assert commit in scrubd("--version", env=env).stdout
    return env


def keys_of(value, path=""):
    """Return the path of every key at any depth. The entries of a list share one path."""
    if isinstance(value, list):
        return {key for entry in value for key in keys_of(entry, f"{path}[]")}
    if isinstance(value, dict):
        inner = (keys_of(entry, f"{path}.{key}") for key, entry in value.items())
        return {f"{path}.{key}" for key in value}.union(*inner)
    return set()


def losses(then, now, ignored=(), path=""):
    """Return a line for each value of `then` that `now` lacks or has changed. It may add keys."""
    if isinstance(then, dict) and isinstance(now, dict):
        lost = [f"{path}.{key} is gone" for key in then if key not in now]
        for key in then:
            if key in now and key not in ignored:
                lost += losses(then[key], now[key], ignored, f"{path}.{key}")
        return lost
    if isinstance(then, list) and isinstance(now, list) and len(then) == len(now):
        pairs = enumerate(zip(then, now, strict=True))
        return [line for n, pair in pairs for line in losses(*pair, ignored, f"{path}[{n}]")]
    if _TIME.fullmatch(str(then)) and _TIME.fullmatch(str(now)):
        # Each start works the times out anew from two clocks, and may round the other way.
        same = abs(parse_time(then) - parse_time(now)) <= 2
    else:
        same = then == now
    return [] if same else [f"{path} was {then!r}, and is {now!r}"]
