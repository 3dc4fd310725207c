"""The Debian package only suggests numpy, and is built without it."""

import subprocess
import sys

from scrubd.cli.main import COMMANDS

PROGRAM = "import sys; sys.modules['numpy'] = None; from scrubd.cli.main import main; main()"


def test_the_help_lists_every_command():
    done = subprocess.run([sys.executable, "-c", PROGRAM, "--help"], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert set(COMMANDS) <= set(done.stdout.split())
