"""What the daemon keeps of a disk's signatures while it is away, and what it does with verdicts."""

import os
import time

import pytest

from scrubd.core.ranges import Extent, RangeSet
from scrubd.policy.differences import WRITEBACK_S, Filesystem, FileTimes, Piece, Signed, Tally
from scrubd.protect.signatures.history import Period, TableHistory, history_path, load_history
from scrubd.protect.signatures.signer import Comparison
from scrubd.protect.signatures.table import table_path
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
    return [
        Piece(ALL, "file", "", ("/a",), (FileTimes(modified_s, modified_s),), Filesystem("sda"))
    ]


def read(disk, *indexes):
    return "".join(disk.read(index).name[0] for index in indexes or range(8))


def test_a_difference_keeps_its_old_signature_until_it_is_sorted(disk):
    disk.flip(3)
    for _ in range(2):
        come_back(disk)
        disk.write(7)  # as when it is mounted on arrival
        assert read(disk, *range(7)) == "MMMUMMM"
        disk.signer.flush()
    assert disk.signer.differing.tally == Tally(unsorted_bytes=SEGMENT)
    assert disk.sort(one_file()) == [3]
    assert (read(disk, 3), read(disk, 3), disk.signer.differing.tally) == ("C", "C", Tally())


def test_what_a_stop_leaves_unsorted_is_read_again_or_at_least_counted(disk, monkeypatch):
    monkeypatch.setattr("scrubd.protect.signatures.differing._LEFT_OVER_MAX", 1)
    disk.flip(3)
    disk.flip(5)
    come_back(disk)
    read(disk)
    disk.signer.close()
    disk.start()
    differing = disk.signer.differing
    assert differing.left_over() == [Extent(3 * SEGMENT, 4 * SEGMENT)]
    assert (read(disk, 3), disk.sort(one_file()), read(disk, 3)) == ("U", [3], "C")
    disk.signer.end_pass()
    assert differing.tally.unsorted_bytes == SEGMENT
    disk.signer.restart_pass()
    assert not differing.tally.unsorted_bytes


def test_a_suspect_that_reads_well_the_second_time_is_no_finding(disk):
    come_back(disk)
    disk.flip(3)
    read(disk)
    assert disk.sort(one_file()) == [3]
    disk.flip(3)
    assert read(disk, 3) == "M" and not disk.signer.differing.suspects


def test_what_was_written_is_signed_anew_and_dated_anew(disk):
    disk.flip(3)
    modified = one_file(time.time())
    come_back(disk)
    disk.write(3)
    read(disk)
    assert disk.sort(modified) == []
    assert disk.signer.differing.tally == Tally(written=1, written_bytes=SEGMENT)
    disk.signer.flush()
    come_back(disk)
    assert read(disk) == "MMMMMMMM"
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
    locked = Tally(unshown_bytes=SEGMENT, problem="it lies in a locked volume")
    assert disk.signer.differing.tally == locked
    read(disk)
    assert (disk.sort(one_file()), read(disk, 3)) == ([3], "C")
    assert disk.signer.tally == Tally()


def test_an_acknowledgement_accepts_the_bytes_that_were_told_of_and_no_later_ones(disk):
    disk.flip(3)
    disk.flip(5)
    come_back(disk)
    assert disk.read_all() == "MMMUMUMM"
    disk.data[5 * SEGMENT] ^= 1
    come_back(disk)
    assert disk.signer.tally.unshown_bytes == 2 * SEGMENT
    disk.signer.accept_open()
    assert disk.signer.tally == Tally()
    assert disk.read_all() == "MMMMMUMM"


def test_a_file_in_doubt_stays_so_until_it_is_acknowledged_and_is_then_exempt(disk):
    def changed_in_place():
        disk.write(3)
        read(disk)
        times = (FileTimes(1.0, time.time(), 1.0),)
        disk.sort([Piece(ALL, "file", "", ("/vault",), times, Filesystem("sda"))])
        return disk.signer.tally

    for _ in range(2):
        assert changed_in_place().doubtful_paths == ("/vault",)
    disk.signer.accept_open()
    tally = changed_in_place()
    assert (tally.doubtful_paths, tally.unclear_paths) == ((), ("/vault",))


def test_a_verification_learns_what_a_kill_has_left_uncompared(disk):
    disk.signer.begin_verification("token")
    disk.flip(1)
    read(disk, 0, 2, 3)
    disk.signer.flush()
    read(disk, 4, 5, 6, 7)
    disk.kill()
    disk.start()
    missed = disk.signer.missed("token", RangeSet.of([Extent(7 * SEGMENT, 7 * SEGMENT + 512)]))
    assert [extent.start // SEGMENT for extent in missed] == [1, 4, 5, 6]


def test_a_neighbour_that_matched_before_the_write_does_not_show_that_a_file_stayed(disk):
    read(disk)
    disk.write(3)
    disk.look()
    assert (read(disk, 3), disk.sort(one_file())) == ("U", [])
    assert (read(disk), disk.sort(one_file())) == ("MMMUMMMM", [3])


def test_a_lone_difference_is_settled_before_the_pass_ends_and_an_unclear_one_is_not(disk):
    disk.flip(1)
    disk.flip(5)
    come_back(disk)
    differing, second = disk.signer.differing, Extent(SEGMENT, 2 * SEGMENT)
    assert read(disk, 1) == "U" and differing.differences(final=False) is None
    again = [extent.start // SEGMENT for extent in differing.worth_reading(second)]
    assert (again, read(disk, *again), differing.worth_reading(second)) == ([0, 2, 1], "MMU", [])
    assert disk.sort(one_file(), final=False) == []  # it was read twice already
    assert disk.read(1) is Comparison.CORRUPT
    assert read(disk, 4, 5, 6) == "MUM"
    disk.sort([Piece(ALL, "closed")], final=False)
    assert differing.tally == Tally(unsorted_bytes=SEGMENT)
    assert differing.differences(final=False) is None
    assert not differing.differences(final=True).whole
    read(disk, 3, 7)
    assert differing.differences(final=True).whole


def test_a_signature_of_a_mounted_disk_may_lack_what_was_written_since_the_mount(disk):
    mounted_s = time.time()
    disk.mount("rw")
    disk.write(0)
    disk.read_all()
    disk.flip(3)
    come_back(disk)
    read(disk)
    [difference] = disk.signer.differing.differences(final=True).ranges
    assert mounted_s - WRITEBACK_S / 2 < difference.signed.settled_s < mounted_s
    assert difference.signed.at_s > mounted_s


@pytest.mark.parametrize("text", [None, b"", b"00000000 {}", "digit"])
def test_without_a_sound_history_all_is_compared_but_has_no_date(disk, text):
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
    assert disk.signer.differing.differences(final=True).ranges[0].signed is None


def test_the_fixture_of_a_history_is_read():
    periods = [Period(2, Signed(1.8e9, 1.8e9 - 300)), Period(8, Signed(1.9e9, 1.9e9))]
    history = TableHistory(9, 8, 5, 5, 9, periods, Tally(1, 4096, 2, 8192, ("/a",)))
    path = str(FIXTURES / "version-1.table")
    assert load_history(path, 9) == history
    behind = load_history(path, 12)
    assert (behind.unwritten, behind.stayed, behind.signed(9)) == (12, 12, periods[1].signed)
    assert behind.signed(12).settled_s == 1.9e9
    assert load_history(path, 7).periods == periods[:1]


def test_a_busy_disks_history_stays_small_and_each_date_lies_within_what_it_says():
    history, times_s = TableHistory.new(1), [n + 10_000 * (n // 100) for n in range(1, 600)]
    for generation, at_s in enumerate(times_s, 1):
        history.latest = generation
        history.note_signed(generation, Signed(at_s, at_s))
    assert len(history.periods) == 256
    for generation, at_s in enumerate(times_s, 1):
        signed = history.signed(generation)
        assert at_s - 100 < signed.settled_s <= at_s <= signed.at_s < at_s + 100
