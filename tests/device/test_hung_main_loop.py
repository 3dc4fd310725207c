"""With no watchdog, as in a container, a daemon whose main loop hangs goes on answering."""

import json
import os
import signal
import sys

from scrubd.core.units import MIB

# Takes the place of `python -m scrubd`, whose three words come first.
_IMPATIENT = (
    "import runpy, sys; from scrubd.daemon.serve import commands; commands._STALLED_S = 2; "
    "del sys.argv[1:4]; runpy.run_module('scrubd', run_name='__main__')"
)


def test_the_page_and_the_status_tell_of_it_while_it_lasts(rig, daemon):
    scrubd = daemon(rig(MIB), start=False).start(prefix=(sys.executable, "-c", _IMPATIENT))

    def signs():
        status = scrubd.ask("status")
        return {
            json.loads(scrubd.get("/status.json"))["has_fault"],
            "scrubd itself needs attention" in scrubd.get("/disks"),
            status["has_fault"],
            any("main loop" in warning for warning in status["warnings"]),
        }

    (folder := scrubd.folder / "scrubd.d").mkdir()
    os.mkfifo(pipe := folder / "pipe.yaml", 0o600)
    scrubd.process.send_signal(signal.SIGHUP)
    with open(pipe, "w"):  # the main thread now waits for the end of this file
        scrubd.wait(lambda: signs() == {True}, "every sign of the hang", timeout_s=30)
        pipe.unlink()
    scrubd.wait(lambda: signs() == {False}, "the signs to go")
