"""Each condition has one severity, wherever it is shown."""

import io
import logging
import re
from dataclasses import replace

import pytest
from rich.console import Console

from scrubd.advice.conditions import CONDITIONS, SEVERITIES, conditions_as_json, is_alarming
from scrubd.cli.status.disk_page import page as disk_page
from scrubd.cli.status.nagios import judge
from scrubd.cli.status.overview import overview
from scrubd.core.codec import decode
from scrubd.core.protection import ParityObstacle
from scrubd.daemon.notify.backlog import Backlog, WaitingEvent
from scrubd.daemon.notify.message import compose
from scrubd.disk.events import Event, EventLog
from scrubd.host.monitoring import PublicStatus, public_document
from scrubd.page.render import render_page
from scrubd.policy.differences import Tally
from scrubd.policy.health.verdict import Health
from scrubd.status import (
    DiskDetail,
    HostStatus,
    ParityFileStatus,
    ParityStoreStatus,
    ProtectionStatus,
    Unacknowledged,
)
from tests.rigs.disk_state import HeldDisk

SOUND = replace(HeldDisk().state.status(), passes=1)
SECRET = "/home/ann/diary"


def _parity_that_is(kind):
    store = ParityStoreStatus(folder=SECRET, obstacle=ParityObstacle(kind, f"{SECRET} fails"))
    file = ParityFileStatus(SECRET, 0.5, SOUND.oldest_read_at, "written")
    return ProtectionStatus(store=store, files=(file,))


CASES = [
    ("urgent", "critical", {"health": Health("urgent", ("It expects to fail.",))}),
    ("failing", "critical", {"state": "failing"}),
    ("corrupt", "critical", {"unacknowledged": Unacknowledged(corrupt=1)}),
    ("unreadable", "critical", {"unacknowledged": Unacknowledged(unreadable=1)}),
    ("unusable", "critical", {"state": "unusable", "failed_reads": 24}),
    ("stuck", "critical", {"state": "stuck"}),
    ("replace", "warning", {"health": Health("replace", ("It is worn out.",))}),
    ("degrading", "warning", {"degrading": True}),
    ("doubt", "warning", {"differences": Tally(doubtful_bytes=1, doubtful_paths=(SECRET,))}),
    ("doubt", "warning", {"differences": Tally(unshown_bytes=1, problem=SECRET)}),
    ("cable", "warning", {"cable": True}),
    ("missing", "warning", {"state": "missing"}),
    ("smart", "warning", {"unacknowledged": Unacknowledged(smart=1), "smart_warnings": ("x",)}),
    ("weak", "warning", {"new_weak_places": 1}),
    ("hot", "warning", {"state": "hot"}),
    ("hot", "warning", {"heat_alarm": True}),
    ("locked", "warning", {"state": "locked"}),
    ("unread", "warning", {"unread_bytes": 1}),
    ("parity", "warning", {"protection": _parity_that_is("full")}),
    ("parity", "warning", {"protection": _parity_that_is("unwritable")}),
    ("overdue", "warning", {"overdue": True}),
    ("due", "warning", {"due": True, "state": "missing", "removable": True}),
    ("damaged", "info", {"corrupt_bytes": 1}),
    ("failed_reads", "info", {"failed_reads": 1}),
    ("watch", "info", {"health": Health("watch", ("It has had errors before.",))}),
    ("paused", "info", {"state": "paused"}),
]
# The headline's colour on a terminal and on the page, and Nagios's exit code.
SHOWN = {"critical": (31, "critical", 2), "warning": (33, "warning", 1), "info": (32, "good", 0)}
TOLD = {"critical": ("failure", logging.ERROR), "warning": ("warning", logging.WARNING)}
ANNOUNCED = {row.kind for row in CONDITIONS if row.log_phrase}


def colour_of(host):
    console = Console(file=io.StringIO(), color_system="standard", no_color=False)
    console.print(overview(host))
    return int(re.match(r"\x1b\[1;(\d+)m", console.file.getvalue())[1])


def test_every_row_has_a_case_and_the_gravest_come_first():
    assert {row.kind for row in CONDITIONS} == {"state", *(kind for kind, *_ in CASES)}
    ranks = [SEVERITIES.index(row.severity) for row in CONDITIONS]
    assert ranks == sorted(ranks) and conditions_as_json(SOUND) == []


@pytest.mark.parametrize(("kind", "severity", "changes"), CASES)
def test_status_the_page_and_nagios_agree(kind, severity, changes):
    disk = replace(SOUND, **changes)
    host, public = HostStatus(True, [disk], [], []), public_document([disk], [])
    page = render_page([(disk, DiskDetail([], [], [], [], [], []))], []).decode()
    gravest = conditions_as_json(disk)[0]
    assert (gravest["kind"], gravest["severity"]) == (kind, severity)
    assert is_alarming(host) == (severity == "critical" or kind == "smart")
    tone, pill = re.findall(r'(?:<h1 class="|"pill">)(\w+)', page)
    assert (colour_of(host), tone, judge(decode(PublicStatus, public))[0]) == SHOWN[severity]
    assert pill == (disk.health.level if severity == "info" else severity)
    assert SECRET not in f"{page}{public}" and "None" not in page


@pytest.mark.parametrize(("kind", "severity", "changes"), [c for c in CASES if c[0] in ANNOUNCED])
def test_the_phone_and_the_log_agree(kind, severity, changes, caplog):
    event = Event(kind, "A", "/dev/sdx", 0, "/dev/sdx (A) has news")
    if "health" in changes:
        event = replace(event, kind="health", details={"level": kind})
    call, disk = Backlog([WaitingEvent(event.document)]), replace(SOUND, **changes)
    EventLog().write([event], 0)
    told = compose(call, {"A": disk}.get, "nas", 0)
    assert (told.severity, caplog.records[-1].levelno) == TOLD[severity]


def test_a_lost_state_is_a_warning_that_exits_3():
    host = HostStatus(True, [SOUND], [], [], state_damaged=True)
    level, _ = judge(PublicStatus([SOUND], ["damaged state"]))
    assert (is_alarming(host), colour_of(host), level) == (True, 33, 1)


@pytest.mark.parametrize("fault", ["has_fault", "state_damaged"])
def test_no_headline_is_green_while_a_part_of_scrubd_fails(fault):
    host = HostStatus(True, [SOUND], [], [], **{fault: True})
    console = Console(file=io.StringIO())
    console.print(disk_page(host, DiskDetail([], [], [], [], [], [])))
    assert colour_of(host) == 33
    assert console.file.getvalue().startswith("scrubd itself needs attention.")


def test_the_verdict_on_a_disk_that_was_unplugged_for_good_has_a_way_out():
    gone = replace(SOUND, state="missing", removable=True, health=Health("urgent"))
    assert conditions_as_json(gone)[0]["command"].startswith("scrubd forget A")


def test_a_disk_that_cannot_be_read_is_stored_as_such_when_the_daemon_stops():
    held = HeldDisk()
    held.state.note_trouble(held.lease, "unusable", "every read fails", 60)
    held.state.end_lease()
    assert held.state.unsaved().change.status["state"] == "unusable"
    held.state.grant_lease()
    assert conditions_as_json(held.state.status()) == []
