"""The demo, run as `make demo` runs it. Its three runs share their waiting."""

import os
import re
import signal
import subprocess
import sys

import pytest

from tests.rigs.needs import REPOSITORY, need_fuse, need_loop, need_tools

# No pytest, and then no root either.
START = """
import os, runpy, sys
sys.modules["pytest"] = None
if sys.argv[1:]:
    os.geteuid = lambda: 1000
runpy.run_module("tests.demo", run_name="__main__")
"""


def start(*arguments):
    return subprocess.Popen(
        [sys.executable, "-c", START, *arguments],
        cwd=REPOSITORY,
        env={key: value for key, value in os.environ.items() if not key.startswith("PYTEST")},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    )


def finish(demo, exit_code, said=""):
    """Return all that it said, having checked that it left nothing behind."""
    with demo:
        said += demo.stdout.read()
    assert demo.returncode == exit_code, said
    assert "Traceback" not in said
    assert not os.path.exists(re.search(r"/dev/loop\d+|/var/tmp/[\w-]+", said)[0])
    with pytest.raises(ProcessLookupError):
        os.killpg(demo.pid, 0)
    return said


def test_the_demo_tells_its_story_and_cleans_up_also_without_root_and_after_ctrl_c():
    need_loop()
    need_fuse()
    need_tools("mke2fs", "debugfs")
    whole, without_root, interrupted = start(), start("without root"), start()

    said = ""
    while "% normal" not in said and (line := interrupted.stdout.readline()):
        said += line
    os.killpg(interrupted.pid, signal.SIGINT)
    finish(interrupted, 130, said)

    said = finish(without_root, 0)
    assert "needs root" in said and "sudo make demo" in " ".join(said.split())
    assert re.search(r"scrubd_disk_passes_total\S+ 1.0", said)

    said = finish(whole, 0)
    assert re.search(r"(?s)% normal.*% accelerated.*100% after_error.*\$ scrubd status\n", said)
    found, _, mended = said.partition("$ scrubd-mend")
    assert "/photos/party.jpg on /dev/loop" in found.partition("$ scrubd status")[2]
    command = "scrubd-mend" + mended.partition(" --yes\n")[0]
    assert f"    {command}\n" in found and "--from" not in command
    assert "back, bit for bit" in mended
    assert re.search(r"http://127.0.0.1:\d+/disks", found)
    assert mended.partition("$ scrubd errors")[2].count("healed") == 2
    assert re.search(r"scrubd_disk_unreadable_bytes\S+ 1024.0", said)
    assert max(map(len, said.splitlines())) <= 80
