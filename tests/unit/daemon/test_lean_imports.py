"""The daemon has little memory to spare, so it loads nothing that only commands need."""

import subprocess
import sys

PROGRAM = "import sys, scrubd.cli.main, scrubd.daemon.main; print(*sys.modules)"
ONLY_FOR_COMMANDS = {
    "scrubd.host.access",
    "scrubd.host.verify",
    "scrubd.stack.climb",
    "scrubd.reader.scan",
    "difflib",
    "fractions",
    "jinja2",
    "numpy",
    "rich",
}


def test_the_daemon_loads_nothing_that_only_commands_need():
    loaded = subprocess.check_output([sys.executable, "-c", PROGRAM], text=True).split()
    assert "scrubd.daemon.main" in loaded and not ONLY_FOR_COMMANDS.intersection(loaded)
