"""What the page and the report say of a disk, and in which order."""

import re
import time
from dataclasses import replace

from scrubd.advice.wording import TRAP_WARNING
from scrubd.core.units import DAY_S
from scrubd.disk.verdict import judged
from scrubd.host.monitoring import sellers_status
from scrubd.page.render import render_page, render_report
from scrubd.page.report import _sellers_sentences, _sentences
from scrubd.page.view import DiskView, WarrantyEvidence
from scrubd.policy.differences import Tally
from scrubd.policy.health.verdict import Health
from scrubd.policy.smart.report import SelfTest
from scrubd.policy.smart.summary import SmartSummary
from scrubd.status import FindingStatus, PastPass, PastReading
from scrubd.store.records import Relative, Verification, VerifyRequest
from tests.unit.page.test_public import NO_DETAIL, SECRET, SOUND

BAD = FindingStatus("a", "", 0, 512, 512, True, "unreadable", 0, "read", False, ())
SMART = SmartSummary(healthy=True, temperature_celsius=35, read_at=time.time() - 3 * DAY_S)


def text(html):
    body = html.decode().partition("<main>")[2].partition("</main>")[0]
    return " ".join(re.sub(r"<[^>]*>", " ", body).split())


def page(disk, warnings=(), **detail):
    return text(render_page([(disk, replace(NO_DETAIL, **detail))], [], warnings))


def test_the_gravest_condition_comes_first_within_a_severity():
    kinds = {"late": {"overdue": True}, "gone": {"state": "missing"}, "cable": {"cable": True}}
    disks = [
        (replace(SOUND, id=name, name=name, **more), NO_DETAIL) for name, more in kinds.items()
    ]
    html = render_page(disks, []).decode()
    assert re.findall(r"<h2>(\w+)", html) == ["cable", "gone", "late"]
    assert re.findall(r'class="key"><a href="#disk-(\w+)', html) == ["cable", "gone", "late"]


def test_a_hot_disk_shows_no_cooler_reading_in_its_row():
    shown = page(replace(SOUND, state="hot", reason="61 C is too hot", smart=SMART))
    row = shown.partition("What to do")[0]
    assert "61 C" in row and "35" not in row


def test_a_drive_that_stops_answering_has_its_old_readings_dated():
    shown = page(replace(SOUND, smart=SMART, problems=("no SMART: smartctl gave no answer",)))
    assert "It gives no SMART report now." in shown and "smartctl gave no answer" in shown
    assert "Passed, 3 days ago" in shown and "35 °C, 3 days ago" in shown


def test_the_warnings_of_the_config_and_of_a_trap_are_shown():
    trap = replace(BAD, trap=True, acknowledged=True)
    shown = page(SOUND, ["/etc/x.yaml:3: this entry of disks matches nothing"], errors=[trap])
    assert "matches nothing" in shown and TRAP_WARNING in shown


def test_the_count_that_condemns_a_drive_is_shown_and_older_passes_are_noted():
    disk = replace(SOUND, passes=12, smart=replace(SMART, reported_uncorrectable=9))
    passes = [PastPass(0, 1, 1, True, 0, 0)] * 8
    shown = page(
        disk, smart_history=[PastReading(0, reported_uncorrectable=2)], pass_history=passes
    )
    assert "Reported uncorrectable errors 9 up by 7" in shown
    assert "These are the last 8." in shown


def test_a_report_opens_with_the_verdict_and_marks_what_is_not_located():
    smart = replace(SMART, self_tests=(SelfTest("short", "failed", 100),))
    disk = replace(SOUND, health=Health("replace", ("It is worn out.",)), smart=smart)
    shown = text(render_report([DiskView(disk, replace(NO_DETAIL, errors=[BAD]))], []))
    opening = shown.partition("What to do")[0]
    assert opening.startswith("This disk should be replaced, and has failed a self-test.")
    assert "It is worn out." in opening and "Self-tests FAILED." in opening
    assert "Not located" in shown and "scrubd locate /dev/sda" in shown


def test_a_seller_sees_the_drive_and_none_of_the_owners_names(monkeypatch):
    monkeypatch.setattr("socket.gethostname", lambda: SECRET)
    names = dict.fromkeys(
        ("id", "device", "label", "name", "mount_point", "home", "reason"), SECRET
    )
    disk = replace(SOUND, **names, serial="ZL2K", state="missing", problems=(SECRET,))
    request = VerifyRequest("", SECRET, relatives=(Relative(SECRET, None, Health("watch"), True),))
    doubt = Tally(doubtful_bytes=512, doubtful_paths=(SECRET,))
    facts = {"problem": SECRET, "signatures_problem": SECRET, "differences": doubt}
    result = judged(Verification(request, 0, signatures=True, **facts))
    assert SECRET in " ".join(_sentences(result))
    evidence = WarrantyEvidence("1.0", None, None, [(0, list(_sellers_sentences(result)))])
    html = render_report([DiskView(sellers_status(disk), NO_DETAIL, evidence, for_seller=True)], [])
    assert b"diary" not in html
    assert text(html).startswith("This disk failed its last verification.")
    assert "serial ZL2K" in text(html)
