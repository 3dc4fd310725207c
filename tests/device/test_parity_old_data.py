"""`scrubd-mend --parity` on a disk that has been written since its parity was made."""

import os
import re
import shlex
import sqlite3
from contextlib import closing
from types import SimpleNamespace

import pytest

from scrubd.core.ranges import Extent
from scrubd.core.units import KIB, MIB
from scrubd.mend.main import main
from scrubd.stack.location import locate
from scrubd.stack.parity_cover import without_outdated_parity
from tests.conftest import SOAK
from tests.rigs.daemon import ONE_PASS
from tests.rigs.filesystems import first_byte, run
from tests.rigs.mending import Mender
from tests.rigs.needs import find_tool
from tests.rigs.parity import Shelf, noise, overwrite, run_main


@pytest.fixture
def shelf(rig, tmp_path):
    return Shelf(rig(16 * MIB, seed=None), tmp_path)


def add_file(shelf, name="new"):
    with shelf.mounted() as folder:
        (folder / name).write_bytes(noise(40 * KIB, seed=name))
        return first_byte(folder / name)


def at(result, offset):
    (one,) = (one for one in result.json()["mends"] if one["offset_bytes"] == offset)
    return SimpleNamespace(**one)


def assert_refused(shelf, offset, name):
    done = shelf.mend("--yes", "--json")
    assert (done.code, at(done, offset).status, shelf.disk.writes()) == (1, "refused", [])
    assert f"--file /{name} --from " in at(done, offset).command


def inode_block(shelf):
    place = run("debugfs", "-R", "imap photo", shelf.disk.path)
    return int(re.search(r"located at block (\d+)", place)[1]) * 4096


def recorded(shelf, daemon):
    """Start a daemon that has found and located what is bad, and knows the parity file."""
    running = daemon(shelf.disk, policy=ONE_PASS, start=False)
    shelf.config = running.config_path
    shelf.check()
    running.start().wait_for(passes=1)
    running.wait(lambda: all(e["locations"] for e in running.ask("errors")["errors"]))
    shelf.disk.clear_log()
    return running


def listed(running):
    return {(e["offset_bytes"], e["status"]) for e in running.ask("errors")["errors"]}


@pytest.mark.parametrize("kind", ["ext4", *["xfs"] * SOAK])
def test_an_old_file_comes_back_and_a_newer_one_gets_no_zeros(rig, tmp_path, kind):
    tiny = ("env", "TEST_DIR=1", "TEST_DEV=1", "QA_CHECK_FS=1", find_tool("mkfs.xfs"), "-qfK")
    shelf = Shelf(rig(32 * MIB, seed=None), tmp_path, *[tiny] * (kind == "xfs"))
    shelf.make("--size=100%")  # a mount of XFS writes megabytes
    shelf.lose(new := add_file(shelf) + 8192)
    data = shelf.lose(old := shelf.starts["photo"] + 300 * KIB)
    checked = shelf.check().out
    assert f"at byte {old}, which can be rebuilt" in checked
    assert f"at byte {new}, which cannot be rebuilt, since its file is newer" in checked
    done = shelf.mend("--yes", "--json")
    assert (done.code, at(done, old).status, at(done, new).status) == (1, "healed", "refused")
    assert "--file /new --from " in at(done, new).command
    assert [(write.offset, write.length) for write in shelf.disk.writes()] == [(old, 4096)]
    assert shelf.disk.peek(old, 4096) == data


def test_the_parity_is_not_advised_for_a_newer_file(shelf):
    device, offsets = shelf.disk.path, (shelf.starts["photo"], add_file(shelf))
    found = locate(device, [Extent(offset, offset + 512) for offset in offsets])
    whose = (str(shelf.folder / "state"), shelf.disk_id, device)
    old, new = without_outdated_parity([one.protected(*whose) for one in found])
    assert " --parity " in old.next_step(device).command
    assert " --from " in new.next_step(device).command


def test_a_row_that_was_edited_in_place_does_not_go_back(shelf):
    def execute(folder, script):
        with closing(sqlite3.connect(folder / "db")) as database:
            database.executescript(f"PRAGMA journal_mode = MEMORY; {script}")

    with shelf.mounted() as folder:
        execute(folder, "CREATE TABLE t (v); INSERT INTO t VALUES ('old')")
        row = first_byte(folder / "db") + 4096
    shelf.make()
    with shelf.mounted() as folder:
        execute(folder, "UPDATE t SET v = 'new'")
    assert b"new" in shelf.lose(row)
    assert_refused(shelf, row, "db")


@pytest.mark.parametrize("hides", [False, True], ids=["plain", "mtime put back"])
def test_a_block_that_alone_was_rewritten_does_not_go_back(shelf, hides):
    with shelf.mounted() as folder:
        before = (folder / "table").stat()
        overwrite(folder / "table", 8192, b"edited")
        if hides:
            os.utime(folder / "table", ns=(before.st_atime_ns, before.st_mtime_ns))
    shelf.lose(block := shelf.starts["table"] + 8192)
    assert_refused(shelf, block, "table")


def test_a_file_that_was_fresh_when_its_mounted_disk_got_parity_is_not_proven(shelf):
    with shelf.mounted():
        shelf.make()
    shelf.lose(block := shelf.starts["photo"] + 300 * KIB)
    assert_refused(shelf, block, "photo")


def test_a_host_whose_clock_is_behind_proves_nothing(shelf):
    add_file(shelf)
    shelf.disk.corrupt(0)  # so that the first block differs, whatever debugfs does
    environment = ("env", "E2FSPROGS_FAKE_TIME=1000000000", find_tool("debugfs"))
    run(*environment, "-w", "-R", "ssv mnt_count 9", shelf.disk.path)
    shelf.lose(block := shelf.starts["photo"] + 300 * KIB)
    assert_refused(shelf, block, "photo")


def test_an_edit_after_the_plan_is_not_written_over(shelf):
    shelf.lose(shelf.starts["table"] + 8192)
    mender = Mender(shelf.disk, SimpleNamespace(config_path=shelf.config))
    with mender.asking("--parity", shelf.file) as process:
        with shelf.mounted() as folder:
            overwrite(folder / "table", 8192, noise(4096))
        shelf.lose(shelf.starts["table"] + 8192)
        out, _ = process.communicate(b"y\n")
    assert (process.returncode, shelf.disk.writes()) == (1, [])
    assert b"since the plan" in out


def test_metadata_is_written_only_on_request_and_stays_listed(shelf, daemon):
    add_file(shelf)
    data = shelf.lose(block := inode_block(shelf) + 40 * KIB)
    running = recorded(shelf, daemon)
    refused = at(shelf.mend("--yes", "--json"), block)
    assert (refused.status, shelf.disk.writes()) == ("refused", [])
    done = run_main(main, *shlex.split(refused.command), "--yes", "--json", "-c", shelf.config)
    assert (done.code, at(done, block).status) == (3, "corrupt")
    assert [(write.offset, write.length) for write in shelf.disk.writes()] == [(block, 4096)]
    assert shelf.disk.peek(block, 4096) == data
    assert (block, "corrupt") in listed(running)


def test_metadata_comes_back_if_all_else_matches(shelf):
    data = shelf.lose(block := inode_block(shelf))
    done = shelf.mend("--yes", "--json")
    assert (done.code, at(done, block).status) == (0, "healed")
    assert shelf.disk.peek(block, 4096) == data


def test_a_sector_that_reads_again_is_healed_only_if_proven_and_rewritten(shelf, daemon):
    places = shelf.starts["photo"] + 300 * KIB, add_file(shelf) + 8192
    for offset in places:
        shelf.disk.fail(offset, 4096)
    running = recorded(shelf, daemon)
    running.stop()
    shelf.disk.heal()
    done = shelf.mend("--yes", "--json")
    statuses = {(one["offset_bytes"], one["status"]) for one in done.json()["mends"]}
    assert {(places[0], "healed"), (places[1], "unreadable")} <= statuses
    assert [(write.offset, write.length) for write in shelf.disk.writes()] == [(places[0], 4096)]


def test_undoing_all_says_what_goes_and_heals_only_what_is_present(shelf):
    new = add_file(shelf)
    shelf.disk.corrupt(rot := shelf.starts["photo"] + 300 * KIB)
    shelf.make("-o", shelf.folder / "other")  # which must not matter
    plan = shelf.mend("--undo-changes", "--dry-run", "--json")
    assert "What was written to /new" in at(plan, new).message
    assert re.search("any file that was made or changed after the parity goes.*/new", plan.err)
    back = [one["offset_bytes"] for one in plan.json()["mends"] if "comes back" in one["message"]]
    assert back == [rot]
    done = shelf.mend("--undo-changes", "--yes", "--json")
    others = {one["status"] for one in done.json()["mends"] if one["offset_bytes"] != rot}
    assert (done.code, at(done, rot).status, others) == (0, "healed", {"reverted"})
    (saved,) = shelf.folder.glob(f"overwritten-*/at-byte-{new}")
    assert saved.read_bytes() == noise(40 * KIB, seed="new")[: saved.stat().st_size]


def test_the_printed_commands_cure_rot_and_keep_a_newer_file(shelf):
    add_file(shelf)
    shelf.disk.corrupt(shelf.starts["photo"] + 300 * KIB)
    (command,) = re.findall("scrubd-mend .*", shelf.check().out)
    assert run_main(main, *shlex.split(command), "--yes", "-c", shelf.config).code == 0
    assert shelf.make().code == 0
    with shelf.mounted() as folder:
        assert (folder / "photo").read_bytes() == shelf.contents["photo"]
        assert (folder / "new").read_bytes() == noise(40 * KIB, seed="new")


def test_a_rescued_image_of_a_written_disk_gives_a_newer_file_no_old_bytes(shelf):
    shelf.lose(new := add_file(shelf) + 8192)
    data = shelf.lose(old := shelf.starts["photo"] + 300 * KIB)
    image, mapfile = shelf.folder / "disk.img", shelf.folder / "disk.map"
    run("ddrescue", "-q", "--idirect", shelf.disk.path, image, mapfile)
    words = (image, "--parity", shelf.file, "--mapfile", mapfile, "-c", shelf.config)
    done = run_main(main, "scrubd-mend", *words, "--yes", "--json")
    assert (done.code, at(done, old).status, at(done, new).status) == (3, "healed", "unreadable")
    assert image.read_bytes()[old : old + 4096] == data
