"""`parity` in the real daemon: the pass and `verify` keep it up, whatever its disk does."""

import contextlib
import json
import os
import stat

import pytest

from scrubd.core.ranges import Extent
from scrubd.core.units import GIB, KIB, MIB
from scrubd.protect.parity.store.files import stored_slot
from scrubd.protect.parity.store.slot import rebuilt
from scrubd.protect.signatures.signature import sign
from tests.conftest import SOAK, soak_only
from tests.rigs.daemon import ONE_PASS, Daemon
from tests.rigs.filesystems import EXT4, mounted, run
from tests.rigs.shelf import contents, shelf_disk_fixture  # noqa: F401

SIZE = 16 * MIB
LOST = [Extent(4 * KIB, 8 * KIB), Extent(20 * KIB, 24 * KIB)]


def keeping(folder="on", **policy):
    return ONE_PASS | {"parity": str(folder)} | policy


def wait_for_share(running, share, which=None):
    running.wait(lambda: running.disk(which)["protection"]["parity_share"] == share, "the parity")


def obstacle(running):
    return (running.disk()["protection"]["store"]["obstacle"] or {"cause": ""})["cause"]


def another_pass(running, which=None):
    passes = running.wait_for(which, state="resting")["passes"]
    running.ask("now", **({"disk": running.disk(which)["id"]} if which else {}))
    return running.wait_for(which, passes=passes + 1)


def unprotected(state_dir, disk_id, data):
    """Return the numbers of the segments that would not get two lost blocks back."""

    def comes_back(start):
        old = data[start : start + MIB]
        slot = stored_slot(str(state_dir), disk_id, Extent(start, start + len(old)))
        damaged = bytearray(old)
        damaged[4 * KIB : 4 * KIB + 9] = damaged[20 * KIB : 20 * KIB + 9] = b"destroyed"
        result = slot and rebuilt(slot, sign(old), damaged, LOST)
        return result == old

    return [start // MIB for start in range(0, len(data), MIB) if not comes_back(start)]


def gaps(running, disk):
    return unprotected(running.state_dir, running.disk(disk)["id"], disk.peek(0, disk.size_bytes))


def verified(running, path, *options):
    (document,) = json.loads(running.run("verify", path, "--json", *options).stdout)["disks"]
    return document, next(check for check in document["checks"] if check["name"] == "parity")


@pytest.fixture
def parity_disk(rig, tmp_path):
    """Make a rig disk with a filesystem, and give it with its mount point."""
    with contextlib.ExitStack() as stack:

        def make(name="parity"):
            disk = rig(32 * MIB, seed=None)
            run(*EXT4, "-O", "^has_journal", disk.path)
            stack.enter_context(
                mounted(disk.path, tmp_path / name, "-o", "noatime,no_prefetch_block_bitmaps")
            )
            stack.callback(disk.release)
            return disk, tmp_path / name

        yield make


def test_one_pass_protects_a_disk_and_the_next_writes_nothing(rig, daemon, tmp_path):
    disk = rig(SIZE + 32 * KIB)
    running = daemon(disk, policy=keeping(tmp_path, region="4MiB"))
    wait_for_share(running, 1)
    assert len(disk.reads()) == 17 and gaps(running, disk) == []
    (store,) = tmp_path.glob("*.columns")
    before = store.stat()
    assert stat.S_IMODE(before.st_mode) == 0o600
    another_pass(running)
    assert verified(running, disk.path)[1]["result"] == "proven"
    assert store.stat().st_mtime_ns == before.st_mtime_ns and disk.writes() == []


def test_the_parity_of_a_corrupt_or_unreadable_segment_stays(rig, daemon):
    disk = rig(SIZE)
    running = daemon(disk, policy=keeping())
    wait_for_share(running, 1)
    sound, disk_id = disk.peek(0, SIZE), running.disk()["id"]
    for block in range(3):  # more than it can rebuild for now
        for offset in range(0, 4096, 64):
            disk.corrupt(5 * MIB + block * 4096 + offset)
    disk.fail(9 * MIB + 8192, 512)
    assert verified(running, disk.path)[0]["verdict"] == "failed"
    assert running.errors("corrupt") == [(5 * MIB, 12 * KIB)]
    assert unprotected(running.state_dir, disk_id, sound) == []
    running.ask("ack")
    verified(running, disk.path)
    assert unprotected(running.state_dir, disk_id, sound) == []


def test_one_verify_protects_a_shelf_disk_again_after_it_was_written(shelf_disk, tmp_path):
    disk = shelf_disk(names=("one", "two"))
    host = Daemon(tmp_path / "host", policy={"parity": "on"})
    assert verified(host, disk.plug())[0]["verdict"] == "passed"
    with disk.elsewhere() as top:
        (top / "new").write_bytes(contents("new"))
        with (top / "one").open("r+b") as file:
            file.write(contents("edit")[: 2 * MIB])
            file.seek(4 * MIB)
            file.write(b"a small edit, which the old parity could undo")
    document, check = verified(host, disk.plug())
    assert document["verdict"] == "passed" and "100%" in check["text"]
    assert unprotected(host.state_dir, document["disk"], disk.image.read_bytes()) == []


@soak_only
def test_a_disk_that_grows_keeps_its_parity(rig, daemon):
    disk = rig(4 * MIB + 32 * KIB)
    running = daemon(disk, policy=keeping(region="2MiB"))
    wait_for_share(running, 1)
    disk.resize(7 * MIB)
    running.reload()
    assert verified(running, disk.path)[1]["result"] == "proven" and gaps(running, disk) == []
    assert running.log().count("parity is begun") == 1 and "damaged" not in running.log()


def test_damaged_or_removed_parity_is_made_anew(rig, daemon, tmp_path):
    disk = rig(SIZE)
    running = daemon(disk, policy=keeping(tmp_path))
    wait_for_share(running, 1)
    (store,) = tmp_path.glob("*.columns")
    with store.open("r+b") as file:
        file.write(bytes(15_000))
    assert gaps(running, disk) == [0, 1]
    assert verified(running, disk.path)[1]["result"] == "proven" and gaps(running, disk) == []
    assert "damaged parity is made anew" in running.log()
    store.unlink()
    assert verified(running, disk.path)[1]["result"] == "proven" and gaps(running, disk) == []


@soak_only
def test_a_new_folder_takes_over_the_evidence_and_an_erasure_leaves_no_data(rig, daemon, tmp_path):
    disk, old, new = rig(SIZE), tmp_path / "old", tmp_path / "new"
    old.mkdir(), new.mkdir()
    running = daemon(disk, policy=keeping(old))
    wait_for_share(running, 1)
    sound = disk.peek(0, SIZE)
    disk.corrupt(5 * MIB)
    running.reload(policy=keeping(new))
    verified(running, disk.path)
    (left,) = old.iterdir()
    assert any(f"{left} is no longer kept up" in note for note in running.disk()["problems"])
    run("dd", "if=/dev/zero", f"of={disk.path}", "bs=1M", "count=16", "oflag=direct")
    left.rename(aside := tmp_path / "aside")
    assert unprotected(running.state_dir, running.disk()["id"], sound) == []
    aside.rename(left)
    check = verified(running, disk.path, "--erased")[1]
    assert check["result"] == "not shown" and f"rm {left}" in check["text"]
    left.unlink()
    assert verified(running, disk.path, "--erased")[1]["result"] == "proven"
    assert not any(next(new.iterdir()).read_bytes()[64:])


@soak_only
def test_turned_off_it_stays_until_its_owner_removes_it(rig, daemon, tmp_path):
    disk = rig(SIZE)
    running = daemon(disk, policy=keeping(tmp_path))
    wait_for_share(running, 1)
    (store,) = tmp_path.glob("*.columns")
    running.reload(policy=ONE_PASS)
    running.wait(lambda: str(store) in "".join(running.disk()["problems"]), "the note")
    assert gaps(running, disk) == []


def test_it_is_refused_on_its_own_disk_and_where_it_does_not_fit(rig, daemon, parity_disk):
    holder, folder = parity_disk()
    running = daemon(holder, policy=keeping(folder))
    running.wait(lambda: "on the disk that it would protect" in obstacle(running), "the refusal")
    assert verified(running, holder.path)[1]["result"] == "not shown"
    running.reload(
        disks=[large := rig(3 * GIB, seed=None)], policy=keeping(folder, first_pass="7d")
    )
    running.wait(lambda: "a tenth" in obstacle(running), "the refusal")
    assert running.disk(large)["protection"]["parity_share"] == 0
    assert os.listdir(folder) == ["lost+found"]


def test_the_folder_under_an_unmounted_disk_is_not_filled(rig, daemon, parity_disk):
    (holder, folder), disk = parity_disk(), rig(SIZE)
    running = daemon(disk, policy=keeping(folder))
    wait_for_share(running, 1)
    running.wait(lambda: not run("umount", folder, check=False) and not os.path.ismount(folder))
    check = verified(running, disk.path)[1]
    assert check["result"] == "not shown" and "not mounted" in check["text"]
    assert os.listdir(folder) == []
    run("mount", holder.path, folder)
    assert verified(running, disk.path)[1]["result"] == "proven" and gaps(running, disk) == []


def test_a_sleeping_parity_disk_is_not_woken_and_what_waits_follows(rig, daemon, parity_disk):
    (holder, folder), disk = parity_disk(), rig(SIZE)
    run("sync", "-f", folder)
    holder.clear_log()
    sleeper = {"match": holder, "sleeps": True, "skip": True, "parity": "off"}
    running = daemon(disk, sleeper, policy=keeping(folder))
    running.wait_for(disk, passes=1)
    check = verified(running, disk.path)[1]
    assert (
        check["result"] == "not shown" and "16 MiB" in check["text"] and "asleep" in check["text"]
    )
    assert holder.log() == [] and running.run("status").returncode == 0
    run("dd", f"if={holder.path}", "of=/dev/null", "bs=4k", "count=1", "iflag=direct")
    wait_for_share(running, 1)
    assert gaps(running, disk) == []


def test_a_hung_parity_disk_stops_no_scrub_and_no_signature(rig, daemon, parity_disk):
    (holder, folder), disk = parity_disk(), rig(SIZE)
    running = daemon(disk, policy=keeping(folder))
    wait_for_share(running, 1)
    holder.hang()
    disk.corrupt(5 * MIB)
    another_pass(running)
    running.wait(lambda: running.errors("corrupt"), "the finding")
    assert another_pass(running)["verified_share"] == 1
    if SOAK:
        running.wait(lambda: "does not answer" in obstacle(running), "the warning")
        holder.release()
        running.wait(lambda: not obstacle(running), "its end")
