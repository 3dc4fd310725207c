"""One daemon that uses all its parts and has nothing to complain of.

`make test-newest` runs this with deprecation warnings as errors. The daemon outlives a fault in
most of its parts, so the test looks for faults in the log and the status.
"""

import json
import re

import pytest

from scrubd.core.units import MIB
from tests.rigs.coverage import wait_until_located
from tests.rigs.daemon import ONE_PASS
from tests.rigs.drives import POLLED

BAD, CORRUPT = (MIB + 512, 512), (5 * MIB, MIB)


@pytest.mark.usefixtures("real_processes")
def test_a_daemon_reads_signs_polls_tells_and_saves_without_a_fault(rig, fake_smartctl, daemon):
    disk = rig(8 * MIB)
    disk.fail(*BAD)
    drive = fake_smartctl.add(disk.path)
    scrubd = daemon(disk, policy=ONE_PASS | POLLED | {"signatures": "on"})
    scrubd.wait_for(passes=1, state="resting")
    wait_until_located(scrubd)
    scrubd.wait(lambda: scrubd.disk()["smart"], "a SMART report")
    drive.set(attributes={5: 500})
    scrubd.wait(lambda: scrubd.events("smart"), "the SMART warning")
    scrubd.reload()
    disk.corrupt(CORRUPT[0])
    scrubd.wait(lambda: scrubd.ask("now") and scrubd.events("corrupt"), "the corrupt segment")
    assert scrubd.events("unreadable")
    assert scrubd.metric("scrubd_disk_unreadable_bytes") == 512

    shown = scrubd.run("status", "--json")
    status = json.loads(shown.stdout)
    assert (shown.returncode, status["warnings"], status["disks"][0]["problems"]) == (3, [], [])
    assert scrubd.stop() == 0
    stored = json.loads(scrubd.run("errors", "--json").stdout)["errors"]
    assert [(error["offset_bytes"], error["length_bytes"]) for error in stored] == [BAD, CORRUPT]
    assert not re.search(r"Traceback|\wWarning|\bbug\b", scrubd.log()), scrubd.log()
