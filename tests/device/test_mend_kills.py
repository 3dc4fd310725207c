"""`scrubd-mend` is killed at a random moment of its work, and a second run finishes the job."""

import random
import time
from pathlib import Path

import pytest

from scrubd.mend.writing.journal import MendJournal, Padding, SavedPiece
from tests.conftest import SOAK
from tests.rigs.daemon import ONE_PASS
from tests.rigs.mending import BLOCK, MIB, SIZES, Mender, sick_fixture  # noqa: F401
from tests.rigs.request_log import covered

KILLS = 50 if SOAK else 2


def kill_and_finish(host, words, plant, check, code=0):
    """The first round is not killed. It shows how long the work takes, from the answer on."""
    chance, work_s = random.Random(0), None
    for _ in range(KILLS + 1):
        plant()
        with host.asking(*words) as process:
            began_s = time.monotonic()
            process.stdin.write(b"y\n")
            process.stdin.close()
            if work_s is None:
                assert process.wait() == code
                work_s = max(write.end_s for write in host.disk.writes()) - began_s
                continue
            time.sleep(chance.uniform(0, 1.1 * work_s))
            process.kill()
        check()
        done = host.mend(*words, "--yes")
        assert done.returncode in (0, code), done.stdout + done.stderr
        check(finished=True)
        assert list(host.scrubd.state_dir.glob("mend/*/*")) == []


def planting(host, sectors):
    """Return a function that makes the sectors bad again, and puts back the state of then."""
    host.scrubd.stop()
    stored = {path: path.read_bytes() for path in host.scrubd.state_dir.glob("*.db")}
    assert stored

    for sector in sectors:  # so that more kills fall within a write
        host.disk.slow(sector, 512, delay_s=0.01)

    def plant():
        for path in host.scrubd.state_dir.glob("*.db*"):
            path.unlink()
        for path, data in stored.items():
            path.write_bytes(data)
        for sector in sectors:
            host.disk.fail(sector, 512)

    return plant


@pytest.mark.parametrize("kind", ["ext4", "xfs"] if SOAK else ["ext4"])
def test_a_restore_through_a_mounted_file(sick, kind):
    host = sick(kind)
    places = (MIB, 2 * MIB + 512, SIZES["large"] - 1)
    host.find(*(sectors := [host.sector_of("large", at) for at in places]))
    whole = (host.backups / "large").read_bytes()
    starts = [host.sector_of("large", at) for at in range(0, len(whole), 64 * BLOCK)]

    def check(finished=False):
        on_disk = b"".join(host.disk.peek(start, 64 * BLOCK) for start in starts)
        assert on_disk[: len(whole)] == whole
        if finished:
            assert (host.mount / "large").read_bytes() == whole
            assert {status for _, status in host.listed()} == {"healed"}
            host.remount()

    kill_and_finish(host, ["--from", host.backups / "large"], planting(host, sectors), check)


def test_zeros_in_free_space_and_in_a_file_that_is_given_up(sick):
    host = sick()
    lost, free = host.sector_of("large", MIB), host.free_sector()
    whole = (host.backups / "large").read_bytes()
    (host.backups / "large").write_bytes(whole[:MIB] + bytes(512) + whole[MIB + 512 :])
    host.find(lost, free)

    def check(finished=False):
        assert host.disk.peek(lost + 512, BLOCK) == whole[MIB + 512 :][:BLOCK]
        if finished:
            assert host.listed() == sorted([(lost, "corrupt"), (free, "healed")])
            host.assert_files_are_whole()

    words = ["--zero", "--lose-data", "--fill-free-space"]
    kill_and_finish(host, words, planting(host, [lost, free]), check, code=3)


def test_a_refresh_of_the_whole_disk(rig, daemon):
    disk = rig(12 * MIB)
    host = Mender(disk, daemon(disk, start=False))
    contents = host.contents()

    def check(finished=False):
        assert host.contents() == contents
        assert not finished or covered(disk.writes()) == [(0, disk.size_bytes)]

    kill_and_finish(host, ["--refresh", "--whole-disk"], disk.clear_log, check)


def test_a_file_that_was_left_too_long_is_cut_back_unless_it_has_been_added_to(sick):
    host = sick()
    host.find()
    journal, path = (
        MendJournal(host.scrubd.state_dir, host.scrubd.disk()["id"]),
        host.mount / "small",
    )
    whole = path.read_bytes()
    padded = whole.ljust(BLOCK, b"\0")
    for left, wanted, code in ((padded + b"?", padded + b"?", 3), (padded, whole, 0)):
        path.write_bytes(left)
        with journal.locked():
            journal.note_padding(Padding(str(path), 0, path.stat().st_ino, len(whole), BLOCK))
        host.unmount()
        assert host.mend("--zero", "--yes").returncode == 1
        host.remount()
        assert host.mend("--zero", "--yes").returncode == code
        assert (path.read_bytes(), journal.padding()) == (wanted, None)


def test_a_sector_that_a_power_cut_has_torn_comes_back_from_the_journal(rig, daemon):
    disk = rig(8 * MIB)
    host = Mender(disk, daemon(disk, policy=ONE_PASS))
    journal = MendJournal(host.scrubd.state_dir, host.scrubd.wait_for(passes=1)["id"])
    contents, torn = host.contents(), MIB + 4096

    def tear():
        with journal.locked():
            journal.note_piece(SavedPiece(MIB, contents[MIB : MIB + 64 * BLOCK]))
        disk.corrupt(torn)
        disk.fail(torn, 512)

    tear()
    assert host.mend("--refresh", "--yes").returncode == 0
    assert (host.written(), host.contents()) == ([(torn, 512)], contents)

    tear()
    disk.corrupt(MIB)  # as a later write would
    disk.clear_log()
    kept = host.mend("--refresh", "--yes").stdout.split()[-1]
    assert (host.written(), Path(kept).read_bytes()) == ([], contents[MIB : MIB + 64 * BLOCK])

    with journal.locked():  # nothing is left of this one to show that it is still the latest
        journal.note_piece(SavedPiece(torn, contents[torn : torn + 512]))
    assert host.mend("--refresh", "--yes").returncode == 3
    assert (host.written(), host.listed()) == ([(torn, 512)], [(torn, "corrupt")])
