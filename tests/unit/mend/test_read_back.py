"""A write is proven from the medium of a scripted drive, whose cache would vouch for any."""

import json
import os
from contextlib import ExitStack, nullcontext
from functools import partial
from pathlib import Path

import pytest

from scrubd.config.load import parse_config
from scrubd.core.errors import ScrubdError
from scrubd.core.proof import proven
from scrubd.core.ranges import Extent
from scrubd.core.units import MIB
from scrubd.host.access import open_host
from scrubd.linux.io.device import Device
from scrubd.mend.plan.choice import Choice
from scrubd.mend.plan.subject import open_subject
from scrubd.mend.refresh import plan_whole_disk
from scrubd.mend.targets.raw import raw_target
from scrubd.mend.targets.target import Place
from scrubd.mend.unfinished import plan_unfinished
from scrubd.mend.writing.journal import MendJournal, SavedPiece
from scrubd.mend.writing.lost import rewrite_lost
from scrubd.reader.scan import Scan
from scrubd.stack.plan import Plan, WriteJob
from tests.conftest import soak_only
from tests.drive.kernel import Kernel

SIZE, SECTOR = 32 * MIB, 4096
with_and_without_fua = pytest.mark.parametrize("has_fua", [True, False])


@pytest.fixture
def scripted(monkeypatch, tmp_path):
    """Opens a drive for mending. Returns the subject, and the stand-in for the kernel."""
    with ExitStack() as stack:

        def open_drive(has_fua, cache_bytes=12 * MIB, **traits):
            kernel = Kernel(
                monkeypatch, tmp_path, cache_bytes=cache_bytes, has_fua=has_fua, **traits
            )

            def write(data, offset_bytes):
                lba = traits.get("start_lba", 0) + offset_bytes // 512
                kernel.drive.write(lba, bytes(data), to_medium=True)
                return len(data)

            kernel._divert(monkeypatch, os, "pwrite", write)
            text = {"discover": False, "state_dir": f"{tmp_path}/s", "socket": f"{tmp_path}/c"}
            host = stack.enter_context(open_host(parse_config(json.dumps(text).encode(), "test")))
            opened = open_subject(
                host.disk(kernel.path), Choice(), needs_record=False, keep_going=False
            )
            return stack.enter_context(opened), kernel

        yield open_drive


def mend(subject, kernel, sectors, first=0):
    """Run a plan with a job for each bad sector, and return the results in their order."""
    plan, target = Plan(), raw_target(subject.volume, SECTOR, lambda: None)
    for sector in sectors:
        kernel.drive.bad.add(first + sector)
        place = Place(Extent(sector * SECTOR, (sector + 1) * SECTOR), 0)
        source = lambda extent: b"x" * extent.length  # noqa: E731
        run = partial(rewrite_lost, subject, target, [place], source, proven("present", "sure"))
        plan.jobs.append(WriteJob([place.extent], "", run))
    return sorted(plan.run())


def read_bytes(kernel):
    return sum(entry["count"] * 512 for entry in kernel.unit.log if entry["op"] == "READ")


@with_and_without_fua
def test_a_write_that_does_not_stick_is_not_healed_and_a_plan_pays_once(scripted, has_fua):
    subject, kernel = scripted(has_fua)
    kernel.drive.leaky.add(3000)
    results = mend(subject, kernel, [100, 3000, 7000])
    assert [result.status for result in results] == ["healed", "unreadable", "healed"]
    assert read_bytes(kernel) < (MIB if has_fua else SIZE)


def test_a_partition_that_is_too_small_to_empty_the_cache_proves_nothing(scripted):
    subject, kernel = scripted(has_fua=False)
    subject.scan.cache.is_part = True
    [result] = mend(subject, kernel, [100])
    assert (result.status, result.checks[1].result) == ("unproven", "not shown")


def test_the_rest_of_its_drive_empties_the_cache_for_a_small_partition(
    scripted, monkeypatch, tmp_path
):
    subject, kernel = scripted(has_fua=False, start_lba=24 * 2048)
    (tmp_path / "drive").mkdir()
    whole = Kernel(monkeypatch, tmp_path / "drive", has_fua=False)
    whole.unit, first = kernel.unit, 24 * 256
    kernel.drive.leaky.add(first + 900)
    kernel.drive.bad |= {first + 100, first + 900, known := first + 1500}
    subject.scan.suspect.add(Extent(1500 * SECTOR, 1501 * SECTOR))
    with Device(whole.path) as device:
        subject.scan.open_drive = lambda: nullcontext(Scan(device, None))
        subject.scan.start_bytes, subject.scan.cache.is_part = 24 * MIB, True
        results = mend(subject, kernel, [100, 900], first)
    assert [result.status for result in results] == ["healed", "unreadable"]
    assert known * 8 not in kernel.drive.errors


def refresh(subject, folder=None):
    journal = MendJournal(subject.config.state_dir, subject.disk.id, folder)
    plan = plan_whole_disk(subject, journal)
    with journal.locked():
        return plan.jobs[0].intent, list(plan.run())


@with_and_without_fua
def test_a_refresh_keeps_the_bytes_until_the_medium_has_them(scripted, has_fua):
    subject, kernel = scripted(has_fua)
    kernel.drive.medium[1100] = data = b"d" * SECTOR
    kernel.drive.leaky.add(1100)
    _, results = refresh(subject)
    [lost] = [result for result in results if result.status == "corrupt"]
    assert lost.extent == (4 * MIB, 8 * MIB)
    assert data in Path(lost.message.split()[-1]).read_bytes()
    assert [result.extent for result in results if result.status == "refreshed"] == [(0, 4 * MIB)]


def test_the_plan_says_what_goes_through_the_journal_and_it_can_be_elsewhere(scripted, tmp_path):
    subject, kernel = scripted(has_fua=False)
    (other := tmp_path / "other").mkdir()
    seen, flush = set(), kernel.drive.flush
    kernel.drive.flush = lambda: (seen.update(tmp_path.rglob("piece*")), flush())
    intent, results = refresh(subject, str(other))
    assert "All 33.6 MB are also written to the journal in " + str(other) in intent
    assert [(result.extent, result.status) for result in results] == [((0, SIZE), "refreshed")]
    assert len(seen) == 8 and all(other in path.parents for path in seen)
    assert list(other.iterdir()) == list(tmp_path.glob("s/mend/*/*")) == []


def test_the_next_run_finds_a_journal_that_is_elsewhere_and_distrusts_the_cache(scripted, tmp_path):
    subject, kernel = scripted(has_fua=False)
    (other := tmp_path / "other").mkdir()
    data = b"d" * 2 * SECTOR
    with (killed := MendJournal(subject.config.state_dir, subject.disk.id, str(other))).locked():
        killed.note_piece(SavedPiece(MIB, data))
    kernel.drive.write(MIB // 512, data, to_medium=True)
    kernel.drive.bad.add(MIB // SECTOR)
    journal = MendJournal(subject.config.state_dir, subject.disk.id)

    other.rename(tmp_path / "unmounted")
    with pytest.raises(ScrubdError, match="not there now"):
        plan_unfinished(subject, journal)
    (tmp_path / "unmounted").rename(other)
    with journal.locked():
        results = list(plan_unfinished(subject, journal).run())
    assert [(result.extent, result.status) for result in results] == [
        ((MIB, MIB + SECTOR), "healed")
    ]
    assert (kernel.drive.bad, list(other.iterdir())) == (set(), [])


@soak_only
@with_and_without_fua
def test_a_drive_with_a_cache_of_a_real_size(scripted, has_fua):
    subject, kernel = scripted(has_fua, size_bytes=768 * MIB, cache_bytes=256 * MIB)
    kernel.drive.slow[767 * 256] = 1.0
    subject.scan.run(Extent(at, at + MIB) for at in range(0, 768 * MIB, MIB))
    assert [place.extent.start for place in subject.scan.policy.findings] == [767 * MIB]
    kernel.drive.leaky.add(3000)
    results = mend(subject, kernel, [100, 3000])
    assert [result.status for result in results] == ["healed", "unreadable"]


def test_a_scan_of_a_bad_sector_that_was_just_written_is_not_answered_by_the_cache(scripted):
    subject, kernel = scripted(has_fua=False)
    kernel.drive.leaky.add(300)
    kernel.drive.write(300 * SECTOR // 512, b"x" * SECTOR, to_medium=True)
    subject.scan.suspect.add(bad := Extent(300 * SECTOR, 301 * SECTOR))
    subject.scan.run_window(bad, subject.disk.policy)
    assert list(subject.scan.policy.findings.unreadable) == [bad]
