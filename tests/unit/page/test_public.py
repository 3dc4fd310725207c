"""What the page may and may not say, whatever a status holds."""

from dataclasses import dataclass, replace

from scrubd.page.render import render_page, render_report
from scrubd.page.view import DiskView, public_view
from scrubd.policy.differences import Tally
from scrubd.policy.health.verdict import Health
from scrubd.status import DiskDetail, DiskStatus, FindingStatus, PaceStatus, Remedy

SECRET = "/home/ann/diary"
NO_DETAIL = DiskDetail([], [], [], [], [], [])
FACTS = {
    "id": "a",
    "device": "/dev/sda",
    "size_bytes": 1 << 30,
    "state": "resting",
    "pace": PaceStatus(1, 1, "rate.normal"),
    "oldest_read_at": 0,
    "passes": 1,
}
SOUND = DiskStatus(**FACTS)


def test_no_file_name_reaches_the_page_and_all_reach_the_report():
    place = {"kind": "file", "summary": f"{SECRET}1", "paths": [SECRET]}
    error = FindingStatus("a", "", 0, 512, 512, True, "unreadable", 0, "read", False, (place,))
    weak = replace(error, status="weak", locations=({**place, "summary": f"{SECRET}2"},))
    disk = replace(
        SOUND,
        remedies=(Remedy(f"{SECRET}3", f"scrubd-mend --parity {SECRET}4"),),
        problems=(f"signatures: {SECRET}5",),
        differences=Tally(unclear=1, unclear_paths=(f"{SECRET}6",)),
    )
    detail = replace(NO_DETAIL, errors=[error], weak=[weak])
    assert SECRET not in repr(public_view(disk, detail))
    assert SECRET not in render_page([(disk, detail)], []).decode()
    report = render_report([DiskView(disk, detail)], []).decode()
    assert [number for number in range(1, 7) if f"{SECRET}{number}" not in report] == []


def test_a_new_field_is_private_unless_it_is_a_number():
    @dataclass(frozen=True)
    class Later(DiskStatus):
        note: str = ""
        count: int = 0

    status = public_view(Later(**FACTS, note=SECRET, count=3), NO_DETAIL).status
    assert (status.note, status.count) == ("", 3)


def test_the_worst_disk_comes_first_and_stray_bytes_are_spelt_out():
    worst = replace(SOUND, name="bay\udcff", health=Health("urgent", ("It expects to fail.",)))
    page = render_page([(SOUND, NO_DETAIL), (worst, NO_DETAIL)], ["state"]).decode()
    assert page.index("<h2>bay\\xff") < page.index("<h2>sda")
    assert "A part of scrubd is failing: state." in page


def test_failed_reads_are_never_called_no_errors():
    assert b"No errors" in render_page([(SOUND, NO_DETAIL)], [])
    page = render_page([(replace(SOUND, failed_reads=3), NO_DETAIL)], [])
    assert b"No errors" not in page and b"3 reads failed" in page


def test_a_damaged_state_takes_the_green_from_the_page_and_the_report():
    report = render_report([DiskView(SOUND, NO_DETAIL)], [], has_fault=True)
    assert b'<h1 class="warning">' in report
    assert b'<h1 class="warning">' in render_page([(SOUND, NO_DETAIL)], ["state"])
