"""The line and the exit code of `status --nagios`."""

import json
import socket
import sys
from dataclasses import replace

import pytest

from scrubd.cli import main
from scrubd.cli.status import nagios
from scrubd.core.codec import Timestamp, decode
from scrubd.host import monitoring
from scrubd.host.monitoring import PublicStatus, public_document
from scrubd.policy.differences import Tally
from scrubd.policy.health.verdict import Health
from scrubd.status import DiskStatus, PaceStatus, Remedy, Unacknowledged

SOUND = DiskStatus(
    id="M_S1",
    device="/dev/sdb",
    serial="S1",
    size_bytes=1,
    state="resting",
    passes=1,
    pace=PaceStatus(1, 1, "rate.normal"),
    oldest_read_at=Timestamp(0),
)
NEW_ERROR = {"unacknowledged": Unacknowledged(unreadable=1)}


@pytest.fixture
def check(tmp_path, monkeypatch, capsys):
    """With `disks`, they stand in for the daemon's."""
    path = tmp_path / "x.yaml"
    path.write_text("discover: no\nsocket: s")

    def check(*arguments, disks=None, faults=()):
        if disks is not None:
            sent = decode(PublicStatus, public_document(disks, list(faults)))
            monkeypatch.setattr(nagios, "read_public_status", lambda path: sent)
        monkeypatch.setattr(sys, "argv", ["", "status", "--nagios", "-c", str(path), *arguments])
        with pytest.raises(SystemExit) as caught:
            main.main()
        [line] = capsys.readouterr().out.splitlines()
        assert line.startswith(f"SCRUBD {nagios.Level(caught.value.code).name} - ")
        return caught.value.code, line

    return check


@pytest.mark.parametrize(
    ("changes", "code", "words"),
    [
        ({}, 0, "no errors found on 1 disk | disks=1 "),
        ({"passes": 0}, 0, "1 disk not yet read in full"),
        ({"failed_reads": 2}, 0, "- /dev/sdb (S1): 2 reads failed |"),
        ({"unreadable_bytes": 4096}, 0, "4 KiB damaged"),
        ({"state": "missing", "removable": True}, 0, "no errors"),
        ({"state": "missing"}, 1, "- S1: is missing"),
        ({"overdue": True}, 1, "overdue"),
        ({"differences": Tally(doubtful_bytes=4096)}, 1, "differs from its signatures"),
        ({"unacknowledged": Unacknowledged(smart=1)}, 1, "1 SMART warning"),
        ({"health": Health("replace")}, 1, "should be replaced"),
        ({"health": Health("urgent")}, 2, "copy the data off"),
        ({"state": "stuck"}, 2, "a read hangs"),
        ({**NEW_ERROR, "label": "a|b\nc"}, 2, "- a/b\\nc (S1): 1 new unreadable range |"),
    ],
)
def test_each_condition_has_its_level(check, changes, code, words):
    found, line = check(disks=[replace(SOUND, **changes)])
    assert (found, words in line) == (code, True), line


def test_the_gravest_comes_first_and_the_line_stays_short(check):
    disks = [replace(SOUND, overdue=True)] * 100 + [replace(SOUND, id="B", name="b", **NEW_ERROR)]
    code, line = check(disks=disks)
    assert (code, line.startswith("SCRUBD CRITICAL - b (S1)"), len(line) < 500) == (2, True, True)
    assert check("M_S1", disks=disks)[0] == 1


def test_no_disks_or_a_fault_of_the_daemon_is_a_warning(check):
    assert check(disks=[])[0] == check(disks=[SOUND], faults=["state"])[0] == 1


def test_no_file_name_leaves_the_daemon():
    disk = replace(SOUND, remedies=(Remedy("/secret", "cp /secret"),), problems=("/secret",))
    disk = replace(disk, differences=Tally(doubtful_paths=("/secret",), problem="/secret"))
    assert "secret" not in json.dumps(public_document([disk], []))


@pytest.mark.parametrize("arguments", [["--nonsense"], ["--json"], ["nosuchdisk"], ["-c", "/no/x"]])
def test_its_own_failures_are_unknown(check, arguments):
    assert check(*arguments, disks=[SOUND])[0] == 3


def test_a_daemon_that_is_silent_or_dead_is_unknown(check, tmp_path, monkeypatch):
    monkeypatch.setattr(monitoring, "_REPLY_WAIT_S", 0.01)
    with socket.socket(socket.AF_UNIX) as silent:
        silent.bind(str(tmp_path / "s.ro"))
        silent.listen()
        assert "UNKNOWN - the daemon does not answer" in check()[1]
    assert "UNKNOWN - the daemon is not running" in check()[1]
