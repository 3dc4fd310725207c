"""No surface calls a disk sound that scrubd has not been able to read."""

import io
import re
import time
from dataclasses import replace

import pytest
from rich.console import Console

from scrubd.cli.status.disk_page import page
from scrubd.cli.status.overview import overview
from scrubd.core.units import DAY_S
from scrubd.daemon.notify.summary import summary_of
from scrubd.host.monitoring import sellers_status
from scrubd.models.commands.risk.host import _row
from scrubd.models.risk.host import host_disks
from scrubd.page.render import render_page, render_report
from scrubd.page.view import DiskView
from scrubd.policy.health.verdict import Health
from scrubd.status import HostStatus
from tests.unit.page.test_content import text
from tests.unit.page.test_public import NO_DETAIL, SOUND

UNPROVEN = [
    {"state": "unusable", "failed_reads": 24},
    {"state": "stuck"},
    {"state": "locked"},
    {"state": "missing"},
    {"state": "missing", "removable": True, "due": True},
    {"state": "missing", "removable": True, "failed_reads": 24},
    {"unread_bytes": 4096},
    {"overdue": True},
    {"passes": 0},
]


def printed(view):
    console = Console(file=io.StringIO(), width=80)
    console.print(view)
    return " ".join(console.file.getvalue().split())


def surfaces(disk):
    host = HostStatus(True, [disk], [], [])
    sellers = DiskView(sellers_status(disk), NO_DETAIL, for_seller=True)
    return {
        "status DISK": printed(page(host, NO_DETAIL)),
        "page": text(render_page([(disk, NO_DETAIL)], [])),
        "report": text(render_report([DiskView(disk, NO_DETAIL)], [])),
        "seller": text(render_report([sellers], [])),
        "summary": summary_of([disk], "nas", has_fault=False).body,
        "risk": " ".join(_row(*host_disks([disk], time.time()), None, 1000)),
    }


@pytest.mark.parametrize("changes", UNPROVEN, ids=str)
def test_health_is_unknown_without_a_whole_read_that_still_counts(changes):
    disk = replace(SOUND, health=Health("ok", (), 0.028), **changes)
    for surface, said in surfaces(disk).items():
        assert "unknown" in said.lower(), surface
        assert not re.search(r"(?i)\bok\b|no fault|such disks", said), surface
    assert not re.search(r"\bnone(?! yet)", printed(overview(HostStatus(True, [disk], [], []))))


@pytest.mark.parametrize(
    "changes", [{"state": "asleep"}, {"state": "paused"}, {"state": "missing", "removable": True}]
)
def test_a_disk_that_was_read_stays_ok_while_it_rests(changes):
    for surface, said in surfaces(replace(SOUND, **changes)).items():
        assert re.search(r"(?i)\bok\b", said) and "unknown" not in said, surface


def test_failed_reads_are_not_passed_over_in_an_ok():
    assert "ok. 3 reads have failed" in surfaces(replace(SOUND, failed_reads=3))["status DISK"]


def test_a_disk_that_was_just_read_shows_when_the_next_read_ends_and_no_0_percent():
    disk = replace(SOUND, last_pass_at=time.time(), pass_eta=time.time() + 30 * DAY_S)
    table = printed(overview(HostStatus(True, [disk], [], [])))
    for said in (table, *map(surfaces(disk).get, ("status DISK", "page"))):
        assert "in 30 days" in said and " 0%" not in said
    under_way = replace(disk, pass_progress=0.4)
    assert "40%" in printed(overview(HostStatus(True, [under_way], [], [])))
    assert "40%" in surfaces(under_way)["status DISK"] and "40%" in surfaces(under_way)["page"]


def test_the_summary_tells_of_a_disk_in_the_config_that_was_never_found():
    warnings = ["/etc/scrubd.yaml:3: this entry of disks matches nothing", "another"]
    told = summary_of([SOUND], "nas", has_fault=False, warnings=warnings)
    assert "matches nothing" in told.body and "1 more" in told.body and told.severity == "info"
