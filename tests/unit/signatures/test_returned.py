"""What the daemon keeps of a disk's signatures while it is away, and what it does with verdicts."""

import os
import time
from dataclasses import replace

import pytest

from scrubd.core.ranges import Extent
from scrubd.policy.differences import WRITEBACK_S, FileTimes, Piece, Signed, Tally
from scrubd.signatures.history import History, Period, history_path, load_history
from scrubd.signatures.signer import Comparison
from scrubd.signatures.table import table_path
from tests.rigs.signatures import FIXTURES, SEGMENT, SignedDisk
from tests.rigs.sysfs import Host

ALL = Extent(0, 8 * SEGMENT)


@pytest.fixture
def disk(tmp_path, monkeypatch):
    signed = SignedDisk(Host(tmp_path / "host").enter(monkeypatch), tmp_path / "state")
    signed.read_all()
    yield signed
    signed.kill()


def come_back(disk):
    disk.kill()
    disk.replug()
    disk.start()


def one_file(modified_s=1.0):
    return [Piece(ALL, "file", "", ("/a",), (FileTimes(modified_s, modified_s),))]


def read(disk, *indexes):
    return "".join(disk.read(index).name[0] for index in indexes or range(8))


def test_a_difference_keeps_its_old_signature_until_it_is_sorted(disk):
    disk.flip(3)
    for _ in range(2):
        come_back(disk)
        disk.write(7)  # as when it is mounted on arrival
        assert read(disk, *range(7)) == "MMMUMMM"
        disk.signer.flush()
    assert disk.signer.returned.tally == Tally(unsorted_bytes=SEGMENT)
    assert disk.sort(one_file()) == [3]
    assert (read(disk, 3), read(disk, 3), disk.signer.returned.tally) == ("C", "C", Tally())


def test_what_a_stop_leaves_unsorted_is_read_again_or_at_least_counted(disk, monkeypatch):
    monkeypatch.setattr("scrubd.signatures.returned._LEFT_OVER_MAX", 1)
    disk.flip(3)
    disk.flip(5)
    come_back(disk)
    read(disk)
    disk.signer.close()
    disk.start()
    returned = disk.signer.returned
    assert returned.left_over() == [Extent(3 * SEGMENT, 4 * SEGMENT)]
    assert (read(disk, 3), disk.sort(one_file()), read(disk, 3)) == ("U", [3], "C")
    disk.signer.end_pass()
    assert returned.tally.unsorted_bytes == SEGMENT
    disk.signer.restart_pass()
    assert not returned.tally.unsorted_bytes


def test_a_suspect_that_reads_well_the_second_time_is_no_finding(disk):
    come_back(disk)
    disk.flip(3)
    read(disk)
    assert disk.sort(one_file()) == [3]
    disk.flip(3)
    assert read(disk, 3) == "M" and not disk.signer.returned.suspects


def test_what_was_written_is_signed_anew_and_dated_anew(disk):
    disk.flip(3)
    modified = one_file(time.time())
    come_back(disk)
    read(disk)
    assert disk.sort(modified) == []
    assert disk.signer.returned.tally == Tally(written=1, written_bytes=SEGMENT)
    disk.signer.flush()
    come_back(disk)
    assert (read(disk), disk.signer.returned.tally) == ("MMMMMMMM", Tally())
    disk.signer.flush()
    disk.flip(3)
    come_back(disk)
    read(disk)
    assert disk.sort(modified) == [3]


def test_what_is_locked_keeps_its_signature_for_a_later_search(disk):
    disk.flip(3)
    come_back(disk)
    read(disk)
    assert disk.sort([Piece(ALL, "closed", "a locked volume")]) == []
    locked = Tally(unclear=1, unclear_bytes=SEGMENT, problem="it lies in a locked volume")
    assert disk.signer.returned.tally == locked
    assert disk.sort(one_file()) == [3] and not disk.signer.returned.tally.unclear


def test_a_lone_difference_is_settled_before_the_pass_ends_and_an_unclear_one_is_not(disk):
    disk.flip(1)
    disk.flip(5)
    come_back(disk)
    returned = disk.signer.returned
    assert read(disk, 1) == "U" and returned.differences(final=False) is None
    again = [extent.start // SEGMENT for extent in returned.worth_reading(1)]
    assert (again, read(disk, *again), returned.worth_reading(1)) == ([0, 2, 1], "MMU", [])
    assert disk.sort(one_file(), final=False) == []  # it was read twice already
    assert disk.read(1) is Comparison.CORRUPT
    assert read(disk, 4, 5, 6) == "MUM"
    disk.sort([Piece(ALL, "metadata")], final=False)
    assert returned.tally == Tally(unsorted_bytes=SEGMENT)
    assert returned.differences(final=False) is None
    assert not returned.differences(final=True).whole
    read(disk, 3, 7)
    assert returned.differences(final=True).whole


def test_a_signature_of_a_mounted_disk_may_lack_what_the_kernel_still_caches(disk):
    disk.mount("rw")
    disk.write(0)
    disk.read_all()
    disk.flip(3)
    come_back(disk)
    read(disk)
    [difference] = disk.signer.returned.differences(final=True).ranges
    assert difference.signed.at_s - difference.signed.settled_s > WRITEBACK_S / 2


@pytest.mark.parametrize("text", [None, b"", b"00000000 {}", "digit"])
def test_without_a_sound_history_only_the_last_generation_is_compared_and_has_no_date(disk, text):
    path = history_path(table_path(disk.state_dir, disk.disk.id))
    with open(path, "r+b") as file:
        sound = file.read()
        file.seek(0)
        file.write(sound.replace(b"[1", b"[2") if text == "digit" else text or b"")
        file.truncate()
    if text is None:
        os.unlink(path)
    disk.flip(3)
    come_back(disk)
    assert read(disk) == "MMMUMMMM"
    assert disk.signer.returned.differences(final=True).ranges[0].signed is None


def test_the_fixture_of_a_history_is_read():
    periods = [Period(2, Signed(1.8e9, 1.8e9 - 300)), Period(8, Signed(1.9e9, 1.9e9))]
    history = History(9, 2, 8, 5, 5, periods, Tally(1, 4096, 2, 8192, ("/a",)))
    path = str(FIXTURES / "version-1.table")
    assert load_history(path, 9) == history
    assert load_history(path, 12) == replace(history, latest=12, unwritten=12, stayed=12)
    assert load_history(path, 7).periods == periods[:1]


def test_a_busy_disks_history_stays_small_and_dates_no_signature_too_late():
    history, times_s = History.new(1), [n + 10_000 * (n // 100) for n in range(1, 600)]
    for generation, at_s in enumerate(times_s, 1):
        history.note_signed(generation, Signed(at_s, at_s))
    assert len(history.periods) == 256
    assert all(0 <= at_s - history.signed(n).at_s < 100 for n, at_s in enumerate(times_s, 1))
